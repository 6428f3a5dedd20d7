/** One item of FROM: what it reads, its alias and its window. */
import { BUCKETINGS, parseBucketArguments } from './bucketing.js';
import type { Cursor } from './cursor.js';
import { parseExpression } from './operators.js';
import { parseQuery, parseToStream, queryOf, seesQuery, seesToStream } from './queries.js';
import { parseJoinChain } from './select-block.js';
import { SqlError } from './sql-error.js';
import type { Bucketing, From, Name, TableReference, TableSource } from './syntax.js';
import { parseWindow } from './windows.js';

export function parseTableReference(cursor: Cursor): From {
  return cursor.nested(() => {
    if (cursor.sees('(') && !seesQuery(cursor, 1)) return cursor.parenthesized(() => parseJoinChain(cursor));
    const source = parseTableSource(cursor);
    const windowFirst = parseWindow(cursor);
    const aliases = parseAlias(cursor);
    return { kind: 'table', source, ...aliases, window: windowFirst ?? parseWindow(cursor), at: source.at };
  });
}

function parseAlias(cursor: Cursor): Pick<TableReference, 'alias' | 'columnAliases'> {
  if (cursor.sees('GRANULARITY', '(') || cursor.sees('EMIT', 'CHANGES') || cursor.sees('EMIT', 'UPDATES')) return {};
  if (!cursor.accept('AS') && !cursor.seesName()) return {};
  const alias = cursor.name('an alias');
  if (!cursor.sees('(')) return { alias };
  if (cursor.seesAny(['RANGE', 'ROWS', 'NOW', 'PARTITION'], 1) && !cursor.seesAny([',', ')'], 2)) {
    throw new SqlError('syntax_error', `"${alias.text}" does not start a window.`, alias.at, 'Did you mean WINDOW?');
  }
  return { alias, columnAliases: parseNames(cursor) };
}

export function parseNames(cursor: Cursor): Name[] {
  return cursor.parenthesized(() => cursor.list(() => cursor.name('a column name')));
}

function parseTableSource(cursor: Cursor): TableSource {
  const { at } = cursor.peek();
  const lateral = cursor.accept('LATERAL');
  if (cursor.sees('(')) return { kind: 'derived', query: cursor.parenthesized(() => parseQuery(cursor)), lateral, at };
  if (seesToStream(cursor)) return { kind: 'derived', query: queryOf(parseToStream(cursor)), lateral, at };
  if (cursor.peek(1).key === '(') {
    if (cursor.accept('TABLE')) return cursor.parenthesized(() => cursor.nested(() => parseTableSource(cursor)));
    if (cursor.acceptAny(['UNNEST', 'JSON_ARRAY_ELEMENTS', 'JSONB_ARRAY_ELEMENTS'])) {
      const array = cursor.parenthesized(() => parseExpression(cursor));
      return { kind: 'unnest', array, ordinality: cursor.accept('WITH', 'ORDINALITY'), at };
    }
    const bucketing = cursor.acceptAny(BUCKETINGS);
    if (bucketing) return cursor.parenthesized(() => cursor.nested(() => parseBucketing(cursor, bucketing, at)));
  }
  return { kind: 'named', name: cursor.name('a stream or table'), at };
}

function parseBucketing(cursor: Cursor, keyword: (typeof BUCKETINGS)[number], at: number): Bucketing {
  cursor.accept('TABLE');
  return { input: parseTableSource(cursor), ...parseBucketArguments(cursor, keyword), at };
}
