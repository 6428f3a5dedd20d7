/** Finds a band in a join's condition, such as `ABS(a.x - b.x) <= 5`, so that each task can index it. */
import type { Column, Expr } from '../logical/expr.js';
import { columnsOf, type Plan } from '../logical/plan.js';
import { upperBounds } from '../logical/properties.js';

/** The left column less the right one lies from `low` through `high`. */
export interface Band {
  readonly columns: readonly [Column, Column];
  readonly low: number;
  readonly high: number;
}

export function bandOf(left: Plan, right: Plan, conditions: readonly Expr[]): Band | undefined {
  const bounds = conditions.flatMap(upperBounds).filter(({ factors }) => factors.size === 2);
  const bounded = (side: Plan): Column[] =>
    columnsOf(side).filter(({ id }) => bounds.some(({ factors }) => factors.has(id)));
  const most = (a: Column, b: Column): number =>
    Math.min(
      ...bounds
        .filter(({ factors }) => factors.get(a.id) === 1 && factors.get(b.id) === -1)
        .map(({ constant }) => 0 - constant),
    );
  return bounded(left)
    .flatMap((a) => bounded(right).map((b): Band => ({ columns: [a, b], low: 0 - most(b, a), high: most(a, b) })))
    .find(({ columns, low, high }) => low <= high && Math.max(-low, high) < 2 ** 50 && !columns.every(isTime));
}

/** A bound between two times is already what limits the rows that are stored. */
function isTime({ type }: Column): boolean {
  return type.kind === 'timestamp';
}
