import type { Call } from '../../planner/physical/plan.js';
import {
  dayOfMonth,
  dayOfYear,
  isoWeekdayOf,
  isoWeekOf,
  isoYearOf,
  mondayOf,
  monthOf,
  quarterOf,
  weekdayOf,
  within,
  yearOf,
} from '../values/calendar.js';
import { roundHalfEven, scaleOf } from '../values/conversions.js';
import { checkInt, type Exact, multiply, rescale } from '../values/exact.js';
import { patternReader } from '../values/pattern-reader.js';
import { patternWriter } from '../values/pattern-writer.js';
import { fail, quoted } from '../values/row-error.js';
import { checkTime, DAY, dayOf, daysInMonth, floorTo, HOUR, timeOfDay } from '../values/timestamps.js';
import { lastResult } from './last-result.js';
import { toLocalTime, toUtc } from './time-zones.js';

type Unit = (time: number) => number;

const TRUNCATIONS: Record<string, Unit> = {
  millisecond: (time) => time,
  second: (time) => floorTo(time, 1000),
  minute: (time) => floorTo(time, 60_000),
  hour: (time) => floorTo(time, HOUR),
  day: (time) => floorTo(time, DAY),
  week: mondayOf,
  month: (time) => dayOf(yearOf(time), monthOf(time), 1),
  quarter: (time) => dayOf(yearOf(time), floorTo(monthOf(time) - 1, 3) + 1, 1),
  year: (time) => dayOf(yearOf(time), 1, 1),
};

/** `second` and `epoch` are given in thousandths. */
const PARTS: Record<string, Unit> = {
  epoch: (time) => time,
  millisecond: (time) => within(time, 60_000),
  second: (time) => within(time, 60_000),
  minute: (time) => Math.floor(within(time, HOUR) / 60_000),
  hour: (time) => Math.floor(within(time, DAY) / HOUR),
  day: dayOfMonth,
  dow: weekdayOf,
  isodow: isoWeekdayOf,
  doy: dayOfYear,
  week: isoWeekOf,
  month: monthOf,
  quarter: quarterOf,
  year: yearOf,
  isoyear: isoYearOf,
};

const INTERVAL_PARTS: Record<string, Unit> = {
  epoch: (millis) => millis,
  millisecond: (millis) => millis % 60_000,
  second: (millis) => millis % 60_000,
  minute: (millis) => Math.trunc((millis % HOUR) / 60_000),
  hour: (millis) => Math.trunc((millis % DAY) / HOUR),
  day: (millis) => Math.trunc(millis / DAY),
};

function unitIn(units: Record<string, Unit>, written: string): Unit {
  const name = written.toLowerCase().replace(/s$/, '');
  return Object.hasOwn(units, name)
    ? units[name]
    : fail(`${quoted(written)} is not one of the units ${Object.keys(units).join(', ')}`);
}

function partReader(units: Record<string, Unit>): (call: Call) => (unit: string, time: number) => Exact {
  return ({ type }) => {
    const find = lastResult((unit) => ({ read: unitIn(units, unit), scale: /^(?:second|epoch)/i.test(unit) ? 3 : 0 }));
    return (unit, time) => {
      const { read, scale } = find(unit, '');
      return rescale(read(time), scale, scaleOf(type));
    };
  };
}

export function addMonths(time: number, months: number): number {
  const total = yearOf(time) * 12 + monthOf(time) - 1 + months;
  const [year, month] = [Math.floor(total / 12), within(total, 12) + 1];
  return checkTime(dayOf(year, month, Math.min(dayOfMonth(time), daysInMonth(year, month))) + within(time, DAY));
}

function real(time: number): number {
  return Number.isNaN(time) ? fail('there is no such day or time of day') : checkTime(time);
}

export const TIME_FUNCTIONS = {
  days: (count: Exact) => checkTime(multiply(count, DAY)),
  days_between: (a: number, b: number) => checkInt((a - b) / DAY),
  add_months: addMonths,
  date_bin: (stride: number, time: number, origin = 0) =>
    stride > 0 ? checkTime(floorTo(time - origin, stride) + origin) : fail('the stride of DATE_BIN must be positive'),
  timezone: toLocalTime,
  to_utc: (time: number, zone: string) => toUtc(zone, time),
  to_timestamp: (seconds: number) => checkTime(roundHalfEven(seconds * 1000)),
  make_date: (year: number, month: number, day: number) => real(dayOf(year, month, day)),
  make_timestamp: (year: number, month: number, day: number, hour: number, minute: number, second: number) =>
    real(
      Math.min(hour, minute, second) < 0
        ? Number.NaN
        : dayOf(year, month, day) + Math.round(timeOfDay(hour, minute, second)),
    ),
  epoch_ms: (time: number) => time,
};

/** Each makes the function for one place in a query. */
export const TIME_FUNCTION_MAKERS = {
  date_part: partReader(PARTS),
  interval_part: partReader(INTERVAL_PARTS),
  date_trunc: () => {
    const find = lastResult((unit) => unitIn(TRUNCATIONS, unit));
    return (unit: string, time: number, zone?: string) => {
      const truncate = find(unit, '');
      if (zone === undefined) return checkTime(truncate(time));
      const local = toLocalTime(zone, time);
      // Within a day the offset stays, so an hour that a clock change repeats stays two hours.
      return /^(?:[hs]|mi)/i.test(unit) ? time + truncate(local) - local : toUtc(zone, truncate(local));
    };
  },
  to_char: () => {
    const writer = lastResult(patternWriter);
    return (time: number, pattern: string) => writer(pattern, '')(time);
  },
  parse_timestamp: () => {
    const reader = lastResult(patternReader);
    return (text: string, pattern: string) => reader(pattern, '')(text.trim());
  },
  to_date: () => {
    const reader = lastResult(patternReader);
    return (text: string, pattern: string) => floorTo(reader(pattern, '')(text.trim()), DAY);
  },
};
