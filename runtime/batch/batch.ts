import { type Column, TextColumn } from './column.js';
import { gatherFloats } from './number-column.js';

/** Most batches are of one kind throughout, which is then said once and not for each row. */
export type Ends = Float64Array | 'instant' | 'never';
export type Weights = Float64Array | 'once';

/**
 * Rows in columns. Row `i` holds `weight[i]` times during `[start[i], end[i])`. A batch is never changed once it
 * is made, and its arrays may be longer than `size`.
 */
export class Batch {
  private endValues: Float64Array | undefined = undefined;
  private weightValues: Float64Array | undefined = undefined;

  constructor(
    readonly size: number,
    readonly start: Float64Array,
    readonly ends: Ends,
    readonly weights: Weights,
    readonly columns: readonly Column[],
  ) {}

  get end(): Float64Array {
    const { ends, start, size } = this;
    if (typeof ends !== 'string') return ends;
    this.endValues ??= ends === 'never' ? constant(size, Infinity) : instantsAfter(start, size);
    return this.endValues;
  }

  get weight(): Float64Array {
    this.weightValues ??= typeof this.weights === 'string' ? constant(this.size, 1) : this.weights;
    return this.weightValues;
  }

  get lastStart(): number {
    return this.start[this.size - 1];
  }

  withColumns(columns: readonly Column[]): Batch {
    return new Batch(this.size, this.start, this.ends, this.weights, columns);
  }

  withTimes(start: Float64Array, ends: Ends): Batch {
    return new Batch(this.size, start, ends, this.weights, this.columns);
  }

  withWeights(weights: Weights): Batch {
    return new Batch(this.size, this.start, this.ends, weights, this.columns);
  }

  slice(from: number, to: number): Batch {
    if (from === 0 && to === this.size) return this;
    const columns = this.columns.map((column) => column.slice(from, to));
    return this.rearranged(to - from, columns, (values) => values.subarray(from, to));
  }

  gather(rows: Int32Array, count = rows.length): Batch {
    const columns = this.columns.map((column) => column.gather(rows, count));
    return this.rearranged(count, columns, (values) => gatherFloats(values, rows, count));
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

  /** In one netted instant, how many rows are taken back. */
  countLosses(): number {
    let [low, high] = [0, this.size];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.weight[middle] < 0) low = middle + 1;
      else high = middle;
    }
    return low;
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

  /** Of a batch in time order, the rows that start at `time` or later. */
  since(time: number): Batch {
    return this.start[0] >= time ? this : this.slice(this.countThrough(time - 1), this.size);
  }

  /** In a batch in time order, where the instant of `row` ends. */
  endOfInstant(row: number): number {
    const { start, size } = this;
    const time = start[row];
    let end = row + 1;
    while (end < size && start[end] === time) end++;
    return end;
  }

  *chunks(size: number): Generator<Batch> {
    for (let from = 0; from < this.size; from += size) yield this.slice(from, Math.min(from + size, this.size));
  }

  private rearranged(size: number, columns: Column[], arrange: (values: Float64Array) => Float64Array): Batch {
    const { start, ends, weights } = this;
    return new Batch(
      size,
      arrange(start),
      typeof ends === 'string' ? ends : arrange(ends),
      typeof weights === 'string' ? weights : arrange(weights),
      columns,
    );
  }
}

/** It has no columns, whatever the layout around it. */
export const NO_ROWS = new Batch(0, new Float64Array(0), 'never', 'once', []);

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

const SHARED_ROWS = 65_536;
const CONSTANTS = new Map([0, 1, Infinity].map((value) => [value, filled(SHARED_ROWS, value)]));

/** Like `filled`, but the array may be shared and longer, so it must not be written to. */
export function constant(size: number, value: number): Float64Array {
  return (size <= SHARED_ROWS && CONSTANTS.get(value)) || filled(size, value);
}

function instantsAfter(start: Float64Array, size: number): Float64Array {
  const end = new Float64Array(size);
  for (let row = 0; row < size; row++) end[row] = start[row] + 1;
  return end;
}

/** The shortest way to give these ends. */
export function endsOf(start: Float64Array, end: Float64Array, size: number): Ends {
  let row = 0;
  if (end[0] === Infinity) while (row < size && end[row] === Infinity) row++;
  else while (row < size && end[row] === start[row] + 1) row++;
  return row < size ? end : end[0] === Infinity ? 'never' : 'instant';
}

export function weightsOf(weight: Float64Array, size: number): Weights {
  for (let row = 0; row < size; row++) if (weight[row] !== 1) return weight;
  return 'once';
}
