/** Times written as `2024-03-01T12:30:00.123Z`, perhaps with slashes, a space for the T, or the end left off. */
import { isDigit } from './numbers';
import { byteAt, FAILED, QUOTE } from './strings';

export const DAY: i64 = 86_400_000;
const COLON: u32 = 58;
/** Makes any number that it is added to too large. */
const INVALID: i32 = 1_000_000;
const MONTH_LENGTHS = memory.data<u8>([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]);

/** Neighbouring rows mostly share their minute, which is written in just sixteen bytes. */
let lastMinuteText = i8x16.splat(-1);
let lastMinute: i64 = 0;

function pair(at: usize): i32 {
  return isDigit(byteAt(at)) && isDigit(byteAt(at + 1)) ? 10 * byteAt(at) + byteAt(at + 1) - 11 * 48 : INVALID;
}

/** Days since 1970, or the largest integer if there is no such day. */
function readDay(at: usize): i32 {
  const separator = byteAt(at + 4);
  const year = 100 * pair(at) + pair(at + 2);
  const month = pair(at + 5);
  const day = pair(at + 8);
  if ((separator !== 45 && separator !== 47) || byteAt(at + 7) !== separator) return i32.MAX_VALUE;
  if (year < 1 || year >= INVALID || month < 1 || month > 12 || day < 1) return i32.MAX_VALUE;
  const hasLeapDay = month === 2 && year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0);
  if (day > i32(byteAt(MONTH_LENGTHS + month)) + i32(hasLeapDay)) return i32.MAX_VALUE;
  // With years that start in March, the leap day comes last.
  const years = month > 2 ? year : year - 1;
  return 365 * years + years / 4 - years / 100 + years / 400 + (153 * ((month + 9) % 12) + 2) / 5 + day - 719_469;
}

/** `start` is at the opening quote. */
export function readTime(start: usize, target: usize): usize {
  const text = v128.load(start + 1);
  if (v128.any_true(v128.xor(text, lastMinuteText)) || byteAt(start + 14) !== COLON) {
    const day = readDay(start + 1);
    if (day === i32.MAX_VALUE) return FAILED;
    if (byteAt(start + 11) === QUOTE) {
      store<f64>(target, f64(DAY * day));
      return start + 12;
    }
    if ((byteAt(start + 11) !== 84 && byteAt(start + 11) !== 32) || byteAt(start + 14) !== COLON) return FAILED;
    if (pair(start + 12) > 23 || pair(start + 15) > 59) return FAILED;
    lastMinute = DAY * day + 60_000 * (60 * pair(start + 12) + pair(start + 15));
    lastMinuteText = text;
  }
  let at = start + 17;
  let millis = 0;
  if (byteAt(at) === COLON) {
    millis = 1000 * pair(at + 1);
    if (millis >= 60_000) return FAILED;
    at += 3;
    if (byteAt(at) === 46 && isDigit(byteAt(at + 1))) {
      at++;
      for (let unit = 100; isDigit(byteAt(at)); unit /= 10) millis += unit * (byteAt(at++) - 48);
    }
  }
  if (byteAt(at) === 90) at++;
  store<f64>(target, f64(lastMinute + millis));
  return byteAt(at) === QUOTE ? at + 1 : FAILED;
}
