import type { Buckets } from '../../planner/physical/plan.js';
import { type Column, type Layout, NumberColumn } from '../batch/column.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import type { SlotFinder } from './join-index.js';
import { KeyTable } from './key-table.js';
import { Ints, NONE, roomFor } from './vectors.js';

export const LIST_FIELDS = ['keys', 'heads', 'next', 'previous', 'lists'] as const;

/**
 * A list of slots for each key. For a band, its last key is a bucket at least as wide as the band, so a row's
 * matches are in two lists at most.
 */
export class KeyLists implements SlotFinder {
  readonly saved: FieldNames = fieldsOf<KeyLists>()(...LIST_FIELDS);
  protected readonly keys: KeyTable;
  protected readonly heads = new Ints();
  protected readonly next = new Ints();
  protected readonly previous = new Ints();
  protected readonly lists = new Ints();
  private readonly buckets = new NumberColumn(new Float64Array(0));
  /** Each side's keys, as they were given and with `buckets` for the last. */
  private input: { given: readonly Column[]; keys: readonly Column[] } = { given: [], keys: [] };
  private probe = this.input;
  /** The head of the second list of a band. */
  private pending = NONE;

  constructor(
    layout: Layout,
    private readonly band: Buckets | undefined,
  ) {
    this.keys = new KeyTable(layout);
  }

  read(keys: readonly Column[]): void {
    this.input = { given: keys, keys: this.band ? keys.with(-1, this.buckets) : keys };
  }

  first(keys: readonly Column[], row: number): number {
    const { band } = this;
    if (!band) return this.headOf(keys, row);
    if (this.probe.given !== keys) this.probe = { given: keys, keys: keys.with(-1, this.buckets) };
    const value = band.scales[1] * lastOf(keys, row);
    const low = this.setBucket(row, value + band.low);
    const head = this.headOf(this.probe.keys, row);
    const second = this.setBucket(row, value + band.high) === low ? NONE : this.headOf(this.probe.keys, row);
    this.pending = head === NONE ? NONE : second;
    return head === NONE ? second : head;
  }

  after(slot: number): number {
    const next = this.nextInList(slot);
    if (next !== NONE) return next;
    const { pending } = this;
    this.pending = NONE;
    return pending;
  }

  link(slot: number, row: number): void {
    if (this.band) this.setBucket(row, this.band.scales[0] * lastOf(this.input.given, row));
    const list = this.keys.add(this.input.keys, row);
    this.lists.set(slot, list);
    this.insert(slot, list);
  }

  unlink(slot: number): void {
    const before = this.previous.values[slot];
    const after = this.next.values[slot];
    if (after !== NONE) this.previous.values[after] = before;
    if (before !== NONE) this.next.values[before] = after;
    else if (after !== NONE) this.heads.values[this.lists.values[slot]] = after;
    else this.keys.remove(this.lists.values[slot]);
  }

  protected insert(slot: number, list: number): void {
    const head = this.keys.added ? NONE : this.heads.values[list];
    this.next.set(slot, head);
    this.previous.set(slot, NONE);
    if (head !== NONE) this.previous.values[head] = slot;
    this.heads.set(list, slot);
  }

  protected firstInList(list: number): number {
    return this.heads.values[list];
  }

  protected nextInList(slot: number): number {
    return this.next.values[slot];
  }

  private headOf(keys: readonly Column[], row: number): number {
    const list = this.keys.find(keys, row);
    return list === NONE ? NONE : this.firstInList(list);
  }

  private setBucket(row: number, value: number): number {
    const { width, furthest } = this.band as Buckets;
    if (row >= this.buckets.values.length) this.buckets.reserve(roomFor(row));
    this.buckets.values[row] = Math.floor(Math.max(-furthest, Math.min(furthest, value)) / width);
    return this.buckets.values[row];
  }
}

function lastOf(keys: readonly Column[], row: number): number {
  return (keys[keys.length - 1] as NumberColumn).approximate(row);
}
