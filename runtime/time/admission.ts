/** Gives decoded records their time, and turns away those that may not enter. */
import type { Source, SourceField } from '../../planner/physical/plan.js';
import { Batch, constant, filled } from '../batch/batch.js';
import { NumberColumn } from '../batch/column.js';
import { type Records, type Reject, rejectAt } from '../formats/records.js';
import { formatTimestamp } from '../values/timestamps.js';
import type { StreamClock } from './stream-clock.js';

/** An admitted batch has the columns that were decoded, and then these. */
export const FACTS = ['time', 'partition', 'offset', 'deleted'] as const satisfies readonly SourceField[];

/** The declared columns that must be decoded to serve these fields. */
export function columnsToDecode(source: Source, fields: readonly SourceField[]): number[] {
  const needed = new Set([...fields, source.timeColumn, source.deleteWhen]);
  return [...source.columns.keys()].filter((column) => needed.has(column));
}

export interface Arrival {
  readonly partition: number;
  readonly now: number;
  /** The times to use when the source has no time column, or a row no value in it. By default, `now`. */
  readonly recordTimes?: Float64Array;
  /** For records that are read again, the wall clock that judged them before. */
  readonly judgedAt?: (offset: number) => number;
}

export interface Admitted {
  /** Each row starts when it takes effect. The rows are in the order of the source. */
  readonly batch: Batch;
  readonly rejects: readonly Reject[];
  /** Whether any were too far in the future. */
  readonly refused?: boolean;
}

/** Without a clock, every row takes effect at its own time. */
export function admit(
  source: Source,
  records: Records,
  { partition, now, recordTimes, judgedAt }: Arrival,
  clock?: StreamClock,
): Admitted {
  const { size, columns, decoded } = records;
  const valuesOf = (column?: number): Float64Array | undefined =>
    column === undefined ? undefined : (columns[decoded.indexOf(column)] as NumberColumn).values;
  const times = valuesOf(source.timeColumn) ?? recordTimes ?? filled(size, now);
  const flags = valuesOf(source.deleteWhen);
  const deleted = flags
    ? flags.map((flag, row) => Number(flag === 1 || records.deleted?.[row] === 1))
    : (records.deleted ?? constant(size, 0));
  const facts = [times, constant(size, partition), records.offsets, deleted].map((values) => new NumberColumn(values));
  let batch = new Batch(size, times, 'instant', 'once', [...columns, ...facts]);
  if (source.kind === 'table' && source.timeColumn === undefined) return { batch, rejects: records.rejects };

  const rejects = [...records.rejects];
  let rowsByOffset: Map<number, number> | undefined;
  const turnAway = (row: number, message: string): false => {
    rowsByOffset ??= new Map(Array.from({ length: size }, (_, each) => [records.offsets[each], each]));
    rejects.push(rejectAt(records, rowsByOffset.get(factOf(batch, 'offset')[row]) as number, message));
    return false;
  };
  const horizon = now + source.maxFuture;
  let punctual = 0;
  while (punctual < size && times[punctual] <= horizon) punctual++;
  if (punctual < size || judgedAt) {
    batch = batch.filter(
      (row) =>
        times[row] <= Math.min(now, judgedAt?.(records.offsets[row]) ?? now) + source.maxFuture ||
        turnAway(row, `its time, ${formatTimestamp(times[row])}, is further ahead than max_future allows`),
    );
  }
  const refused = batch.size < size;
  if (!clock) return { batch, rejects, refused };
  const own = batch.start;
  const start = clock.stamp(partition, own, batch.size, now);
  batch = batch.withTimes(start, 'instant');
  if (source.onLate === 'reject')
    batch = batch.filter((row) => own[row] === start[row] || turnAway(row, lateMessage(own[row], start[row])));
  return { batch, rejects, refused };
}

export function lateMessage(time: number, watermark: number): string {
  return `it is late: its time, ${formatTimestamp(time)}, is before the watermark, ${formatTimestamp(watermark)}`;
}

export function factOf({ columns }: Batch, fact: (typeof FACTS)[number]): Float64Array {
  return (columns[columns.length - FACTS.length + FACTS.indexOf(fact)] as NumberColumn).values;
}

export function countLate(batch: Batch): number {
  const times = factOf(batch, 'time');
  let late = 0;
  for (let row = 0; row < batch.size; row++) if (times[row] < batch.start[row]) late++;
  return late;
}
