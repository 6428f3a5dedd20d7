/** What each step of a probe order can look up, and what it must then test. */
import type { Expr, IndexSpec, JoinInput, TieSpec } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';

/** A column of one input. */
export interface Place {
  readonly input: number;
  readonly column: number;
}

export interface Step {
  readonly input: number;
  /** Without keys, it gives every row. */
  readonly index: IndexSpec;
  /** Where the inputs before it have the keys to look for. */
  readonly keys: readonly Place[];
  readonly conditions: readonly Expr[];
}

export function stepsOf({ equalities, ranges, tests }: TieSpec, first: number, order: readonly number[]): Step[] {
  return order.map((input, step) => {
    const before = [first, ...order.slice(0, step)];
    const known = before.reduce((bits, each) => bits | (1 << each), 1 << input);
    const equal = equalities
      .flatMap((columns) => {
        const other = before.find((each) => columns[each] !== null);
        const own = columns[input];
        return other === undefined || own === null ? [] : { own, input: other, column: columns[other] as number };
      })
      .sort((a, b) => a.own - b.own);
    const range = ranges.find(({ from, to }) => to === input && before.includes(from));
    return {
      input,
      index: { ...range?.index, keys: [...equal.map(({ own }) => own), ...(range?.index.keys ?? [])] },
      keys: [...equal, ...(range?.columns.map((column) => ({ input: range.from, column })) ?? [])],
      conditions: tests
        .filter(({ inputs }) => inputs & (1 << input) && (inputs & ~known) === 0)
        .map(({ condition }) => condition),
    };
  });
}

/** The step neither looks anything up nor tests anything. */
export function isCrossJoin({ keys, conditions }: Step): boolean {
  return keys.length + conditions.length === 0;
}

/** Leaves out the rows that NULL keeps from matching. */
export function matchable(batch: Batch, { required }: Pick<JoinInput, 'required'>): Batch {
  let kept = batch;
  for (let each = 0; each < required.length && kept.size > 0; each++) {
    const column = kept.columns[required[each]];
    let row = 0;
    while (row < kept.size && !column.isNull(row)) row++;
    if (row < kept.size) kept = kept.filter((other) => !column.isNull(other));
  }
  return kept;
}
