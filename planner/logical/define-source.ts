/** CREATE STREAM and CREATE TABLE: checks the declaration, and gives the catalog's entry for it. */
import { SqlError } from '../sql/sql-error.js';
import { suggest } from '../sql/suggest.js';
import type { CreateSource, Name } from '../sql/syntax.js';
import { Typing } from './bind/typing.js';
import { type Connector, type Evaluate, matches, type Source, type SourceColumn } from './catalog.js';
import { defineFormat, defineMetadata } from './define-format.js';
import { literal } from './expr.js';
import { invalid, Options } from './options.js';
import { formatType, isTemporal, resolveType, TEXT, TIMESTAMP } from './types.js';

const MAX_COLUMNS = 1600;
const MAX_NAME_LENGTH = 200;
const DAY = 86_400_000;

const COMMON_OPTIONS = [
  'connector',
  'format',
  'delimiter',
  'encoding',
  'decimal_separator',
  'timestamp_format',
  'lateness',
  'idle_timeout',
  'patience',
  'on_silence',
  'max_future',
  'on_late',
  'on_error',
  'delete_when',
];
const CONNECTOR_OPTIONS = {
  embedded: ['retention', 'retention_size'],
  file: ['path'],
  kafka: ['topic', 'start', 'envelope', 'key_format', 'decimal_format'],
} as const;

export function defineSource(statement: CreateSource, evaluate: Evaluate): Source {
  const { name, object: kind, orderedBy, validUntil } = statement;
  checkName(name);
  const columns = defineColumns(statement);
  const indexOf = (column: Name): number => columnIndex(columns, column, name.text);
  const primaryKey = statement.primaryKey.map(indexOf);
  if (kind === 'stream' && primaryKey.length > 0) {
    const hint = 'Use CREATE TABLE, where a new row replaces the one with the same key.';
    throw new SqlError(
      'invalid_query',
      'A stream holds events, which have no PRIMARY KEY.',
      statement.primaryKey[0].at,
      hint,
    );
  }
  if (kind === 'table' && validUntil)
    throw new SqlError('invalid_query', 'VALID UNTIL is for streams.', validUntil.at, 'Use CREATE STREAM.');
  const [timeColumn, untilColumn] = [orderedBy, validUntil].map(
    (column) => column && timeIndex(columns, column, name.text),
  );

  const options = new Options(statement.options, name.at);
  const connector = defineConnector(options, evaluate);
  const format = defineFormat(options, connector);
  if (format.envelope && primaryKey.length === 0) {
    const hint = 'Use CREATE TABLE, and declare the PRIMARY KEY that the table has in its database.';
    throw new SqlError('invalid_query', "Debezium's events change rows by their key.", name.at, hint);
  }
  const retention = options.get('retention') ?? options.get('retention_size');
  if (retention && kind === 'table') throw invalid(retention, "A table's rows stay. Retention is for streams.");
  const deleteWhen = options.get('delete_when');
  const deleteColumn = deleteWhen && indexOf({ text: deleteWhen.value, quoted: false, at: deleteWhen.valueAt });
  if (deleteWhen && (primaryKey.length === 0 || columns[deleteColumn ?? 0].type.kind !== 'boolean')) {
    throw invalid(deleteWhen, 'It names a BOOLEAN column of a table that has a PRIMARY KEY.');
  }
  // Inferred columns have no place of their own in the statement.
  const isInferred = format.envelope && format.format === 'json' && statement.columns[0]?.name.at === name.at;
  return {
    kind,
    name: name.text,
    columns: columns.map((column, index) => {
      const { metadata } = statement.columns[index];
      const notNull = column.notNull || index === timeColumn || primaryKey.includes(index);
      return { ...column, notNull, metadata: metadata && defineMetadata(metadata, connector, format) };
    }),
    primaryKey,
    timeColumn,
    validUntil: untilColumn,
    deleteWhen: deleteColumn,
    connector,
    format: isInferred ? { ...format, isInferred } : format,
    lateness: options.duration('lateness'),
    idleTimeout: options.duration('idle_timeout'),
    patience: options.duration('patience'),
    onSilence: options.choice('on_silence', ['advance', 'hold']),
    maxFuture: options.duration('max_future') ?? DAY,
    onLate: options.choice('on_late', ['count', 'reject']) ?? 'count',
    onError: options.choice('on_error', ['set_aside', 'fail']),
  };
}

