import { grownInts, successorOf } from '../memory/arrays.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { stretchOf } from '../memory/spill-file.js';
import { moveText, viewOf } from './bytes.js';
import type { Column } from './column.js';
import { NULL_HASH } from './hash.js';

const SAVED: FieldNames = fieldsOf<TextColumn>()('bytes', 'starts', 'lengths', 'used');
const NO_BYTES = Buffer.alloc(0);
const NO_WORDS = viewOf(NO_BYTES);
const NO_ROWS = new Int32Array(0);
const MAX_BYTES = 2 ** 31 - 1;
/** Up to this many characters, a loop is faster than a call into the runtime. */
const SHORT_STRING = 48;
/** One move of a stretch of bytes is much faster than a move for each value, and is worth this much waste. */
const MOST_WASTE = 0.25;

/** How some first rows' text is best copied: as the one stretch that starts at `from`, or else value by value. */
export interface Extent {
  readonly rows: number;
  readonly length: number;
  readonly from?: number;
}

/**
 * UTF-8 bytes, with a start and a length for each row. A negative length is NULL.
 *
 * Bytes are never overwritten, so columns share them freely: filtering one copies no text. When there is no room
 * left, the live values move to a new buffer.
 */
export class TextColumn implements Column {
  private view = NO_WORDS;
  private viewed: Buffer = NO_BYTES;
  private last = '';
  private lastIn: Buffer = NO_BYTES;
  private lastStart = 0;
  private lastLength = 0;
  /** Whether it may point into another column's bytes instead of copying them, and so keep all those alive. */
  borrows = false;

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

  get saved(): FieldNames {
    return SAVED;
  }

  /** The bytes, to read several at a time. */
  private get words(): DataView {
    if (this.viewed !== this.bytes) {
      this.view = viewOf(this.bytes);
      this.viewed = this.bytes;
    }
    return this.view;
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
    // A value that repeats, such as the day of a time, is stored once.
    if (value !== this.last || this.lastIn !== this.bytes) this.write(row, value);
    this.starts[row] = this.lastStart;
    this.lengths[row] = this.lastLength;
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
      if (this.bytes === NO_BYTES && this.borrows) {
        this.bytes = from.bytes;
        this.used = from.bytes.length;
      }
      this.starts[row] = this.bytes === from.bytes ? from.starts[fromRow] : this.append(row, from, fromRow);
    }
    this.lengths[row] = length;
  }

  /** Makes a column of one row show a value of another, without copying it. */
  pointAt(from: TextColumn, fromRow: number): void {
    this.bytes = from.bytes;
    this.starts[0] = from.starts[fromRow];
    this.lengths[0] = from.lengths[fromRow];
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
    if (length !== other.lengths[otherRow]) return false;
    return length <= 0 || this.compare(row, other, otherRow) === 0;
  }

  /** The order of UTF-8 bytes is the order of code points. */
  compare(row: number, other: TextColumn, otherRow: number): number {
    const a = this.words;
    const b = other.words;
    const from = this.starts[row];
    const otherFrom = other.starts[otherRow];
    const shared = Math.min(this.lengths[row], other.lengths[otherRow]);
    let index = from === otherFrom && this.bytes === other.bytes ? shared : 0;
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

  /** Unless it borrows, the unused end of the buffer stays, for the rows to come. */
  detach(): TextColumn {
    const contents = new TextColumn(this.bytes, this.starts, this.lengths);
    this.starts = NO_ROWS;
    this.lengths = NO_ROWS;
    if (this.borrows) {
      this.bytes = NO_BYTES;
      this.used = 0;
    }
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

  extent(rows: number, waste = MOST_WASTE): Extent {
    const { starts, lengths } = this;
    let [from, to, total] = [MAX_BYTES, 0, 0];
    for (let row = 0; row < rows; row++) {
      const length = lengths[row];
      if (length <= 0) continue;
      from = Math.min(from, starts[row]);
      to = Math.max(to, starts[row] + length);
      total += length;
    }
    return total > 0 && to - from <= (1 + waste) * total ? { rows, length: to - from, from } : { rows, length: total };
  }

  /** Copies the text of an extent to `target`, and notes in `moved` where each value starts. Gives the offset after it. */
  copyTo({ rows, length, from }: Extent, target: Buffer, offset: number, moved: Int32Array): number {
    const { starts, lengths } = this;
    if (from !== undefined) {
      this.bytes.copy(target, offset, from, from + length);
      for (let row = 0; row < rows; row++) moved[row] = lengths[row] > 0 ? starts[row] + offset - from : 0;
      return offset + length;
    }
    const [source, destination] = [this.words, viewOf(target)];
    let at = offset;
    for (let row = 0; row < rows; row++) {
      const bytes = lengths[row];
      if (bytes > 0) moveText(destination, at, source, starts[row], bytes);
      moved[row] = at;
      if (bytes > 0) at += bytes;
    }
    return at;
  }

  private write(row: number, value: string): void {
    if (this.used + 3 * value.length > this.bytes.length) this.makeRoom(row, Buffer.byteLength(value));
    const { bytes, used } = this;
    let length = 0;
    if (value.length < SHORT_STRING) {
      while (length < value.length && value.charCodeAt(length) < 128) bytes[used + length] = value.charCodeAt(length++);
    }
    if (length < value.length) length = bytes.write(value, used);
    this.last = value;
    this.lastIn = bytes;
    this.lastStart = used;
    this.lastLength = length;
    this.used += length;
  }

  /** Gives where the copy starts. */
  private append(row: number, from: TextColumn, fromRow: number): number {
    const length = from.lengths[fromRow];
    this.makeRoom(row, length);
    moveText(this.words, this.used, from.words, from.starts[fromRow], length);
    this.used += length;
    return this.used - length;
  }

  /** Makes room for `extra` bytes that will replace the value at `row`. */
  private makeRoom(row: number, extra: number): void {
    if (this.used + extra <= this.bytes.length) return;
    this.lengths[row] = -1;
    const extent = this.extent(this.lengths.length);
    const needed = extent.length + extra;
    if (needed > MAX_BYTES) throw new RangeError('one task holds more than 2 GB of text in a column');
    // Never less than a few bytes a row, or sparse columns would be walked too often.
    const room = Math.min(MAX_BYTES, Math.max(2 * needed, 8 * extent.rows, Math.min(this.bytes.length, 1 << 18), 64));
    const bytes = !this.borrows && stretchOf(this.bytes) ? successorOf(this.bytes, room) : Buffer.allocUnsafeSlow(room);
    this.used = this.copyTo(extent, bytes, 0, this.starts);
    this.last = '';
    this.lastIn = NO_BYTES;
    this.lastLength = 0;
    this.bytes = bytes;
  }
}
