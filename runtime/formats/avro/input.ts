/** The primitives of Avro's binary encoding. Every read is checked, since the bytes may be anything. */
import { isUtf8 } from 'node:buffer';
import { fail } from '../../values/row-error.js';

/** Seven bytes hold 49 bits, which a double keeps exactly. */
const EXACT_BYTES = 7;
const LONGEST_LONG = 10;

export const CUT_SHORT = 'the Avro data is cut short, or does not fit its schema';

/** A declared column's value that was read to its end, and that no column can hold. */
export interface Unfit {
  readonly column: string;
  readonly value: string;
  readonly reason: string;
}

export class AvroInput {
  /** How many values of the present datum have been read, and how deeply it is nested here. */
  values = 0;
  depth = 0;
  /** The declared column that the value being read belongs to. */
  column?: string;
  /** Those of the present datum. Each was given as null. */
  unfit: Unfit[] = [];

  constructor(
    private readonly bytes: Buffer,
    public at = 0,
  ) {}

  get isAtEnd(): boolean {
    return this.at === this.bytes.length;
  }

  /** Zigzag, in groups of seven bits from the lowest. */
  long(): number | bigint {
    const { bytes, at: from } = this;
    while (bytes[this.at] >= 0x80) this.at++;
    if (++this.at > bytes.length) fail(CUT_SHORT);
    if (this.at - from > LONGEST_LONG) fail('an Avro number is too long');
    if (this.at - from <= EXACT_BYTES) {
      let value = 0;
      for (let at = this.at - 1; at >= from; at--) value = value * 128 + (bytes[at] & 0x7f);
      return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
    }
    const wide = bytes.subarray(from, this.at).reduceRight((value, byte) => (value << 7n) | BigInt(byte & 0x7f), 0n);
    return (wide >> 1n) ^ -(wide & 1n);
  }

  take(length: number): Buffer {
    if (!(length >= 0 && this.at + length <= this.bytes.length)) fail(CUT_SHORT);
    this.at += length;
    return this.bytes.subarray(this.at - length, this.at);
  }

  counted(): Buffer {
    return this.take(Number(this.long()));
  }

  string(): string {
    const bytes = this.counted();
    return isUtf8(bytes) ? bytes.toString() : fail('an Avro string is not UTF-8');
  }

  /** Fails if the present datum is not whole. */
  checkFit(): void {
    for (const { column, value, reason } of this.unfit) fail(`${column} cannot hold ${value}: ${reason}`);
  }

  /** Calls `readItem` for each item of an array or a map. */
  blocks(readItem: () => void): void {
    for (let count = Number(this.long()); count !== 0; count = Number(this.long())) {
      // A negative count is followed by the size of the block.
      if (count < 0) this.long();
      for (let item = Math.abs(count); item > 0; item--) readItem();
    }
  }
}