/** Enough of a source to read its records, while its columns are not known. */
export function defineShapeless(statement: CreateSource, evaluate: Evaluate): Source {
  const options = new Options(statement.options, statement.name.at);
  const connector = defineConnector(options, evaluate);
  const bare = { ...statement, primaryKey: [], orderedBy: undefined, validUntil: undefined, options: [] };
  return { ...defineSource(bare, evaluate), connector, format: defineFormat(options, connector) };
}

export function checkName({ text, at }: Name): void {
  if (text.length <= MAX_NAME_LENGTH) return;
  throw new SqlError(
    'limit_exceeded',
    `A name has at most ${MAX_NAME_LENGTH} characters.`,
    at,
    'Choose a shorter one.',
  );
}

export function columnIndex(columns: readonly Pick<SourceColumn, 'name'>[], name: Name, owner: string): number {
  const index = columns.findIndex((column) => matches(name, column.name));
  if (index >= 0) return index;
  throw new SqlError(
    'unknown_name',
    `${owner} has no column "${name.text}".`,
    name.at,
    suggest(
      name.text,
      columns.map((column) => column.name),
    ),
  );
}

function timeIndex(columns: readonly SourceColumn[], name: Name, owner: string): number {
  const index = columnIndex(columns, name, owner);
  const { type } = columns[index];
  if (isTemporal(type) || type.kind === 'bigint') return index;
  const hint = 'Declare it as a TIMESTAMP, a DATE, or a BIGINT of epoch milliseconds.';
  throw new SqlError(
    'type_mismatch',
    `"${name.text}" is ${formatType(type)}, so it cannot be a time column.`,
    name.at,
    hint,
  );
}

function defineColumns({ columns, name: owner }: CreateSource): SourceColumn[] {
  if (columns.length > MAX_COLUMNS) {
    throw new SqlError(
      'limit_exceeded',
      `There can be at most ${MAX_COLUMNS} columns.`,
      owner.at,
      'Declare only the fields that you query.',
    );
  }
  const seen = new Set<string>();
  return columns.map(({ name, type, notNull }) => {
    checkName(name);
    if (seen.has(name.text.toLowerCase())) {
      const hint = 'Fields bind to columns in any letter case, so each name must differ in more than that.';
      throw new SqlError('already_exists', `There are two columns called "${name.text}".`, name.at, hint);
    }
    seen.add(name.text.toLowerCase());
    return { name: name.text, type: resolveType(type), notNull };
  });
}

function defineConnector(options: Options, evaluate: Evaluate): Connector {
  const implied = options.get('path') ? 'file' : options.get('topic') ? 'kafka' : 'embedded';
  const kind = options.choice('connector', ['embedded', 'file', 'kafka']) ?? implied;
  options.allowOnly([...COMMON_OPTIONS, ...CONNECTOR_OPTIONS[kind]], kind);
  if (kind === 'embedded')
    return { kind, retention: { millis: options.duration('retention'), bytes: options.size('retention_size') } };
  if (kind === 'file') return { kind, path: options.required('path').value, sortFirst: !options.get('lateness') };
  const topic = options.topic();
  const start = options.get('start');
  const word = start?.value.toLowerCase() ?? 'earliest';
  if (!start || word === 'earliest' || word === 'latest')
    return { kind, topic, start: word === 'latest' ? word : 'earliest' };
  const typing = new Typing(evaluate);
  typing.tolerant = true;
  const time = typing.cast({ expr: literal(start.value, TEXT), at: start.valueAt }, TIMESTAMP);
  if (time.kind !== 'literal') throw invalid(start, "Use 'earliest', 'latest' or a timestamp.");
  return { kind, topic, start: Number(time.value) };
}
