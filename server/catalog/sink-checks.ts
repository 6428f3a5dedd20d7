/** The checks on a new sink that need the file system or the server's settings. */
import { existsSync, lstatSync, realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { defineSink, type SinkDefinition, type SinkInput } from '../../planner/logical/define-sink.js';
import { invalid, Options } from '../../planner/logical/options.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { Option, StatementOf } from '../../planner/sql/syntax.js';
import { checkBrokers, type FileAccess, isInside, noFiles, type Surroundings } from './source-checks.js';

/** A file's path is real in what it gives. `own` is that of the sink which this one is to replace. */
export function checkSink(
  statement: StatementOf<'createSink'>,
  input: SinkInput,
  files: FileAccess,
  others: readonly { readonly name: string; readonly definition: { readonly path?: string } }[],
  { brokers, cluster, isScript }: Surroundings,
  own?: string,
): SinkDefinition {
  const sink = defineSink(statement, input);
  const options = new Options(statement.options, statement.name.at);
  if (isScript && sink.start !== 'earliest')
    throw invalid(
      options.required('start'),
      'Under weir run a sink is there from the start. Use --at for the rows of one instant.',
    );
  if (sink.target.kind === 'kafka') {
    checkBrokers(brokers, options.required('topic'));
    return sink;
  }
  const option = options.required('path');
  if (cluster) throw noFiles(option, 'Write to a topic.');
  const path = placeOf(option, files);
  if (path === own) return { ...sink, target: { ...sink.target, path } };
  const user = others.find(({ definition }) => definition.path === path);
  if (user) throw invalid(option, `That is the file of ${user.name}. Choose another.`);
  const there = lstatSync(path, { throwIfNoEntry: false });
  if (there && !there.isFile()) throw invalid(option, 'That is not a plain file. Choose another name.');
  // `weir run` replaces its output, as a shell would. A server never destroys a file that it did not write.
  if (there && there.size > 0 && !isScript)
    throw invalid(option, 'The file exists. Move it away, or choose another name.');
  return { ...sink, target: { ...sink.target, path } };
}

function placeOf(option: Option, files: FileAccess): string {
  const message = 'SQL sent over the network may write files only under --allow-writes.';
  const forbidden = new SqlError(
    'forbidden',
    message,
    option.valueAt,
    'Start the server with --allow-writes DIR, and name a file in it.',
  );
  const base = 'base' in files ? files.base : files.writable;
  if (base === undefined) throw forbidden;
  if (option.value.includes('\0')) throw invalid(option, 'A file name cannot hold a zero character.');
  const path = resolve(base, option.value);
  const directory = existsSync(dirname(path)) ? realpathSync(dirname(path)) : undefined;
  if (!('base' in files) && !(directory ? isInside(realpathSync(base), directory) : isInside(base, path)))
    throw forbidden;
  if (!directory) throw invalid(option, 'Its directory does not exist.');
  return join(directory, basename(path));
}
