import type { JoinSide } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { type Column, layoutOf, NumberColumn, pick } from '../batch/column.js';
import type { Durable } from './durable.js';
import { KeyLists } from './key-lists.js';
import { KeyTable } from './key-table.js';
import { KeyTrees } from './key-trees.js';
import { RowStore } from './row-store.js';
import { TimeQueue } from './time-queue.js';
import { Floats } from './vectors.js';

/** Finds the slots that may match a row of the other side. It may give more than do, but never fewer. */
export interface SlotFinder extends Durable {
  /** Names the keys that `link` takes rows from. */
  read(keys: readonly Column[]): void;
  link(slot: number, row: number): void;
  unlink(slot: number): void;
  /** The first slot for these keys, or NONE. `after` leads on from it, so long as nothing is linked or unlinked. */
  first(keys: readonly Column[], row: number): number;
  after(slot: number): number;
}

/** One side of a join: the rows that hold now, and a way to find them. */
export class JoinIndex implements Durable {
  readonly saved = ['finder', 'store', 'ends', 'weights', 'expiry'];
  readonly rows: RowStore;
  readonly ends = new Floats();
  readonly weights = new Floats();
  private readonly finder: SlotFinder;
  /** Where rows can be taken back, equal ones share a slot, so that they cancel. */
  private readonly store: KeyTable | RowStore;
  private readonly expiry = new TimeQueue();
  private inputRows: readonly Column[] = [];

  /** An index that is to be dropped whole need not keep track of when each row `expires`. */
  constructor(
    private readonly side: JoinSide,
    private readonly expires = true,
  ) {
    const layout = layoutOf(side.types);
    const keys = pick(layout, side.keys);
    this.finder = side.limits ? new KeyTrees(keys, side.limits) : new KeyLists(keys, side.band);
    this.store = side.retracts ? new KeyTable([...layout, 'number']) : new RowStore(layout);
    this.rows = this.store instanceof KeyTable ? this.store.rows : this.store;
  }

  /** Names the batch that `add` takes rows from. */
  read(batch: Batch): void {
    if (batch.size === 0) return;
    this.finder.read(pick(batch.columns, this.side.keys));
    this.inputRows = this.side.retracts ? [...batch.columns, new NumberColumn(batch.end)] : batch.columns;
  }

  first(keys: readonly Column[], row: number): number {
    return this.finder.first(keys, row);
  }

  after(slot: number): number {
    return this.finder.after(slot);
  }

  add(row: number, end: number, weight: number): number {
    const { store } = this;
    const slot = store.add(this.inputRows, row);
    if (store instanceof RowStore || store.added) {
      this.ends.set(slot, end);
      this.weights.set(slot, 0);
      if (end !== Infinity && this.expires) this.expiry.push(end, slot);
    }
    if (this.weights.values[slot] === 0) this.finder.link(slot, row);
    this.weights.values[slot] += weight;
    if (this.weights.values[slot] === 0) {
      this.finder.unlink(slot);
      // A slot with an end is freed when that comes.
      if (end === Infinity) store.remove(slot);
    }
    return slot;
  }

  /** Forgets the rows that no longer hold at `time`. */
  expire(time: number): void {
    while (this.expiry.earliest <= time && this.expiry.earliest !== Infinity) {
      const slot = this.expiry.pop();
      if (this.weights.values[slot] !== 0) this.finder.unlink(slot);
      this.store.remove(slot);
    }
  }
}
