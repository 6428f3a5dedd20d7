/**
 * Reads fetched record batches in place, with no object for each record. The layout is that of "Message Format" in
 * Kafka's documentation; the older message sets are those of its versions before 0.11.
 */
import { crc32c } from '@node-rs/crc32';
import { decompress } from '../../formats/codecs.js';
import { longAt } from './protocol/wire.js';
import { BATCH_HEADER_BYTES } from './write/record-batch.js';

const LENGTH_END = 12;
const MAGIC = 16;
const CHECKED_FROM = 21;
const [CODEC, APPEND_TIME, TRANSACTIONAL, CONTROL] = [0x07, 0x08, 0x10, 0x20];
/** One fetch stops being unpacked past this size, and the rest is fetched again. */
const MOST_UNPACKED_BYTES = 16 * 1024 * 1024;

export interface Aborted {
  readonly producer: bigint;
  readonly firstOffset: number;
}

export interface KafkaRecord {
  readonly offset: number;
  readonly timestamp: number;
  readonly key: Buffer | null;
  readonly value: Buffer | null;
  readonly headers: readonly (readonly [name: string, value: Buffer | null])[];
}

interface RecordBatch {
  readonly records: Buffer;
  readonly count: number;
  readonly baseOffset: number;
  readonly baseTime: number;
  /** How its records are laid out, and whether they have times of their own. */
  readonly form: 'timed' | 'untimed' | 'message';
}

/** The committed records of one partition's answer. `next` steps through them. */
export class KafkaRecords {
  /** At most this many. */
  count = 0;
  byteLength = 0;
  /** Past every whole batch that was fetched, even one that compaction or a transaction has left empty. */
  nextOffset: number;
  /** Whether the broker wrote the timestamps of the last batch. */
  isAppendTime = false;
  offset = 0;
  timestamp = 0;
  /** Positions in the bytes that `copyTo` filled. A negative length is null. */
  keyAt = 0;
  keyLength = 0;
  valueAt = 0;
  valueLength = 0;
  private readonly batches: RecordBatch[] = [];
  private bytes: Buffer = Buffer.alloc(0);
  private batch = -1;
  private at = 0;
  private batchEnd = 0;
  private visited = 0;

  constructor(
    set: Buffer,
    private readonly from: number,
    aborted: readonly Aborted[],
  ) {
    this.nextOffset = from;
    const coming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
    const aborting = new Set<bigint>();
    for (const entry of entriesOf(set)) {
      if (this.byteLength > MOST_UNPACKED_BYTES) break;
      const baseOffset = longAt(entry, 0);
      const lastOffset = entry[MAGIC] < 2 ? baseOffset : baseOffset + entry.readInt32BE(23);
      this.nextOffset = Math.max(this.nextOffset, lastOffset + 1);
      if (entry[MAGIC] < 2) {
        this.addMessage(entry, baseOffset);
        continue;
      }
      const [attributes, producer, count] = [entry[22], entry.readBigInt64BE(43), entry.readInt32BE(57)];
      while ((coming.at(-1)?.firstOffset ?? Infinity) <= lastOffset) aborting.add(coming.pop()?.producer as bigint);
      // A producer has one transaction at a time, so any marker of its own ends the aborted one.
      if (attributes & CONTROL) aborting.delete(producer);
      if (attributes & CONTROL || (attributes & TRANSACTIONAL && aborting.has(producer)) || count === 0) continue;
      if (crc32c(entry.subarray(CHECKED_FROM)) !== entry.readUInt32BE(MAGIC + 1))
        throw new Error(`the batch at offset ${baseOffset} is damaged`);
      const records = decompress(attributes & CODEC, entry.subarray(BATCH_HEADER_BYTES));
      if (!(count > 0 && count <= records.length)) throw new Error(`the batch at offset ${baseOffset} is damaged`);
      this.isAppendTime = (attributes & APPEND_TIME) !== 0;
      const [form, time] = this.isAppendTime ? (['untimed', 35] as const) : (['timed', 27] as const);
      this.add({ records, count, baseOffset, baseTime: longAt(entry, time), form });
    }
  }

  /** `bytes` has room for `byteLength`. */
  copyTo(bytes: Buffer): void {
    let at = 0;
    for (const { records } of this.batches) at += records.copy(bytes, at);
  }

  /** Must be called before `next`, with what `copyTo` wrote. */
  open(bytes: Buffer): void {
    this.bytes = bytes;
  }

