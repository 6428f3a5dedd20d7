/** JSON numbers. Each reader stores a double at `target`. */
import { byteAt, FAILED } from './strings';

/** Given by the host, for numbers with too many digits to be rounded correctly here. */
declare function parseNumber(from: usize, to: usize): f64;

const MINUS: u32 = 45;
const ZERO: u32 = 48;
const MOST_DIGITS: usize = 15;
const POWERS = memory.data<f64>([1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15]);

/** After `readDigits`: how many of them follow the point. */
let places: usize = 0;

export function isDigit(byte: u32): bool {
  return byte - ZERO <= 9;
}

function powerOfTen(exponent: usize): f64 {
  return load<f64>(POWERS + 8 * exponent);
}

export function readInteger(start: usize, target: usize): usize {
  const first = start + usize(byteAt(start) === MINUS);
  // The first seven digits are found and added up all at once, with no branch that depends on their number.
  const digits = load<u64>(first) ^ 0x3030303030303030;
  const count = usize(ctz(((digits + 0x7676767676767676) | digits | (1 << 63)) & 0x8080808080808080) >> 3);
  if (count === 0) return FAILED;
  let value = digits << (64 - 8 * count);
  value = (value * 10 + (value >> 8)) & 0x00ff00ff00ff00ff;
  value = (value * 100 + (value >> 16)) & 0x0000ffff0000ffff;
  value = (value * 10000 + (value >> 32)) & 0xffffffff;
  let at = first + count;
  while (isDigit(byteAt(at))) value = value * 10 + (byteAt(at++) - ZERO);
  if (at - first > MOST_DIGITS || (byteAt(first) === ZERO && at > first + 1)) return FAILED;
  store<f64>(target, f64(first === start ? i64(value) : -i64(value)));
  return at;
}

/** Stores the digits without their point. */
function readDigits(start: usize, target: usize): usize {
  const whole = readInteger(start, target);
  places = 0;
  if (whole === FAILED) return FAILED;
  let at = whole;
  if (byteAt(at) === 46) {
    let digits = abs(load<f64>(target));
    while (isDigit(byteAt(++at))) digits = digits * 10 + f64(byteAt(at) - ZERO);
    places = at - whole - 1;
    if (places === 0 || at - start > MOST_DIGITS + 1) return FAILED;
    store<f64>(target, byteAt(start) === MINUS ? -digits : digits);
  }
  return (byteAt(at) | 32) === 101 ? FAILED : at;
}

/** With few enough digits, one division of exact doubles is correctly rounded. */
export function readDouble(start: usize, target: usize): usize {
  const end = readDigits(start, target);
  if (end !== FAILED) {
    store<f64>(target, load<f64>(target) / powerOfTen(places));
    return end;
  }
  const longEnd = endOfNumber(start);
  if (longEnd === FAILED) return FAILED;
  store<f64>(target, parseNumber(start, longEnd));
  return abs(load<f64>(target)) <= f64.MAX_VALUE ? longEnd : FAILED;
}

export function readDecimal(start: usize, target: usize, scale: usize, precision: usize): usize {
  const end = readDigits(start, target);
  if (end === FAILED || places > scale || scale - places > MOST_DIGITS) return FAILED;
  store<f64>(target, load<f64>(target) * powerOfTen(scale - places));
  return abs(load<f64>(target)) < powerOfTen(min(precision, MOST_DIGITS)) ? end : FAILED;
}

export function endOfNumber(start: usize): usize {
  const first = start + usize(byteAt(start) === MINUS);
  let at = byteAt(first) === ZERO ? first + 1 : endOfDigits(first);
  if (at !== FAILED && byteAt(at) === 46) at = endOfDigits(at + 1);
  if (at !== FAILED && (byteAt(at) | 32) === 101)
    at = endOfDigits(byteAt(at + 1) === 43 || byteAt(at + 1) === MINUS ? at + 2 : at + 1);
  return at;
}

function endOfDigits(start: usize): usize {
  let at = start;
  while (isDigit(byteAt(at))) at++;
  return at === start ? FAILED : at;
}
