/** The window that may follow a stream in FROM, after Krämer (2007). */
import { parsePartitionBy } from './calls.js';
import type { Cursor } from './cursor.js';
import { parseDuration } from './durations.js';
import { SqlError } from './sql-error.js';
import type { Bounds, Window } from './syntax.js';

export function parseWindow(cursor: Cursor): Window | undefined {
  const { at } = cursor.peek();
  let window: Window | undefined;
  if (cursor.accept('WINDOW')) {
    if (!cursor.sees('(')) {
      const hint = 'Write WINDOW(RANGE 5 MINUTES) for a sliding window, or FROM TUMBLE(stream, ts, 5 MINUTES).';
      throw new SqlError('syntax_error', 'Expected "(" after WINDOW.', cursor.peek().at, hint);
    }
    window = cursor.parenthesized(() => parseExtent(cursor, at));
  } else if (cursor.accept('[')) {
    window = parseExtent(cursor, at);
    cursor.expect(']');
  }
  if (!cursor.accept('GRANULARITY', '(')) return window;
  const granularity = parseElastic(cursor, 'COARSEST', 'FINEST', Math.min, () => parseDuration(cursor));
  cursor.expect(')');
  return { ...(window ?? { kind: 'now', at }), granularity };
}

function parseExtent(cursor: Cursor, at: number): Window {
  const partitionBy = parsePartitionBy(cursor);
  const unit = cursor.expectAny(['RANGE', 'ROWS', 'NOW']);
  if (unit === 'NOW') return { kind: 'now', at };
  const amount = (): number =>
    unit === 'RANGE' ? parseDuration(cursor, ['SLIDE']) : cursor.wholeNumber('a number of rows', 1);
  const size = cursor.accept('UNBOUNDED') ? null : parseElastic(cursor, 'MIN', 'MAX', Math.max, amount);
  const slide = cursor.accept('SLIDE') ? amount() : 1;
  if (unit === 'RANGE' || (size === null && slide === 1)) return { kind: 'range', size, slide, at };
  return { kind: 'rows', size: size ?? exactly(Number.MAX_SAFE_INTEGER), slide, partitionBy, at };
}

function exactly(amount: number): Bounds {
  return { worst: amount, best: amount };
}

/** One amount, or a pair of bounds such as `MIN 5, MAX 9`. */
function parseElastic(
  cursor: Cursor,
  first: string,
  second: string,
  mostExact: (a: number, b: number) => number,
  amount: () => number,
): Bounds {
  if (!cursor.accept(first)) return exactly(amount());
  const worst = amount();
  cursor.expect(',', second);
  const { at } = cursor.peek();
  const best = amount();
  if (mostExact(worst, best) === best) return { worst, best };
  throw new SqlError('invalid_query', `${first} and ${second} are the wrong way round.`, at, 'Swap the two amounts.');
}
