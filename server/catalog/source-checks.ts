/** The checks on a new stream or table that need the file system or the server's settings. */
import { existsSync, realpathSync, statSync } from 'node:fs';
import { isAbsolute, relative, resolve, sep } from 'node:path';
import { invalid, Options } from '../../planner/logical/options.js';
import type { Source } from '../../planner/physical/plan.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { CreateSource, Option } from '../../planner/sql/syntax.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import { type Pipe, STANDARD_INPUT } from '../../runtime/connectors/pipe.js';
import { isKnownEncoding } from '../../runtime/formats/encodings.js';
import { patternReader } from '../../runtime/values/pattern-reader.js';
import { reasonOf } from '../../runtime/values/row-error.js';

/** What a server can reach. */
export interface Surroundings extends KafkaSettings {
  /** What a source with `path = '-'` reads. */
  readonly pipe?: Pipe;
  readonly cluster?: unknown;
  readonly isScript?: boolean;
}

/** An operator's script reads any file, relative to `base`. SQL from the network reads only under `allowed`, and writes only under `writable`. */
export type FileAccess =
  { readonly base: string } | { readonly allowed: string | undefined; readonly writable?: string };

/** Gives the real path of the source's file, if it has one. `found` is where that was before. */
export function checkSource(
  source: Source,
  statement: CreateSource,
  files: FileAccess,
  { brokers, schemaRegistry, pipe, cluster }: Surroundings,
  found?: string,
): string | undefined {
  const option = (name: string): Option => new Options(statement.options, statement.name.at).required(name);
  const { encoding, timestampFormat } = source.format;
  if (encoding !== undefined && (source.connector.kind === 'kafka' || !isKnownEncoding(encoding))) {
    throw invalid(
      option('encoding'),
      "For files and requests, name one such as 'utf-16le' or 'windows-1252'. Kafka records are UTF-8.",
    );
  }
  try {
    if (timestampFormat !== undefined) patternReader(timestampFormat);
  } catch (error) {
    throw invalid(option('timestamp_format'), `${reasonOf(error)}.`);
  }
  if (source.connector.kind === 'kafka') {
    checkBrokers(brokers, option('topic'));
    const avro =
      source.format.format === 'avro' ? 'format' : source.format.keyFormat === 'avro' ? 'key_format' : undefined;
    if (avro && !schemaRegistry)
      throw new SqlError(
        'invalid_option',
        'Weir has not been told where the schema registry is.',
        option(avro).valueAt,
        'Start it with --schema-registry http://host:8081.',
      );
  }
  if (source.connector.kind !== 'file') return undefined;
  if (cluster) throw noFiles(option('path'), 'Send its rows to a topic, or to a stream or table without a connector.');
  if (source.connector.path !== STANDARD_INPUT)
    return findFile({ ...option('path'), ...(found && { value: found }) }, files);
  if (pipe) return STANDARD_INPUT;
  throw invalid(option('path'), 'Only weir run reads data from standard input, and only when its script is in a file.');
}

export function noFiles({ valueAt }: Option, hint: string): SqlError {
  return new SqlError('unsupported', 'A cluster cannot use files, since its nodes share no disk.', valueAt, hint);
}

export function checkBrokers(brokers: readonly string[], topic: Option): void {
  if (brokers.length > 0) return;
  throw new SqlError(
    'invalid_option',
    'Weir has not been told where Kafka is.',
    topic.valueAt,
    'Start it with --brokers host:9092.',
  );
}

function findFile({ value, valueAt }: Option, files: FileAccess): string {
  const forbidden = (): SqlError =>
    new SqlError(
      'forbidden',
      'SQL sent over the network may read files only under --allow-files.',
      valueAt,
      'Start the server with --allow-files DIR, and name a file in it.',
    );
  if ('allowed' in files && files.allowed === undefined) throw forbidden();
  const base = 'base' in files ? files.base : (files.allowed as string);
  const path = resolve(base, value);
  const real = existsSync(path) ? realpathSync(path) : undefined;
  // Checked before existence, so that the answer tells nothing about files elsewhere.
  if ('allowed' in files && !(real ? isInside(realpathSync(base), real) : isInside(base, path))) throw forbidden();
  if (real && statSync(real).isFile()) return real;
  const hint = `The path is relative to ${'base' in files ? base : 'the --allow-files directory'}.`;
  throw new SqlError(
    'invalid_option',
    real ? `'${value}' is not a file.` : `There is no file '${value}'.`,
    valueAt,
    hint,
  );
}

export function isInside(directory: string, path: string): boolean {
  const way = relative(directory, path);
  return way !== '..' && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}
