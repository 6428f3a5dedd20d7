/** Columns for a stream or table that declares none. */
import { createReadStream } from 'node:fs';
import { matches, type Source } from '../../planner/logical/catalog.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import type { CreateSource } from '../../planner/sql/syntax.js';
import { STANDARD_INPUT } from '../../runtime/connectors/pipe.js';
import { FormatError } from '../../runtime/formats/records.js';
import { chooseType } from '../../runtime/inference/choose-type.js';
import type { Sample } from '../../runtime/inference/sample.js';
import { sampleDocument } from '../../runtime/inference/sample-document.js';
import type { InferredColumn } from './definitions.js';
import type { Surroundings } from './source-checks.js';

const DECLARE = 'Or declare its columns, like (ts TIMESTAMP, url TEXT).';

export interface Inference {
  readonly columns: readonly InferredColumn[];
  readonly records: number;
  readonly warnings: readonly string[];
}

export function withColumns(statement: CreateSource, inferred: readonly InferredColumn[] | undefined): CreateSource {
  const { at } = statement.name;
  const columns = inferred?.map(({ name, type }) => ({
    name: { text: name, quoted: true, at },
    type: { name: type, parameters: [], at },
    notNull: false,
  }));
  return columns && statement.columns.length === 0 ? { ...statement, columns } : statement;
}

/** `source` has no columns yet, and `path` is its file's real one. */
export async function inferColumns(
  { name: { text: name, at }, orderedBy, validUntil }: CreateSource,
  source: Source,
  path: string | undefined,
  options: Surroundings,
): Promise<Inference> {
  const refuse = (reason: string, advice: string): SqlError =>
    new SqlError('invalid_query', `The columns of ${name} cannot be inferred: ${reason}.`, at, `${advice} ${DECLARE}`);
  if (source.connector.kind === 'embedded')
    throw refuse('it has no records to look at', "Add WITH (topic = '…') or WITH (path = '…').");
  const { records, fields } = await sampleOf(source, path, options).catch((error: Error) => {
    throw error instanceof FormatError || 'errno' in error ? refuse(error.message, 'Mend that, and try again.') : error;
  });
  if (records === 0 || fields.length === 0) throw refuse('it has no records yet', 'Try again when it has some.');

  const warnings: string[] = [];
  const columns = fields.map((field): InferredColumn => {
    const { type, doubt } = chooseType(field, source.format);
    const asTime = [orderedBy, validUntil].find((column) => column && matches(column, field.name));
    if (asTime && source.format.timestampFormat !== undefined && type !== 'DATE')
      return { name: field.name, type: 'TIMESTAMP' };
    if (asTime && doubt)
      throw new SqlError(
        'type_mismatch',
        `"${field.name}" cannot be a time column: ${doubt}.`,
        asTime.at,
        `Mend that. ${DECLARE}`,
      );
    if (doubt) warnings.push(`${field.name} is TEXT, since ${doubt}.`);
    return { name: field.name, type };
  });
  const time = columns.find(({ type }) => type === 'TIMESTAMP');
  if (time && !orderedBy && source.kind === 'stream')
    warnings.push(
      `Its rows take the time of their arrival. To use their own, write ORDERED BY ${time.name} before WITH.`,
    );
  return { columns, records, warnings };
}

async function sampleOf(source: Source, path: string | undefined, options: Surroundings): Promise<Sample> {
  const { connector } = source;
  // The main thread has no other use for Kafka's client, which takes a while to load.
  if (connector.kind === 'kafka')
    return (await import('../../runtime/connectors/kafka/sample-records.js')).sampleTopic(source, connector, options);
  const chunks =
    path === STANDARD_INPUT ? options.pipe?.peek() : createReadStream(path as string, { highWaterMark: 2 ** 20 });
  return sampleDocument(chunks ?? [], source);
}
