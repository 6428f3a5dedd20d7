/** Query expressions: WITH, set operations, ISTREAM and its kin, ORDER BY and LIMIT. */
import { parseOrderBy } from './calls.js';
import { type Cursor, MAX_NESTING } from './cursor.js';
import { parseExpression } from './operators.js';
import { parseJoinChain, parseSelect, parseUpdates } from './select-block.js';
import { SqlError } from './sql-error.js';
import type { Expression, Query, QueryBody } from './syntax.js';
import { parseNames } from './table-references.js';

const TO_STREAM = ['ISTREAM', 'DSTREAM', 'RSTREAM'] as const;
const AFTER_QUERY = [')', 'UNION', 'INTERSECT', 'EXCEPT', 'ORDER', 'LIMIT', 'OFFSET', 'FETCH'];

export function seesToStream(cursor: Cursor, ahead = 0): boolean {
  return cursor.seesAny(TO_STREAM, ahead) && cursor.peek(ahead + 1).key === '(';
}

/** Whether a query starts here, inside a parenthesis that could also hold an expression or a join. */
export function seesQuery(cursor: Cursor, ahead = 0): boolean {
  let first = ahead;
  while (cursor.peek(first).key === '(' && first < ahead + MAX_NESTING) first++;
  const startsQuery =
    cursor.seesAny(['SELECT', 'WITH'], first) ||
    (cursor.peek(first).key === 'VALUES' && cursor.peek(first + 1).key === '(');
  if (!startsQuery && !(seesToStream(cursor, first) && AFTER_QUERY.includes(cursor.afterParentheses(first + 1))))
    return false;
  for (let open = ahead; open < first; open++) {
    if (!AFTER_QUERY.includes(cursor.afterParentheses(open))) return false;
  }
  return true;
}

export function queryOf(body: QueryBody): Query {
  return { kind: 'query', with: [], body, orderBy: [], at: body.at };
}

export function parseQuery(cursor: Cursor): Query {
  return cursor.nested(() => {
    const { at } = cursor.peek();
    const named = cursor.accept('WITH') ? parseWith(cursor) : [];
    const body = parseSetOperations(cursor, ['UNION', 'EXCEPT'], () =>
      parseSetOperations(cursor, ['INTERSECT'], () => parseQueryPrimary(cursor)),
    );
    const query = {
      kind: 'query',
      with: named,
      body,
      orderBy: parseOrderBy(cursor),
      ...parseLimits(cursor),
      at,
    } as const;
    // It may also stand last, where ksqlDB has its EMIT.
    const updates = body.kind === 'select' && !body.updates ? parseUpdates(cursor) : undefined;
    return updates && body.kind === 'select' ? { ...query, body: { ...body, updates } } : query;
  });
}

function parseWith(cursor: Cursor): Query['with'] {
  if (cursor.sees('RECURSIVE') && cursor.seesName(1)) {
    const hint = 'Write one join for each step, up to the depth that you need.';
    throw new SqlError('unsupported', 'WITH RECURSIVE is not supported.', cursor.peek().at, hint);
  }
  return cursor.list(() => {
    cursor.deepen();
    const name = cursor.name();
    const columns = cursor.sees('(') ? parseNames(cursor) : undefined;
    cursor.expect('AS');
    return { name, columns, query: cursor.parenthesized(() => parseQuery(cursor)) };
  });
}

function parseSetOperations(
  cursor: Cursor,
  operators: readonly ('UNION' | 'INTERSECT' | 'EXCEPT')[],
  operand: () => QueryBody,
): QueryBody {
  let left = operand();
  for (;;) {
    const { at } = cursor.peek();
    const operator = cursor.acceptAny(operators);
    if (!operator) return left;
    cursor.deepen();
    const all = cursor.acceptAny(['ALL', 'DISTINCT']) === 'ALL';
    left = { kind: 'set', operator, all, left, right: operand(), at };
  }
}

function parseQueryPrimary(cursor: Cursor): QueryBody {
  const { at } = cursor.peek();
  if (cursor.sees('SELECT')) return parseSelect(cursor);
  if (cursor.sees('(')) return cursor.parenthesized(() => parseQuery(cursor));
  if (cursor.sees('VALUES')) return { kind: 'values', rows: parseValues(cursor), at };
  if (seesToStream(cursor)) return parseToStream(cursor);
  throw cursor.unexpected('SELECT', ['SELECT', 'VALUES', ...TO_STREAM]);
}

export function parseValues(cursor: Cursor): Expression[][] {
  cursor.expect('VALUES');
  return cursor.list(() => cursor.parenthesized(() => cursor.list(() => parseExpression(cursor))));
}

/** `ISTREAM(query)`, or `ISTREAM(name)` for all of a relation's columns. */
export function parseToStream(cursor: Cursor): QueryBody {
  const { at } = cursor.peek();
  const operator = cursor.expectAny(TO_STREAM);
  const query = cursor.parenthesized(() => {
    if (seesQuery(cursor)) return parseQuery(cursor);
    const from = parseJoinChain(cursor);
    return queryOf({ kind: 'select', distinct: false, items: [{ kind: 'star', at }], from, groupBy: [], at });
  });
  return { kind: 'toStream', operator, query, at };
}

function parseLimits(cursor: Cursor): Pick<Query, 'limit' | 'offset'> {
  let limit: number | undefined;
  let offset: number | undefined;
  for (;;) {
    if (limit === undefined && cursor.accept('LIMIT')) {
      if (!cursor.accept('ALL')) limit = cursor.wholeNumber('a number of rows');
    } else if (limit === undefined && cursor.accept('FETCH')) {
      cursor.expectAny(['FIRST', 'NEXT']);
      limit = cursor.peek().kind === 'number' ? cursor.wholeNumber('a number of rows') : 1;
      cursor.expectAny(['ROW', 'ROWS']);
      cursor.expect('ONLY');
    } else if (offset === undefined && cursor.accept('OFFSET')) {
      offset = cursor.wholeNumber('a number of rows');
      cursor.acceptAny(['ROW', 'ROWS']);
    } else {
      return { limit, offset };
    }
  }
}
