/** Samples a file: all of a small one, pieces from all over a large one of lines, and the start of any other. */
import { type FileHandle, open } from 'node:fs/promises';
import type { Source, SourceSample } from '../../planner/physical/plan.js';
import { Batch, constant } from '../batch/batch.js';
import type { NumberColumn } from '../batch/column.js';
import { compacted } from '../batch/packing.js';
import { openDocument } from '../formats/documents.js';
import { detectEncoding } from '../formats/encodings.js';
import { spansLines } from '../formats/json-documents.js';
import { NEWLINE } from '../formats/lines.js';
import { FormatError } from '../formats/records.js';
import { SAMPLE_BYTES, sampleOf, spanOf } from './values.js';

const PIECES = 128;
/** The decoder keeps room for the largest chunk that it has had. */
const CHUNK_BYTES = 256 * 1024;
/** CSV takes several times as long to decode. */
const CSV_BYTES = SAMPLE_BYTES / 4;

export async function sampleFile(source: Source, path: string): Promise<SourceSample> {
  const file = await open(path);
  try {
    const { size } = await file.stat();
    const { format, encoding } = source.format;
    const budget = format === 'csv' ? CSV_BYTES : SAMPLE_BYTES;
    const head = await readAt(file, 0, Math.min(size, budget));
    const hasLines =
      format !== 'avro' &&
      !/^(utf-?(16|32)|ucs)/i.test(detectEncoding(head, encoding).name) &&
      !(format === 'json' && spansLines(head));
    const pieces = size > budget && hasLines ? await piecesOf(file, size, budget) : [];
    const isSpread = pieces.length > 0 && pieces.every(({ length }) => length > 0);
    const bytes = isSpread ? Buffer.concat(pieces) : head;
    const batches = await decode(source, bytes);
    const scale = size / Math.max(1, bytes.length);
    const rows = scale * batches.reduce((sum, batch) => sum + batch.size, 0);
    return sampleOf(batches, { rows, millis: spanOf(batches) * (isSpread ? 1 : scale), isFinite: true });
  } finally {
    await file.close();
  }
}

async function readAt(file: FileHandle, position: number, length: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position);
  return buffer.subarray(0, bytesRead);
}

/** Whole lines. The first piece begins the file, and so has its header. */
function piecesOf(file: FileHandle, size: number, budget: number): Promise<Buffer[]> {
  const length = budget / PIECES;
  return Promise.all(
    Array.from({ length: PIECES }, async (_, index) => {
      const piece = await readAt(file, Math.floor((index * (size - length)) / (PIECES - 1)), length);
      return piece.subarray(index === 0 ? 0 : piece.indexOf(NEWLINE) + 1, piece.lastIndexOf(NEWLINE) + 1);
    }),
  );
}

async function decode(source: Source, bytes: Buffer): Promise<Batch[]> {
  const batches: Batch[] = [];
  const chunks = Array.from({ length: Math.ceil(bytes.length / CHUNK_BYTES) }, (_, index) =>
    bytes.subarray(index * CHUNK_BYTES, (index + 1) * CHUNK_BYTES),
  );
  try {
    for await (const { size, columns } of openDocument(chunks, source.format, source, [...source.columns.keys()])
      .records) {
      const times =
        source.timeColumn === undefined ? constant(size, 0) : (columns[source.timeColumn] as NumberColumn).values;
      if (size > 0) batches.push(compacted(new Batch(size, times, 'instant', 'once', columns)));
    }
  } catch (error) {
    // A sample may end in the middle of a record. Any real fault is the query's to report.
    if (!(error instanceof FormatError)) throw error;
  }
  return batches;
}
