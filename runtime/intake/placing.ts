/** Gives an input's rows the times that the clock decides, and leaves them waiting for those. */
import { type Batch, constant, filled } from '../batch/batch.js';
import type { Reject } from '../formats/records.js';
import { IF_ABSENT } from '../operators/last-rows.js';
import { factOf, lateMessage, placeOf, timesOf, withFact } from '../time/admission.js';
import { isTombstone } from '../time/partition-clock.js';
import type { RowTimes } from '../time/progress.js';
import type { QueryClock } from '../time/query-clock.js';
import type { Input } from './input.js';

/** For a stream, or a table with times. Gives the rows that were late, if any. */
export function placeEvents(
  clock: QueryClock,
  input: Input,
  given: Batch,
  now: number,
  rejects: Reject[],
): Batch | undefined {
  const { source, decoded } = input;
  const rows = timesOf(source, given);
  let batch = withoutVersions(given, rows, input).withTimes(clock.placeEvents(input.clock, rows, now), given.ends);
  if (source.onLate === 'reject') {
    const [placed, times] = [batch, factOf(batch, 'time')];
    batch = placed.filter((row) => {
      const isLate = placed.start[row] > times[row];
      if (isLate)
        rejects.push({ message: lateMessage(times[row], placed.start[row]), ...placeOf(source, decoded, placed, row) });
      return !isLate;
    });
    input.counts.rows -= given.size - batch.size;
  }
  if (batch.size === 0) return undefined;
  const { size, start } = batch;
  let [first, last] = [Infinity, -Infinity];
  for (let row = 0; row < size; row++) {
    if (start[row] < first) first = start[row];
    if (start[row] > last) last = start[row];
  }
  clock.noteEvents(input.clock, first, last);
  input.feed(batch);
  return input.count(batch);
}

/**
 * For a table without times. Whether a key is new is known only where its rows are kept. So a change that must wait is
 * also sent at once, marked to count only if its key is absent.
 */
export function placeChanges(clock: QueryClock, input: Input, batch: Batch, now: number): void {
  const { earliest, ofUpdates = earliest } = clock.placeChanges(input.clock, timesOf(input.source, batch), now);
  const take = (rows: Batch): void => {
    if (clock.watermark === -Infinity) input.held.push(rows.filter((row) => rows.start[row] === -Infinity));
    input.feed(rows.filter((row) => rows.start[row] > -Infinity));
  };
  if (ofUpdates !== earliest) {
    const deleted = factOf(batch, 'deleted');
    const early = batch
      .withTimes(earliest, 'instant')
      .filter((row) => ofUpdates[row] > earliest[row] && deleted[row] === 0);
    take(withFact(early, 'deleted', filled(early.size, IF_ABSENT)));
  }
  take(batch.withTimes(ofUpdates, 'instant'));
}

/** A tombstone has no version, nor has a deletion of Debezium's in a table that is ordered by one of its own columns. */
function withoutVersions(batch: Batch, rows: RowTimes, { source }: Input): Batch {
  const { deleted, writtenAt, size } = rows;
  if (!writtenAt || !deleted || deleted === constant(size, 0)) return batch;
  const areUndated = source.format.envelope !== undefined && !source.columns[source.timeColumn as number].metadata;
  const versions = factOf(batch, 'time')
    .subarray(0, size)
    .map((time, row) => (deleted[row] === 1 && (areUndated || isTombstone(rows, row)) ? Infinity : time));
  return withFact(batch, 'time', versions);
}