  next(): boolean {
    do {
      while (this.at >= this.batchEnd) {
        if (++this.batch >= this.batches.length) return false;
        this.at = this.batchEnd;
        this.batchEnd += this.batches[this.batch].records.length;
      }
      const batch = this.batches[this.batch];
      if (++this.visited > this.count) throw new Error(`the batch at offset ${batch.baseOffset} is damaged`);
      if (batch.form === 'message') this.readMessage(batch);
      else this.readRecord(batch);
    } while (this.offset < this.from);
    return true;
  }

  /** The record that `next` has reached, as an object. */
  current(): KafkaRecord {
    const { offset, timestamp, bytes, at: end } = this;
    const part = (at: number, length: number): Buffer | null => (length < 0 ? null : bytes.subarray(at, at + length));
    const nextPart = (): Buffer | null => {
      const length = this.varint();
      this.at += Math.max(0, length);
      return part(this.at - length, length);
    };
    const headers: [string, Buffer | null][] = [];
    this.at = this.valueAt + Math.max(0, this.valueLength);
    for (let count = this.at < end ? this.varint() : 0; count > 0 && this.at < end; count--)
      headers.push([String(nextPart()), nextPart()]);
    this.at = end;
    return {
      offset,
      timestamp,
      key: part(this.keyAt, this.keyLength),
      value: part(this.valueAt, this.valueLength),
      headers,
    };
  }

  /** Those before offset `end`, as objects with memory of their own. It takes the place of `open` and `next`. */
  copies(end = Infinity): KafkaRecord[] {
    const bytes = Buffer.allocUnsafe(this.byteLength);
    this.copyTo(bytes);
    const records: KafkaRecord[] = [];
    for (this.open(bytes); this.next() && this.offset < end; ) records.push(this.current());
    return records;
  }

  private add(batch: RecordBatch): void {
    this.batches.push(batch);
    this.count += batch.count;
    this.byteLength += batch.records.length;
  }

  /** A compressed message holds a set of messages, and has the offset of their last. */
  private addMessage(entry: Buffer, offset: number, wrapperTime?: number): void {
    const attributes = entry[MAGIC + 1];
    const keyAt = MAGIC + (entry[MAGIC] === 0 ? 2 : 10);
    const baseTime = wrapperTime ?? (entry[MAGIC] === 0 ? -1 : longAt(entry, MAGIC + 2));
    if ((attributes & CODEC) === 0) {
      this.add({ records: entry.subarray(keyAt), count: 1, baseOffset: offset, baseTime, form: 'message' });
      return;
    }
    const value = entry.subarray(keyAt + 8 + Math.max(0, entry.readInt32BE(keyAt)));
    const inner = [...entriesOf(decompress(attributes & CODEC, value))];
    const shift = offset - longAt(inner[inner.length - 1], 0);
    for (const each of inner)
      this.addMessage(each, longAt(each, 0) + shift, attributes & APPEND_TIME ? baseTime : undefined);
  }

  private readRecord({ baseOffset, baseTime, form }: RecordBatch): void {
    const length = this.varint();
    const end = this.at++ + length;
    const timeDelta = this.varint();
    this.timestamp = form === 'timed' ? baseTime + timeDelta : baseTime;
    this.offset = baseOffset + this.varint();
    this.keyLength = this.varint();
    this.keyAt = this.at;
    this.at += Math.max(0, this.keyLength);
    this.valueLength = this.varint();
    this.valueAt = this.at;
    if (!(this.at + Math.max(0, this.valueLength) <= end && end <= this.batchEnd && length > 0))
      throw new Error(`the batch at offset ${baseOffset} is damaged`);
    this.at = end;
  }

  private readMessage({ baseOffset, baseTime }: RecordBatch): void {
    this.offset = baseOffset;
    this.timestamp = baseTime;
    this.keyLength = this.bytes.readInt32BE(this.at);
    this.keyAt = this.at + 4;
    this.valueAt = this.keyAt + Math.max(0, this.keyLength) + 4;
    this.valueLength = this.bytes.readInt32BE(this.valueAt - 4);
    this.at = this.batchEnd;
  }

  /** Zigzag, in groups of seven bits from the lowest. */
  private varint(): number {
    const { bytes } = this;
    let byte = bytes[this.at++];
    const isNegative = (byte & 1) === 1;
    let value = (byte & 0x7f) >> 1;
    for (let scale = 64; byte >= 0x80; scale *= 128) {
      byte = bytes[this.at++];
      value += (byte & 0x7f) * scale;
    }
    return isNegative ? -1 - value : value;
  }
}

/** The broker may cut the last entry short. */
function* entriesOf(set: Buffer): Generator<Buffer> {
  for (let at = 0; at + LENGTH_END <= set.length; ) {
    const end = at + LENGTH_END + set.readUInt32BE(at + 8);
    if (end > set.length) return;
    yield set.subarray(at, end);
    at = end;
  }
}
