import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { layoutOf } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { withoutTies } from '../../runtime/batch/row-code.js';
import { type Sorter, type Sorting, sorting } from '../../runtime/batch/sorting.js';
import { netInstants } from '../../runtime/operators/net.js';

const orders = new WeakMap<PhysicalPlan, Sorting>();

/** Drops the columns that users do not see. Rows that differed only there are netted again. */
export function shownChanges(plan: PhysicalPlan, batch: Batch): Batch {
  if (batch.columns.length <= plan.columns.length) return batch;
  const shown = batch.withColumns(batch.columns.slice(0, plan.columns.length));
  const order = orders.get(plan) ?? orderOf(plan);
  orders.set(plan, order);
  if (isNetted(shown, order(shown.columns))) return shown;
  const netted = netInstants(shown, order);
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

/** That of the query's own netting, as far as the columns that are shown can give it. */
function orderOf({ columns, orderBy }: PhysicalPlan): Sorting {
  const layout = layoutOf(columns.map(({ type }) => type));
  return sorting(layout, withoutTies(layout, orderBy.every(({ column }) => column < layout.length) ? orderBy : []));
}

/** Whether in each instant the losses, and then the gains, are strictly in order, and no loss equals a gain. */
function isNetted(batch: Batch, { compare }: Sorter): boolean {
  const { weight } = batch;
  for (let from = 0, to = 0; from < batch.size; from = to) {
    to = batch.endOfInstant(from);
    let gains = from;
    while (gains < to && weight[gains] < 0) gains++;
    for (let row = from + 1; row < to; row++) if (row !== gains && compare(row - 1, row) >= 0) return false;
    for (let loss = from, gain = gains; loss < gains && gain < to; ) {
      const side = compare(loss, gain);
      if (side === 0) return false;
      if (side < 0) loss++;
      else gain++;
    }
  }
  return true;
}
