/** When a SELECT ONLINE has come close enough. */
import type { PhysicalPlan, Sampling } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { NumberColumn } from '../../runtime/batch/column.js';

/** How far each of a row's estimates may be off, as a share of it. NaN for one that has no bounds yet. */
export function relativeWidths(bounded: Sampling['bounded'], { columns }: Batch, row: number): number[] {
  return bounded.map((own) => {
    const [estimate, low, high] = own.map((column) => (columns[column] as NumberColumn).approximate(row));
    return high === low ? 0 : (high - low) / Math.abs(2 * estimate);
  });
}

/** Every row changes at every step, so an instant's gains are the whole result. Gives the rows through the first that will do. */
export function untilPrecise({ sampling }: PhysicalPlan, batch: Batch): Batch | undefined {
  const { precision, bounded = [] } = sampling ?? {};
  if (precision === undefined) return undefined;
  const isPrecise = (row: number): boolean => relativeWidths(bounded, batch, row).every((width) => width <= precision);
  for (let from = 0, to = 0; from < batch.size; from = to) {
    to = batch.endOfInstant(from);
    let row = from;
    while (row < to && (batch.weight[row] < 0 || isPrecise(row))) row++;
    if (row === to) return batch.slice(0, to);
  }
  return undefined;
}
