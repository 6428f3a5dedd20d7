/** Gives decoded records their own time, and turns away those that may not enter. */
import type { Source, SourceField } from '../../planner/physical/plan.js';
import { Batch, constant, filled } from '../batch/batch.js';
import { NumberColumn } from '../batch/column.js';
import { type Decision, earlierClock, earlierUnread } from '../checkpoint/decisions.js';
import { describeRow } from '../formats/described-rows.js';
import { type Findings, missingSchemaMessage } from '../formats/findings.js';
import { type Records, type Reject, rejectAt } from '../formats/records.js';
import { formatTimestamp } from '../values/timestamps.js';
import { withArrivalTimes } from './arrival-times.js';
import type { RowTimes } from './progress.js';

/** An admitted batch has the columns that were decoded, its records' `keys` if they have any, and then these. */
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
  /** Those of earlier runs. */
  readonly decisions?: readonly Decision[];
}

/** What a query must journal or tell its user about some records of a partition. */
export interface Remarks extends Partial<Findings> {
  readonly partition: number;
  /** The wall clock, if that gave some of them their timestamp. */
  readonly arrivedAt?: number;
}

export interface Admitted {
  /**
   * Its rows are in the order of the source, and start at their own times. In place of their ends stand any `recordTimes`,
   * or the lines of a file that streams.
   */
  readonly batch: Batch;
  readonly rejects: readonly Reject[];
  /** Whether any were too far in the future. */
  readonly refused?: boolean;
  readonly remarks?: Remarks;
}

export function admit(source: Source, records: Records, arrival: Arrival): Admitted {
  const { partition, now, recordTimes, decisions = [] } = arrival;
  const earlier = earlierClock(decisions, partition, records.offsets[0], 'arrived');
  let arrivedAt: number | undefined;
  const arrivalOf = (offset: number): number => {
    const before = earlier?.(offset) ?? Infinity;
    if (before < Infinity) return before;
    arrivedAt = now;
    return now;
  };
  const timed = recordTimes && withArrivalTimes(source, records, recordTimes, arrivalOf);
  const admitted = judge(
    source,
    timed?.records ?? records,
    timed ? { ...arrival, recordTimes: timed.recordTimes } : arrival,
  );
  const { findings } = records;
  return findings || arrivedAt !== undefined
    ? { ...admitted, remarks: { ...findings, partition, arrivedAt } }
    : admitted;
}

/** What an earlier run set aside for lack of a schema stays aside, though the registry may have that by now. */
function withoutUnread(batch: Batch, unread: ReadonlyMap<number, number>, rejects: Reject[]): Batch {
  if (unread.size === 0) return batch;
  const offsets = factOf(batch, 'offset');
  return batch.filter((row) => {
    const id = unread.get(offsets[row]);
    if (id !== undefined && offsets[row] !== offsets[row - 1])
      rejects.push({ message: missingSchemaMessage(id), offset: offsets[row] });
    return id === undefined;
  });
}

function judge(
  source: Source,
  records: Records,
  { partition, now, recordTimes, judgedAt, decisions }: Arrival,
): Admitted {
  const { size, columns, decoded, keys } = records;
  const valuesOf = (column?: number): Float64Array | undefined =>
    column === undefined ? undefined : (columns[decoded.indexOf(column)] as NumberColumn).values;
  const times = valuesOf(source.timeColumn) ?? recordTimes ?? filled(size, now);
  const flags = valuesOf(source.deleteWhen);
  const deleted = flags
    ? flags.map((flag, row) => Number(flag === 1 || records.deleted?.[row] === 1))
    : (records.deleted ?? constant(size, 0));
  const facts = [times, constant(size, partition), records.offsets, deleted].map((values) => new NumberColumn(values));
  const streams = source.connector.kind === 'file' && !source.connector.sortFirst;
  let batch = new Batch(size, times, recordTimes ?? (streams ? records.lines : 'instant'), 'once', [
    ...columns,
    ...(keys ? [keys] : []),
    ...facts,
  ]);
  const rejects = [...records.rejects];
  if (decisions) batch = withoutUnread(batch, earlierUnread(decisions, partition), rejects);
  if (source.kind === 'table' && source.timeColumn === undefined) return { batch, rejects };

  const [readable, { start: ownTimes }] = [batch.size, batch];
  let rowsByOffset: Map<number, number> | undefined;
  const turnAway = (row: number, message: string): false => {
    rowsByOffset ??= new Map(Array.from({ length: size }, (_, each) => [records.offsets[each], each]));
    const reject = rejectAt(records, rowsByOffset.get(factOf(batch, 'offset')[row]) as number, message);
    rejects.push({ ...placeOf(source, decoded, batch, row), ...reject });
    return false;
  };
  const horizon = now + source.maxFuture;
  let punctual = 0;
  while (punctual < readable && ownTimes[punctual] <= horizon) punctual++;
  if (punctual < readable || judgedAt) {
    const offsets = factOf(batch, 'offset');
    batch = batch.filter(
      (row) =>
        ownTimes[row] <= Math.min(now, judgedAt?.(offsets[row]) ?? now) + source.maxFuture ||
        turnAway(row, `its time, ${formatTimestamp(ownTimes[row])}, is further ahead than max_future allows`),
    );
  }
  return { batch, rejects, refused: batch.size < readable };
}

/** What a clock sees of an admitted batch. An embedded log's has the times for patient queries in place of its ends. */
export function timesOf({ kind, primaryKey, connector }: Source, batch: Batch): RowTimes {
  const { size, start: times, ends } = batch;
  const other = typeof ends === 'string' ? undefined : ends;
  return {
    partition: factOf(batch, 'partition')[0],
    size,
    offsets: factOf(batch, 'offset'),
    times,
    patientTimes: connector.kind === 'embedded' ? other : undefined,
    writtenAt: connector.kind === 'kafka' ? other : undefined,
    deleted: kind === 'table' && primaryKey.length > 0 ? factOf(batch, 'deleted') : undefined,
  };
}

export function lateMessage(time: number, watermark: number): string {
  return `it is late: its time, ${formatTimestamp(time)}, is before the watermark, ${formatTimestamp(watermark)}`;
}

export function factOf({ columns }: Batch, fact: (typeof FACTS)[number]): Float64Array {
  return (columns[columns.length - FACTS.length + FACTS.indexOf(fact)] as NumberColumn).values;
}

/** Where a row of an admitted batch came from, and its values. */
export function placeOf(
  source: Source,
  decoded: readonly number[],
  batch: Batch,
  row: number,
): Omit<Reject, 'message'> {
  const { kind } = source.connector;
  return {
    partition: kind === 'kafka' ? factOf(batch, 'partition')[row] : undefined,
    offset: factOf(batch, 'offset')[row],
    line: (kind === 'file' && typeof batch.ends !== 'string' && batch.ends[row]) || undefined,
    record: describeRow(source, decoded, batch.columns, row),
    isPartial: (kind !== 'file' && decoded.length < source.columns.length) || undefined,
  };
}

export function withFact(batch: Batch, fact: (typeof FACTS)[number], values: Float64Array): Batch {
  return batch.withColumns(batch.columns.with(FACTS.indexOf(fact) - FACTS.length, new NumberColumn(values)));
}

export function countLate(batch: Batch): number {
  const times = factOf(batch, 'time');
  let late = 0;
  for (let row = 0; row < batch.size; row++) if (times[row] < batch.start[row]) late++;
  return late;
}
