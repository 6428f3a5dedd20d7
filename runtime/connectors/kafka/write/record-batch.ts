/** Writes one partition's record batches, as "Message Format" in Kafka's documentation lays them out, into reused buffers. */
import { crc32c } from '@node-rs/crc32';
import { bytesIn, grownView, moveBytes, moveText, viewOf } from '../../../batch/bytes.js';
import type { Codec } from './compression.js';

export const BATCH_HEADER_BYTES = 61;
const [LENGTH, LEADER_EPOCH, MAGIC, CHECKSUM, ATTRIBUTES, LAST_DELTA] = [8, 12, 16, 17, 21, 23];
const [FIRST_TIME, LAST_TIME, PRODUCER, PRODUCER_EPOCH, SEQUENCE, COUNT] = [27, 35, 43, 51, 53, 57];
const TRANSACTIONAL = 0x10;
const LONGEST_VARINT = 5;
const MOST_SPARE_BYTES = 16 * 1024 * 1024;
const NO_ROOM = viewOf(Buffer.alloc(0));

/** Some bytes that lie elsewhere. One object serves row after row. A length of -1 is null. */
export class Span {
  view = NO_ROOM;
  from = 0;
  length = -1;
  /** Text is moved faster. Keys and headers must be text. */
  isText = true;

  static of(bytes: Uint8Array | null): Span {
    return Object.assign(new Span(), bytes && { view: viewOf(bytes), length: bytes.length, isText: false });
  }
}

/** A record's headers begin with their count. */
export const NO_HEADERS = Span.of(Buffer.alloc(1));

/** Records that are ready to go. `release` gives their memory back, once the broker has them. */
export interface RecordBatch {
  readonly partition: number;
  readonly count: number;
  readonly bytes: Buffer;
  release(): void;
}

/** The buffers of batches that have been acknowledged, for any partition's next. */
export class SpareBuffers {
  private readonly views: DataView[] = [];
  private bytes = 0;

  take(): DataView {
    const view = this.views.pop();
    this.bytes -= view?.byteLength ?? 0;
    return view ?? NO_ROOM;
  }

  give(view: DataView): void {
    if (this.bytes + view.byteLength > MOST_SPARE_BYTES) return;
    this.views.push(view);
    this.bytes += view.byteLength;
  }
}

export class RecordBatchWriter {
  count = 0;
  /** Of the batch so far, with its header. */
  length = BATCH_HEADER_BYTES;
  private view = NO_ROOM;
  /** The view's own length is slow to read. */
  private capacity = 0;

  constructor(
    private readonly partition: number,
    private readonly spares = new SpareBuffers(),
  ) {}

  /** Adds nothing, and gives false, if the batch has records already and would grow beyond `mostBytes`. */
  add(key: Span, value: Span, headers: Span, mostBytes: number): boolean {
    const body = bodyBytes(this.count, key, value, headers);
    const end = this.length + varintBytes(body) + body;
    if (end > mostBytes && this.count > 0) return false;
    if (end > this.capacity)
      this.use(this.count > 0 ? grownView(this.view, this.length, end) : grownView(this.spares.take(), 0, end));
    const { view } = this;
    let at = writeVarint(view, this.length, body);
    // It has no attributes, and the time of its batch.
    view.setInt16(at, 0);
    at = writeVarint(view, writeVarint(view, at + 2, this.count++), key.length);
    if (key.length > 0) at = moveText(view, at, key.view, key.from, key.length);
    at = writeVarint(view, at, value.length);
    if (value.length > 0 && value.isText) at = moveText(view, at, value.view, value.from, value.length);
    else if (value.length > 0) at = moveBytes(view, at, value.view, value.from, value.length);
    this.length = moveText(view, at, headers.view, headers.from, headers.length);
    return true;
  }

  /** The batch has yet to be signed. */
  finish(codec?: Codec): RecordBatch {
    const { view, count, partition, spares } = this;
    const packed = codec?.compress(bytesIn(view, BATCH_HEADER_BYTES, this.length));
    const isPacked = packed !== undefined && BATCH_HEADER_BYTES + packed.length < this.length;
    const bytes = bytesIn(view, 0, isPacked ? BATCH_HEADER_BYTES + packed.length : this.length);
    if (isPacked) packed.copy(bytes, BATCH_HEADER_BYTES);
    view.setBigInt64(0, 0n);
    view.setInt32(LENGTH, bytes.length - LEADER_EPOCH);
    view.setInt32(LEADER_EPOCH, -1);
    view.setInt8(MAGIC, 2);
    view.setInt16(ATTRIBUTES, (isPacked && codec?.number) || 0);
    view.setInt32(LAST_DELTA, count - 1);
    const now = BigInt(Date.now());
    for (const at of [FIRST_TIME, LAST_TIME]) view.setBigInt64(at, now);
    view.setInt32(COUNT, count);
    [this.length, this.count] = [BATCH_HEADER_BYTES, 0];
    this.use(NO_ROOM);
    return { partition, count, bytes, release: () => spares.give(view) };
  }

  private use(view: DataView): void {
    [this.view, this.capacity] = [view, view.byteLength];
  }
}

/** Says who wrote a batch, and adds its checksum. Without a producer, it is outside any transaction. */
export function sign(bytes: Buffer, sequence: number, producer?: { producerId: string; producerEpoch: number }): void {
  if (producer) bytes[ATTRIBUTES + 1] |= TRANSACTIONAL;
  bytes.writeBigInt64BE(BigInt(producer?.producerId ?? -1), PRODUCER);
  bytes.writeInt16BE(producer?.producerEpoch ?? -1, PRODUCER_EPOCH);
  bytes.writeInt32BE(producer ? sequence : -1, SEQUENCE);
  bytes.writeUInt32BE(crc32c(bytes.subarray(ATTRIBUTES)), CHECKSUM);
}

/** What a batch takes that has only this record, which is what a topic's `max.message.bytes` limits. */
export function bytesAlone(key: Span, value: Span, headers: Span): number {
  const body = bodyBytes(0, key, value, headers);
  return BATCH_HEADER_BYTES + varintBytes(body) + body;
}

/** The most that `bytesAlone` adds to the lengths of a record's parts. */
export const MOST_OVERHEAD = BATCH_HEADER_BYTES + 5 + 3 * LONGEST_VARINT;

function bodyBytes(index: number, key: Span, value: Span, headers: Span): number {
  const lengths = varintBytes(index) + varintBytes(key.length) + varintBytes(value.length);
  return 2 + lengths + Math.max(0, key.length) + Math.max(0, value.length) + headers.length;
}

/** `value` is -1 or more. */
function varintBytes(value: number): number {
  return value < 2 ** 6 ? 1 : value < 2 ** 13 ? 2 : value < 2 ** 20 ? 3 : value < 2 ** 27 ? 4 : LONGEST_VARINT;
}

/** Zigzag, in groups of seven bits from the lowest. */
export function writeVarint(view: DataView, from: number, value: number): number {
  let at = from;
  let rest = (value << 1) ^ (value >> 31);
  for (; (rest & ~0x7f) !== 0; rest >>>= 7) view.setUint8(at++, (rest & 0x7f) | 0x80);
  view.setUint8(at, rest);
  return at + 1;
}
