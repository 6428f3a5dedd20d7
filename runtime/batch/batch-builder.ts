import { grownFloats } from '../memory/arrays.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { Batch, endsOf, weightsOf } from './batch.js';
import { type Column, type Layout, newColumn, TextColumn } from './column.js';
import { type RowCode, rowCode } from './row-code.js';

const NO_VALUES = new Float64Array(0);
const MOST_EXPECTED = 32_768;

/** Collects rows into a batch. Its `columns` stay the same objects from one batch to the next. */
export class BatchBuilder implements Durable {
  readonly saved: FieldNames = fieldsOf<BatchBuilder>()('columns', 'size', 'start', 'end', 'weight');
  readonly columns: readonly Column[];
  size = 0;
  private start: Float64Array = NO_VALUES;
  private end: Float64Array = NO_VALUES;
  private weight: Float64Array = NO_VALUES;
  private expected = 0;
  private readonly code: RowCode;

  /** `copy` fills the first `copied` columns, and leaves any others to the caller. */
  constructor(layout: Layout, copied = layout.length) {
    this.columns = layout.map((storage) => newColumn(storage, 0));
    this.code = rowCode(layout.slice(0, copied));
  }

  /** For a builder that is flushed at once: its text may stay where it was copied from. */
  borrowing(): this {
    for (const column of this.columns) if (column instanceof TextColumn) column.borrows = true;
    return this;
  }

  /** The start of the first row. */
  get time(): number {
    return this.start[0];
  }

  /** Adds a row whose values the caller sets. */
  add(start: number, end: number, weight: number): number {
    const row = this.size++;
    if (row === this.start.length) this.reserve(Math.max(8, 2 * row, this.expected));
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

  append({ size, columns, start, end, weight }: Batch, from = 0, to = size): void {
    for (let row = from; row < to; row++) this.copy(columns, row, start[row], end[row], weight[row]);
  }

  flush(): Batch {
    const { size, start, end, weight } = this;
    const columns = this.columns.map((column) => column.detach());
    const batch = new Batch(size, start, endsOf(start, end, size), weightsOf(weight, size), columns);
    if (size > 0) this.expected = Math.min(size + (size >> 2), MOST_EXPECTED);
    this.size = 0;
    this.start = NO_VALUES;
    if (batch.ends === end) this.end = NO_VALUES;
    if (batch.weights === weight) this.weight = NO_VALUES;
    return batch;
  }

  private reserve(capacity: number): void {
    this.start = grownFloats(this.start, capacity);
    if (this.end.length < capacity) this.end = grownFloats(this.end, capacity);
    if (this.weight.length < capacity) this.weight = grownFloats(this.weight, capacity);
    for (const column of this.columns) column.reserve(capacity);
  }
}
