/** Reading and writing times, which are UTC epoch milliseconds. */
import { fail, quoted } from './row-error.js';

export const HOUR = 3_600_000;
export const DAY = 86_400_000;
/** As far as JavaScript's dates reach. */
export const MAX_TIME = 8_640_000_000_000_000;
export const MONTH_NAMES =
  'January February March April May June July August September October November December'.split(' ');
export const DAY_NAMES = 'Sunday Monday Tuesday Wednesday Thursday Friday Saturday'.split(' ');

export function checkTime(time: number | bigint): number {
  if (time > MAX_TIME || time < -MAX_TIME) fail(`${time} milliseconds is out of range for a time`);
  return time as number;
}

export function floorTo(time: number, unit: number): number {
  return Math.floor(time / unit) * unit;
}

export function daysInMonth(year: number, month: number): number {
  if (month !== 2) return month === 4 || month === 6 || month === 9 || month === 11 ? 30 : 31;
  return year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0) ? 29 : 28;
}

/** Midnight of a calendar day, or NaN if there is no such day. */
export function dayOf(year: number, month: number, day: number): number {
  if (!(month >= 1 && month <= 12 && day >= 1 && day <= daysInMonth(year, month))) return Number.NaN;
  // With years that start in March, the leap day comes last.
  const years = month > 2 ? year : year - 1;
  const leapDays = Math.floor(years / 4) - Math.floor(years / 100) + Math.floor(years / 400);
  return (365 * years + leapDays + Math.floor((153 * ((month + 9) % 12) + 2) / 5) + day - 719_469) * DAY;
}

/** Milliseconds since midnight, or NaN if there is no such time of day. */
export function timeOfDay(hour: number, minute: number, second: number, half?: string): number {
  if (hour > (half ? 12 : 23) || minute > 59 || second > 60) return Number.NaN;
  const hours = half ? (hour % 12) + (/^p/i.test(half) ? 12 : 0) : hour;
  return ((hours * 60 + minute) * 60 + second) * 1000;
}

export function monthNumber(name: string): number {
  const prefix = name.toLowerCase();
  return prefix.length < 3 ? 0 : MONTH_NAMES.findIndex((month) => month.toLowerCase().startsWith(prefix)) + 1;
}

export function fractionMillis(digits: string): number {
  return Number(digits.slice(0, 3).padEnd(3, '0'));
}

export function offsetMillis(zone: string): number {
  const [, sign, hours, minutes = 0] = /([+-])(\d\d?):?(\d\d)?$/.exec(zone) ?? [];
  if (Number(hours) > 18 || Number(minutes) > 59) return Number.NaN;
  return sign ? (sign === '-' ? -60_000 : 60_000) * (Number(hours) * 60 + Number(minutes)) : 0;
}

const DATES = [
  /^(?<year>\d{4}|[+-]\d{6})([-/.])(?<month>\d\d?)\2(?<day>\d\d?)/,
  /^(?<year>\d{4})(?<month>\d\d)(?<day>\d\d)(?=T)/,
  /^(?<day>\d\d?)\.(?<month>\d\d?)\.(?<year>\d{4})/,
  /^(?:[a-z]{3,9},? )?(?<day>\d\d?)(?:st|nd|rd|th|\.)?[ -](?<name>[a-z]{3,9})\.?,?[ -](?<year>\d{4})/i,
  /^(?:[a-z]{3,9},? )?(?<name>[a-z]{3,9})\.? (?<day>\d\d?)(?:st|nd|rd|th)?,? (?<year>\d{4})/i,
];
const TIME =
  /^(?:(?:T|,? +(?:at )?)(\d\d?):?(\d\d)(?::?(\d\d)(?:[.,](\d+))?)?\s?(am|pm)?)?\s?(Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?)?$/i;
const LONGEST_TIME = 100;

/** Reads the unambiguous ways of writing a time. With `ignoreZone`, the day is the one that was written. */
export function parseTimestamp(text: string, ignoreZone = false): number {
  if (/^-?\d{1,16}$/.test(text)) return checkTime(Number(text));
  for (const pattern of text.length <= LONGEST_TIME ? DATES : []) {
    const date = pattern.exec(text);
    const clock = date && TIME.exec(text.slice(date[0].length));
    if (!date?.groups || !clock) continue;
    const { year, month, name, day } = date.groups;
    const [, hour = 0, minute = 0, second = 0, fraction = '', half, zone = ''] = clock;
    const time =
      dayOf(Number(year), name ? monthNumber(name) : Number(month), Number(day)) +
      timeOfDay(Number(hour), Number(minute), Number(second), half) +
      fractionMillis(fraction) -
      (ignoreZone ? 0 : offsetMillis(zone));
    return Number.isNaN(time) ? fail(`${quoted(text)} is not on the calendar or the clock`) : checkTime(time);
  }
  if (/^\d\d?[-/]\d\d?[-/]\d\d/.test(text)) {
    fail(
      `${quoted(text)} could have the day or the month first; say which with a format such as timestamp_format = 'DD/MM/YYYY HH24:MI'`,
    );
  }
  if (/^\d+\.\d+$/.test(text))
    fail(
      `${quoted(text)} is not whole epoch milliseconds; ${/^\d{5}\./.test(text) ? "for a spreadsheet's days, set timestamp_format = 'spreadsheet'" : "for seconds, set timestamp_format = 'epoch_seconds'"}`,
    );
  return fail(`${quoted(text)} is not a time; write it like 2024-03-01T12:30:00Z, or set timestamp_format`);
}

export function parseDate(text: string): number {
  return floorTo(parseTimestamp(/^\d{8}$/.test(text) ? `${text}T0000` : text, true), DAY);
}

export function formatTimestamp(time: number): string {
  return new Date(time).toISOString();
}

export function formatDate(time: number): string {
  return formatTimestamp(time).slice(0, -14);
}

/** As PostgreSQL writes it: `2 days 03:00:00.5`. */
export function formatInterval(millis: number): string {
  const sign = millis < 0 ? '-' : '';
  const days = Math.floor(Math.abs(millis) / DAY);
  const rest = Math.abs(millis) % DAY;
  const clock =
    sign +
    formatTimestamp(rest)
      .slice(11, 23)
      .replace(/\.000$|0{1,2}$/, '');
  if (days === 0) return clock;
  return `${sign}${days} day${days === 1 && !sign ? '' : 's'}${rest === 0 ? '' : ` ${clock}`}`;
}

const INTERVAL_UNITS = new Map(
  Object.entries({ millisecond: 1, second: 1000, minute: 60_000, hour: HOUR, day: DAY, week: 7 * DAY }),
);

/** Reads what `formatInterval` writes, and lists such as `1 hour 30 minutes`. */
export function parseInterval(text: string): number {
  let millis = 0;
  const part = /([+-]?)(?:(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?|(\d+(?:\.\d+)?) *([a-z]+?)s?\b)/gi;
  const rest = text.slice(0, LONGEST_TIME).replace(part, (_, sign, hours, minutes, seconds = 0, amount, unit) => {
    const size = unit
      ? Number(amount) * (INTERVAL_UNITS.get(unit.toLowerCase()) ?? Number.NaN)
      : (hours * 3600 + minutes * 60 + Number(seconds)) * 1000;
    millis += sign === '-' ? -size : size;
    return '';
  });
  if (text.length > LONGEST_TIME || rest.trim() !== '' || rest === text || Number.isNaN(millis))
    fail(`${quoted(text)} is not a length of time, like '90 seconds'`);
  return checkTime(Math.round(millis));
}
