/** Patterns such as `DD/MM/YYYY HH24:MI`, for TO_CHAR, TO_TIMESTAMP and the `timestamp_format` option. */
import { parseDigits, rescale } from './exact.js';
import { fail, quoted } from './row-error.js';
import {
  checkTime,
  DAY,
  DAY_NAMES,
  dayOf,
  floorTo,
  fractionMillis,
  MONTH_NAMES,
  monthNumber,
  offsetMillis,
  timeOfDay,
} from './timestamps.js';

const FIELD =
  /"[^"]*"|'[^']*'|(?:FM)?(?:YYYY|YY|MONTH|MON|MM|DDD|DD|DAY|DY|HH24|HH12|HH|MI|SSS|SS|MS|US|AM|PM|OF|Q)|[\s\S]/gi;
const STRFTIME = new Map(
  Object.entries({
    Y: 'YYYY',
    y: 'YY',
    m: 'MM',
    d: 'DD',
    H: 'HH24',
    I: 'HH12',
    M: 'MI',
    S: 'SS',
    f: 'US',
    b: 'Mon',
    B: 'Month',
    p: 'AM',
    z: 'OF',
  }),
);

interface Field {
  /** Times within one such unit are written alike. */
  readonly unit: number;
  readonly width: number;
  readonly read: (date: Date) => number | string;
}

const field = (unit: number, width: number, read: Field['read']): Field => ({ unit, width, read });
const HOUR = 3_600_000;
const twelveHours = field(HOUR, 2, (date) => date.getUTCHours() % 12 || 12);
const halfOfDay = field(HOUR, 0, (date) => (date.getUTCHours() < 12 ? 'am' : 'pm'));

const WRITERS = new Map(
  Object.entries({
    YYYY: field(DAY, 4, (date) => date.getUTCFullYear()),
    YY: field(DAY, 2, (date) => date.getUTCFullYear() % 100),
    Q: field(DAY, 1, (date) => Math.floor(date.getUTCMonth() / 3) + 1),
    MONTH: field(DAY, 9, (date) => MONTH_NAMES[date.getUTCMonth()]),
    MON: field(DAY, 0, (date) => MONTH_NAMES[date.getUTCMonth()].slice(0, 3)),
    MM: field(DAY, 2, (date) => date.getUTCMonth() + 1),
    DDD: field(DAY, 3, (date) => Math.floor((date.getTime() - dayOf(date.getUTCFullYear(), 1, 1)) / DAY) + 1),
    DD: field(DAY, 2, (date) => date.getUTCDate()),
    DAY: field(DAY, 9, (date) => DAY_NAMES[date.getUTCDay()]),
    DY: field(DAY, 0, (date) => DAY_NAMES[date.getUTCDay()].slice(0, 3)),
    HH24: field(HOUR, 2, (date) => date.getUTCHours()),
    HH12: twelveHours,
    HH: twelveHours,
    MI: field(60_000, 2, (date) => date.getUTCMinutes()),
    SS: field(1000, 2, (date) => date.getUTCSeconds()),
    MS: field(1, 3, (date) => date.getUTCMilliseconds()),
    US: field(1, 6, (date) => date.getUTCMilliseconds() * 1000),
    AM: halfOfDay,
    PM: halfOfDay,
    OF: field(DAY, 0, () => '+00'),
  }),
);

/** Rows come in time order, so the last text is kept for as long as it stays right. */
export function patternWriter(pattern: string): (time: number) => string {
  let unit = DAY;
  const parts = (pattern.match(FIELD) ?? []).map((written): ((date: Date) => string) => {
    const name = written.replace(/^FM(?=.)/i, '');
    const writer = WRITERS.get(name.toUpperCase());
    if (!writer) return () => (written.length > 1 && written[0] === '"' ? written.slice(1, -1) : written);
    unit = Math.min(unit, writer.unit);
    const width = name === written ? writer.width : 0;
    return (date) => {
      const value = writer.read(date);
      if (typeof value === 'number') return String(value).padStart(width, '0');
      return (
        name === name.toUpperCase() ? value.toUpperCase() : name === name.toLowerCase() ? value.toLowerCase() : value
      ).padEnd(width);
    };
  });
  let [from, text] = [Number.NaN, ''];
  return (time) => {
    if (time >= from && time < from + unit) return text;
    const date = new Date(time);
    [from, text] = [floorTo(time, unit), parts.map((part) => part(date)).join('')];
    return text;
  };
}

