/** From a partition's fetched records to columns. Plain JSON is decoded where it lies. */
import type { Source } from '../../../planner/physical/plan.js';
import type { JsonDecoder } from '../../formats/json-decoder.js';
import { inputSpace } from '../../formats/json-fast-path.js';
import type { Records } from '../../formats/records.js';
import { decodeTexts } from '../../formats/text-records.js';
import type { KafkaRecord, KafkaRecords } from './records.js';
import { Rewriter } from './rewriter.js';

export interface Decoded {
  readonly records: Records;
  /** For each row, the timestamp of its record. */
  readonly recordTimes: Float64Array;
}

export class TopicDecoder {
  private readonly rewriter: Rewriter;

  constructor(
    source: Source,
    private readonly decoder: JsonDecoder,
    registryUrl: string | undefined,
  ) {
    this.rewriter = new Rewriter(source, registryUrl);
  }

  get unseenColumns(): string[] {
    return this.decoder.unseenColumns;
  }

  /** Takes the records before offset `end`. */
  decode(fetched: KafkaRecords, partition: number, end: number): Decoded | Promise<Decoded> {
    return this.rewriter.takesAll ? this.rewritten(fetched, partition, end) : this.inPlace(fetched, partition, end);
  }

  private inPlace(fetched: KafkaRecords, partition: number, end: number): Decoded {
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
    return { records: decoder.close(), recordTimes };
  }

  private tombstone(record: KafkaRecord, partition: number): boolean {
    const [text] = this.rewriter.rewrite(record, partition);
    if ('json' in text) return this.decoder.deletion(text.json, record.timestamp, record.offset);
    this.decoder.reject(text.problem, record.offset);
    return false;
  }

  private async rewritten(fetched: KafkaRecords, partition: number, end: number): Promise<Decoded> {
    const bytes = Buffer.allocUnsafe(fetched.byteLength);
    fetched.copyTo(bytes);
    const all: KafkaRecord[] = [];
    for (fetched.open(bytes); fetched.next() && fetched.offset < end; ) all.push(fetched.current());
    await this.rewriter.prepare(all);
    const timestamps = new Map(all.map(({ offset, timestamp }) => [offset, timestamp]));
    const records = decodeTexts(
      this.decoder,
      all.flatMap((record) => this.rewriter.rewrite(record, partition)),
    );
    return { records, recordTimes: records.offsets.map((offset) => timestamps.get(offset) as number) };
  }
}
