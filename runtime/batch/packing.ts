/**
 * A batch as one buffer, to transfer between threads or to store. In order, little-endian:
 *
 *     header    32-bit: rows, columns, bytes of wide values, then for each column its bytes of text, or -1
 *     numbers   64-bit, from a multiple of 8: start, end, weight, and each number column
 *     offsets   32-bit: the starts, then the lengths, of each text column
 *     text      the bytes of each text column
 *     wide      JSON: [column, row, digits] for each whole number too large for a double
 */
import { Batch } from './batch.js';
import { type Column, NumberColumn, TextColumn } from './column.js';

const HEADER_FIELDS = 3;

function sections(rows: number, textBytes: readonly number[]): { numbers: number; offsets: number; text: number } {
  const texts = textBytes.filter((bytes) => bytes >= 0).length;
  const numbers = 8 * Math.ceil((HEADER_FIELDS + textBytes.length) / 2);
  const offsets = numbers + 8 * rows * (3 + textBytes.length - texts);
  return { numbers, offsets, text: offsets + 8 * rows * texts };
}

export function packBatch({ size, start, end, weight, columns }: Batch): ArrayBuffer {
  const textBytes = columns.map((column) => (column instanceof TextColumn ? column.byteLength(size) : -1));
  const wideValues = columns.flatMap((column, index) =>
    column instanceof NumberColumn && column.wide
      ? [...column.wide]
          .filter(([row]) => row < size && column.values[row] === Infinity)
          .map(([row, value]) => [index, row, String(value)])
      : [],
  );
  const wide = wideValues.length > 0 ? JSON.stringify(wideValues) : '';
  let { numbers, offsets, text } = sections(size, textBytes);
  const buffer = new ArrayBuffer(textBytes.reduce((sum, bytes) => sum + Math.max(0, bytes), text + wide.length));
  new Int32Array(buffer, 0, HEADER_FIELDS + columns.length).set([size, columns.length, wide.length, ...textBytes]);
  const putNumbers = (values: Float64Array): void => {
    new Float64Array(buffer, numbers, size).set(values.length === size ? values : values.subarray(0, size));
    numbers += 8 * size;
  };
  for (const values of [start, end, weight]) putNumbers(values);
  for (const [index, column] of columns.entries()) {
    if (!(column instanceof TextColumn)) {
      putNumbers((column as NumberColumn).values);
      continue;
    }
    text += column.copyTo(Buffer.from(buffer, text, textBytes[index]), 0, new Int32Array(buffer, offsets, size), size);
    new Int32Array(buffer, offsets + 4 * size, size).set(column.lengths.subarray(0, size));
    offsets += 8 * size;
  }
  if (wide) Buffer.from(buffer, text).write(wide);
  return buffer;
}

/** The batch uses the buffer's memory. */
export function unpackBatch(buffer: ArrayBuffer): Batch {
  const [size, count, wideBytes] = new Int32Array(buffer, 0, HEADER_FIELDS);
  const textBytes = [...new Int32Array(buffer, 4 * HEADER_FIELDS, count)];
  let { numbers, offsets, text } = sections(size, textBytes);
  const takeNumbers = (): Float64Array => {
    numbers += 8 * size;
    return new Float64Array(buffer, numbers - 8 * size, size);
  };
  const [start, end, weight] = [takeNumbers(), takeNumbers(), takeNumbers()];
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
  return new Batch(size, start, end, weight, columns);
}

/** A copy that holds on to no memory but its own. */
export function compacted(batch: Batch): Batch {
  return unpackBatch(packBatch(batch));
}
