/** The checks on a new stream or table that need the file system or the server's settings. */
import { existsSync, realpathSync, statSync } from 'node:fs';
import { isAbsolute, relative, resolve, sep } from 'node:path';
import { invalid } from '../../planner/logical/define-source.js';
import type { Source } from '../../planner/physical/plan.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { CreateSource, Option } from '../../planner/sql/syntax.js';
import { isKnownEncoding } from '../../runtime/formats/encodings.js';
import { reasonOf } from '../../runtime/values/row-error.js';
import { patternReader } from '../../runtime/values/time-patterns.js';

/** An operator's script reads any file, relative to `base`. SQL from the network reads only under `allowed`. */
export type FileAccess = { readonly base: string } | { readonly allowed: string | undefined };

/** Gives the real path of the source's file, if it has one. */
export function checkSource(
  source: Source,
  statement: CreateSource,
  files: FileAccess,
  brokers: readonly string[],
): string | undefined {
  const option = (name: string): Option =>
    statement.options.find((each) => each.name.text.toLowerCase() === name) as Option;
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
  if (source.connector.kind === 'kafka' && brokers.length === 0) {
    throw new SqlError(
      'invalid_option',
      'Weir has not been told where Kafka is.',
      option('topic').valueAt,
      'Start it with --brokers host:9092.',
    );
  }
  return source.connector.kind === 'file' ? findFile(option('path'), files) : undefined;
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

function isInside(directory: string, path: string): boolean {
  const way = relative(directory, path);
  return way !== '..' && !way.startsWith(`..${sep}`) && !isAbsolute(way);
}
