import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { layoutOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { withoutTies } from '../../runtime/batch/row-code.js';
import { sorting } from '../../runtime/batch/sorting.js';
import { netInstants } from '../../runtime/operators/net.js';

/** Drops the columns that only ORDER BY needs. Rows that differed only there are netted again. */
export function shownChanges(plan: PhysicalPlan, batch: Batch): Batch {
  if (plan.unshown.length === 0) return batch;
  const layout = layoutOf(plan.columns.map(({ type }) => type));
  const shown = batch.withColumns(batch.columns.slice(0, layout.length));
  const netted = netInstants(shown, sorting(layout, withoutTies(layout, [])));
  if (netted.size === shown.size) return shown;
  // In an instant in which nothing merged, ORDER BY's order can stay.
  const instants: Batch[] = [];
  for (let from = 0, to = 0; from < shown.size; from = to) {
    to = shown.endOfInstant(from);
    const time = shown.start[from];
    const [first, last] = [netted.countThrough(time - 1), netted.countThrough(time)];
    instants.push(last - first === to - from ? shown.slice(from, to) : netted.slice(first, last));
  }
  return concat(instants);
}
