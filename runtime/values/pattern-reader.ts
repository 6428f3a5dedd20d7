/** Patterns such as `DD/MM/YYYY HH24:MI`, for TO_DATE, TO_TIMESTAMP and the `timestamp_format` option. */
import { parseDigits, rescale } from './exact.js';
import { fail, quoted } from './row-error.js';
import { checkTime, DAY, dayOf, fractionMillis, monthNumber, offsetMillis, timeOfDay } from './timestamps.js';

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
/** Spreadsheets count days from 30 December 1899. */
const SPREADSHEET_1970 = 25_569;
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
  if (pattern.toLowerCase() === 'spreadsheet')
    return (text) =>
      /^\d+(?:\.\d+)?$/.test(text) ? checkTime(Math.round((Number(text) - SPREADSHEET_1970) * DAY)) : unfit(text);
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
