import type { Cursor } from './cursor.js';
import { parseColumn, parseOptions } from './declarations.js';
import { parseExpression } from './operators.js';
import { SqlError } from './sql-error.js';
import type { Alteration, Figure, Name, StatementBody } from './syntax.js';
import { parseNames } from './table-references.js';

const KINDS = ['STREAM', 'TABLE', 'VIEW', 'QUERY', 'SINK'];
const ACTIONS = ['ADD', 'DROP', 'SET', 'RESET', 'RENAME', 'PAUSE', 'RESUME'];

/** A word such as VIEW that may stand before a name, unless it is the name itself. */
export function acceptKind(cursor: Cursor): void {
  cursor.accept('MATERIALIZED', 'VIEW');
  if (['word', 'quoted'].includes(cursor.peek(1).kind)) cursor.acceptAny(KINDS);
}

export function parseAlter(cursor: Cursor): StatementBody {
  cursor.accept('MATERIALIZED');
  cursor.expectAny(KINDS);
  const ifExists = cursor.accept('IF', 'EXISTS');
  const name = cursor.name('a stream, table, query or sink');
  const column = cursor.accept('ALTER', 'COLUMN') || cursor.accept('ALTER') ? cursor.name('a column') : undefined;
  if (column || cursor.peek(1).key === 'STATISTICS') return parseStatistics(cursor, name, column);
  if (cursor.accept('RENAME')) {
    if (!cursor.sees('TO'))
      throw notAlterable(cursor, 'A column cannot be renamed, since its name says which field it holds.');
    cursor.next();
    return { kind: 'rename', name, ifExists, to: cursor.name() };
  }
  const verb = cursor.acceptAny(['PAUSE', 'RESUME']);
  if (verb) return { kind: 'pause', name, ifExists, isPaused: verb === 'PAUSE' };
  return { kind: 'alter', name, ifExists, changes: cursor.list(() => parseAlteration(cursor)) };
}

function notAlterable(cursor: Cursor, message: string): SqlError {
  return new SqlError(
    'unsupported',
    message,
    cursor.peek().at,
    'Write the whole definition anew, with CREATE OR REPLACE.',
  );
}

function parseAlteration(cursor: Cursor): Alteration {
  const action = cursor.acceptAny(ACTIONS.slice(0, 4));
  if (!action) throw cursor.unexpected('ADD COLUMN, DROP COLUMN, SET (…), RENAME TO, PAUSE or RESUME', ACTIONS);
  if (action === 'SET') return { kind: 'set', options: parseOptions(cursor) };
  if (action === 'RESET') return { kind: 'reset', names: parseNames(cursor) };
  cursor.accept('COLUMN');
  if (action === 'DROP') {
    const isOptional = cursor.accept('IF', 'EXISTS');
    return { kind: 'drop', column: cursor.name('a column'), isOptional };
  }
  const isOptional = cursor.accept('IF', 'NOT', 'EXISTS');
  const from = cursor.peek().at;
  const { name: column } = parseColumn(cursor, () => {
    throw notAlterable(cursor, 'ALTER cannot change the PRIMARY KEY.');
  });
  return { kind: 'add', column, from, to: cursor.peek(-1).end, isOptional };
}

function parseStatistics(cursor: Cursor, name: Name, column?: Name): StatementBody {
  const action = cursor.peek(1).key === 'STATISTICS' && cursor.acceptAny(['SET', 'RESET']);
  if (!action) throw notAlterable(cursor, 'ALTER COLUMN can only SET STATISTICS or RESET STATISTICS.');
  cursor.next();
  const figures = action === 'SET' ? cursor.parenthesized(() => cursor.list(() => parseFigure(cursor))) : [];
  return { kind: 'setStatistics', name, column, figures };
}

function parseFigure(cursor: Cursor): Figure {
  const name = cursor.label();
  cursor.expect('=');
  if (!cursor.sees('(')) return { name, items: [{ value: parseExpression(cursor) }] };
  const item = (): Figure['items'][number] => ({
    value: parseExpression(cursor),
    share: cursor.seesAny([',', ')']) ? undefined : parseExpression(cursor),
  });
  return { name, items: cursor.parenthesized(() => cursor.list(item)) };
}
