import { type Column, TextColumn } from './column.js';
import { gatherFloats } from './number-column.js';

/**
 * Rows in columns. Row `i` holds `weight[i]` times during `[start[i], end[i])`. A batch is never changed once it
 * is made, and its arrays may be longer than `size`.
 */
export class Batch {
  constructor(
    readonly size: number,
    readonly start: Float64Array,
    readonly end: Float64Array,
    readonly weight: Float64Array,
    readonly columns: readonly Column[],
  ) {}

  get lastStart(): number {
    return this.start[this.size - 1];
  }

  withColumns(columns: readonly Column[]): Batch {
    return new Batch(this.size, this.start, this.end, this.weight, columns);
  }

  withTimes(start: Float64Array, end: Float64Array): Batch {
    return new Batch(this.size, start, end, this.weight, this.columns);
  }

  withWeights(weight: Float64Array): Batch {
    return new Batch(this.size, this.start, this.end, weight, this.columns);
  }

  slice(from: number, to: number): Batch {
    if (from === 0 && to === this.size) return this;
    const columns = this.columns.map((column) => column.slice(from, to));
    return new Batch(
      to - from,
      this.start.subarray(from, to),
      this.end.subarray(from, to),
      this.weight.subarray(from, to),
      columns,
    );
  }

  gather(rows: Int32Array, count = rows.length): Batch {
    const columns = this.columns.map((column) => column.gather(rows, count));
    return new Batch(
      count,
      gatherFloats(this.start, rows, count),
      gatherFloats(this.end, rows, count),
      gatherFloats(this.weight, rows, count),
      columns,
    );
  }

  /** Like `gather`, for rows in rising order: if they are all there, nothing is copied. */
  keep(rows: Int32Array, count: number): Batch {
    return count === this.size ? this : this.gather(rows, count);
  }

  filter(test: (row: number) => boolean): Batch {
    const rows = new Int32Array(this.size);
    let count = 0;
    for (let row = 0; row < this.size; row++) if (test(row)) rows[count++] = row;
    return this.keep(rows, count);
  }

  /** In a batch in time order, how many rows start at or before `time`. */
  countThrough(time: number): number {
    let low = 0;
    let high = this.size;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.start[middle] <= time) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** In a batch in time order, where the instant of `row` ends. */
  endOfInstant(row: number): number {
    let end = row + 1;
    while (end < this.size && this.start[end] === this.start[row]) end++;
    return end;
  }

  *chunks(size: number): Generator<Batch> {
    for (let from = 0; from < this.size; from += size) yield this.slice(from, Math.min(from + size, this.size));
  }
}

const NO_VALUES = new Float64Array(0);

/** It has no columns, whatever the layout around it. */
export const NO_ROWS = new Batch(0, NO_VALUES, NO_VALUES, NO_VALUES, []);

/** What its rows take, leaving out any memory that it only shares. */
export function bytesOf({ size, columns }: Batch): number {
  return columns.reduce(
    (sum, column) => sum + 8 * size + (column instanceof TextColumn ? column.byteLength(size) : 0),
    24 * size,
  );
}

export function filled(size: number, value: number): Float64Array {
  return new Float64Array(size).fill(value);
}

/** The ends of rows that last one instant. */
export function instantsAfter(start: Float64Array, size: number): Float64Array {
  const end = new Float64Array(size);
  for (let row = 0; row < size; row++) end[row] = start[row] + 1;
  return end;
}
