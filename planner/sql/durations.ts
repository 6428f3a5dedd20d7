import type { Cursor } from './cursor.js';
import { bySpelling } from './spellings.js';
import { SqlError } from './sql-error.js';
import { suggest } from './suggest.js';

export interface Interval {
  readonly millis: number;
  readonly months: number;
}

const DAY = 86_400_000;
/** A thousand years: far from where sums of times would stop being exact. */
const LONGEST_DURATION = 365_250 * DAY;

const UNITS = bySpelling<Interval>([
  ['millisecond milliseconds ms msec', { millis: 1, months: 0 }],
  ['second seconds s sec secs', { millis: 1000, months: 0 }],
  ['minute minutes m min mins', { millis: 60_000, months: 0 }],
  ['hour hours h hr hrs', { millis: 3_600_000, months: 0 }],
  ['day days d', { millis: DAY, months: 0 }],
  ['week weeks w', { millis: 7 * DAY, months: 0 }],
  ['month months mon mons', { millis: 0, months: 1 }],
  ['year years y', { millis: 0, months: 12 }],
]);

/** Reads `5 seconds`, `1 day 02:30:00` and the like. A bare number is milliseconds. */
export function intervalFromText(text: string): Interval | undefined {
  const part = /\s*([+-]?)(?:(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?|(\d+(?:\.\d+)?)\s*([a-z]*))/iy;
  const trimmed = text.trim();
  let millis = 0;
  let months = 0;
  do {
    const match = part.exec(trimmed);
    if (!match) return undefined;
    const [, sign, hours, minutes, seconds, amount, unitName] = match;
    const direction = sign === '-' ? -1 : 1;
    if (hours !== undefined) {
      millis += direction * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds ?? 0)) * 1000;
      continue;
    }
    const unit = UNITS.get(unitName.toLowerCase() || (match[0] === trimmed ? 'ms' : ''));
    if (!unit) return undefined;
    millis += direction * Number(amount) * unit.millis;
    months += direction * Number(amount) * unit.months;
  } while (part.lastIndex < trimmed.length);
  const fits = Number.isInteger(months) && Math.abs(millis) + Math.abs(months) * 30 * DAY <= LONGEST_DURATION;
  return fits ? { millis: Math.round(millis), months } : undefined;
}

function seesUnit(cursor: Cursor): boolean {
  const { kind, text } = cursor.peek();
  // One-letter units are left alone here, where they are more likely an alias.
  return kind === 'word' && text.length > 1 && UNITS.has(text.toLowerCase());
}

/** What follows the keyword INTERVAL, or a bare `10 MINUTES`. */
export function parseInterval(cursor: Cursor): Interval {
  const amount = cursor.peek();
  if (amount.kind !== 'string' && amount.kind !== 'number') throw cursor.unexpected('a length of time, like 5 MINUTES');
  cursor.next();
  const unit = seesUnit(cursor) ? cursor.next().text : '';
  const text = `${amount.text} ${unit}`.trim();
  const interval = amount.kind === 'string' && !/[a-z:]/i.test(text) ? undefined : intervalFromText(text);
  if (interval) return interval;
  const hint = "Write it like INTERVAL '10' MINUTE or INTERVAL '1 day 2 hours', up to 1,000 years.";
  throw new SqlError('syntax_error', `"${text}" is not a length of time.`, amount.at, hint);
}

/** A fixed length of time in milliseconds, as windows need. `followers` are the words that may come after it. */
export function parseDuration(cursor: Cursor, followers: readonly string[] = [], least = 1): number {
  const { at } = cursor.peek();
  const { millis, months } = parseLength(cursor, followers, least);
  if (months !== 0)
    throw new SqlError('invalid_query', 'Months and years have no fixed length.', at, 'Use DAYS or WEEKS.');
  return millis;
}

/** The same, but it may be months. */
export function parseLength(cursor: Cursor, followers: readonly string[] = [], least = 1): Interval {
  const { at } = cursor.peek();
  cursor.accept('INTERVAL');
  const { millis, months } = parseInterval(cursor);
  const stray = cursor.peek();
  if (stray.kind === 'word' && cursor.peek(-1).kind === 'number' && !followers.includes(stray.key)) {
    const units = ['MILLISECOND', 'SECOND', 'MINUTE', 'HOUR', 'DAY', 'WEEK', ...followers];
    throw new SqlError('syntax_error', `"${stray.text}" is not a unit of time.`, stray.at, suggest(stray.text, units));
  }
  if (months <= 0 && (months < 0 || millis < least)) {
    throw new SqlError('invalid_query', 'This length of time is too short.', at, `Use at least ${least} MILLISECOND.`);
  }
  return { millis, months };
}

/** Of a length that is either months or fixed. */
export function formatInterval({ millis, months }: Interval): string {
  return months > 0 ? `${months} MONTH${months === 1 ? '' : 'S'}` : formatDuration(millis);
}

/** The largest unit that gives a whole number: `3 HOURS`. */
export function formatDuration(millis: number): string {
  const unit =
    ['week', 'day', 'hour', 'minute', 'second'].find((name) => millis % unitMillis(name) === 0) ?? 'millisecond';
  const count = millis / unitMillis(unit);
  return `${count} ${unit.toUpperCase()}${count === 1 ? '' : 'S'}`;
}

function unitMillis(name: string): number {
  return UNITS.get(name)?.millis ?? 1;
}
