/** The columns and options that CREATE and ALTER declare. */
import type { Cursor } from './cursor.js';
import { parseTypeName } from './primaries.js';
import { SqlError } from './sql-error.js';
import type { ColumnDefinition, Name, Option } from './syntax.js';
import { parseNames } from './table-references.js';

function parseMetadata(cursor: Cursor, column: Name): Name {
  if (!cursor.accept('FROM')) return column;
  if (cursor.peek().kind !== 'string') throw cursor.unexpected("a part of the record in single quotes, such as 'key'");
  const { text, at } = cursor.next();
  return { text, at, quoted: true };
}

export function parseColumns(cursor: Cursor): { columns: ColumnDefinition[]; primaryKey: Name[] } {
  const columns: ColumnDefinition[] = [];
  let primaryKey: Name[] = [];
  const declareKey = (names: Name[]): void => {
    if (primaryKey.length > 0) {
      throw new SqlError(
        'invalid_query',
        'There is already a PRIMARY KEY.',
        names[0].at,
        'For several columns, write PRIMARY KEY (a, b).',
      );
    }
    primaryKey = names;
    cursor.accept('NOT', 'ENFORCED');
  };
  cursor.list(() => {
    if (cursor.accept('PRIMARY', 'KEY')) return declareKey(parseNames(cursor));
    columns.push(parseColumn(cursor, declareKey));
  });
  return { columns, primaryKey };
}

export function parseOption(cursor: Cursor): Option {
  const first = cursor.peek();
  const name = first.kind === 'string' ? { text: cursor.next().text, quoted: false, at: first.at } : cursor.label();
  cursor.expectAny(['=', 'TO']);
  const { kind, text, at } = cursor.peek();
  if (kind === 'symbol' || kind === 'end') throw cursor.unexpected('a value in single quotes');
  cursor.next();
  return { name, value: text, valueAt: at };
}

export function parseColumn(cursor: Cursor, declareKey: (names: Name[]) => void): ColumnDefinition {
  const name = cursor.name('a column name');
  const type = parseTypeName(cursor);
  let notNull = false;
  let metadata: Name | undefined;
  for (;;) {
    if (cursor.accept('PRIMARY', 'KEY')) declareKey([name]);
    else if (cursor.accept('NOT', 'NULL')) notNull = true;
    else if (!metadata && cursor.accept('METADATA')) metadata = parseMetadata(cursor, name);
    else if (!(metadata && cursor.accept('VIRTUAL')) && !cursor.accept('NULL'))
      return { name, type, notNull, metadata };
  }
}

export function parseOptions(cursor: Cursor): Option[] {
  return cursor.parenthesized(() => cursor.list(() => parseOption(cursor)));
}
