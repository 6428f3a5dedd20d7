/** From a partition's fetched records to columns. Plain JSON is decoded where it lies. */
import type { Source } from '../../../planner/physical/plan.js';
import type { JsonDecoder } from '../../formats/json-decoder.js';
import { inputSpace } from '../../formats/json-fast-path.js';
import { type PackedRecords, packRecords, type Records, unpackRecords } from '../../formats/records.js';
import { decodeTexts } from '../../formats/text-records.js';
import type { Fetched } from './client.js';
import { recycle } from './protocol/reply-socket.js';
import { type KafkaRecord, KafkaRecords } from './records.js';
import { Rewriter } from './rewriter.js';
import { RegistryUnavailable } from './schema-registry.js';

export interface Decoded<Rows = Records> {
  readonly records: Rows;
  /** For each row, the timestamp of its record. */
  readonly recordTimes: Float64Array;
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

type Rows = Omit<Decoded<PackedRecords>, 'unseenColumns'>;

export class TopicDecoder {
  private readonly rewriter: Rewriter;

  constructor(
    source: Source,
    private readonly decoder: JsonDecoder,
    registryUrl: string | undefined,
  ) {
    this.rewriter = new Rewriter(source, registryUrl);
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
      : this.inPlace(records, partition, end);
    return { ...portion, decoded: { ...rows, unseenColumns: this.decoder.unseenColumns } };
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

  private tombstone(record: KafkaRecord, partition: number): boolean {
    const [text] = this.rewriter.rewrite(record, partition);
    if ('json' in text) return this.decoder.deletion(text.json, record.timestamp, record.offset);
    this.decoder.reject(text.problem, record.offset);
    return false;
  }

  private async rewritten(fetched: KafkaRecords, partition: number, end: number): Promise<Rows> {
    const all = fetched.copies(end);
    await this.rewriter.prepare(all);
    const timestamps = new Map(all.map(({ offset, timestamp }) => [offset, timestamp]));
    const records = decodeTexts(
      this.decoder,
      all.flatMap((record) => this.rewriter.rewrite(record, partition)),
    );
    const recordTimes = records.offsets.map((offset) => timestamps.get(offset) as number);
    return { records: packRecords(records), recordTimes };
  }
}
