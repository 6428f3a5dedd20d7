/** CREATE STREAM and CREATE TABLE: checks the declaration, and gives the catalog's entry for it. */
import { intervalFromText } from '../sql/durations.js';
import { SqlError } from '../sql/sql-error.js';
import { suggest } from '../sql/suggest.js';
import type { CreateSource, Name, Option } from '../sql/syntax.js';
import { Typing } from './bind/typing.js';
import {
  type Connector,
  type Evaluate,
  type FormatOptions,
  matches,
  type Source,
  type SourceColumn,
} from './catalog.js';
import { literal } from './expr.js';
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
  'max_future',
  'on_late',
  'on_error',
  'delete_when',
];
const CONNECTOR_OPTIONS = { embedded: [], file: ['path'], kafka: ['topic', 'start'] } as const;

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
  const deleteWhen = options.get('delete_when');
  const deleteColumn = deleteWhen && indexOf({ text: deleteWhen.value, quoted: false, at: deleteWhen.valueAt });
  if (deleteWhen && (primaryKey.length === 0 || columns[deleteColumn ?? 0].type.kind !== 'boolean')) {
    throw invalid(deleteWhen, 'It names a BOOLEAN column of a table that has a PRIMARY KEY.');
  }
  return {
    kind,
    name: name.text,
    columns: columns.map((column, index) => ({
      ...column,
      notNull: column.notNull || index === timeColumn || primaryKey.includes(index),
    })),
    primaryKey,
    timeColumn,
    validUntil: untilColumn,
    deleteWhen: deleteColumn,
    connector,
    format: defineFormat(options, connector),
    lateness: options.duration('lateness') ?? 0,
    idleTimeout: options.duration('idle_timeout') ?? 1000,
    maxFuture: options.duration('max_future') ?? DAY,
    onLate: options.choice('on_late', ['count', 'reject']) ?? 'count',
    onError: options.choice('on_error', ['set_aside', 'fail']),
  };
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

export function columnIndex(columns: readonly SourceColumn[], name: Name, owner: string): number {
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
  if (kind === 'embedded') return { kind };
  if (kind === 'file') return { kind, path: options.required('path').value, sortFirst: !options.get('lateness') };
  const topic = options.required('topic');
  if (!/^[\w.-]{1,249}$/.test(topic.value))
    throw invalid(topic, 'A topic name has letters, digits, dots, dashes and underscores.');
  const start = options.get('start');
  const word = start?.value.toLowerCase() ?? 'earliest';
  if (!start || word === 'earliest' || word === 'latest')
    return { kind, topic: topic.value, start: word === 'latest' ? word : 'earliest' };
  const typing = new Typing(evaluate);
  typing.tolerant = true;
  const time = typing.cast({ expr: literal(start.value, TEXT), at: start.valueAt }, TIMESTAMP);
  if (time.kind !== 'literal') throw invalid(start, "Use 'earliest', 'latest' or a timestamp.");
  return { kind, topic: topic.value, start: Number(time.value) };
}

function defineFormat(options: Options, connector: Connector): FormatOptions {
  const extension = connector.kind === 'file' ? /\.(\w+)$/.exec(connector.path)?.[1].toLowerCase() : 'json';
  const implied = ['csv', 'tsv'].includes(extension ?? '')
    ? 'csv'
    : ['json', 'jsonl', 'ndjson'].includes(extension ?? '')
      ? 'json'
      : undefined;
  const format = options.choice('format', connector.kind === 'kafka' ? ['json'] : ['json', 'csv']) ?? implied;
  if (!format)
    throw invalid(
      options.required('path'),
      "Its extension does not tell its format. Add format = 'csv' or format = 'json'.",
    );
  const delimiter = options.get('delimiter');
  const separator = delimiter?.value.replace('\\t', '\t');
  if (delimiter && !/^[^"\r\n]$/u.test(separator ?? ''))
    throw invalid(delimiter, "Use one character, such as ';' or '\\t'.");
  return {
    format,
    delimiter: separator,
    encoding: options.get('encoding')?.value,
    decimalSeparator: options.choice('decimal_separator', ['.', ',']),
    timestampFormat: options.get('timestamp_format')?.value,
  };
}

export function invalid({ name, value, valueAt }: Option, hint: string): SqlError {
  return new SqlError('invalid_option', `Weir cannot use '${value.slice(0, 200)}' for ${name.text}.`, valueAt, hint);
}

class Options {
  constructor(
    private readonly options: readonly Option[],
    private readonly at: number,
  ) {}

  get(name: string): Option | undefined {
    const [option, again] = this.options.filter((each) => each.name.text.toLowerCase() === name);
    if (again) throw new SqlError('invalid_option', `${name} is given twice.`, again.name.at, 'Remove one.');
    return option;
  }

  required(name: string): Option {
    const option = this.get(name);
    if (!option)
      throw new SqlError(
        'invalid_option',
        `This connector needs a ${name}.`,
        this.at,
        `Add ${name} = '…' inside WITH (…).`,
      );
    return option;
  }

  choice<const Choice extends string>(name: string, choices: readonly Choice[]): Choice | undefined {
    const option = this.get(name);
    const choice = choices.find((each) => each === option?.value.toLowerCase());
    if (option && !choice) throw invalid(option, `Use ${choices.map((each) => `'${each}'`).join(' or ')}.`);
    return choice;
  }

  duration(name: string): number | undefined {
    const option = this.get(name);
    const interval = option && intervalFromText(option.value);
    if (option && (interval?.months !== 0 || interval.millis < 0))
      throw invalid(option, "Write a length of time, like '5 seconds'.");
    return interval?.millis;
  }

  allowOnly(names: readonly string[], connector: string): void {
    const stray = this.options.find(({ name }) => !names.includes(name.text.toLowerCase()))?.name;
    if (!stray) return;
    const isAddress = /broker|bootstrap/i.test(stray.text);
    const hint = isAddress
      ? 'Give the brokers to the command instead: --brokers host:9092.'
      : suggest(stray.text, names);
    throw new SqlError('invalid_option', `The ${connector} connector has no option "${stray.text}".`, stray.at, hint);
  }
}
