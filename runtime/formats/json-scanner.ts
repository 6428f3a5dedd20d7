/**
 * The pieces of the fast JSON path. Each reads one value from bytes, leaves it in `value`, and gives the position
 * after it. On anything but the common spelling it gives FAILED, and the complete decoder takes the record.
 */
import { DAY, dayOf } from '../values/timestamps.js';

export const FAILED = -1;
const QUOTE = 34;
const ZERO = 48;
const MOST_DIGITS = 15;
const POWERS = Array.from({ length: MOST_DIGITS + 1 }, (_, exponent) => 10 ** exponent);
const DEEPEST = 32;

export class JsonScanner {
  bytes: Buffer = Buffer.alloc(0);
  words: DataView = new DataView(new ArrayBuffer(0));
  /** The last position from which four bytes can be read. */
  lastWord = -1;
  readonly value = new Float64Array(1);
  /** After `number`: how many of its digits follow the point. */
  private places = 0;

  open(bytes: Buffer): void {
    this.bytes = bytes;
    this.words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    this.lastWord = bytes.length - 4;
  }

  isNull(at: number): boolean {
    return at <= this.lastWord && this.words.getInt32(at, true) === 0x6c6c756e;
  }

  /** A string without escapes. Its content lies between `at + 1` and the result less one. */
  string(start: number): number {
    const { bytes, words, lastWord } = this;
    if (bytes[start] !== QUOTE) return FAILED;
    let at = start + 1;
    // Four bytes at a time, looking for a quote, a backslash or a control character.
    for (; at <= lastWord; at += 4) {
      const word = words.getInt32(at, true);
      const quotes = word ^ 0x22222222;
      const slashes = word ^ 0x5c5c5c5c;
      const found = (((quotes - 0x01010101) | (slashes - 0x01010101) | (word - 0x20202020)) & ~word & 0x80808080) | 0;
      if (found === 0) continue;
      at += (31 - Math.clz32(found & -found)) >> 3;
      return bytes[at] === QUOTE ? at + 1 : FAILED;
    }
    for (; at < bytes.length && bytes[at] >= 32 && bytes[at] !== 92; at++) if (bytes[at] === QUOTE) return at + 1;
    return FAILED;
  }

  integer(start: number): number {
    const { bytes } = this;
    const first = bytes[start] === 45 ? start + 1 : start;
    let at = first;
    let digits = 0;
    for (let digit = bytes[at] - ZERO; digit >= 0 && digit <= 9; digit = bytes[++at] - ZERO)
      digits = digits * 10 + digit;
    if (at === first || at - first > MOST_DIGITS || (bytes[first] === ZERO && at > first + 1)) return FAILED;
    this.value[0] = first === start ? digits : 0 - digits;
    return at;
  }

  /** With few enough digits, one division of exact doubles is correctly rounded. */
  double(start: number): number {
    const end = this.number(start);
    if (end !== FAILED) {
      this.value[0] /= POWERS[this.places];
      return end;
    }
    const longEnd = this.anyNumber(start);
    if (longEnd !== FAILED) this.value[0] = Number(this.bytes.toString('latin1', start, longEnd));
    return Number.isFinite(this.value[0]) ? longEnd : FAILED;
  }

  decimal(start: number, scale: number, limit: number): number {
    const end = this.number(start);
    if (end === FAILED || this.places > scale || scale - this.places > MOST_DIGITS) return FAILED;
    this.value[0] *= POWERS[scale - this.places];
    return Math.abs(this.value[0]) < limit ? end : FAILED;
  }

  boolean(at: number): number {
    const word = at < this.lastWord ? this.words.getInt32(at, true) : 0;
    this.value[0] = Number(word === 0x65757274);
    if (word === 0x65757274) return at + 4;
    return word === 0x736c6166 && this.bytes[at + 4] === 101 ? at + 5 : FAILED;
  }

