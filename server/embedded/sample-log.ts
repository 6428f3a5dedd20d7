import type { SourceSample } from '../../planner/cost/statistics.js';
import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { SAMPLE_BYTES, sampleOf, spanOf } from '../../runtime/statistics/values.js';
import type { EmbeddedLog } from './embedded-log.js';

const MOST_ENTRIES = 2048;
/** Each is read whole, so fewer are read where they are large. */
const MOST_READ = 4 * SAMPLE_BYTES;

/** Samples writes from all over the log. */
export function sampleLog({ entries, isSealed }: EmbeddedLog, source: Source): SourceSample {
  const { firstEntry, entries: end, firstRow, rows: lastRow, bytes } = entries.head;
  const held = end - firstEntry;
  const count = Math.min(held, MOST_ENTRIES, Math.ceil((held * MOST_READ) / Math.max(1, bytes)));
  const batches: Batch[] = [];
  for (let each = 0; each < count; each++) {
    const entry = entries.entry(firstEntry + Math.floor((each * held) / count));
    const batch = entry && entries.rowsOf(entry, source);
    if (batch) batches.push(batch);
  }
  return sampleOf(batches, { rows: lastRow - firstRow, millis: spanOf(batches), isFinite: isSealed });
}
