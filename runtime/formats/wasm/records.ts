/**
 * The fast JSON path, in AssemblyScript: from the bytes of an object straight to columns. It reads only the common
 * spellings, and fails on anything else, which leaves the record to the complete decoder. `../json-fast-path.ts` lays
 * out the memory and describes its tables.
 */
import { endOfNumber, readDecimal, readDouble, readInteger } from './numbers';
import { byteAt, copyUnescaped, endOfString, FAILED, forgetEscapes, QUOTE, sawEscape } from './strings';
import { DAY, readTime } from './times';

enum Kind {
  Undeclared,
  Text,
  Json,
  Int,
  Bigint,
  Decimal,
  Double,
  Boolean,
  Timestamp,
  Date,
  Unreadable,
}

// The fields of a column, and of a key.
const KIND = 0;
const VALUES = 4;
const STRIDE = 8;
const SCALE = 12;
const PRECISION = 16;
const NEXT = 0;
const COLUMN = 4;
const LENGTH = 8;
const SPELLING: usize = 16;

const NULL: u32 = 0x6c6c756e;
const TRUE: u32 = 0x65757274;
const FALS: u32 = 0x736c6166;
const COMMA: u32 = 44;
/** Marks the length of a text that has yet to be unescaped. */
const ESCAPED: i32 = 1 << 30;
const DEEPEST = 32;

/** The first key is a blank one, which stands before a record's first. */
let keys: usize = 0;
/** The addresses of the NOT NULL columns, ending with zero. */
let required: usize = 0;
/** After `readLines`: how many it read. */
export let linesRead: i32 = 0;

export function freeMemory(): usize {
  return __heap_base;
}

export function useTables(keyTable: usize, requiredTable: usize): void {
  keys = keyTable;
  required = requiredTable;
}

/** Reads lines for as long as each is one plain object, and gives the address of the first that is not. */
export function readLines(start: usize, firstRow: i32): usize {
  let at = start;
  let row = firstRow;
  while (true) {
    let end = readRecord(at, row);
    if (end !== FAILED && byteAt(end) === 13) end++;
    if (end === FAILED || byteAt(end) !== 10) break;
    at = end + 1;
    row++;
  }
  linesRead = row - firstRow;
  return at;
}

/** The row must be all NULL. A failure may leave anything in it. */
export function readRecord(start: usize, row: i32): usize {
  if (byteAt(start) !== 123) return FAILED;
  let at = start;
  let key = keys;
  do {
    at = afterBlanks(at + 1);
    // Records mostly repeat their keys in order, so the one that came next last time is tried first.
    let next = load<usize>(key, NEXT);
    if (next === keys || !inline.always(isSpelledAt(next, at))) {
      next = findKey(at);
      if (next === FAILED) return FAILED;
      store<usize>(key, next, NEXT);
    }
    key = next;
    const column = load<usize>(key, COLUMN);
    const target = load<usize>(column, VALUES) + load<usize>(column, STRIDE) * row;
    at = inline.always(readValue(afterBlanks(at + load<usize>(key, LENGTH)), column, target));
    if (at === FAILED) return FAILED;
    at = afterBlanks(at);
  } while (byteAt(at) === COMMA);
  if (byteAt(at) !== 125) return FAILED;
  for (let entry = required; load<usize>(entry) !== 0; entry += 4)
    if (load<i64>(load<usize>(load<usize>(entry), VALUES) + 8 * row) === -1) return FAILED;
  return at + 1;
}

function afterBlanks(start: usize): usize {
  let at = start;
  while (byteAt(at) === 32) at++;
  return at;
}

function isSpelledAt(key: usize, at: usize): bool {
  const length = load<usize>(key, LENGTH);
  let same: usize = 0;
  let run: usize;
  do {
    run = ctz(~i8x16.bitmask(i8x16.eq(v128.load(key + same, SPELLING), v128.load(at + same))));
    same += run;
  } while (run === 16 && same < length);
  return same >= length;
}

function findKey(at: usize): usize {
  for (let key = keys; load<usize>(key, LENGTH) !== 0; key += SPELLING + ((load<usize>(key, LENGTH) + 15) & ~15))
    if (key !== keys && isSpelledAt(key, at)) return key;
  return FAILED;
}

