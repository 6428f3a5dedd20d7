/** Turns what users send, by request or by INSERT, into records for an embedded log. */
import { setImmediate } from 'node:timers/promises';
import type { WrittenRow } from '../../planner/logical/written-rows.js';
import type { FormatOptions, Source } from '../../planner/physical/plan.js';
import { openDocument } from '../../runtime/formats/documents.js';
import { JsonDecoder } from '../../runtime/formats/json-decoder.js';
import { describeReject, FormatError, type Records, RecordsBuilder } from '../../runtime/formats/records.js';
import { fromLiteral } from '../../runtime/values/conversions.js';
import { WeirError } from '../weir-error.js';

const MAX_ROWS = 1_000_000;
const MAX_VALUES = 20_000_000;
const MAX_REJECTS = 10_000;
const PIECE_BYTES = 128 * 1024;

/** Other requests get their turn between the pieces of a large body. */
async function* piecesOf(body: Buffer): AsyncGenerator<Buffer> {
  for (let at = 0; at < body.length; at += PIECE_BYTES) {
    if (at > 0) await setImmediate();
    yield body.subarray(at, at + PIECE_BYTES);
  }
}

const decoders = new WeakMap<Source, JsonDecoder>();

export async function decodeBody(
  body: Buffer,
  options: Pick<FormatOptions, 'format' | 'encoding'>,
  source: Source,
): Promise<Records[]> {
  const columns = [...source.columns.keys()];
  // A decoder learns how keys are spelled. Requests can share it, since it opens and closes each buffer in one step.
  const json = decoders.get(source) ?? new JsonDecoder(source, columns);
  decoders.set(source, json);
  const format = { format: options.format, encoding: options.encoding ?? source.format.encoding };
  const parts: Records[] = [];
  const mostRows = Math.min(MAX_ROWS, Math.floor(MAX_VALUES / columns.length));
  let [rows, rejects] = [0, 0];
  try {
    for await (const records of openDocument(piecesOf(body), format, source, columns, json).records) {
      parts.push(records);
      rows += records.size;
      rejects += records.rejects.length;
      if (rows > mostRows)
        throw new WeirError(
          413,
          'limit_exceeded',
          `A request for ${source.name} has at most ${mostRows} records.`,
          'Nothing was stored. Send them in several requests.',
        );
      if (rejects > MAX_REJECTS)
        throw new FormatError(
          `more than ${MAX_REJECTS} of its records are bad; the first, at ${describeReject(parts.flatMap((part) => part.rejects)[0])}`,
        );
    }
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
