/** TO_CHAR of a time, with PostgreSQL's fields. */
import {
  dayOfMonth,
  dayOfYear,
  isoWeekdayOf,
  isoWeekOf,
  isoYearOf,
  monthOf,
  quarterOf,
  weekdayOf,
  within,
  yearOf,
} from './calendar.js';
import { fail } from './row-error.js';
import { DAY, DAY_NAMES, floorTo, HOUR, MONTH_NAMES } from './timestamps.js';

interface Field {
  /** Times within one such unit are written alike. */
  readonly unit: number;
  readonly width: number;
  readonly read: (time: number) => number | string;
}

const ROMAN_MONTHS = 'I II III IV V VI VII VIII IX X XI XII'.split(' ');
const JULIAN_EPOCH = 2_440_588;

const field = (unit: number, width: number, read: Field['read']): Field => ({ unit, width, read });
const hourOf = (time: number): number => Math.floor(within(time, DAY) / HOUR);
const lastDigits = (width: number, read: (time: number) => number): Field =>
  field(DAY, width, (time) => read(time) % 10 ** width);
const fraction = (width: number): Field =>
  field(1, width, (time) => Math.floor((within(time, 1000) * 10 ** width) / 1000));

/** By their spellings. */
const WRITERS: Readonly<Record<string, Field>> = {
  YYYY: field(DAY, 4, yearOf),
  YYY: lastDigits(3, yearOf),
  YY: lastDigits(2, yearOf),
  Y: lastDigits(1, yearOf),
  IYYY: field(DAY, 4, isoYearOf),
  IYY: lastDigits(3, isoYearOf),
  IY: lastDigits(2, isoYearOf),
  I: lastDigits(1, isoYearOf),
  CC: field(DAY, 2, (time) => Math.ceil(yearOf(time) / 100)),
  Q: field(DAY, 1, quarterOf),
  MONTH: field(DAY, 9, (time) => MONTH_NAMES[monthOf(time) - 1]),
  MON: field(DAY, 0, (time) => MONTH_NAMES[monthOf(time) - 1].slice(0, 3)),
  MM: field(DAY, 2, monthOf),
  RM: field(DAY, 4, (time) => ROMAN_MONTHS[monthOf(time) - 1]),
  WW: field(DAY, 2, (time) => Math.ceil(dayOfYear(time) / 7)),
  W: field(DAY, 1, (time) => Math.ceil(dayOfMonth(time) / 7)),
  IW: field(DAY, 2, isoWeekOf),
  J: field(DAY, 0, (time) => Math.floor(time / DAY) + JULIAN_EPOCH),
  DDD: field(DAY, 3, dayOfYear),
  IDDD: field(DAY, 3, (time) => 7 * (isoWeekOf(time) - 1) + isoWeekdayOf(time)),
  DD: field(DAY, 2, dayOfMonth),
  D: field(DAY, 1, (time) => weekdayOf(time) + 1),
  ID: field(DAY, 1, isoWeekdayOf),
  DAY: field(DAY, 9, (time) => DAY_NAMES[weekdayOf(time)]),
  DY: field(DAY, 0, (time) => DAY_NAMES[weekdayOf(time)].slice(0, 3)),
  HH24: field(HOUR, 2, hourOf),
  'HH12 HH': field(HOUR, 2, (time) => hourOf(time) % 12 || 12),
  'AM PM': field(HOUR, 0, (time) => (hourOf(time) < 12 ? 'am' : 'pm')),
  'A.M. P.M.': field(HOUR, 0, (time) => (hourOf(time) < 12 ? 'a.m.' : 'p.m.')),
  MI: field(60_000, 2, (time) => Math.floor(within(time, HOUR) / 60_000)),
  SS: field(1000, 2, (time) => Math.floor(within(time, 60_000) / 1000)),
  'SSSS SSSSS': field(1000, 0, (time) => Math.floor(within(time, DAY) / 1000)),
  FF1: fraction(1),
  FF2: fraction(2),
  'FF3 MS': fraction(3),
  FF4: fraction(4),
  FF5: fraction(5),
  'FF6 US': fraction(6),
  'OF TZH': field(DAY, 0, () => '+00'),
  TZM: field(DAY, 0, () => '00'),
  TZ: field(DAY, 0, () => 'UTC'),
};
const FIELDS = new Map(
  Object.entries(WRITERS).flatMap(([names, writer]) => names.split(' ').map((name) => [name, writer] as const)),
);
/** PostgreSQL has these too, so to pass them through as text would be wrong. */
const LACKING = ['Y,YYY', 'AD', 'BC', 'A.D.', 'B.C.', 'FX', 'TM'];

const NAMES = [...FIELDS.keys(), ...LACKING]
  .sort((a, b) => b.length - a.length)
  .join('|')
  .replaceAll('.', '\\.');
/** In `DDTHH24` the T is no suffix. */
const PART = new RegExp(`"([^"]*)"|(FM)?(${NAMES})(TH(?!H))?|[^]`, 'gi');

/** Rows come in time order, so the last text is kept for as long as it stays right. */
export function patternWriter(pattern: string): (time: number) => string {
  let unit = DAY;
  const parts = [...pattern.matchAll(PART)].map(([whole, inQuotes, unpadded, name, suffix = '']) => {
    if (!name) return (): string => inQuotes ?? whole;
    const writer =
      FIELDS.get(name.toUpperCase()) ?? fail(`TO_CHAR has no field ${name}; if it is text, put it in double quotes`);
    unit = Math.min(unit, writer.unit);
    const width = unpadded ? 0 : writer.width;
    return (time: number): string => {
      const value = writer.read(time);
      if (typeof value === 'string') return inCaseOf(name, value).padEnd(width);
      return String(value).padStart(width, '0') + (suffix && inCaseOf(suffix, ordinalSuffix(value)));
    };
  });
  let [from, text] = [Number.NaN, ''];
  return (time) => {
    if (time >= from && time < from + unit) return text;
    [from, text] = [floorTo(time, unit), parts.map((part) => part(time)).join('')];
    return text;
  };
}

function inCaseOf(name: string, text: string): string {
  return name === name.toUpperCase() ? text.toUpperCase() : name === name.toLowerCase() ? text.toLowerCase() : text;
}

function ordinalSuffix(number: number): string {
  return (Math.floor(number / 10) % 10 !== 1 && ['st', 'nd', 'rd'][(number % 10) - 1]) || 'th';
}
