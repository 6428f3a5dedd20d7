/** JSON strings, sixteen bytes at a time. Like every reader here, each gives the address after the value, or FAILED. */

export const FAILED: usize = 0;
export const QUOTE: u32 = 34;
const BACKSLASH: u32 = 92;

/** Set when a string has an escape in it. Whoever asks must clear it first. */
export let sawEscape = false;

export function forgetEscapes(): void {
  sawEscape = false;
}

export function byteAt(at: usize): u32 {
  return load<u8>(at);
}

/** The zeros after the input stop a string that is never closed. */
export function endOfString(start: usize): usize {
  let at = start + 1;
  while (true) {
    const bytes = v128.load(at);
    // As signed bytes, control characters and all that is not ASCII are below a space.
    const marks = v128.or(i8x16.eq(bytes, i8x16.splat(34)), i8x16.eq(bytes, i8x16.splat(92)));
    const found = i8x16.bitmask(v128.or(marks, i8x16.lt_s(bytes, i8x16.splat(32))));
    if (found === 0) {
      at += 16;
      continue;
    }
    at += ctz(found);
    if (byteAt(at) === QUOTE) return at + 1;
    at = byteAt(at) === BACKSLASH ? endOfEscape(at) : endOfCharacters(at);
    if (at === FAILED) return FAILED;
  }
}

/** One or more characters beyond ASCII, in their shortest UTF-8 form. */
function endOfCharacters(start: usize): usize {
  let at = start;
  do {
    const lead = byteAt(at);
    const length: usize = lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
    if (lead < 0xc2 || lead > 0xf4) return FAILED;
    const second = byteAt(at + 1);
    if (second < (lead === 0xe0 ? 0xa0 : lead === 0xf0 ? 0x90 : 0x80)) return FAILED;
    if (second > (lead === 0xed ? 0x9f : lead === 0xf4 ? 0x8f : 0xbf)) return FAILED;
    for (let next: usize = 2; next < length; next++) if ((byteAt(at + next) & 0xc0) !== 0x80) return FAILED;
    at += length;
  } while (byteAt(at) >= 0x80);
  return at;
}

/** What the escape at `at` stands for, or -1. Half a surrogate pair is left to the complete decoder. */
function escapedPoint(at: usize): i32 {
  const letter = byteAt(at + 1);
  if (letter === QUOTE || letter === BACKSLASH || letter === 47) return letter;
  if (letter === 98) return 8;
  if (letter === 116) return 9;
  if (letter === 110) return 10;
  if (letter === 102) return 12;
  if (letter === 114) return 13;
  const unit = codeUnit(at);
  if ((unit & ~0x7ff) !== 0xd800) return unit;
  const low = codeUnit(at + 6);
  return unit < 0xdc00 && (low & ~0x3ff) === 0xdc00 ? 0x10000 + ((unit & 0x3ff) << 10) + (low & 0x3ff) : -1;
}

function codeUnit(at: usize): i32 {
  if (byteAt(at) !== BACKSLASH || byteAt(at + 1) !== 117) return -1;
  let unit: u32 = 0;
  for (let next: usize = 2; next < 6; next++) {
    const digit = byteAt(at + next) - 48;
    const letter = (byteAt(at + next) | 32) - 97;
    if (digit > 9 && letter > 5) return -1;
    unit = (unit << 4) | (digit <= 9 ? digit : letter + 10);
  }
  return unit;
}

function endOfEscape(at: usize): usize {
  const point = escapedPoint(at);
  sawEscape = true;
  return point < 0 ? FAILED : at + (byteAt(at + 1) !== 117 ? 2 : point < 0x10000 ? 6 : 12);
}

/** Copies the content of a valid string with its escapes resolved, and gives the address after the copy. */
export function copyUnescaped(from: usize, to: usize, target: usize): usize {
  let out = target;
  for (let at = from; at < to; ) {
    if (byteAt(at) !== BACKSLASH) {
      store<u8>(out++, byteAt(at++));
      continue;
    }
    const point = escapedPoint(at);
    let following = point < 0x80 ? 0 : point < 0x800 ? 1 : point < 0x10000 ? 2 : 3;
    store<u8>(out++, following === 0 ? point : (0xff80 >> following) | (point >> (6 * following)));
    while (following-- > 0) store<u8>(out++, 0x80 | ((point >> (6 * following)) & 0x3f));
    at = endOfEscape(at);
  }
  return out;
}