  /** Epoch milliseconds, or `2024-03-01T12:30:00.123Z` with slashes, a space for the T, or its end left off. */
  timestamp(start: number): number {
    const { bytes } = this;
    if (bytes[start] !== QUOTE) return this.integer(start);
    const separator = bytes[start + 5];
    if ((separator !== 45 && separator !== 47) || bytes[start + 8] !== separator) return FAILED;
    let time = dayOf(
      100 * this.pair(start + 1, 99) + this.pair(start + 3, 99),
      this.pair(start + 6, 12),
      this.pair(start + 9, 31),
    );
    let at = start + 11;
    if ((bytes[at] === 84 || bytes[at] === 32) && bytes[at + 3] === 58) {
      time += 3_600_000 * this.pair(at + 1, 23) + 60_000 * this.pair(at + 4, 59);
      at += 6;
      if (bytes[at] === 58) {
        time += 1000 * this.pair(at + 1, 59);
        at += 3;
        if (bytes[at] === 46 && isDigit(bytes[at + 1])) {
          at++;
          for (let unit = 100; isDigit(bytes[at]); at++, unit = (unit / 10) | 0) time += unit * (bytes[at] - ZERO);
        }
      }
      if (bytes[at] === 90) at++;
    }
    this.value[0] = time;
    return bytes[at] === QUOTE && !Number.isNaN(time) ? at + 1 : FAILED;
  }

  date(start: number): number {
    const end = this.bytes[start] === QUOTE ? this.timestamp(start) : FAILED;
    this.value[0] = Math.floor(this.value[0] / DAY) * DAY;
    return end;
  }

  /** Any value without escapes. With `compact`, also without blanks, so that its bytes are what a JSON column stores. */
  skip(start: number, compact: boolean, depth = 0): number {
    const { bytes } = this;
    const first = bytes[start];
    if (first === QUOTE) return this.string(start);
    if (first !== 123 && first !== 91)
      return first === 110
        ? this.isNull(start)
          ? start + 4
          : FAILED
        : first > 57
          ? this.boolean(start)
          : this.anyNumber(start);
    if (depth === DEEPEST) return FAILED;
    const close = first + 2;
    let at = this.blanks(start + 1, compact);
    if (bytes[at] === close) return at + 1;
    for (;;) {
      if (first === 123) {
        at = this.string(at);
        if (at === FAILED || bytes[at] !== 58) return FAILED;
        at = this.blanks(at + 1, compact);
      }
      at = this.skip(at, compact, depth + 1);
      if (at === FAILED) return FAILED;
      at = this.blanks(at, compact);
      if (bytes[at] !== 44) return bytes[at] === close ? at + 1 : FAILED;
      at = this.blanks(at + 1, compact);
    }
  }

  private blanks(start: number, compact: boolean): number {
    let at = start;
    if (!compact) while (this.bytes[at] === 32) at++;
    return at;
  }

  /** Leaves the digits, without the point, in `value`. */
  private number(start: number): number {
    const { bytes } = this;
    const whole = this.integer(start);
    this.places = 0;
    if (whole === FAILED) return FAILED;
    let at = whole;
    if (bytes[at] === 46) {
      let digits = Math.abs(this.value[0]);
      while (isDigit(bytes[++at])) digits = digits * 10 + (bytes[at] - ZERO);
      this.places = at - whole - 1;
      if (this.places === 0 || at - start > MOST_DIGITS + 1) return FAILED;
      this.value[0] = bytes[start] === 45 ? -digits : digits;
    }
    return (bytes[at] | 32) === 101 ? FAILED : at;
  }

  private anyNumber(start: number): number {
    const { bytes } = this;
    const first = bytes[start] === 45 ? start + 1 : start;
    let at = bytes[first] === ZERO ? first + 1 : this.digits(first);
    if (at !== FAILED && bytes[at] === 46) at = this.digits(at + 1);
    if (at !== FAILED && (bytes[at] | 32) === 101)
      at = this.digits(bytes[at + 1] === 43 || bytes[at + 1] === 45 ? at + 2 : at + 1);
    return at;
  }

  private digits(start: number): number {
    let at = start;
    while (isDigit(this.bytes[at])) at++;
    return at === start ? FAILED : at;
  }

  /** Two digits, or NaN. */
  private pair(at: number, most: number): number {
    const tens = this.bytes[at] - ZERO;
    const ones = this.bytes[at + 1] - ZERO;
    return tens >= 0 && ones >= 0 && ones <= 9 && 10 * tens + ones <= most ? 10 * tens + ones : Number.NaN;
  }
}

function isDigit(byte: number): boolean {
  return byte >= ZERO && byte <= 57;
}
