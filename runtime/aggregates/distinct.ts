import type { AggregateSpec } from '../../planner/physical/plan.js';
import { type Column, type Layout, NumberColumn, pick } from '../batch/column.js';
import { KeyTable } from '../state/key-table.js';
import { Floats, Ints, NONE, roomFor } from '../state/vectors.js';
import type { Accumulator } from './accumulator.js';

/** Passes a value on to another accumulator only as it first comes to a group, and as it last goes. */
export class Distinct implements Accumulator {
  readonly saved = ['inner', 'seen', 'counts', 'heads', 'next', 'previous'];
  private readonly seen: KeyTable;
  private readonly counts = new Floats();
  /** Each group's values are linked, so that a group can be closed while it still has some. */
  private readonly heads = new Ints();
  private readonly next = new Ints();
  private readonly previous = new Ints();
  private readonly groups = new NumberColumn(new Float64Array(0));
  private readonly positions: readonly number[];
  private keys: readonly Column[] = [];

  constructor(
    private readonly inner: Accumulator,
    spec: AggregateSpec,
    layout: Layout,
  ) {
    this.positions = [...new Set([...spec.args, ...spec.orderBy.map(({ column }) => column)])];
    this.seen = new KeyTable(['number', ...pick(layout, this.positions)]);
  }

  get rowsStored(): number {
    return this.seen.size + (this.inner.rowsStored ?? 0);
  }

  read(columns: readonly Column[]): void {
    this.inner.read(columns);
    this.keys = [this.groups, ...pick(columns, this.positions)];
  }

  open(group: number): void {
    this.inner.open(group);
    this.heads.set(group, NONE);
  }

  add(group: number, row: number, weight: number): void {
    if (row >= this.groups.values.length) this.groups.reserve(roomFor(row));
    this.groups.values[row] = group;
    const id = this.seen.add(this.keys, row);
    if (this.seen.added) {
      const head = this.heads.values[group];
      this.counts.set(id, weight);
      this.next.set(id, head);
      this.previous.set(id, NONE);
      if (head !== NONE) this.previous.values[head] = id;
      this.heads.values[group] = id;
      this.inner.add(group, row, 1);
      return;
    }
    this.counts.values[id] += weight;
    if (this.counts.values[id] !== 0) return;
    this.forget(group, id);
    this.inner.add(group, row, -1);
  }

  write(group: number, into: Column, row: number): void {
    this.inner.write(group, into, row);
  }

  close(group: number): void {
    while (this.heads.values[group] !== NONE) this.forget(group, this.heads.values[group]);
    this.inner.close?.(group);
  }

  private forget(group: number, id: number): void {
    const before = this.previous.values[id];
    const after = this.next.values[id];
    if (after !== NONE) this.previous.values[after] = before;
    if (before === NONE) this.heads.values[group] = after;
    else this.next.values[before] = after;
    this.seen.remove(id);
  }
}
