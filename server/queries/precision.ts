/** When a SELECT ONLINE has come close enough. */
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { NumberColumn } from '../../runtime/batch/column.js';

/** Every row changes at every step, so an instant's gains are the whole result. Gives the rows through the first that will do. */
export function untilPrecise({ sampling }: PhysicalPlan, batch: Batch): Batch | undefined {
  if (!sampling?.stop) return undefined;
  const { precision, bounded } = sampling.stop;
  const isPrecise = (row: number): boolean =>
    bounded.every((own) => {
      const [estimate, low, high] = own.map((column) => (batch.columns[column] as NumberColumn).approximate(row));
      return high - low <= 2 * precision * Math.abs(estimate);
    });
  for (let from = 0, to = 0; from < batch.size; from = to) {
    to = batch.endOfInstant(from);
    let row = from;
    while (row < to && (batch.weight[row] < 0 || isPrecise(row))) row++;
    if (row === to) return batch.slice(0, to);
  }
  return undefined;
}
