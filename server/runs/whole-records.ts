/**
 * A query decodes only the columns that it reads. So when it turns a row away, the rest of that row's values are looked up
 * in its source afterwards. If that fails, the row is shown with those that the query had.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { NumberColumn } from '../../runtime/batch/column.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import { describeRow } from '../../runtime/formats/described-rows.js';
import type { Reject } from '../../runtime/formats/records.js';
import { factOf } from '../../runtime/time/admission.js';
import type { EmbeddedLog } from '../embedded/embedded-log.js';
import type { Collection } from '../results/collection.js';

/** Between two look-ups in one topic, so that a flood of late rows does not have it read twice. */
const REST_MILLIS = 500;
const MOST_AT_ONCE = 1000;
const MOST_BYTES = 64 * 1024;

type Unfinished = { -readonly [Field in keyof Reject]: Reject[Field] };

interface Queue {
  waiting: Unfinished[];
  /** Settles once those that are waiting have been looked up. */
  next?: Promise<void>;
  rested: Promise<unknown>;
}

const queues = new WeakMap<Source, Queue>();

export function completeFromLog(source: Source, { entries }: EmbeddedLog, rejects: readonly Reject[]): void {
  let batch: Batch | undefined;
  for (const reject of rejects) {
    const { offset = 0, isPartial } = reject;
    const rowIn = (own?: Batch): number => (own ? offset - factOf(own, 'offset')[0] : -1);
    if (!isPartial) continue;
    if (rowIn(batch) < 0 || rowIn(batch) >= (batch?.size ?? 0)) batch = entries.batchWith(offset, source);
    if (batch) complete(reject, describeRow(source, [...source.columns.keys()], batch.columns, rowIn(batch)));
  }
}

/** A named query's row is known by when it was given, and by its own time. Those that are alike in both are in order. */
export function completeFromResult(
  source: Source,
  result: Collection,
  rows: readonly { readonly reject: Reject; readonly time: number }[],
): void {
  const column = source.connector.kind === 'result' ? source.connector.arrival.time : undefined;
  const found = new Map<string, string[]>();
  for (const { reject, time } of rows) {
    const { offset: start = 0, isPartial } = reject;
    if (!isPartial || column === undefined || start <= result.changes.droppedThrough) continue;
    const key = `${start} ${time}`;
    const recordsIn = ({ size, columns }: Batch): string[] =>
      [...Array(size).keys()]
        .filter((row) => (columns[column] as NumberColumn).values[row] === time)
        .map((row) => describeRow(source, [...source.columns.keys()], columns, row));
    if (!found.has(key))
      found.set(
        key,
        result
          .read(start - 1, start + 1, MOST_BYTES)
          .flatMap((batch) => recordsIn(result.forms.asVersion(batch, source))),
      );
    complete(reject, found.get(key)?.shift());
  }
}

/** The rejects have Kafka's own offsets. It never fails. */
export function completeFromTopic(source: Source, settings: KafkaSettings, rejects: readonly Reject[]): Promise<void> {
  const queue = queues.get(source) ?? { waiting: [], rested: Promise.resolve() };
  queues.set(source, queue);
  queue.waiting = [...queue.waiting, ...rejects.filter(({ isPartial }) => isPartial)].slice(-MOST_AT_ONCE);
  if (queue.waiting.length === 0) return Promise.resolve();
  if (queue.next) return queue.next;
  const next = queue.rested.then(() => {
    queue.next = undefined;
    return lookUp(source, settings, queue.waiting.splice(0)).catch(() => undefined);
  });
  [queue.next, queue.rested] = [next, next.then(() => sleep(REST_MILLIS))];
  return next;
}

async function lookUp(source: Source, settings: KafkaSettings, rejects: readonly Unfinished[]): Promise<void> {
  // The main thread has no other use for Kafka's client, which takes a while to load.
  const { readAgain } = await import('../../runtime/connectors/kafka/read-again.js');
  const wanted = new Map<number, number[]>();
  for (const { partition = 0, offset = 0 } of rejects)
    if (!wanted.get(partition)?.push(offset)) wanted.set(partition, [offset]);
  const found = await readAgain(source, settings, wanted);
  for (const reject of rejects) complete(reject, found.get(reject.partition ?? 0)?.get(reject.offset ?? 0));
}

function complete(reject: Unfinished, record: string | undefined): void {
  if (record !== undefined) [reject.record, reject.isPartial] = [record, undefined];
}
