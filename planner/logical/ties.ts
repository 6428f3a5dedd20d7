/** The conditions of a join of many inputs, sorted by which inputs they tie together. */
import type { SideIds } from './bands.js';
import { columnsIn, conjuncts, type Expr, keyOf, predicate } from './expr.js';
import { isSingle, membersOf } from './input-sets.js';

/** Values that are all equal: from `a.k = b.k AND b.k = c.k` it follows that `a.k = c.k`. */
export interface Equality {
  readonly inputs: number;
  /** By input. */
  readonly members: readonly (Expr | undefined)[];
  readonly nullsMatch: boolean;
}

export interface Test {
  readonly inputs: number;
  readonly condition: Expr;
}

export interface Ties {
  readonly equalities: readonly Equality[];
  readonly tests: readonly Test[];
  /** For each input, what it can check alone. */
  readonly filters: readonly (readonly Expr[])[];
}

export function inputsRead(expr: Expr, ids: SideIds): number {
  return columnsIn(expr).reduce((set, { id }) => set | (1 << ids.findIndex((own) => own.has(id))), 0);
}

export function tiesOf(conditions: readonly Expr[], ids: SideIds): Ties {
  const filters = ids.map((): Expr[] => []);
  const tests: Test[] = [];
  let groups: { exprs: Map<string, Expr>; nullsMatch: boolean }[] = [];
  for (const condition of conditions.flatMap(conjuncts)) {
    const inputs = inputsRead(condition, ids) || 1;
    if (isSingle(inputs)) filters[Math.log2(inputs)].push(condition);
    else if (condition.kind !== 'call' || !['eq', 'same'].includes(condition.fn)) tests.push({ inputs, condition });
    else if (!condition.args.every((arg) => isSingle(inputsRead(arg, ids)))) tests.push({ inputs, condition });
    else {
      const own = condition.args.map((arg) => [keyOf(arg), arg] as const);
      const joined = groups.filter(({ exprs }) => own.some(([key]) => exprs.has(key)));
      const exprs = new Map([...joined.flatMap((group) => [...group.exprs]), ...own]);
      const nullsMatch = condition.fn === 'same' && joined.every((group) => group.nullsMatch);
      groups = [...groups.filter((group) => !joined.includes(group)), { exprs, nullsMatch }];
    }
  }
  const equalities = groups.map(({ exprs, nullsMatch }): Equality => {
    const members = ids.map((): Expr | undefined => undefined);
    let inputs = 0;
    for (const expr of exprs.values()) {
      const [input] = membersOf(inputsRead(expr, ids));
      const first = members[input];
      if (first) filters[input].push(predicate('same', first, expr));
      else members[input] = expr;
      inputs |= 1 << input;
    }
    return { inputs, members, nullsMatch };
  });
  return { equalities, tests, filters };
}
