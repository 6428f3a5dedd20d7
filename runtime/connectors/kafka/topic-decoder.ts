/** From a partition's fetched records to columns. Plain JSON is decoded where it lies. */
import type { Source } from '../../../planner/physical/plan.js';
import type { Value } from '../../batch/column.js';
import type { JsonDecoder } from '../../formats/json-decoder.js';
import { inputSpace } from '../../formats/json-fast-path.js';
import { type PackedRecords, packRecords, type Records, unpackRecords } from '../../formats/records.js';
import { decodeTexts } from '../../formats/text-records.js';
import type { Fetched } from './client.js';
import { recycle } from './protocol/reply-socket.js';
import { type KafkaRecord, KafkaRecords } from './records.js';
import { Rewriter } from './rewriter.js';
import { RegistryUnavailable } from './schema-registry.js';
import { UnspelledKeys } from './unspelled-keys.js';

export interface Decoded<Rows = Records> {
  readonly records: Rows;
  /** For each row, the timestamp of its record. In a table of Debezium's without times, it is when the change was made. */
  readonly recordTimes: Float64Array;
  readonly isAppendTime: boolean;
  /** The declared columns that its decoder has yet to see a field for. */
  readonly unseenColumns: readonly string[];
}

/** What one fetch brought of one partition. */
export interface Portion<Rows = Records> extends Omit<Fetched, 'recordSet' | 'aborted' | 'errorCode'> {
  readonly nextOffset: number;
  readonly decoded?: Decoded<Rows>;
  readonly bytes: number;
}

/** It can be transferred. */
export type PackedPortion = Portion<PackedRecords>;

export function unpackPortion({ decoded, ...portion }: PackedPortion): Portion {
  return { ...portion, decoded: decoded && { ...decoded, records: unpackRecords(decoded.records) } };
}

/** Asking again would bring the same bytes. */
export class DamagedRecords extends Error {
  constructor({ partition, from }: Fetched, { message }: Error) {
    super(`partition ${partition} cannot be unpacked after offset ${from} (${message})`);
  }
}

const NO_KEY = Buffer.alloc(0);

type Rows = Omit<Decoded<PackedRecords>, 'unseenColumns' | 'isAppendTime'>;

export class TopicDecoder {
  private readonly rewriter: Rewriter;
  /** Only a table with a primary key has them. */
  private readonly keys?: UnspelledKeys;

  constructor(
    source: Source,
    private readonly decoder: JsonDecoder,
    registryUrl: string | undefined,
  ) {
    this.rewriter = new Rewriter(source, registryUrl);
    if (source.primaryKey.length > 0) this.keys = new UnspelledKeys(source);
  }

  /** Takes each partition's records before its limit, and uses up the replies. */
  async decode(replies: readonly Fetched[], limitOf: (partition: number) => number): Promise<PackedPortion[]> {
    const portions: PackedPortion[] = [];
    for (const fetched of replies) {
      try {
        portions.push(await this.portionOf(fetched, limitOf(fetched.partition)));
      } catch (error) {
        if (error instanceof RegistryUnavailable) throw error;
        throw new DamagedRecords(fetched, error as Error);
      }
    }
    // Only now, since one reply holds several partitions.
    for (const { recordSet } of replies) recycle(recordSet);
    return portions;
  }

  private async portionOf({ recordSet, aborted, errorCode, ...fetched }: Fetched, end: number): Promise<PackedPortion> {
    const { partition, from } = fetched;
    const records = new KafkaRecords(recordSet, from, aborted);
    const portion = { ...fetched, nextOffset: records.nextOffset, bytes: records.byteLength };
    if (records.count === 0) return portion;
    const rows = this.rewriter.takesAll
      ? await this.rewritten(records, partition, end)
      : this.keys
        ? this.keyedInPlace(records, partition, end, this.keys)
        : this.inPlace(records, partition, end);
    return {
      ...portion,
      decoded: { ...rows, isAppendTime: records.isAppendTime, unseenColumns: this.decoder.unseenColumns },
    };
  }

