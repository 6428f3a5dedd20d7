/** Values as JSON, written straight into bytes. Each function gives the place after what it wrote, and assumes room. */
import { formatTimestamp } from '../values/timestamps.js';

const [ZERO, MINUS, POINT, QUOTE, BACKSLASH, LETTER_Z] = Buffer.from('0-."\\Z');
const BILLION = 1e9;

/** What JSON.stringify makes of each byte that it escapes. */
const ESCAPES = Array.from({ length: 256 }, (_, byte) =>
  byte < 0x20 || byte === QUOTE || byte === BACKSLASH ? JSON.stringify(String.fromCharCode(byte)).slice(1, -1) : '',
);
export const MOST_BYTES_PER_BYTE = 6;

export function writeAscii(view: DataView, at: number, text: string): number {
  for (let index = 0; index < text.length; index++) view.setUint8(at + index, text.charCodeAt(index));
  return at + text.length;
}

/** `value` is below a billion, and is padded with zeros. */
function writeDigits(view: DataView, at: number, value: number, count: number): number {
  for (let place = at + count - 1, rest = value | 0; place >= at; place--) {
    const tens = (rest / 10) | 0;
    view.setUint8(place, ZERO + rest - 10 * tens);
    rest = tens;
  }
  return at + count;
}

function digitsIn(value: number): number {
  if (value < 1e4) return value < 100 ? (value < 10 ? 1 : 2) : value < 1000 ? 3 : 4;
  return value < 1e6 ? (value < 1e5 ? 5 : 6) : value < 1e7 ? 7 : value < 1e8 ? 8 : 9;
}

/** `value` is a safe integer. */
export function writeInteger(view: DataView, from: number, value: number): number {
  let at = from;
  if (value < 0) view.setUint8(at++, MINUS);
  const size = Math.abs(value);
  if (size < BILLION) return writeDigits(view, at, size, digitsIn(size));
  // A quotient near 2^53 may round up to the next whole number.
  let high = Math.floor(size / BILLION);
  if (high * BILLION > size) high--;
  return writeDigits(view, writeDigits(view, at, high, digitsIn(high)), size - high * BILLION, 9);
}

export const LARGEST_PLAIN_SCALE = 9;

/** `digits` is a safe integer, of which the last `scale` come after the point. `unit` is 10 to that power. */
export function writeDecimal(view: DataView, from: number, digits: number, scale: number, unit: number): number {
  let at = from;
  if (digits < 0) view.setUint8(at++, MINUS);
  const size = Math.abs(digits);
  const fraction = size < 2 ** 31 ? (size | 0) % (unit | 0) : size % unit;
  at = writeInteger(view, at, (size - fraction) / unit);
  view.setUint8(at, POINT);
  return writeDigits(view, at + 1, fraction, scale);
}

/** The times of one column mostly share their minute with the row before, so that part is kept. */
export class TimestampWriter {
  private readonly prefix = new DataView(new ArrayBuffer(24));
  private length = 0;
  private minute = Number.NaN;

  /** It may write a few bytes beyond the place that it gives. */
  write(view: DataView, from: number, time: number): number {
    const { prefix } = this;
    if (!(time >= this.minute && time < this.minute + 60_000)) {
      this.minute = time - (((time % 60_000) + 60_000) % 60_000);
      this.length = writeAscii(prefix, 0, `"${formatTimestamp(this.minute).slice(0, -'00.000Z'.length)}`);
    }
    for (let index = 0; index < this.length; index += 4)
      view.setInt32(from + index, prefix.getInt32(index, true), true);
    const millis = (time - this.minute) | 0;
    const seconds = (millis / 1000) | 0;
    const at = writeDigits(view, from + this.length, seconds, 2);
    view.setUint8(at, POINT);
    writeDigits(view, at + 1, millis - 1000 * seconds, 3);
    view.setUint8(at + 4, LETTER_Z);
    view.setUint8(at + 5, QUOTE);
    return at + 6;
  }
}

/** UTF-8 text, in quotes. Four bytes that need no escape are moved as one word. */
export function writeText(view: DataView, start: number, source: DataView, from: number, length: number): number {
  const end = from + length;
  let at = start;
  view.setUint8(at++, QUOTE);
  for (let index = from; index < end; ) {
    if (index + 4 <= end) {
      const word = source.getInt32(index, true);
      // A byte borrows if it is a control character, or is zero once a quote or a backslash is taken out of it.
      const borrows = (word - 0x20202020) | ((word ^ 0x22222222) - 0x01010101) | ((word ^ 0x5c5c5c5c) - 0x01010101);
      if ((borrows & ~word & 0x80808080) === 0) {
        view.setInt32(at, word, true);
        at += 4;
        index += 4;
        continue;
      }
    }
    const byte = source.getUint8(index++);
    if (byte >= 0x20 && byte !== QUOTE && byte !== BACKSLASH) view.setUint8(at++, byte);
    else at = writeAscii(view, at, ESCAPES[byte]);
  }
  view.setUint8(at, QUOTE);
  return at + 1;
}
