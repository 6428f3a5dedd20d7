/**
 * A batch as one buffer, to transfer between threads or to store. In order, little-endian:
 *
 *     header    32-bit: rows, columns, bytes of wide values, then for each column its bytes of text, or -1
 *     numbers   64-bit, from a multiple of 8: start, end, weight, and each number column
 *     offsets   32-bit: the starts, then the lengths, of each text column
 *     text      the bytes of each text column
 *     wide      JSON: [column, row, digits] for each whole number too large for a double
 *
 * In transfer, ends and weights that are said once for the batch are left out, and marked in the high half of `columns`.
 */
import { Batch } from './batch.js';
import { type Column, NumberColumn, TextColumn } from './column.js';

const HEADER_FIELDS = 3;

const [INSTANT, NEVER, ONCE] = [1 << 16, 1 << 17, 1 << 18];

function sections(
  rows: number,
  marks: number,
  textBytes: readonly number[],
): { numbers: number; offsets: number; text: number } {
  const texts = textBytes.filter((bytes) => bytes >= 0).length;
  const timing = 1 + Number((marks & (INSTANT | NEVER)) === 0) + Number((marks & ONCE) === 0);
  const numbers = 8 * Math.ceil((HEADER_FIELDS + textBytes.length) / 2);
  const offsets = numbers + 8 * rows * (timing + textBytes.length - texts);
  return { numbers, offsets, text: offsets + 8 * rows * texts };
}

/** The form that is stored. */
export function packBatch({ size, start, end, weight, columns }: Batch): ArrayBuffer {
  return packForTransfer(new Batch(size, start, end, weight, columns));
}

export function packForTransfer({ size, start, ends, weights, columns }: Batch): ArrayBuffer {
  const marks = (ends === 'instant' ? INSTANT : ends === 'never' ? NEVER : 0) | (weights === 'once' ? ONCE : 0);
  const extents = columns.map((column) => (column instanceof TextColumn ? column.extent(size) : undefined));
  const textBytes = extents.map((extent) => extent?.length ?? -1);
  const wideValues = columns.flatMap((column, index) =>
    column instanceof NumberColumn && column.wide
      ? [...column.wide]
          .filter(([row]) => row < size && column.values[row] === Infinity)
          .map(([row, value]) => [index, row, String(value)])
      : [],
  );
  const wide = wideValues.length > 0 ? JSON.stringify(wideValues) : '';
  let { numbers, offsets, text } = sections(size, marks, textBytes);
  const buffer = new ArrayBuffer(textBytes.reduce((sum, bytes) => sum + Math.max(0, bytes), text + wide.length));
  new Int32Array(buffer, 0, HEADER_FIELDS + columns.length).set([
    size,
    marks | columns.length,
    wide.length,
    ...textBytes,
  ]);
  const putNumbers = (values: Float64Array): void => {
    new Float64Array(buffer, numbers, size).set(values.length === size ? values : values.subarray(0, size));
    numbers += 8 * size;
  };
  for (const values of [start, ends, weights]) if (typeof values !== 'string') putNumbers(values);
  for (const [index, column] of columns.entries()) {
    const extent = extents[index];
    if (!(extent && column instanceof TextColumn)) {
      putNumbers((column as NumberColumn).values);
      continue;
    }
    text += column.copyTo(extent, Buffer.from(buffer, text, extent.length), 0, new Int32Array(buffer, offsets, size));
    new Int32Array(buffer, offsets + 4 * size, size).set(column.lengths.subarray(0, size));
    offsets += 8 * size;
  }
  if (wide) Buffer.from(buffer, text).write(wide);
  return buffer;
}

/** The batch uses the buffer's memory. */
export function unpackBatch(buffer: ArrayBuffer): Batch {
  const [size, marks, wideBytes] = new Int32Array(buffer, 0, HEADER_FIELDS);
  const textBytes = [...new Int32Array(buffer, 4 * HEADER_FIELDS, marks & 0xffff)];
  let { numbers, offsets, text } = sections(size, marks, textBytes);
  const takeNumbers = (): Float64Array => {
    numbers += 8 * size;
    return new Float64Array(buffer, numbers - 8 * size, size);
  };
  const start = takeNumbers();
  const ends = marks & INSTANT ? 'instant' : marks & NEVER ? 'never' : takeNumbers();
  const weights = marks & ONCE ? 'once' : takeNumbers();
  const columns = textBytes.map((bytes): Column => {
    if (bytes < 0) return new NumberColumn(takeNumbers());
    const column = new TextColumn(
      Buffer.from(buffer, text, bytes),
      new Int32Array(buffer, offsets, size),
      new Int32Array(buffer, offsets + 4 * size, size),
    );
    text += bytes;
    offsets += 8 * size;
    return column;
  });
  const wide: [number, number, string][] =
    wideBytes > 0 ? JSON.parse(Buffer.from(buffer, text, wideBytes).toString()) : [];
  for (const [column, row, digits] of wide) columns[column].set(row, BigInt(digits));
  return new Batch(size, start, ends, weights, columns);
}

export function packedBytes(batch: Batch): Uint8Array<ArrayBuffer> {
  return new Uint8Array(packForTransfer(batch));
}

/** The batch has memory of its own, since the bytes may lie anywhere in someone else's. */
export function unpackBytes(bytes: Uint8Array): Batch {
  return unpackBatch(new Uint8Array(bytes).buffer);
}

/** A copy that holds on to no memory but its own. */
export function compacted(batch: Batch): Batch {
  return unpackBatch(packForTransfer(batch));
}
