import { acceptKind, parseAlter } from './alter.js';
import { Cursor } from './cursor.js';
import { parseColumns, parseOption, parseOptions } from './declarations.js';
import { parseExpression } from './operators.js';
import { asOtherDialect } from './other-dialects.js';
import { parseQuery, parseValues } from './queries.js';
import { CLAUSE_KEYWORDS } from './skeleton.js';
import { QUERY_STARTS } from './split.js';
import { SqlError } from './sql-error.js';
import type { Creation, Name, Option, Query, Statement, StatementBody } from './syntax.js';
import { parseNames } from './table-references.js';
import { tokenize } from './tokens.js';

const MAX_SQL_LENGTH = 4_000_000;

const STATEMENTS = new Map<string, (cursor: Cursor) => StatementBody>([
  ['CREATE', parseCreate],
  ['INSERT', parseInsert],
  ['DELETE', parseDelete],
  ['DROP', parseDrop],
  ['ALTER', parseAlter],
  ['SHOW', parseShow],
  ['BEGIN', (cursor) => parseBoundary(cursor, 'begin')],
  ['START', (cursor) => parseBoundary(cursor, 'begin')],
  ['COMMIT', (cursor) => parseBoundary(cursor, 'commit')],
  ['ROLLBACK', (cursor) => parseBoundary(cursor, 'rollback')],
  ['DESCRIBE', (cursor) => ({ kind: 'describe', name: cursor.name('a stream, table or query') })],
  ['EXPLAIN', parseExplain],
  ['SET', (cursor) => ({ kind: 'set', option: parseOption(cursor) })],
]);

/** Parses statements separated by semicolons. */
export function parseScript(text: string): Statement[] {
  if (text.length > MAX_SQL_LENGTH) {
    const message = `The SQL is longer than ${MAX_SQL_LENGTH.toLocaleString('en-US')} characters.`;
    throw new SqlError('limit_exceeded', message, 0, 'Load bulk data from a file, or post it as events.');
  }
  const tokens = tokenize(text);
  try {
    return parseStatements(new Cursor(tokens), text);
  } catch (error) {
    throw (error instanceof SqlError && error.code === 'syntax_error' && asOtherDialect(error, tokens)) || error;
  }
}

function parseStatements(cursor: Cursor, text: string): Statement[] {
  const statements: Statement[] = [];
  while (cursor.peek().kind !== 'end') {
    if (cursor.accept(';')) continue;
    const { at } = cursor.peek();
    const body = parseStatement(cursor);
    statements.push({ ...body, at, text: text.slice(at, cursor.peek(-1).end) });
    if (cursor.peek().kind !== 'end' && !cursor.sees(';')) throw strayToken(cursor);
  }
  return statements;
}

function strayToken(cursor: Cursor): SqlError {
  const { key, at } = cursor.peek();
  if (key === 'WINDOW') {
    const hint = 'Put it right after its stream: FROM flights WINDOW(RANGE 1 HOUR) WHERE …';
    return new SqlError('syntax_error', 'A WINDOW cannot stand here.', at, hint);
  }
  if (key === 'SELECT' || STATEMENTS.has(key)) {
    return new SqlError(
      'syntax_error',
      `${key} starts a new statement.`,
      at,
      'End the one before it with a semicolon.',
    );
  }
  return cursor.unexpected('the end of the statement', [...CLAUSE_KEYWORDS, 'ORDERED', 'WITH']);
}

function parseStatement(cursor: Cursor): StatementBody {
  if (cursor.seesAny(QUERY_STARTS)) return { kind: 'select', query: parseWholeQuery(cursor) };
  const parse = STATEMENTS.get(cursor.peek().key);
  if (!parse) throw cursor.unexpected('a statement, such as SELECT or CREATE STREAM', ['SELECT', ...STATEMENTS.keys()]);
  cursor.next();
  return parse(cursor);
}

