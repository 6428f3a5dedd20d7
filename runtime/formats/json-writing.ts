/** Values as JSON, written straight into bytes. Each function gives the place after what it wrote, and assumes room. */
import { moveText } from '../batch/bytes.js';
import { formatTimestamp } from '../values/timestamps.js';

const ZERO = 0x30;
const MINUS = 0x2d;
const POINT = 0x2e;
const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const BILLION = 1e9;
const DIGIT_PAIRS = Uint16Array.from({ length: 100 }, (_, pair) => Buffer.from(String(100 + pair)).readUInt16BE(1));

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
  let rest = value | 0;
  let place = at + count;
  for (; place - 2 >= at; place -= 2) {
    const hundreds = (rest / 100) | 0;
    view.setUint16(place - 2, DIGIT_PAIRS[rest - 100 * hundreds]);
    rest = hundreds;
  }
  if (place > at) view.setUint8(at, ZERO + rest);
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

/** The times of one column mostly share their minute with the row before, so only what follows it is written anew. */
export class TimestampWriter {
  private readonly last = new DataView(new ArrayBuffer(32));
  private length = 0;
  private minute = Number.NaN;

  write(view: DataView, from: number, time: number): number {
    const { last } = this;
    if (!(time >= this.minute && time < this.minute + 60_000)) {
      this.minute = time - (((time % 60_000) + 60_000) % 60_000);
      this.length = writeAscii(last, 0, `"${formatTimestamp(this.minute)}"`);
    }
    const end = moveText(view, from, last, 0, this.length);
    const millis = (time - this.minute) | 0;
    const seconds = (millis / 1000) | 0;
    writeDigits(view, end - '00.000Z"'.length, seconds, 2);
    writeDigits(view, end - '000Z"'.length, millis - 1000 * seconds, 3);
    return end;
  }
}

/** Not 0 if a byte needs an escape. One borrows if it is a control character, or equals a quote or a backslash. */
function escapesIn(word: number): number {
  const borrows = (word - 0x20202020) | ((word ^ 0x22222222) - 0x01010101) | ((word ^ 0x5c5c5c5c) - 0x01010101);
  return borrows & ~word & 0x80808080;
}

/** UTF-8 text, in quotes. Eight bytes that need no escape are moved at once. */
export function writeText(view: DataView, start: number, source: DataView, from: number, length: number): number {
  const end = from + length;
  let at = start;
  view.setUint8(at++, QUOTE);
  for (let index = from; index < end; ) {
    for (; index + 8 <= end; index += 8, at += 8) {
      if ((escapesIn(source.getInt32(index, true)) | escapesIn(source.getInt32(index + 4, true))) !== 0) break;
      view.setFloat64(at, source.getFloat64(index, true), true);
    }
    if (index === end) break;
    const byte = source.getUint8(index++);
    if (byte >= 0x20 && byte !== QUOTE && byte !== BACKSLASH) view.setUint8(at++, byte);
    else at = writeAscii(view, at, ESCAPES[byte]);
  }
  view.setUint8(at, QUOTE);
  return at + 1;
}
