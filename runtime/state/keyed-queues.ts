import type { Column, Layout } from '../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { KeyTable } from './key-table.js';
import { RowStore } from './row-store.js';
import { ENTRY, opened, slotsOf, Table, valuesAt } from './savepoint.js';
import { Ints, NONE } from './vectors.js';

/** A first-in, first-out queue of rows for each key. */
export class KeyedQueues implements Durable {
  readonly saved: FieldNames = fieldsOf<KeyedQueues>()('keys', 'rows', 'heads', 'tails', 'sizes', 'links');
  readonly keys: KeyTable;
  readonly rows: RowStore;
  private readonly heads = new Ints();
  private readonly tails = new Ints();
  private readonly sizes = new Ints();
  private readonly links = new Ints();

  constructor(layout: Layout, partitionBy: readonly number[]) {
    this.keys = new KeyTable(partitionBy.map((column) => layout[column]));
    this.rows = new RowStore(layout);
  }

  /** The number of a key's queue. `keys.added` tells whether it is new. */
  open(keys: readonly Column[], row: number): number {
    const queue = this.keys.add(keys, row);
    if (this.keys.added) {
      this.heads.set(queue, NONE);
      this.tails.set(queue, NONE);
      this.sizes.set(queue, 0);
    }
    return queue;
  }

  size(queue: number): number {
    return this.sizes.values[queue];
  }

  first(queue: number): number {
    return this.heads.values[queue];
  }

  after(slot: number): number {
    return this.links.values[slot];
  }

  push(queue: number, columns: readonly Column[], row: number): number {
    const slot = this.rows.add(columns, row);
    this.links.set(slot, NONE);
    if (this.sizes.values[queue]++ === 0) this.heads.values[queue] = slot;
    else this.links.values[this.tails.values[queue]] = slot;
    this.tails.values[queue] = slot;
    return slot;
  }

  forEach(queue: number, visit: (slot: number) => void): void {
    for (let left = this.size(queue), slot = this.first(queue); left > 0; left--, slot = this.after(slot)) visit(slot);
  }

  /** For a savepoint: the rows of these queues in their order, each with what `more` says of its slot. */
  write(
    queues: Int32Array,
    names: readonly string[],
    more?: (slots: Int32Array) => Record<string, Float64Array>,
  ): Table {
    const { slots, entry } = slotsOf(queues, (queue, visit) => this.forEach(queue, visit));
    return new Table(slots.length, { [ENTRY]: entry, ...more?.(slots) }, valuesAt(names, this.rows.columns, slots));
  }

  /** Gives each row's slot. */
  load(rows: Table, names: readonly string[], queues: Int32Array): Int32Array {
    const [columns, entry] = [rows.columns(names), rows.numbers(ENTRY)];
    return opened(rows, (row) => this.push(queues[entry[row]], columns, row));
  }

  /** The slot at a place from 0. */
  at(queue: number, place: number): number {
    let slot = this.first(queue);
    for (let left = place; left > 0; left--) slot = this.after(slot);
    return slot;
  }

  dropFirst(queue: number): void {
    const slot = this.heads.values[queue];
    this.heads.values[queue] = this.links.values[slot];
    this.sizes.values[queue]--;
    this.rows.remove(slot);
  }
}