function parseWholeQuery(cursor: Cursor): Query {
  const query = parseQuery(cursor);
  // ksqlDB's way to ask for what every continuous query here does anyway.
  return cursor.accept('EMIT', 'CHANGES') ? { ...query, emitsChanges: true } : query;
}

function parseExplain(cursor: Cursor): StatementBody {
  const analyze = cursor.accept('ANALYZE');
  const subject = cursor.accept('QUERY') ? cursor.name("a query's name") : parseWholeQuery(cursor);
  return { kind: 'explain', analyze, subject };
}

function parseBoundary(cursor: Cursor, kind: 'begin' | 'commit' | 'rollback'): StatementBody {
  cursor.acceptAny(['TRANSACTION', 'WORK']);
  return { kind };
}

/** `history` is about a replacement, and no part of what is created. */
function takeHistory(all: readonly Option[]): { options: Option[]; acceptsPartial?: boolean } {
  const history = all.find(({ name }) => name.text.toLowerCase() === 'history');
  if (history && !['partial', 'whole'].includes(history.value.toLowerCase()))
    throw new SqlError(
      'invalid_option',
      `history cannot be '${history.value}'.`,
      history.valueAt,
      "Use 'partial' or 'whole'.",
    );
  const acceptsPartial = history?.value.toLowerCase() === 'partial' || undefined;
  return { options: all.filter((each) => each !== history), acceptsPartial };
}

function parseView(cursor: Cursor, creation: Creation, given: readonly Option[]): StatementBody {
  const {
    options: [other],
    acceptsPartial,
  } = takeHistory(given);
  if (other) throw cursor.unexpected("only history = 'partial' between WITH and AS");
  cursor.expect('AS');
  return { kind: 'createView', ...creation, acceptsPartial, query: parseWholeQuery(cursor) };
}

function parseCreate(cursor: Cursor): StatementBody {
  const orReplace = cursor.accept('OR', 'REPLACE') || undefined;
  if (cursor.accept('MATERIALIZED') && !cursor.sees('VIEW')) throw cursor.unexpected('VIEW');
  const object = cursor.expectAny(['STREAM', 'TABLE', 'VIEW', 'SINK', ...(orReplace ? [] : ['INDEX'])]);
  const { at } = cursor.peek();
  const ifNotExists = cursor.accept('IF', 'NOT', 'EXISTS');
  if (ifNotExists && orReplace)
    throw new SqlError(
      'syntax_error',
      'OR REPLACE and IF NOT EXISTS rule each other out.',
      at,
      'Leave out one of the two.',
    );
  if (object === 'INDEX') return parseIndex(cursor, ifNotExists);
  const creation = { name: cursor.name(), ifNotExists, orReplace };
  if (object === 'SINK') return parseSink(cursor, creation);
  let options = cursor.accept('WITH') ? parseOptions(cursor) : undefined;
  if (object === 'VIEW' || cursor.sees('AS')) return parseView(cursor, creation, options ?? []);
  if (!options && !cursor.seesAny(['(', 'ORDERED', 'ORDER']))
    throw cursor.unexpected('a list of columns, like (ts TIMESTAMP, url TEXT), or WITH (…), or AS SELECT');
  const { columns, primaryKey } =
    !options && cursor.sees('(') ? cursor.parenthesized(() => parseColumns(cursor)) : { columns: [], primaryKey: [] };
  let orderedBy: Name | undefined;
  let validUntil: Name | undefined;
  for (;;) {
    if (!orderedBy && cursor.accept('ORDERED')) {
      cursor.expect('BY');
      orderedBy = cursor.name('the time column');
      if (cursor.accept('VALID', 'UNTIL')) validUntil = cursor.name('a column');
    } else if (!options && cursor.accept('WITH')) {
      options = parseOptions(cursor);
    } else if (cursor.sees('ORDER')) {
      throw new SqlError(
        'syntax_error',
        'A time column is declared with ORDERED BY.',
        cursor.peek().at,
        'Did you mean ORDERED?',
      );
    } else break;
  }
  const kind = object === 'STREAM' ? 'stream' : 'table';
  return {
    kind: 'createSource',
    object: kind,
    ...creation,
    columns,
    primaryKey,
    orderedBy,
    validUntil,
    ...takeHistory(options ?? []),
  };
}

