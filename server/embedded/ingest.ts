/** Turns what users send, by request or by INSERT, into records for an embedded log. */
import type { WrittenRow } from '../../planner/logical/written-rows.js';
import type { FormatOptions, Source } from '../../planner/physical/plan.js';
import { openDocument } from '../../runtime/formats/documents.js';
import { JsonDecoder } from '../../runtime/formats/json-decoder.js';
import { FormatError, type Records, RecordsBuilder } from '../../runtime/formats/records.js';
import { fromLiteral } from '../../runtime/values/conversions.js';
import { WeirError } from '../weir-error.js';

const decoders = new WeakMap<Source, JsonDecoder>();

export async function decodeBody(
  body: Buffer,
  options: Pick<FormatOptions, 'format' | 'encoding'>,
  source: Source,
): Promise<Records[]> {
  const columns = [...source.columns.keys()];
  // A decoder is compiled once. Requests can share it, since it opens and closes each buffer in one step.
  const json = decoders.get(source) ?? new JsonDecoder(source, columns);
  decoders.set(source, json);
  const format = { format: options.format, encoding: options.encoding ?? source.format.encoding };
  const parts: Records[] = [];
  try {
    for await (const records of openDocument([body], format, source, columns, json).records) parts.push(records);
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
    throw new WeirError(400, 'invalid_body', `The body cannot be read: ${error.message}.`, 'Nothing was stored.');
  }
  return parts;
}

export function writtenRecords(source: Source, rows: readonly WrittenRow[], deletes: boolean): Records {
  const builder = new RecordsBuilder(source, [...source.columns.keys()], rows.length);
  for (const [index, row] of rows.entries()) {
    const at = builder.add(
      row.map((value, column) => fromLiteral(value, source.columns[column].type)),
      index,
      0,
    );
    if (deletes) builder.markDeleted(at);
  }
  return builder.finish();
}
