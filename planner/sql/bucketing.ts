/** The arguments of TUMBLE, HOP, CUMULATE and SESSION that follow their input. */
import type { Cursor } from './cursor.js';
import { type Interval, parseDuration, parseInterval, parseLength } from './durations.js';
import { parseExpression } from './operators.js';
import { SqlError } from './sql-error.js';
import type { Bucketing, Expression, Name } from './syntax.js';

export const BUCKETINGS = ['TUMBLE', 'HOP', 'CUMULATE', 'SESSION'] as const;

/** As ISO 8601 writes it, so `+05:30` is ahead of UTC. */
const UTC_OFFSET = /^([+-])([01]\d):?([0-5]\d)?$/;

type Arguments = Omit<Bucketing, 'input' | 'at'>;

export function parseBucketArguments(cursor: Cursor, keyword: (typeof BUCKETINGS)[number]): Arguments {
  const kind = keyword.toLowerCase() as Bucketing['kind'];
  const { partitionBy, time } = parseKeysAndTime(cursor, kind === 'session');
  cursor.expect(',');
  if (kind === 'session') {
    const gap = { millis: parseDuration(cursor), months: 0 };
    return { kind, partitionBy, time, size: gap, slide: gap, offset: 0 };
  }
  const slide = parseWindowLength(cursor);
  if (kind !== 'tumble') cursor.expect(',');
  const size = kind === 'tumble' ? slide : parseWindowLength(cursor);
  return { kind, partitionBy, time, size, slide, ...parseAlignment(cursor) };
}

/** In `SESSION(s PARTITION BY a, b, ts, gap)` only its place before the gap tells the time column from the keys. */
function parseKeysAndTime(cursor: Cursor, keyed: boolean): { partitionBy: Expression[]; time: Name } {
  const partitionBy: Expression[] = [];
  if (keyed && cursor.accept('PARTITION', 'BY')) {
    const seesTime = (): boolean =>
      cursor.peek(1).key === 'DESCRIPTOR' || cursor.peek(3).key === 'INTERVAL' || cursor.peek(3).kind === 'number';
    do {
      const key = parseExpression(cursor);
      partitionBy.push(...(key.kind === 'row' ? key.items : [key]));
    } while (!seesTime() && cursor.accept(','));
  }
  cursor.expect(',');
  const column = (): Name => {
    const name = cursor.name('the time column');
    return cursor.accept('.') ? cursor.label() : name;
  };
  return { partitionBy, time: cursor.accept('DESCRIPTOR') ? cursor.parenthesized(column) : column() };
}

function parseWindowLength(cursor: Cursor): Interval {
  const { at } = cursor.peek();
  const length = parseLength(cursor);
  if (length.months !== 0 && length.millis !== 0)
    throw new SqlError(
      'invalid_query',
      'A window is a number of months, or a fixed length, but not both.',
      at,
      'Leave one out.',
    );
  return length;
}

/** A time zone, an offset, or both. */
function parseAlignment(cursor: Cursor): Pick<Bucketing, 'zone' | 'offset'> {
  let zone: Bucketing['zone'];
  let offset: number | undefined;
  while ((!zone || offset === undefined) && cursor.accept(',')) {
    const { kind, text, at } = cursor.peek();
    if (kind === 'string' && !zone && !/^[+-]?\d+\s*[a-z]/i.test(text)) zone = { name: cursor.next().text, at };
    else if (offset === undefined) offset = parseOffset(cursor);
    else throw cursor.unexpected("a time zone, like 'Europe/Paris'");
  }
  const [, sign, hours, minutes = 0] = UTC_OFFSET.exec(zone?.name ?? '') ?? [];
  if (!sign) return { zone, offset: offset ?? 0 };
  return { offset: (offset ?? 0) + (sign === '-' ? 60_000 : -60_000) * (60 * Number(hours) + Number(minutes)) };
}

function parseOffset(cursor: Cursor): number {
  const { at } = cursor.peek();
  const sign = cursor.accept('-') ? -1 : 1;
  if (cursor.seesName() && !cursor.sees('INTERVAL'))
    throw new SqlError(
      'syntax_error',
      "A window's time zone or offset is a constant.",
      at,
      "Write it like 'Europe/Paris' or INTERVAL '6' HOUR.",
    );
  cursor.accept('INTERVAL');
  const { millis, months } = parseInterval(cursor);
  if (months === 0) return sign * millis;
  throw new SqlError(
    'invalid_query',
    'An offset is a fixed length of time.',
    at,
    "Use DAYS or HOURS. For years that start in another month, group by DATE_TRUNC('year', ts - INTERVAL '3' MONTH).",
  );
}
