import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../planner/physical/plan.js';
import { unseenNotice } from '../formats/documents.js';
import { JsonDecoder } from '../formats/json-decoder.js';
import { inputSpace } from '../formats/json-fast-path.js';
import { type Admitted, admit } from '../time/admission.js';
import { type Progress, StreamClock } from '../time/stream-clock.js';
import { jsonToText } from '../values/json.js';
import { QueryFailure } from '../workers/query-failure.js';
import { describeKafkaError, type Fetched, KafkaClient, OFFSET_OUT_OF_RANGE } from './kafka-client.js';
import { KafkaRecords } from './kafka-records.js';
import { type Delivery, NO_NEWS, POLL_MILLIS, type Reader } from './reader.js';

const METADATA_MILLIS = 5000;
const LONGEST_RETRY_MILLIS = 2000;

type Topic = Extract<Source['connector'], { kind: 'kafka' }>;

/** Reads every partition of a topic. With `bounded`, it stops where they ended when it first looked. */
export class KafkaReader implements Reader {
  private client?: KafkaClient;
  private readonly clock: StreamClock;
  private readonly decoder: JsonDecoder;
  private readonly positions = new Map<number, number>();
  private readonly initialEnds = new Map<number, number>();
  private progress: Progress = NO_NEWS;
  private metadataAt = -Infinity;
  private failures = 0;
  /** Offsets that retention removed before they were read. */
  private lost = 0;
  private hasRows = false;
  private isClosed = false;

  constructor(
    private readonly source: Source,
    private readonly topic: Topic,
    decoded: readonly number[],
    private readonly brokers: readonly string[],
    private readonly bounded: boolean,
  ) {
    this.clock = new StreamClock(source);
    this.decoder = new JsonDecoder(source, decoded);
  }

  async read(onlyHolding: boolean): Promise<Delivery> {
    if (this.failures > 0) await sleep(Math.min(LONGEST_RETRY_MILLIS, 50 * 2 ** this.failures));
    if (this.isClosed) return NO_NEWS;
    let fetched: Fetched[];
    try {
      fetched = await this.fetch(onlyHolding);
      this.failures = 0;
    } catch (error) {
      this.failures++;
      await this.disconnect();
      // Silence proves nothing while the topic cannot be read, so the watermark stays.
      return {
        ...NO_NEWS,
        watermark: this.progress.watermark,
        problem: describeKafkaError(error, this.topic.topic, this.brokers),
      };
    }
    const now = Date.now();
    const admitted = fetched.flatMap((partition) => this.take(partition, now));
    this.progress = this.clock.progress(now);
    const caughtUp = [...this.initialEnds].every(([partition, end]) => (this.positions.get(partition) ?? 0) >= end);
    return {
      ...this.progress,
      batches: admitted.map(({ batch }) => batch),
      rejects: admitted.flatMap(({ rejects }) => rejects),
      caughtUp,
      ended: caughtUp && this.bounded,
      notice: this.notice,
    };
  }

  close(): Promise<void> {
    this.isClosed = true;
    return this.disconnect();
  }

  private get notice(): string | undefined {
    if (this.lost > 0)
      return `${this.lost} offsets of topic "${this.topic.topic}" were deleted before they could be read`;
    return this.hasRows ? unseenNotice(this.decoder.unseenColumns) : undefined;
  }

  private async disconnect(): Promise<void> {
    const { client } = this;
    this.client = undefined;
    this.metadataAt = -Infinity;
    await client?.close().catch(() => undefined);
  }

  private async fetch(onlyHolding: boolean): Promise<Fetched[]> {
    this.client ??= new KafkaClient(this.brokers, this.topic.topic);
    const { client } = this;
    if (Date.now() - this.metadataAt > METADATA_MILLIS) await this.discover(client);
    const wanted = [...this.positions].filter(([partition]) => !onlyHolding || this.clock.isHolding(partition));
    const answers = await client.fetch(
      new Map(wanted.length > 0 ? wanted : this.positions),
      this.bounded ? 0 : POLL_MILLIS,
    );
    // A partition that changed its leader may have been asked for twice.
    const fresh = new Map(
      answers
        .filter(({ partition, from }) => from === this.positions.get(partition))
        .map((each) => [each.partition, each]),
    );
    for (const { partition, from, errorCode } of fresh.values()) {
      if (errorCode !== OFFSET_OUT_OF_RANGE) continue;
      fresh.delete(partition);
      const earliest = (await client.offsets([partition], 'earliest')).get(partition) ?? 0;
      if (earliest <= from)
        throw new Error(
          `partition ${partition} ends before offset ${from}, which was already reached; was the topic made anew?`,
        );
      this.lost += earliest - from;
      this.positions.set(partition, earliest);
    }
    return [...fresh.values()];
  }