/** An index is read in either direction, so ASC and DESC change nothing. */
function parseIndex(cursor: Cursor, ifNotExists: boolean): StatementBody {
  const name = cursor.sees('ON') ? undefined : cursor.name("the index's name");
  cursor.expect('ON');
  const on = cursor.name('a named query');
  const column = (): Name => {
    const own = cursor.name('a column name');
    if (!cursor.accept('ASC')) cursor.accept('DESC');
    return own;
  };
  return { kind: 'createIndex', name, ifNotExists, on, columns: cursor.parenthesized(() => cursor.list(column)) };
}

function parseSink(cursor: Cursor, creation: Creation): StatementBody {
  cursor.expect('FROM');
  const { from, query, hasOwnQuery } = parseSinkInput(cursor);
  cursor.expect('WITH');
  return { kind: 'createSink', ...creation, from, query, hasOwnQuery, ...takeHistory(parseOptions(cursor)) };
}

/** A query in parentheses has no name, so messages call it "the query". */
function parseSinkInput(cursor: Cursor): { from: Name; query: Query; hasOwnQuery: boolean } {
  const source = cursor.peek();
  if (cursor.sees('('))
    return {
      from: { text: 'the query', quoted: false, at: source.at },
      query: cursor.parenthesized(() => parseQuery(cursor)),
      hasOwnQuery: true,
    };
  const from = cursor.name('a stream, table or named query');
  const query = parseQuery(new Cursor([...tokenize('SELECT * FROM').slice(0, -1), source, ...tokenize('')]));
  return { from, query, hasOwnQuery: false };
}

function parseInsert(cursor: Cursor): StatementBody {
  cursor.expect('INTO');
  const name = cursor.name('a stream or table');
  const columns = cursor.sees('(') ? parseNames(cursor) : undefined;
  if (cursor.sees('SELECT')) {
    const hint = 'To keep a query running under a name, use CREATE STREAM name AS SELECT …';
    throw new SqlError('unsupported', 'INSERT takes VALUES, not a query.', cursor.peek().at, hint);
  }
  return { kind: 'insert', name, columns, rows: parseValues(cursor) };
}

function parseDelete(cursor: Cursor): StatementBody {
  cursor.expect('FROM');
  const name = cursor.name('a table');
  cursor.expect('WHERE');
  return { kind: 'delete', name, where: parseExpression(cursor) };
}

function parseDrop(cursor: Cursor): StatementBody {
  cursor.accept('MATERIALIZED');
  const object = cursor.expectAny(['STREAM', 'TABLE', 'VIEW', 'QUERY', 'SINK', 'INDEX']);
  const ifExists = cursor.accept('IF', 'EXISTS');
  const name = cursor.name();
  const dropped = { name, ifExists: ifExists || cursor.accept('IF', 'EXISTS') };
  const cascades = cursor.acceptAny(['CASCADE', 'RESTRICT']) === 'CASCADE' || undefined;
  return object === 'INDEX' ? { kind: 'dropIndex', ...dropped } : { kind: 'drop', ...dropped, cascades };
}

function parseShow(cursor: Cursor): StatementBody {
  if (cursor.accept('CREATE')) {
    acceptKind(cursor);
    return { kind: 'showCreate', name: cursor.name('a stream, table, query or sink') };
  }
  if (cursor.accept('STATISTICS')) {
    cursor.expect('FOR');
    return { kind: 'showStatistics', name: cursor.name('a stream, table or query') };
  }
  const what = cursor.expectAny(['STREAMS', 'TABLES', 'QUERIES', 'SINKS', 'INDEXES']);
  return { kind: 'show', what: what.toLowerCase() as Lowercase<typeof what> };
}
