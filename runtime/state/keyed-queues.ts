import type { Column, Layout } from '../batch/column.js';
import type { Durable } from '../memory/durable.js';
import { KeyTable } from './key-table.js';
import { RowStore } from './row-store.js';
import { Ints, NONE } from './vectors.js';

/** A first-in, first-out queue of rows for each key. */
export class KeyedQueues implements Durable {
  readonly saved = ['keys', 'rows', 'heads', 'tails', 'sizes', 'links'];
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

  /** Copies a queue of another, and gives its number here. `onRow` is told each row's slot here and there. */
  adopt(from: KeyedQueues, queue: number, onRow?: (slot: number, theirs: number, queue: number) => void): number {
    const own = this.open(from.keys.rows.columns, queue);
    for (let left = from.size(queue), slot = from.first(queue); left > 0; left--, slot = from.after(slot)) {
      const copy = this.push(own, from.rows.columns, slot);
      onRow?.(copy, slot, own);
    }
    return own;
  }

  dropFirst(queue: number): void {
    const slot = this.heads.values[queue];
    this.heads.values[queue] = this.links.values[slot];
    this.sizes.values[queue]--;
    this.rows.remove(slot);
  }
}
