/** The operands of expressions: literals, names, CASE, casts and parentheses. */
import { parseCall } from './calls.js';
import type { Cursor } from './cursor.js';
import { parseInterval } from './durations.js';
import { operation, parseExpression } from './operators.js';
import { parseQuery, seesQuery } from './queries.js';
import { SqlError } from './sql-error.js';
import type { Expression, TypeName } from './syntax.js';

const TYPED_LITERALS = ['DATE', 'TIMESTAMP', 'TIMESTAMPTZ', 'JSON', 'JSONB', 'DECIMAL', 'NUMERIC'];

export function parsePrimary(cursor: Cursor): Expression {
  const { kind, text, key, at } = cursor.peek();
  if (kind === 'number' || kind === 'string') {
    cursor.next();
    return kind === 'number' ? { kind, text, at } : { kind, value: text, at };
  }
  if (cursor.accept('NULL')) return { kind: 'null', at };
  if (cursor.acceptAny(['TRUE', 'FALSE'])) return { kind: 'boolean', value: key === 'TRUE', at };
  if (cursor.accept('CASE')) return parseCase(cursor, at);
  if (key === '(') return parseParenthesized(cursor, at);

  const following = cursor.peek(1);
  refuseForeignSyntax(cursor);
  if (key === 'INTERVAL' && (following.kind === 'string' || following.kind === 'number')) {
    cursor.next();
    return { kind: 'interval', ...parseInterval(cursor), at };
  }
  if (TYPED_LITERALS.includes(key) && following.kind === 'string') {
    const type = parseTypeName(cursor);
    return { kind: 'cast', operand: parsePrimary(cursor), type, at };
  }
  if (following.key === '(') {
    if (cursor.accept('EXISTS')) return { kind: 'exists', query: cursor.parenthesized(() => parseQuery(cursor)), at };
    if (cursor.acceptAny(['CAST', 'TRY_CAST'])) return parseCast(cursor, key === 'TRY_CAST', at);
    if (cursor.seesName() || key === 'LEFT' || key === 'RIGHT') return parseCall(cursor);
  }
  const parts = [cursor.name('an expression')];
  while (cursor.accept('.')) {
    cursor.deepen();
    parts.push(cursor.label());
  }
  return { kind: 'name', parts, at };
}

const USE_UNION = ['Grouping sets are not supported.', 'Write one SELECT for each grouping, joined by UNION ALL.'];
const USE_FROM = [
  'A window of time belongs in FROM.',
  "Write FROM TUMBLE(stream, ts, INTERVAL '1' MINUTE) GROUP BY window_start.",
];

/** What people bring from other dialects, by its first two tokens, and what to write here. */
const FOREIGN = new Map(
  Object.entries({
    'ARRAY [': ['Weir has no ARRAY type.', "Use IN (…) for a list of values, or a JSON array like '[1, 2]'."],
    'ROLLUP (': USE_UNION,
    'CUBE (': USE_UNION,
    'GROUPING SETS': USE_UNION,
    'TUMBLE (': USE_FROM,
    'TUMBLE_START (': USE_FROM,
    'TUMBLE_END (': USE_FROM,
    'HOP (': USE_FROM,
    'SESSION (': USE_FROM,
    'E string': ["E'…' text is not supported.", 'Put the character itself between the quotes, or use CHR(10).'],
  }),
);

export function refuseForeignSyntax(cursor: Cursor): void {
  const [first, second] = [cursor.peek(), cursor.peek(1)];
  const [message, hint] = FOREIGN.get(`${first.key} ${second.key || second.kind}`) ?? [];
  if (message) throw new SqlError('unsupported', message, first.at, hint);
}

function parseParenthesized(cursor: Cursor, at: number): Expression {
  return cursor.parenthesized((): Expression => {
    if (seesQuery(cursor)) return { kind: 'subquery', query: parseQuery(cursor), at };
    const items = cursor.list(() => parseExpression(cursor));
    return items.length === 1 ? items[0] : { kind: 'row', items, at };
  });
}

function parseCase(cursor: Cursor, at: number): Expression {
  const subject = cursor.sees('WHEN') ? undefined : parseExpression(cursor);
  const branches = [];
  cursor.expect('WHEN');
  do {
    const test = parseExpression(cursor);
    cursor.expect('THEN');
    branches.push({ when: subject ? operation('=', test.at, subject, test) : test, result: parseExpression(cursor) });
  } while (cursor.accept('WHEN'));
  const otherwise = cursor.accept('ELSE') ? parseExpression(cursor) : undefined;
  cursor.expect('END');
  return { kind: 'case', branches, otherwise, at };
}

function parseCast(cursor: Cursor, orNull: boolean, at: number): Expression {
  return cursor.parenthesized((): Expression => {
    const operand = parseExpression(cursor);
    cursor.expect('AS');
    return { kind: 'cast', operand, type: parseTypeName(cursor), orNull, at };
  });
}

export function parseTypeName(cursor: Cursor): TypeName {
  const { text, at } = cursor.name('a type');
  const name = text.toUpperCase();
  if (name === 'DOUBLE') cursor.accept('PRECISION');
  if (name === 'CHARACTER') cursor.accept('VARYING');
  const parameters = cursor.sees('(')
    ? cursor.parenthesized(() => cursor.list(() => cursor.wholeNumber('a size')))
    : [];
  if (!cursor.accept('WITH', 'TIME', 'ZONE')) cursor.accept('WITHOUT', 'TIME', 'ZONE');
  return { name, parameters, at };
}