  /** Partitions that appear later are read from their start. */
  private async discover(client: KafkaClient): Promise<void> {
    const isFirst = this.positions.size === 0;
    const added = (await client.partitions()).filter((partition) => !this.positions.has(partition));
    if (added.length > 0) {
      const ends = await client.offsets(added, 'latest');
      for (const [partition, offset] of await client.offsets(added, isFirst ? this.topic.start : 'earliest')) {
        const end = ends.get(partition) ?? 0;
        this.positions.set(partition, offset < 0 ? end : offset);
        if (isFirst) this.initialEnds.set(partition, end);
        this.clock.addPartition(partition, Date.now());
      }
    }
    this.metadataAt = Date.now();
  }

  private take({ partition, recordSet, from, aborted, endOffset, answeredAt }: Fetched, now: number): Admitted[] {
    const end = this.bounded ? (this.initialEnds.get(partition) ?? 0) : Infinity;
    let admitted: Admitted[] = [];
    let nextOffset = from;
    try {
      const records = new KafkaRecords(recordSet, from, aborted);
      if (records.count > 0) admitted = [this.decode(records, partition, end, now)];
      nextOffset = records.nextOffset;
    } catch (error) {
      const where = `partition ${partition} of topic "${this.topic.topic}" cannot be unpacked after offset ${from}`;
      throw new QueryFailure('unreadable_source', `${this.source.name}: ${where} (${(error as Error).message}).`);
    }
    this.positions.set(partition, nextOffset);
    if (nextOffset >= Math.min(end, endOffset)) this.clock.drained(partition, this.bounded ? Infinity : answeredAt);
    return admitted;
  }

  private decode(records: KafkaRecords, partition: number, end: number, now: number): Admitted {
    const { decoder } = this;
    const space = inputSpace(records.byteLength);
    records.copyTo(space);
    const bytes = decoder.open(space, records.count);
    const recordTimes = new Float64Array(records.count);
    let rows = 0;
    for (records.open(bytes); records.next() && records.offset < end; ) {
      const { valueAt, valueLength, offset } = records;
      if (valueLength >= 0 ? decoder.record(valueAt, valueAt + valueLength, offset, 0) : this.tombstone(records, bytes))
        recordTimes[rows++] = records.timestamp;
    }
    this.hasRows ||= rows > 0;
    const { batch, rejects } = admit(this.source, decoder.close(), { partition, now, recordTimes }, this.clock);
    return { batch, rejects: rejects.map((reject) => ({ ...reject, partition })) };
  }

  /** The key is a JSON object with the key's columns or, for a key of one column, just its value. */
  private tombstone({ keyAt, keyLength, offset, timestamp }: KafkaRecords, bytes: Buffer): boolean {
    const key = keyLength < 0 ? null : bytes.subarray(keyAt, keyAt + keyLength);
    const { decoder, source } = this;
    if (source.primaryKey.length === 0 || key === null) {
      decoder.reject(
        key === null
          ? 'the record has neither key nor value'
          : 'the record has no value, and only a table with a PRIMARY KEY can delete',
        offset,
      );
      return false;
    }
    const text = key.toString();
    const isObject = source.primaryKey.length > 1 || /^\s*\{/.test(text);
    const plain = (): string | null =>
      /^"(?:[^"\\]|\\["\\/bfnrt]|\\u[\da-f]{4})*"$/i.test(text) ? jsonToText(text) : text;
    return decoder.deletion(
      (column) => (isObject ? decoder.fieldsOf(text.trim())(column) : plain()),
      timestamp,
      offset,
    );
  }
}
