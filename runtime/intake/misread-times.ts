import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import type { NumberColumn } from '../batch/column.js';
import type { Warn } from '../formats/findings.js';

/** As seconds, these are the years 1990 to 2100. As milliseconds, they are some weeks early in 1970. */
const SECONDS = { from: 631_152_000, to: 4_102_444_800 };

/** Warns of a column whose values in these rows all look like epoch seconds that were taken for milliseconds. */
export function checkTimes(source: Source, decoded: readonly number[], { size, columns }: Batch, warn: Warn): void {
  if (source.format.timestampFormat !== undefined || source.connector.kind === 'result') return;
  for (const [at, declared] of decoded.entries()) {
    const { name, type } = source.columns[declared];
    if (type.kind !== 'timestamp') continue;
    const { values } = columns[at] as NumberColumn;
    let [row, found] = [0, 0];
    for (; row < size && !(values[row] < SECONDS.from || values[row] > SECONDS.to); row++)
      if (!Number.isNaN(values[row])) found = values[row];
    if (row === size && found > 0)
      warn(
        `${name} seconds`,
        `${name} is early in 1970, since numbers like ${found} are read as epoch milliseconds; for seconds, set timestamp_format = 'epoch_seconds'`,
      );
  }
}
