import type { Ordering } from '../../planner/physical/plan.js';
import { type Column, type Layout, mix } from '../batch/column.js';
import { type Compare, totalOrder } from '../batch/row-code.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { RowStore } from './row-store.js';
import { ENTRY, numbersAt, slotsOf, Table, valuesAt } from './savepoint.js';
import { Floats, Ints, NONE } from './vectors.js';

/**
 * Many sorted bags of rows in one set of arrays, each a treap known by a number. Adding, removing and finding the
 * row at a position take logarithmic time. Within an instant a row may be taken back before it is added; positions
 * mean something only while no count is negative.
 */
export class SortedForest implements Durable {
  readonly saved: FieldNames = fieldsOf<SortedForest>()('rows', 'roots', 'left', 'right', 'counts', 'totals');
  readonly rows: RowStore;
  readonly compare: Compare;
  private readonly roots = new Ints();
  private readonly left = new Ints();
  private readonly right = new Ints();
  private readonly counts = new Floats();
  private readonly totals = new Floats();

  /** Rows that `orderBy` leaves equal are ordered by their other values. */
  constructor(layout: Layout, orderBy: readonly Ordering[]) {
    this.rows = new RowStore(layout);
    this.compare = totalOrder(layout, orderBy);
  }

  open(bag: number): void {
    this.roots.set(bag, NONE);
  }

  clear(bag: number): void {
    this.free(this.roots.values[bag]);
    this.roots.values[bag] = NONE;
  }

  add(bag: number, columns: readonly Column[], row: number, weight: number): void {
    this.roots.values[bag] = this.insert(this.roots.values[bag], columns, row, weight);
  }

  /** For a savepoint: the rows of these bags, in their order. */
  write(bags: Int32Array, names: readonly string[]): Table {
    const { slots, entry } = slotsOf(bags, (bag, visit) => this.forEach(bag, visit));
    const count = numbersAt(this.counts.values, slots);
    return new Table(slots.length, { [ENTRY]: entry, count }, valuesAt(names, this.rows.columns, slots));
  }

  load(rows: Table, names: readonly string[], bags: Int32Array): void {
    const [columns, entry, count] = [rows.columns(names), rows.numbers(ENTRY), rows.numbers('count')];
    for (let row = 0; row < rows.size; row++) this.add(bags[entry[row]], columns, row, count[row]);
  }

  size(bag: number): number {
    return this.total(this.roots.values[bag]);
  }

  count(node: number): number {
    return this.counts.values[node];
  }

  /** The node at a position from 0, counting each copy. */
  at(bag: number, position: number): number {
    let node = this.roots.values[bag];
    let rest = position;
    for (;;) {
      const before = this.total(this.left.values[node]);
      if (rest < before) {
        node = this.left.values[node];
        continue;
      }
      rest -= before + this.counts.values[node];
      if (rest < 0) return node;
      node = this.right.values[node];
    }
  }

  /** How many rows from the start pass a test, which must hold for some first rows and for no others. */
  countWhile(bag: number, test: (node: number) => boolean): number {
    let passed = 0;
    for (let node = this.roots.values[bag]; node !== NONE; ) {
      if (test(node)) {
        passed += this.total(this.left.values[node]) + this.counts.values[node];
        node = this.right.values[node];
      } else {
        node = this.left.values[node];
      }
    }
    return passed;
  }

  /** The position that a row has, or would have. */
  positionOf(bag: number, columns: readonly Column[], row: number): number {
    return this.countWhile(bag, (node) => this.compare(this.rows.columns, node, columns, row) < 0);
  }

  /** Keeps only the first `size` rows. */
  truncate(bag: number, size: number): void {
    for (let extra = this.size(bag) - size; extra > 0; extra = this.size(bag) - size) {
      const last = this.at(bag, size + extra - 1);
      this.add(bag, this.rows.columns, last, -Math.min(extra, this.count(last)));
    }
  }

  forEach(bag: number, visit: (node: number) => void): void {
    const walk = (node: number): void => {
      if (node === NONE) return;
      walk(this.left.values[node]);
      visit(node);
      walk(this.right.values[node]);
    };
    walk(this.roots.values[bag]);
  }

  private total(node: number): number {
    return node === NONE ? 0 : this.totals.values[node];
  }

  private recount(node: number): number {
    this.totals.values[node] =
      this.total(this.left.values[node]) + this.counts.values[node] + this.total(this.right.values[node]);
    return node;
  }

  private insert(node: number, columns: readonly Column[], row: number, weight: number): number {
    if (node === NONE) {
      const leaf = this.rows.add(columns, row);
      this.left.set(leaf, NONE);
      this.right.set(leaf, NONE);
      this.counts.set(leaf, weight);
      this.totals.set(leaf, weight);
      return leaf;
    }
    const order = this.compare(columns, row, this.rows.columns, node);
    if (order === 0) {
      this.counts.values[node] += weight;
      if (this.counts.values[node] !== 0) return this.recount(node);
      this.rows.remove(node);
      return this.merge(this.left.values[node], this.right.values[node]);
    }
    const near = order < 0 ? this.left : this.right;
    const child = this.insert(near.values[node], columns, row, weight);
    near.values[node] = child;
    if (child === NONE || priority(child) <= priority(node)) return this.recount(node);
    const far = order < 0 ? this.right : this.left;
    near.values[node] = far.values[child];
    far.values[child] = this.recount(node);
    return this.recount(child);
  }

  private merge(low: number, high: number): number {
    if (low === NONE) return high;
    if (high === NONE) return low;
    if (priority(low) > priority(high)) {
      this.right.values[low] = this.merge(this.right.values[low], high);
      return this.recount(low);
    }
    this.left.values[high] = this.merge(low, this.left.values[high]);
    return this.recount(high);
  }

  private free(node: number): void {
    if (node === NONE) return;
    this.free(this.left.values[node]);
    this.free(this.right.values[node]);
    this.rows.remove(node);
  }
}

/** Scrambling the slot number balances the tree as a random draw would, and replays alike. */
export function priority(node: number): number {
  return mix(node + 1);
}