/** A number is stored as a double, and text as its address and length. All bits set is NULL for both. */
function readValue(start: usize, column: usize, target: usize): usize {
  const kind = load<Kind>(column, KIND);
  const isQuoted = byteAt(start) === QUOTE;
  if (kind === Kind.Text && isQuoted) {
    forgetEscapes();
    const end = endOfString(start);
    store<usize>(target, start + 1);
    store<i32>(target, i32(end - start - 2) | (sawEscape ? ESCAPED : 0), 4);
    return end;
  }
  if (load<u32>(start) === NULL) {
    store<i64>(target, -1);
    return start + 4;
  }
  if (kind === Kind.Bigint && !isQuoted) return readInteger(start, target);
  if (kind === Kind.Timestamp) return isQuoted ? readTime(start, target) : readInteger(start, target);
  return readRarerValue(start, column, target);
}

function readRarerValue(start: usize, column: usize, target: usize): usize {
  const kind = load<Kind>(column, KIND);
  const isQuoted = byteAt(start) === QUOTE;
  if (kind === Kind.Undeclared) return endOfValue(start, false, 0);
  if (kind === Kind.Json) {
    forgetEscapes();
    const end = endOfValue(start, true, 0);
    store<usize>(target, start);
    store<usize>(target, end - start, 4);
    return sawEscape ? FAILED : end;
  }
  if (kind === Kind.Date) {
    const end = isQuoted ? readTime(start, target) : FAILED;
    store<f64>(target, floor(load<f64>(target) / f64(DAY)) * f64(DAY));
    return end;
  }
  const end = readBare(start + usize(isQuoted), column, target);
  if (end === FAILED || !isQuoted) return end;
  return byteAt(end) === QUOTE ? end + 1 : FAILED;
}

/** The values that may come with or without quotes. */
function readBare(start: usize, column: usize, target: usize): usize {
  switch (load<Kind>(column, KIND)) {
    case Kind.Int: {
      const end = readInteger(start, target);
      return abs(load<f64>(target)) <= f64(i32.MAX_VALUE) ? end : FAILED;
    }
    case Kind.Bigint:
      return readInteger(start, target);
    case Kind.Decimal:
      return readDecimal(start, target, load<usize>(column, SCALE), load<usize>(column, PRECISION));
    case Kind.Double:
      return readDouble(start, target);
    case Kind.Boolean:
      store<f64>(target, f64(load<u32>(start) === TRUE));
      return endOfBoolean(start);
    default:
      return FAILED;
  }
}

function endOfBoolean(start: usize): usize {
  if (load<u32>(start) === TRUE) return start + 4;
  return load<u32>(start) === FALS && byteAt(start + 4) === 101 ? start + 5 : FAILED;
}

/** With `compact`, only a value without blanks, so that its bytes are what a JSON column stores. */
function endOfValue(start: usize, compact: bool, depth: i32): usize {
  const first = byteAt(start);
  if (first === QUOTE) return endOfString(start);
  if (load<u32>(start) === NULL) return start + 4;
  if (first !== 123 && first !== 91) return first > 57 ? endOfBoolean(start) : endOfNumber(start);
  if (depth === DEEPEST) return FAILED;
  let at = compact ? start + 1 : afterBlanks(start + 1);
  if (byteAt(at) === first + 2) return at + 1;
  while (true) {
    if (first === 123) {
      at = byteAt(at) === QUOTE ? endOfString(at) : FAILED;
      if (at === FAILED || byteAt(at) !== 58) return FAILED;
      at = compact ? at + 1 : afterBlanks(at + 1);
    }
    at = endOfValue(at, compact, depth + 1);
    if (at === FAILED) return FAILED;
    if (!compact) at = afterBlanks(at);
    if (byteAt(at) !== COMMA) return byteAt(at) === first + 2 ? at + 1 : FAILED;
    at = compact ? at + 1 : afterBlanks(at + 1);
  }
}

export function countLineEnds(from: usize, to: usize): i32 {
  let count = 0;
  for (let at = from; at < to; at += 16) count += popcnt(i8x16.bitmask(i8x16.eq(v128.load(at), i8x16.splat(10))));
  return count;
}

/** Lays a text column's values end to end at `text`, and notes their starts and lengths. Gives how many bytes they take. */
export function gatherText(values: usize, rows: usize, starts: usize, lengths: usize, text: usize): usize {
  let out = text;
  for (let row: usize = 0; row < rows; row++) {
    const from = load<usize>(values + 8 * row);
    let length = load<i32>(values + 8 * row, 4);
    if (length >= ESCAPED) length = i32(copyUnescaped(from, from + length - ESCAPED, out) - out);
    else for (let index = 0; index < length; index += 16) v128.store(out + index, v128.load(from + index));
    store<usize>(starts + 4 * row, out - text);
    store<i32>(lengths + 4 * row, length);
    out += max(length, 0);
  }
  return out - text;
}