  private inPlace(fetched: KafkaRecords, partition: number, end: number): Rows {
    const { decoder } = this;
    const space = inputSpace(fetched.byteLength);
    fetched.copyTo(space);
    const recordTimes = new Float64Array(fetched.count);
    let rows = 0;
    for (fetched.open(decoder.open(space, fetched.count)); fetched.next() && fetched.offset < end; ) {
      const { valueAt, valueLength, offset } = fetched;
      if (
        valueLength >= 0
          ? decoder.record(valueAt, valueAt + valueLength, offset, 0)
          : this.tombstone(fetched.current(), partition)
      )
        recordTimes[rows++] = fetched.timestamp;
    }
    return { records: decoder.pack(), recordTimes };
  }

  private keyedInPlace(fetched: KafkaRecords, partition: number, end: number, keys: UnspelledKeys): Rows {
    const { decoder, rewriter } = this;
    const space = inputSpace(fetched.byteLength);
    fetched.copyTo(space);
    const bytes = decoder.open(space, fetched.count);
    const recordTimes = new Float64Array(fetched.count);
    const keyOf = (): string | undefined => rewriter.keyColumns(fetched.current());
    keys.clear();
    for (fetched.open(bytes); fetched.next() && fetched.offset < end; ) {
      const { valueAt, valueLength, offset } = fetched;
      const isRead =
        valueLength >= 0
          ? decoder.record(valueAt, valueAt + valueLength, offset, 0, keyOf)
          : this.tombstone(fetched.current(), partition);
      if (!isRead) continue;
      recordTimes[decoder.rowCount - 1] = fetched.timestamp;
      keys.add(bytes, fetched.keyAt, fetched.keyLength, valueLength < 0);
    }
    const packed = decoder.pack();
    const records = unpackRecords(packed);
    const unspelled = keys.column(records, (key) =>
      this.spelledBy({ key, value: null, headers: [], offset: 0, timestamp: 0 }, partition),
    );
    return { records: unspelled ? packRecords({ ...records, keys: unspelled }) : packed, recordTimes };
  }

  private tombstone(record: KafkaRecord, partition: number): boolean {
    const [text] = this.rewriter.rewrite(record, partition);
    if ('json' in text) this.decoder.tombstone(text.json, record.timestamp, record.offset);
    else this.decoder.reject(text.problem, record.offset);
    return 'json' in text;
  }

  private spelledBy(record: KafkaRecord, partition: number): Value[] | undefined {
    return this.decoder.keyValues(this.rewriter.spelledKey(record, partition), record.timestamp);
  }

  private async rewritten(fetched: KafkaRecords, partition: number, end: number): Promise<Rows> {
    const { rewriter } = this;
    const all = fetched.copies(end);
    await rewriter.prepare(all);
    const byOffset = new Map(all.map((record) => [record.offset, record]));
    const texts = all.flatMap((record) => rewriter.rewrite(record, partition));
    const records = decodeTexts(this.decoder, texts);
    const ofRows = Array.from(records.offsets, (offset) => byOffset.get(offset) as KafkaRecord);
    this.keys?.clear();
    for (const { key, value } of ofRows) this.keys?.add(key ?? NO_KEY, 0, key?.length ?? -1, value === null);
    const keys = this.keys?.column(records, (_, row) => this.spelledBy(ofRows[row], partition));
    const { format, timeColumn } = this.decoder.source;
    const isMade = format.envelope !== undefined && timeColumn === undefined;
    // Debezium's tombstone only follows a deletion, and so has no time of its own.
    const made = new Map(isMade ? texts.map((text) => [text.offset, 'madeAt' in text ? text.madeAt : 0]) : []);
    const recordTimes = Float64Array.from(ofRows, ({ offset, timestamp }) => made.get(offset) ?? timestamp);
    return { records: packRecords({ ...records, keys, findings: rewriter.takeFindings() }), recordTimes };
  }
}
