import { type Column, type Layout, newColumn } from '../batch/column.js';
import { type RowCode, rowCode } from '../batch/row-code.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { IntStack, roomFor } from './vectors.js';

/** Rows in numbered slots. A freed slot is used again, so the size follows what is held, not what has passed. */
export class RowStore implements Durable {
  readonly saved: FieldNames = fieldsOf<RowStore>()('columns', 'freed', 'used', 'capacity');
  readonly columns: readonly Column[];
  readonly code: RowCode;
  private readonly freed = new IntStack();
  private used = 0;
  private capacity = 0;

  constructor(layout: Layout) {
    this.columns = layout.map((storage) => newColumn(storage, 0));
    this.code = rowCode(layout);
  }

  get size(): number {
    return this.used - this.freed.size;
  }

  /** Every slot is below this. */
  get extent(): number {
    return this.used;
  }

  /** Those that hold a row. */
  slots(): Int32Array {
    const isFree = new Uint8Array(this.used);
    for (let each = 0; each < this.freed.size; each++) isFree[this.freed.values[each]] = 1;
    const slots = new Int32Array(this.size);
    for (let slot = 0, count = 0; slot < this.used; slot++) if (isFree[slot] === 0) slots[count++] = slot;
    return slots;
  }

  add(from: readonly Column[], row: number): number {
    const slot = this.freed.size > 0 ? this.freed.pop() : this.used++;
    if (slot === this.capacity) {
      this.capacity = roomFor(slot);
      for (const column of this.columns) column.reserve(this.capacity);
    }
    this.code.copy(this.columns, slot, from, row);
    return slot;
  }

  remove(slot: number): void {
    this.code.clear(this.columns, slot);
    this.freed.push(slot);
  }
}
