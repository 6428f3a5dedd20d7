/** How a source's records are written, and which columns come from around their values. */
import { SqlError } from '../sql/sql-error.js';
import { suggest } from '../sql/suggest.js';
import type { Name } from '../sql/syntax.js';
import type { Connector, FormatOptions, Metadata } from './catalog.js';
import { invalid, type Options } from './options.js';

const FORMATS = {
  embedded: ['json', 'csv'],
  file: ['json', 'csv', 'avro'],
  kafka: ['json', 'avro', 'debezium-json', 'debezium-avro'],
} as const;

const EXTENSIONS = new Map<string, FormatOptions['format']>([
  ['csv', 'csv'],
  ['tsv', 'csv'],
  ['json', 'json'],
  ['jsonl', 'json'],
  ['ndjson', 'json'],
  ['avro', 'avro'],
]);

export function formatOfPath(path: string): FormatOptions['format'] | undefined {
  return EXTENSIONS.get(/\.(\w+)$/.exec(path)?.[1].toLowerCase() ?? '');
}

export function defineFormat(options: Options, connector: Connector): FormatOptions {
  const written =
    options.choice('format', FORMATS[connector.kind as keyof typeof FORMATS]) ??
    (connector.kind === 'file' ? formatOfPath(connector.path) : 'json');
  if (!written)
    throw invalid(
      options.required('path'),
      "Its name does not tell its format. Add format = 'csv' or format = 'json'.",
    );
  const delimiter = options.get('delimiter');
  const separator = delimiter?.value.replace('\\t', '\t');
  if (delimiter && !/^[^"\r\n]$/u.test(separator ?? ''))
    throw invalid(delimiter, "Use one character, such as ';' or '\\t'.");
  const format = written.replace('debezium-', '') as FormatOptions['format'];
  const envelope = options.choice('envelope', ['debezium']) ?? (format === written ? undefined : 'debezium');
  const decimals = options.get('decimal_format');
  if (decimals && !(envelope && format === 'json')) throw invalid(decimals, "It is for format = 'debezium-json'.");
  return {
    format,
    envelope,
    keyFormat: options.choice('key_format', ['text', 'avro', 'integer']),
    delimiter: separator,
    encoding: options.get('encoding')?.value,
    decimalSeparator: options.choice('decimal_separator', ['.', ',']),
    timestampFormat: options.get('timestamp_format')?.value,
    decimalFormat: options.choice('decimal_format', ['base64', 'string']),
  };
}

export function defineMetadata({ text, at }: Name, connector: Connector, { envelope }: FormatOptions): Metadata {
  if (connector.kind !== 'kafka')
    throw new SqlError('invalid_query', 'Only a Kafka record has METADATA.', at, "Remove it, or add topic = '…'.");
  const composite: Metadata['part'][] = envelope ? ['key', 'headers', 'source'] : ['key', 'headers'];
  const [, first, member] = /^([^.]*)(?:\.(.*))?$/s.exec(text) as (string | undefined)[];
  const parts: Metadata['part'][] =
    member === undefined ? [...composite, 'partition', 'offset', 'timestamp'] : composite;
  const part = parts.find((each) => each === first?.toLowerCase());
  if (part) return { part, member };
  const hint =
    "Write METADATA FROM 'key', 'key.field', 'headers', 'headers.name', 'partition', 'offset' or 'timestamp'.";
  throw new SqlError('unknown_name', `A Kafka record has no "${text.slice(0, 200)}".`, at, suggest(text, parts, hint));
}
