import type { Durable } from '../state/durable.js';
import { grownFloats } from '../state/vectors.js';
import { Batch } from './batch.js';
import { type Column, type Layout, newColumn } from './column.js';
import { type RowCode, rowCode } from './row-code.js';

const NO_VALUES = new Float64Array(0);

/** Collects rows into a batch. Its `columns` stay the same objects from one batch to the next. */
export class BatchBuilder implements Durable {
  readonly saved = ['columns', 'size', 'start', 'end', 'weight'];
  readonly columns: readonly Column[];
  size = 0;
  private start: Float64Array = NO_VALUES;
  private end: Float64Array = NO_VALUES;
  private weight: Float64Array = NO_VALUES;
  private lastSize = 0;
  private readonly code: RowCode;

  /** `copy` fills the first `copied` columns, and leaves any others to the caller. */
  constructor(layout: Layout, copied = layout.length) {
    this.columns = layout.map((storage) => newColumn(storage, 0));
    this.code = rowCode(layout.slice(0, copied));
  }

  /** The start of the first row. */
  get time(): number {
    return this.start[0];
  }

  /** Adds a row whose values the caller sets. */
  add(start: number, end: number, weight: number): number {
    const row = this.size++;
    if (row === this.start.length) this.reserve(Math.max(8, 2 * row, this.lastSize));
    this.start[row] = start;
    this.end[row] = end;
    this.weight[row] = weight;
    return row;
  }

  copy(from: readonly Column[], fromRow: number, start: number, end: number, weight: number): number {
    const row = this.add(start, end, weight);
    this.code.copy(this.columns, row, from, fromRow);
    return row;
  }

  append(batch: Batch, from = 0, to = batch.size): void {
    for (let row = from; row < to; row++)
      this.copy(batch.columns, row, batch.start[row], batch.end[row], batch.weight[row]);
  }

  flush(): Batch {
    const batch = new Batch(
      this.size,
      this.start,
      this.end,
      this.weight,
      this.columns.map((column) => column.detach()),
    );
    if (this.size > 0) this.lastSize = Math.min(this.size, 8192);
    this.size = 0;
    this.start = NO_VALUES;
    this.end = NO_VALUES;
    this.weight = NO_VALUES;
    return batch;
  }

  private reserve(capacity: number): void {
    this.start = grownFloats(this.start, capacity);
    this.end = grownFloats(this.end, capacity);
    this.weight = grownFloats(this.weight, capacity);
    for (const column of this.columns) column.reserve(capacity);
  }
}
