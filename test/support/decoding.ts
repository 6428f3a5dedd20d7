import { defineSource } from '../../planner/logical/define-source.js';
import { parseScript } from '../../planner/sql/statements.js';
import { isNull } from '../../runtime/batch/column.js';
import { evaluator } from '../../runtime/expr/kernels.js';
import { openDocument } from '../../runtime/formats/documents.js';

export const sourceOf = (columns, options = "format = 'json'", kind = 'STREAM') =>
  defineSource(parseScript(`CREATE ${kind} s (${columns}) WITH (${options})`)[0], evaluator(new Map()));

export async function decode(source, input, chunkSize = Infinity) {
  const bytes = Buffer.from(input);
  const chunks = [];
  for (let at = 0; at < bytes.length; at += chunkSize) chunks.push(bytes.subarray(at, at + chunkSize));
  const [rows, rejects] = [[], []];
  for await (const records of openDocument(chunks, source.format, source, [...source.columns.keys()]).records) {
    for (let row = 0; row < records.size; row++)
      rows.push(
        records.columns.map((column) =>
          isNull(column.get(row)) ? null : column.get(row) || column.get(row) + (column.storage === 'text' ? '' : 0),
        ),
      );
    rejects.push(...records.rejects);
  }
  return { rows, rejects };
}
