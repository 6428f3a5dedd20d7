import type { Slice } from '../../planner/physical/plan.js';
import { Batch, filled } from '../batch/batch.js';
import { type Column, type Layout, mix, NumberColumn } from '../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { KeyTable } from './key-table.js';
import { RowStore } from './row-store.js';
import { TimeQueue } from './time-queue.js';
import { Floats } from './vectors.js';

/** Is told which slots hold a row. `row` is its place in the batch that it came from. */
export interface SlotLinks extends Durable {
  link(slot: number, row: number): void;
  unlink(slot: number): void;
}

/** The rows of one input of a join that hold now. */
export abstract class HeldRows implements Durable {
  readonly saved: FieldNames = fieldsOf<HeldRows>()('finder', 'store', 'ends', 'weights', 'expiry');
  readonly rows: RowStore;
  readonly ends = new Floats();
  readonly weights = new Floats();
  protected abstract readonly finder: SlotLinks;
  /** Where rows can be taken back, equal ones share a slot, so that they cancel. */
  private readonly store: KeyTable | RowStore;
  private readonly expiry = new TimeQueue();
  private inputRows: readonly Column[] = [];

  /** Rows that are to be dropped all at once need not keep track of when each `expires`. */
  constructor(
    private readonly layout: Layout,
    private readonly retracts: boolean,
    private readonly expires = true,
  ) {
    this.store = retracts ? new KeyTable([...layout, 'number']) : new RowStore(layout);
    this.rows = this.store instanceof KeyTable ? this.store.rows : this.store;
  }

  /** Names the batch that `add` takes rows from. */
  read(batch: Batch): void {
    if (batch.size > 0)
      this.inputRows = this.retracts ? [...batch.columns, new NumberColumn(batch.end)] : batch.columns;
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

  /** Adds a whole batch, but for the rows that `skips`. */
  load(batch: Batch, skips?: (row: number) => boolean): void {
    this.read(batch);
    for (let row = 0; row < batch.size; row++) if (!skips?.(row)) this.add(row, batch.end[row], batch.weight[row]);
  }

  rowsAt(time: number, slice?: Slice): Batch {
    return rowsHolding(this, this.layout.length, time, (slot) => this.holds(slot, slice));
  }

  /** Their slots stay taken. */
  shed(slice: Slice): void {
    for (const slot of this.rows.slots()) {
      if (!this.holds(slot, slice)) continue;
      this.weights.values[slot] = 0;
      this.finder.unlink(slot);
    }
  }

  private holds(slot: number, slice?: Slice): boolean {
    const { code, columns } = this.rows;
    if (this.weights.values[slot] === 0) return false;
    return !slice || (mix(code.hash(columns, slot) + 2) >>> 8) % slice.of === slice.index;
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

/** The first `width` columns of those rows that pass a test and have not ended at `time`, starting just before it. */
export function rowsHolding(
  { rows, ends, weights }: Pick<HeldRows, 'rows' | 'ends' | 'weights'>,
  width: number,
  time: number,
  test: (slot: number) => boolean,
): Batch {
  const all = new Batch(
    rows.extent,
    filled(rows.extent, time - 1),
    ends.values,
    weights.values,
    rows.columns.slice(0, width),
  );
  return all.gather(rows.slots().filter((slot) => ends.values[slot] > time && test(slot)));
}
