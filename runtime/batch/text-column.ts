import { grownInts } from '../state/vectors.js';
import type { Column } from './column.js';
import { NULL_HASH } from './hash.js';

const SAVED = ['bytes', 'starts', 'lengths', 'used'];
const NO_BYTES = Buffer.alloc(0);
const NO_WORDS = wordsOf(NO_BYTES);
const NO_ROWS = new Int32Array(0);
const MAX_BYTES = 2 ** 31 - 1;
/** Up to these many bytes, a loop is faster than a call into the runtime. */
const SHORT_STRING = 48;
const SHORT_COPY = 256;

/**
 * UTF-8 bytes, with a start and a length for each row. A negative length is NULL.
 *
 * Bytes are never overwritten, so columns share them freely: filtering one copies no text. When there is no room
 * left, the live values move to a new buffer.
 */
export class TextColumn implements Column {
  private view = NO_WORDS;
  private viewed: Buffer = NO_BYTES;

  /** `used` is where new text may be written. It starts at the end, since the bytes may be someone else's. */
  constructor(
    public bytes: Buffer,
    public starts: Int32Array,
    public lengths: Int32Array,
    private used = bytes.length,
  ) {}

  static empty(capacity: number): TextColumn {
    return new TextColumn(NO_BYTES, new Int32Array(capacity), new Int32Array(capacity));
  }

  get storage(): 'text' {
    return 'text';
  }

  get saved(): readonly string[] {
    return SAVED;
  }

  /** The bytes, to read four at a time. */
  private get words(): DataView {
    if (this.viewed !== this.bytes) {
      this.view = wordsOf(this.bytes);
      this.viewed = this.bytes;
    }
    return this.view;
  }

  /** Lets the caller point rows into bytes that it already has. */
  borrow(bytes: Buffer): void {
    this.bytes = bytes;
    this.used = bytes.length;
  }

  get(row: number): string | null {
    const length = this.lengths[row];
    return length < 0 ? null : this.bytes.toString(undefined, this.starts[row], this.starts[row] + length);
  }

  set(row: number, value: string | null): void {
    if (value === null) {
      this.clear(row);
      return;
    }
    if (this.used + 3 * value.length > this.bytes.length) this.makeRoom(row, Buffer.byteLength(value));
    const { bytes, used } = this;
    let length = 0;
    if (value.length < SHORT_STRING) {
      while (length < value.length && value.charCodeAt(length) < 128) bytes[used + length] = value.charCodeAt(length++);
    }
    if (length < value.length) length = bytes.write(value, used);
    this.starts[row] = used;
    this.lengths[row] = length;
    this.used += length;
  }

  isNull(row: number): boolean {
    return this.lengths[row] < 0;
  }

  clear(row: number): void {
    this.lengths[row] = -1;
  }

  copy(row: number, from: TextColumn, fromRow: number): void {
    const length = from.lengths[fromRow];
    if (length > 0) {
      const source = from.words;
      const start = from.starts[fromRow];
      this.makeRoom(row, length);
      copyBytes(source, start, this.words, this.used, length);
      this.starts[row] = this.used;
      this.used += length;
    }
    this.lengths[row] = length;
  }

  hash(row: number): number {
    const length = this.lengths[row];
    if (length < 0) return NULL_HASH;
    const { words } = this;
    let hash = length;
    let at = this.starts[row];
    const end = at + length;
    for (; at + 4 <= end; at += 4) {
      hash = Math.imul(hash ^ words.getInt32(at, true), 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    for (; at < end; at++) hash = Math.imul(hash ^ words.getUint8(at), 0x01000193);
    return hash;
  }

  equals(row: number, other: TextColumn, otherRow: number): boolean {
    const length = this.lengths[row];
    return length === other.lengths[otherRow] && (length <= 0 || this.compare(row, other, otherRow) === 0);
  }

  /** The order of UTF-8 bytes is the order of code points. */
  compare(row: number, other: TextColumn, otherRow: number): number {
    const a = this.words;
    const b = other.words;
    const from = this.starts[row];
    const otherFrom = other.starts[otherRow];
    const shared = Math.min(this.lengths[row], other.lengths[otherRow]);
    let index = 0;
    while (index + 4 <= shared && a.getInt32(from + index, true) === b.getInt32(otherFrom + index, true)) index += 4;
    for (; index < shared; index++) {
      const difference = a.getUint8(from + index) - b.getUint8(otherFrom + index);
      if (difference !== 0) return difference;
    }
    return this.lengths[row] - other.lengths[otherRow];
  }

  reserve(capacity: number): void {
    this.starts = grownInts(this.starts, capacity);
    this.lengths = grownInts(this.lengths, capacity);
  }

  /** The unused end of the buffer stays, for the rows to come. */
  detach(): TextColumn {
    const contents = new TextColumn(this.bytes, this.starts, this.lengths);
    this.starts = NO_ROWS;
    this.lengths = NO_ROWS;
    return contents;
  }

  slice(from: number, to: number): TextColumn {
    return new TextColumn(this.bytes, this.starts.subarray(from, to), this.lengths.subarray(from, to));
  }

  gather(rows: Int32Array, count: number): TextColumn {
    const starts = new Int32Array(count);
    const lengths = new Int32Array(count);
    for (let row = 0; row < count; row++) {
      starts[row] = this.starts[rows[row]];
      lengths[row] = this.lengths[rows[row]];
    }
    return new TextColumn(this.bytes, starts, lengths);
  }

  /** The bytes that the first `count` values take. */
  byteLength(count: number): number {
    let total = 0;
    for (let row = 0; row < count; row++) total += Math.max(0, this.lengths[row]);
    return total;
  }

  /** Lays the first `count` values end to end in `target`, and notes where in `starts`. Gives the offset after them. */
  copyTo(target: Buffer, offset: number, starts: Int32Array, count: number): number {
    const [source, destination] = [this.words, wordsOf(target)];
    let at = offset;
    for (let row = 0; row < count; ) {
      // Values that are already neighbours move in one piece.
      const from = this.starts[row];
      let length = 0;
      do {
        starts[row] = at + length;
        length += Math.max(0, this.lengths[row++]);
      } while (row < count && this.starts[row] === from + length);
      copyBytes(source, from, destination, at, length);
      at += length;
    }
    return at;
  }

  /** Makes room for `extra` bytes that will replace the value at `row`. */
  private makeRoom(row: number, extra: number): void {
    if (this.used + extra <= this.bytes.length) return;
    this.lengths[row] = -1;
    const rows = this.lengths.length;
    const needed = this.byteLength(rows) + extra;
    if (needed > MAX_BYTES) throw new RangeError('one task holds more than 2 GB of text in a column');
    // Never less than a few bytes a row, or sparse columns would be walked too often.
    const bytes = Buffer.allocUnsafeSlow(
      Math.min(MAX_BYTES, Math.max(2 * needed, 8 * rows, Math.min(this.bytes.length, 1 << 18), 64)),
    );
    this.used = this.copyTo(bytes, 0, this.starts, rows);
    this.bytes = bytes;
  }
}

function wordsOf(bytes: Buffer): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
}

function copyBytes(source: DataView, from: number, target: DataView, at: number, length: number): void {
  if (length > SHORT_COPY) {
    new Uint8Array(target.buffer, target.byteOffset + at, length).set(
      new Uint8Array(source.buffer, source.byteOffset + from, length),
    );
    return;
  }
  let index = 0;
  for (; index + 4 <= length; index += 4) target.setInt32(at + index, source.getInt32(from + index, true), true);
  for (; index < length; index++) target.setUint8(at + index, source.getUint8(from + index));
}
