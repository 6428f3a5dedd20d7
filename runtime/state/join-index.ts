import type { JoinSide } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { type Column, layoutOf, NumberColumn, pick } from '../batch/column.js';
import type { Durable } from './durable.js';
import { KeyTable } from './key-table.js';
import { RowStore } from './row-store.js';
import { TimeQueue } from './time-queue.js';
import { Floats, Ints, NONE, roomFor } from './vectors.js';

/** Buckets end here, where doubles are still exact. Values beyond share the outermost. */
const FURTHEST = 2 ** 51;

/**
 * One side of a join: the rows that hold now, in a list for each key. For a band, its last key is a bucket as wide
 * as the band, so a row's matches are in two lists at most.
 */
export class JoinIndex implements Durable {
  readonly saved = ['keys', 'store', 'heads', 'next', 'previous', 'lists', 'ends', 'weights', 'expiry'];
  readonly rows: RowStore;
  readonly ends = new Floats();
  readonly weights = new Floats();
  private readonly keys: KeyTable;
  /** Where rows can be taken back, equal ones share a slot, so that they cancel. */
  private readonly store: KeyTable | RowStore;
  private readonly heads = new Ints();
  private readonly next = new Ints();
  private readonly previous = new Ints();
  private readonly lists = new Ints();
  private readonly expiry = new TimeQueue();
  private inputKeys: readonly Column[] = [];
  private inputRows: readonly Column[] = [];
  private readonly buckets = new NumberColumn(new Float64Array(0));
  /** The other side's keys, as they were given and with `buckets` for the last. */
  private probe: { given?: readonly Column[]; keys: readonly Column[] } = { keys: [] };
  /** The head of the second list of a band. */
  private pending = NONE;

  constructor(private readonly side: JoinSide) {
    const layout = layoutOf(side.types);
    this.keys = new KeyTable(pick(layout, side.keys));
    this.store = side.retracts ? new KeyTable([...layout, 'number']) : new RowStore(layout);
    this.rows = this.store instanceof KeyTable ? this.store.rows : this.store;
  }

  /** Names the batch that `add` takes rows from. */
  read(batch: Batch): void {
    const keys = pick(batch.columns, this.side.keys);
    this.inputKeys = this.side.band && batch.size > 0 ? keys.with(-1, this.buckets) : keys;
    this.inputRows = this.side.retracts ? [...batch.columns, new NumberColumn(batch.end)] : batch.columns;
  }

  /** The first slot with these keys. `after` leads on from it. */
  first(keys: readonly Column[], row: number): number {
    const { band } = this.side;
    if (!band) return this.headOf(keys, row);
    if (this.probe.given !== keys) this.probe = { given: keys, keys: keys.with(-1, this.buckets) };
    const value = Number(keys[keys.length - 1].get(row));
    const low = this.setBucket(row, value + band.low);
    const head = this.headOf(this.probe.keys, row);
    const second = this.setBucket(row, value + band.high) === low ? NONE : this.headOf(this.probe.keys, row);
    this.pending = head === NONE ? NONE : second;
    return head === NONE ? second : head;
  }

  after(slot: number): number {
    const next = this.next.values[slot];
    if (next !== NONE) return next;
    const { pending } = this;
    this.pending = NONE;
    return pending;
  }

  add(row: number, end: number, weight: number): number {
    const { store } = this;
    const slot = store.add(this.inputRows, row);
    if (store instanceof RowStore || store.added) {
      this.ends.set(slot, end);
      this.weights.set(slot, 0);
      if (end !== Infinity) this.expiry.push(end, slot);
    }
    if (this.weights.values[slot] === 0) this.link(slot, row);
    this.weights.values[slot] += weight;
    if (this.weights.values[slot] === 0) {
      this.unlink(slot);
      // A slot with an end is in the queue, and is freed when it leaves that.
      if (end === Infinity) store.remove(slot);
    }
    return slot;
  }

  /** Forgets the rows that no longer hold at `time`. */
  expire(time: number): void {
    while (this.expiry.earliest <= time && this.expiry.earliest !== Infinity) {
      const slot = this.expiry.pop();
      if (this.weights.values[slot] !== 0) this.unlink(slot);
      this.store.remove(slot);
    }
  }

  private headOf(keys: readonly Column[], row: number): number {
    const list = this.keys.find(keys, row);
    return list === NONE ? NONE : this.heads.values[list];
  }

  private setBucket(row: number, value: number): number {
    const { low, high } = this.side.band as NonNullable<JoinSide['band']>;
    if (row >= this.buckets.values.length) this.buckets.reserve(roomFor(row));
    this.buckets.values[row] = Math.floor(Math.max(-FURTHEST, Math.min(FURTHEST, value)) / (high - low + 1));
    return this.buckets.values[row];
  }

  private link(slot: number, row: number): void {
    const { band, keys } = this.side;
    if (band) this.setBucket(row, Number(this.inputRows[keys[keys.length - 1]].get(row)));
    const list = this.keys.add(this.inputKeys, row);
    const head = this.keys.added ? NONE : this.heads.values[list];
    this.next.set(slot, head);
    this.previous.set(slot, NONE);
    this.lists.set(slot, list);
    if (head !== NONE) this.previous.values[head] = slot;
    this.heads.set(list, slot);
  }

  private unlink(slot: number): void {
    const before = this.previous.values[slot];
    const after = this.next.values[slot];
    if (after !== NONE) this.previous.values[after] = before;
    if (before !== NONE) this.next.values[before] = after;
    else if (after !== NONE) this.heads.values[this.lists.values[slot]] = after;
    else this.keys.remove(this.lists.values[slot]);
  }
}
