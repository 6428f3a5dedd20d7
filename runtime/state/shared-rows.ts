/**
 * Rows that several readers see, each as of its own time.
 *
 * Partial results reach a store at different steps of their way, so the tasks that bring them are at different times.
 * The store runs ahead of them all. It notes when each row came and when it left, and forgets a row once the last
 * reader is past it. These are the markers of Wang and Rundensteiner's interleaving (2009, §4.4).
 */
import type { IndexSpec } from '../../planner/physical/plan.js';
import type { Column, Layout } from '../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { Finders } from './finders.js';
import type { SlotFinder, SlotSearch } from './join-index.js';
import { KeyQueues, type Sight } from './key-queues.js';
import { KeyTrees } from './key-trees.js';
import { RowStore } from './row-store.js';
import { TimeQueue } from './time-queue.js';
import { Floats, Ints, NONE } from './vectors.js';

export class SharedRows implements Durable {
  readonly saved: FieldNames = fieldsOf<SharedRows>()(
    'rows',
    'starts',
    'ends',
    'leaves',
    'weights',
    'finders',
    'expiry',
    'complete',
    'isPlain',
  );
  readonly rows: RowStore;
  /** NaN in a free slot. */
  readonly starts = new Floats();
  /** The end that a row gives to its matches. */
  readonly ends = new Floats();
  /** When it was taken back or passed on, if that was before its end. */
  readonly leaves = new Floats();
  readonly weights = new Floats();
  /** Every row that starts before this has been added. */
  complete = -Infinity;
  /** So far every row holds once and for ever, and slots are in time order. A probe then reads none of those arrays. */
  isPlain = true;
  private readonly finders: Finders;
  private readonly expiry = new TimeQueue();
  private readonly readers: SharedReader[] = [];

  constructor(layout: Layout) {
    this.rows = new RowStore(layout);
    this.finders = new Finders(
      this.rows.columns,
      (keys, { band, limits }) => (limits ? new KeyTrees(keys, limits) : new KeyQueues(keys, band)),
      (slot, other) => Math.sign(this.starts.values[slot] - this.starts.values[other]) || 0,
    );
  }

  add(from: readonly Column[], row: number, start: number, end: number, weight: number): number {
    const slot = this.rows.add(from, row);
    this.isPlain &&= end === Infinity && weight === 1 && (slot === 0 || start >= this.starts.values[slot - 1]);
    this.starts.set(slot, start);
    this.ends.set(slot, end);
    this.leaves.set(slot, Infinity);
    this.weights.set(slot, weight);
    this.finders.link(slot);
    return slot;
  }

  /** Once for each slot, if ever: the row stays until `time`, or until its end. */
  close(slot: number, time = Infinity): void {
    this.leaves.values[slot] = time;
    this.isPlain &&= time === Infinity;
    const gone = Math.min(time + 1, this.ends.values[slot]);
    if (gone !== Infinity) this.expiry.push(gone, slot);
  }

  /** No row that it has can have left before this. */
  get firstGone(): number {
    return this.expiry.earliest - 1;
  }

  reader(index: IndexSpec, seesInstant: boolean): SharedReader {
    const reader = new SharedReader(this, this.finders.get(index), seesInstant);
    this.readers.push(reader);
    return reader;
  }

  dropReader(reader: SharedReader): void {
    this.readers.splice(this.readers.indexOf(reader), 1);
  }

  forgetPassed(): void {
    const time = this.readers.reduce((least, { watermark }) => Math.min(least, watermark), this.complete);
    while (this.expiry.earliest <= time && this.expiry.earliest !== Infinity) {
      const slot = this.expiry.pop();
      this.finders.unlink(slot);
      this.starts.values[slot] = Number.NaN;
      this.rows.remove(slot);
    }
  }
}

export class SharedReader implements SlotSearch, Sight {
  /** It will ask about no earlier time. */
  watermark = -Infinity;
  /** The time that it asks about, which never goes back. */
  time = -Infinity;
  private readonly queues?: KeyQueues;
  /** While the rows are plain, the first slot that is ahead. */
  private seen = 0;
  /** For each list, the last slot that was found to be behind, and its start, by which a reused slot is told. */
  private readonly passed = new Ints();
  private readonly passedStarts = new Floats();

  constructor(
    private readonly shared: SharedRows,
    private readonly finder: SlotFinder,
    private readonly seesInstant: boolean,
  ) {
    this.queues = finder instanceof KeyQueues ? finder : undefined;
  }

  first(keys: readonly Column[], row: number): number {
    const { isPlain, starts, rows } = this.shared;
    if (isPlain) while (this.seen < rows.extent && this.hasHappened(starts.values[this.seen])) this.seen++;
    if (this.queues) this.queues.sight = this;
    return this.visibleFrom(this.finder.first(keys, row));
  }

  after(slot: number): number {
    return this.visibleFrom(this.finder.after(slot));
  }

  isAhead(slot: number): boolean {
    return this.shared.isPlain ? slot >= this.seen : !this.hasHappened(this.shared.starts.values[slot]);
  }

  skipBehind(list: number, head: number, next: Int32Array): number {
    if (this.time < this.shared.firstGone) return head;
    const starts = this.shared.starts.values;
    const last = list < this.passed.values.length ? this.passed.values[list] - 1 : NONE;
    let slot = last !== NONE && starts[last] === this.passedStarts.values[list] ? next[last] : head;
    for (; slot !== NONE && this.isBehind(slot); slot = next[slot]) {
      this.passed.set(list, slot + 1);
      this.passedStarts.set(list, starts[slot]);
    }
    return slot;
  }

  private isBehind(slot: number): boolean {
    if (this.time < this.shared.firstGone) return false;
    return this.shared.ends.values[slot] <= this.time || this.hasHappened(this.shared.leaves.values[slot]);
  }

  private hasHappened(time: number): boolean {
    return this.seesInstant ? time <= this.time : time < this.time;
  }

  private visibleFrom(first: number): number {
    let slot = first;
    while (slot !== NONE && (this.isBehind(slot) || this.isAhead(slot))) slot = this.finder.after(slot);
    return slot;
  }
}
