import { Batch, NO_ROWS } from './batch.js';
import { type Column, NumberColumn, TextColumn } from './column.js';
import type { Compare } from './row-code.js';

export function rowNumbers(count: number): Int32Array {
  const rows = new Int32Array(count);
  for (let row = 0; row < count; row++) rows[row] = row;
  return rows;
}

const FEW = 12;
let scratch = new Int32Array(1024);

/** A stable merge sort of `rows[from..to)`. It takes linear time on input that is nearly in order. */
export function sortRows(
  rows: Int32Array,
  from: number,
  to: number,
  columns: readonly Column[],
  compare: Compare,
): void {
  if (to - from <= FEW) {
    for (let next = from + 1; next < to; next++) {
      const row = rows[next];
      let at = next;
      for (; at > from && compare(columns, rows[at - 1], columns, row) > 0; at--) rows[at] = rows[at - 1];
      rows[at] = row;
    }
    return;
  }
  const middle = (from + to) >>> 1;
  sortRows(rows, from, middle, columns, compare);
  sortRows(rows, middle, to, columns, compare);
  if (compare(columns, rows[middle - 1], columns, rows[middle]) <= 0) return;
  const size = middle - from;
  if (scratch.length < size) scratch = new Int32Array(size);
  const first = scratch;
  for (let index = 0; index < size; index++) first[index] = rows[from + index];
  for (let a = 0, b = middle, at = from; a < size; at++) {
    rows[at] = b < to && compare(columns, rows[b], columns, first[a]) < 0 ? rows[b++] : first[a++];
  }
}

/** The rows of a batch in time order, with each instant's in the given order. */
export function orderWithinInstants(batch: Batch, compare: Compare): Int32Array {
  const rows = rowNumbers(batch.size);
  for (let from = 0, to = 0; from < batch.size; from = to) {
    to = batch.endOfInstant(from);
    sortRows(rows, from, to, batch.columns, compare);
  }
  return rows;
}

/** Stable, and quick for a few sorted runs laid end to end. */
export function sortByStart(batch: Batch): Batch {
  const { size, start } = batch;
  let bounds = [0];
  for (let row = 1; row < size; row++) if (start[row] < start[row - 1]) bounds.push(row);
  if (bounds.length === 1) return batch;
  let rows = rowNumbers(size);
  let merged: Int32Array = new Int32Array(size);
  while (bounds.length > 1) {
    for (let run = 0; run < bounds.length; run += 2) {
      const middle = bounds[run + 1] ?? size;
      const to = bounds[run + 2] ?? size;
      for (let at = bounds[run], a = at, b = middle; at < to; at++) {
        merged[at] = a === middle || (b < to && start[rows[b]] < start[rows[a]]) ? rows[b++] : rows[a++];
      }
    }
    bounds = bounds.filter((_, run) => run % 2 === 0);
    [rows, merged] = [merged, rows];
  }
  return batch.gather(rows);
}

export function concat(parts: readonly Batch[]): Batch {
  const batches = parts.filter(({ size }) => size > 0);
  if (batches.length <= 1) return batches[0] ?? NO_ROWS;
  const size = batches.reduce((sum, batch) => sum + batch.size, 0);
  const floats = (of: (batch: Batch) => Float64Array): Float64Array => {
    const values = new Float64Array(size);
    let at = 0;
    for (const batch of batches) {
      const part = of(batch);
      values.set(part.length === batch.size ? part : part.subarray(0, batch.size), at);
      at += batch.size;
    }
    return values;
  };
  const columns = batches[0].columns.map((first, index): Column => {
    if (first.storage === 'text') return concatText(batches, index, size);
    const column = new NumberColumn(floats((batch) => (batch.columns[index] as NumberColumn).values));
    let at = 0;
    for (const batch of batches) {
      const part = batch.columns[index] as NumberColumn;
      if (part.wide) for (let row = 0; row < batch.size; row++) column.copy(at + row, part, row);
      at += batch.size;
    }
    return column;
  });
  return new Batch(
    size,
    floats(({ start }) => start),
    floats(({ end }) => end),
    floats(({ weight }) => weight),
    columns,
  );
}

function concatText(batches: readonly Batch[], index: number, size: number): TextColumn {
  const parts = batches.map(({ columns }) => columns[index] as TextColumn);
  const bytes = Buffer.allocUnsafeSlow(parts.reduce((sum, part, each) => sum + part.byteLength(batches[each].size), 0));
  const [starts, lengths] = [new Int32Array(size), new Int32Array(size)];
  let row = 0;
  let at = 0;
  for (const [each, part] of parts.entries()) {
    const count = batches[each].size;
    lengths.set(part.lengths.subarray(0, count), row);
    at = part.copyTo(bytes, at, starts.subarray(row), count);
    row += count;
  }
  return new TextColumn(bytes, starts, lengths);
}
