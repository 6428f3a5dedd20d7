import { setImmediate } from 'node:timers/promises';
import type { IndexDefinition } from '../../../planner/physical/access-path.js';
import { Batch, constant } from '../../../runtime/batch/batch.js';
import { pick } from '../../../runtime/batch/column.js';
import { sizeOf } from '../../../runtime/memory/durable.js';
import type { RowBag } from '../../../runtime/state/row-bag.js';
import { type SubWindow, SubWindows } from './sub-windows.js';
import { ValueIndex } from './value-index.js';

const SUB_WINDOW_ROWS = 4096;
/** For a row's place in the ring. */
const BYTES_PER_ROW = 16;

/** Is told before the rows of a sub-window change. */
export interface Watcher {
  willChange(subWindow: SubWindow): void;
}

/** The result of a named query, or one partition of it, as one-off reads need it: in sub-windows, and with its indexes. */
export class LiveWindow {
  readonly indexes = new Map<string, ValueIndex>();
  readonly watchers = new Set<Watcher>();
  subWindows: SubWindows;
  private listed: readonly ValueIndex[] = [];

  constructor(
    private readonly bag: RowBag,
    private readonly capacity = SUB_WINDOW_ROWS,
  ) {
    this.subWindows = this.divided();
  }

  get bytes(): number {
    return [...this.indexes.values()].reduce(
      (sum, index) => sum + sizeOf(index).stateBytes,
      BYTES_PER_ROW * this.bag.size,
    );
  }

  /** In place of changing the count in the bag. Its sub-windows must be tidied afterwards. */
  change(id: number, weight: number): void {
    const { bag, subWindows, listed: indexes } = this;
    const before = bag.countOf(id);
    const leaves = before + weight === 0;
    if (before === 0) subWindows.add(id);
    else if (leaves) subWindows.remove(id);
    else this.announce(subWindows.homeOf(id));
    for (let at = 0; at < indexes.length; at++) {
      if (before === 0) indexes[at].enter(id, weight);
      else if (indexes[at].has(id)) indexes[at].change(id, weight, leaves);
    }
    bag.change(id, weight);
  }

  dropIndex(name: string): void {
    this.indexes.delete(name);
    this.listed = [...this.indexes.values()];
  }

  /** After the bag has been restored. */
  rebuild(): void {
    this.subWindows = this.divided();
    for (const { definition } of [...this.indexes.values()]) void this.addIndex(definition);
  }

  /** It is built a sub-window at a time, while the window slides. */
  async addIndex(definition: IndexDefinition): Promise<void> {
    const index = new ValueIndex(definition, this.bag.columns);
    this.listed = [...this.indexes.set(definition.name, index).values()];
    // This also comes to the sub-windows that open meanwhile, which rows may have been moved to.
    for (const subWindow of this.subWindows.all.values()) {
      const missing = subWindow.present().filter((id) => !index.has(id));
      for (const id of missing) index.enter(id, this.bag.countOf(id));
      if (subWindow === this.subWindows.filling) break;
      if (missing.length === 0) continue;
      await setImmediate();
      if (this.indexes.get(definition.name) !== index) return;
    }
    index.isBuilt = true;
  }

  /** A copy of these columns of these rows, each with its count. */
  rowsAt(ids: Int32Array, columns: readonly number[]): Batch {
    const { length } = ids;
    const values = pick(this.bag.columns, columns).map((column) => column.gather(ids, length));
    const counts = new Float64Array(length);
    for (let row = 0; row < length; row++) counts[row] = this.bag.countOf(ids[row]);
    return new Batch(length, constant(length, 0), 'never', counts, values);
  }

  private announce(subWindow: SubWindow): void {
    if (this.watchers.size > 0) for (const watcher of this.watchers) watcher.willChange(subWindow);
  }

  private divided(): SubWindows {
    const subWindows = new SubWindows(this.capacity, (subWindow) => this.announce(subWindow));
    for (const id of this.bag.entries().ids) subWindows.add(id);
    return subWindows;
  }
}
