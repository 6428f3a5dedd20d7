/** CREATE SINK: checks its options against the result that it is to write. */

import { SqlError } from '../sql/sql-error.js';
import type { StatementOf } from '../sql/syntax.js';
import type { Source, SourceColumn } from './catalog.js';
import { formatOfPath } from './define-format.js';
import { columnIndex } from './define-source.js';
import { invalid, Options } from './options.js';

const COMPRESSIONS = ['none', 'gzip', 'snappy', 'lz4'] as const;
const STARTS = ['earliest', 'snapshot', 'now'] as const;
const ON_ERROR = ['wait', 'set_aside', 'fail'] as const;

export interface SinkDefinition {
  readonly target:
    | {
        readonly kind: 'kafka';
        readonly topic: string;
        readonly compression: (typeof COMPRESSIONS)[number];
        /** For a row that is larger than the topic allows. */
        readonly onError: (typeof ON_ERROR)[number];
      }
    | { readonly kind: 'file'; readonly path: string; readonly format: 'json' | 'csv' };
  readonly mode: 'changes' | 'upserts' | 'rows';
  /** The columns of a record's key. */
  readonly key: readonly number[];
  readonly start: (typeof STARTS)[number];
  /** If set, it writes only the net change of each period of so many milliseconds. */
  readonly every?: number;
}

/** The result that a sink writes, and the declared streams and tables behind it. */
export interface SinkInput {
  readonly kind: 'events' | 'relation';
  readonly columns: readonly Pick<SourceColumn, 'name' | 'type'>[];
  readonly sources: readonly Source[];
}

export function defineSink(
  { name, from, options: written }: StatementOf<'createSink'>,
  plan: SinkInput,
): SinkDefinition {
  const options = new Options(written, name.at);
  const target = defineTarget(options, plan);
  const modes =
    target.kind === 'kafka' ? (['changes', 'upserts', 'upsert', 'rows'] as const) : (['changes', 'rows'] as const);
  const chosen = options.choice('mode', modes) ?? 'changes';
  const mode = chosen === 'upsert' ? 'upserts' : chosen;
  if (mode === 'rows' && plan.kind === 'relation')
    throw invalid(
      options.required('mode'),
      `Rows of ${from.text} come and go, which 'changes' can say and 'rows' cannot.`,
    );
  const keyOption = options.get('key');
  const columns = plan.columns.map((column) => ({ ...column, notNull: false }));
  const key = (keyOption?.value.split(',') ?? []).map((text) =>
    columnIndex(columns, { text: text.trim(), quoted: false, at: keyOption?.valueAt ?? 0 }, from.text),
  );
  if (mode === 'upserts' && key.length === 0)
    throw new SqlError('invalid_option', 'Upserts need a key.', name.at, "Add key = 'column, …' inside WITH (…).");
  return { target, mode, key, start: options.choice('start', STARTS) ?? 'earliest', every: options.period('every') };
}

function defineTarget(options: Options, { sources }: SinkInput): SinkDefinition['target'] {
  const kind = options.choice('connector', ['kafka', 'file']) ?? (options.get('path') ? 'file' : 'kafka');
  options.allowOnly(
    [
      'connector',
      'format',
      'mode',
      'start',
      'every',
      ...(kind === 'file' ? ['path'] : ['topic', 'key', 'compression', 'on_error']),
    ],
    kind,
  );
  if (kind === 'file') {
    const path = options.required('path').value;
    const format = options.choice('format', ['json', 'csv']) ?? formatOfPath(path);
    if (format === 'json' || (format === 'csv' && !/\.tsv$/i.test(path))) return { kind, path, format };
    throw invalid(options.required('path'), 'A sink writes JSON lines or CSV. End the name in .ndjson or .csv.');
  }
  options.choice('format', ['json']);
  const topic = options.topic();
  if (sources.some(({ connector }) => connector.kind === 'kafka' && connector.topic === topic))
    throw invalid(options.required('topic'), 'The sink would read back what it writes. Choose another topic.');
  const compression = options.choice('compression', COMPRESSIONS) ?? 'none';
  return { kind, topic, compression, onError: options.choice('on_error', ON_ERROR) ?? 'wait' };
}