const READERS = new Map(
  Object.entries({
    YYYY: '(?<year>\\d{4})',
    YY: '(?<shortYear>\\d\\d)',
    MONTH: '(?<name>[a-z]{3,9})',
    MON: '(?<name>[a-z]{3,9})',
    MM: '(?<month>\\d\\d?)',
    DD: '(?<day>\\d\\d?)',
    DAY: '[a-z]{3,9}',
    DY: '[a-z]{3}',
    HH24: '(?<hour>\\d\\d?)',
    HH12: '(?<hour>\\d\\d?)',
    HH: '(?<hour>\\d\\d?)',
    MI: '(?<minute>\\d\\d?)',
    SS: '(?<second>\\d\\d?)',
    SSS: '(?<fraction>\\d{1,9})',
    MS: '(?<fraction>\\d{1,9})',
    US: '(?<fraction>\\d{1,9})',
    AM: '(?<half>[ap]m)',
    PM: '(?<half>[ap]m)',
    OF: '(?<zone>Z|[+-]\\d\\d(?::?\\d\\d)?)',
  }),
);
const EPOCH_SCALES = new Map(
  Object.entries({ epoch_seconds: 3, epoch_millis: 0, epoch_milliseconds: 0, epoch_micros: -3, epoch_nanos: -6 }),
);
const LONGEST_PATTERN = 100;

/** Also takes `%d/%m/%Y` and `dd/MM/yyyy HH:mm`, since people know those from other tools. */
export function patternReader(pattern: string): (text: string) => number {
  const unfit = (text: string): never => fail(`${quoted(text)} does not fit the format ${quoted(pattern)}`);
  const scale = EPOCH_SCALES.get(pattern.toLowerCase());
  if (scale !== undefined) {
    return (text) => {
      const number = parseDigits(text) ?? unfit(text);
      return checkTime(rescale(number.digits, number.scale, scale, 'floor'));
    };
  }
  const expression = patternExpression(pattern);
  return (text) => {
    const {
      year,
      shortYear,
      month,
      name,
      day = 1,
      hour = 0,
      minute = 0,
      second = 0,
      fraction = '',
      half,
      zone = '',
    } = expression.exec(text)?.groups ?? unfit(text);
    const fullYear = year ? Number(year) : Number(shortYear) + (Number(shortYear) < 70 ? 2000 : 1900);
    const midnight = dayOf(fullYear, name ? monthNumber(name) : Number(month ?? 1), Number(day));
    const time =
      midnight +
      timeOfDay(Number(hour), Number(minute), Number(second), half) +
      fractionMillis(fraction) -
      offsetMillis(zone);
    return Number.isNaN(time) ? unfit(text) : time;
  };
}

function patternExpression(pattern: string): RegExp {
  const parts: string[] = [];
  let afterHour = false;
  const written = pattern.slice(0, LONGEST_PATTERN).replace(/%(\w)/g, (all, letter) => STRFTIME.get(letter) ?? all);
  for (const field of written.match(FIELD) ?? []) {
    const key = field.toUpperCase().replace(/^FM(?=.)/, '');
    const reader = READERS.get(key === 'MM' && afterHour ? 'MI' : key);
    if (reader) afterHour = key.startsWith('HH');
    const text = field.length > 1 && /^["']/.test(field) ? field.slice(1, -1) : field;
    parts.push(reader ?? text.replace(/[^\w\s]/g, '\\$&'));
  }
  const names = parts.flatMap((part) => /^\(\?<(\w+)/.exec(part)?.[1] ?? []);
  if (new Set(names).size < names.length || !names.some((name) => /year/i.test(name))) {
    fail(`${quoted(pattern)} is not a time format; write it like 'DD/MM/YYYY HH24:MI:SS', or use 'epoch_seconds'`);
  }
  return new RegExp(`^${parts.join('')}$`, 'i');
}
