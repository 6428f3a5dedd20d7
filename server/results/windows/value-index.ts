/**
 * The frequency index and the ring index of Golab, Garg and Özsu (2004), in the forms that they found best. A balanced
 * tree has a node for each value, with its count. The rows that have the value form a ring through that node, which is
 * linked both ways, so that a row leaves it without any walk.
 */
import type { IndexDefinition, KeyRange } from '../../../planner/physical/access-path.js';
import { type Column, newColumn, pick } from '../../../runtime/batch/column.js';
import { ascending } from '../../../runtime/batch/row-code.js';
import { type Durable, type FieldNames, fieldsOf, NO_FIELDS } from '../../../runtime/memory/durable.js';
import { KeyTable } from '../../../runtime/state/key-table.js';
import { SortedForest } from '../../../runtime/state/sorted-forest.js';
import { Floats, Ints, NONE } from '../../../runtime/state/vectors.js';

/** A value that has gone often comes back, so its node stays until there are more such than this, and than others. */
const LEAST_PURGED = 1024;

export class ValueIndex implements Durable {
  readonly saved = NO_FIELDS;
  readonly rebuilt: FieldNames = fieldsOf<ValueIndex>()(
    'values',
    'order',
    'counts',
    'newest',
    'nodes',
    'older',
    'newer',
  );
  /** Until then, it has only some of the rows. */
  isBuilt = false;
  readonly values: KeyTable;
  private readonly order: SortedForest;
  private readonly counts = new Floats();
  private readonly newest = new Ints();
  /** By a row's id: its node plus one, or 0 if it has not been entered, and its neighbours in the ring. */
  private readonly nodes = new Ints();
  private readonly older = new Ints();
  private readonly newer = new Ints();
  private readonly keys: readonly Column[];
  private unused = 0;

  /** `rows` has each row's values at its id. */
  constructor(
    readonly definition: IndexDefinition,
    rows: readonly Column[],
  ) {
    this.keys = pick(rows, definition.columns);
    const layout = this.keys.map(({ storage }) => storage);
    this.values = new KeyTable(layout);
    this.order = new SortedForest(layout, ascending([...layout.keys()]));
    this.order.open(0);
  }

  has(id: number): boolean {
    return this.nodes.values[id] > 0;
  }

  countOf(node: number): number {
    return this.counts.values[node];
  }

  enter(id: number, count: number): void {
    const node = this.values.add(this.keys, id);
    if (this.values.added) {
      this.order.add(0, this.keys, id, 1);
      this.counts.set(node, 0);
      this.newest.set(node, NONE);
    } else if (this.newest.values[node] === NONE) this.unused--;
    const newest = this.newest.values[node];
    const oldest = newest === NONE ? id : this.newer.values[newest];
    this.nodes.set(id, node + 1);
    this.older.set(id, newest === NONE ? id : newest);
    this.newer.set(id, oldest);
    this.newer.values[this.older.values[id]] = id;
    this.older.values[oldest] = id;
    this.newest.values[node] = id;
    this.counts.values[node] += count;
  }

  /** For a row that has been entered. If it `leaves`, that was all of its count. */
  change(id: number, weight: number, leaves: boolean): void {
    const node = this.nodes.values[id] - 1;
    this.counts.values[node] += weight;
    if (!leaves) return;
    const [older, newer] = [this.older.values[id], this.newer.values[id]];
    this.nodes.values[id] = 0;
    this.newer.values[older] = newer;
    this.older.values[newer] = older;
    if (this.newest.values[node] === id) this.newest.values[node] = older === id ? NONE : older;
    if (older === id && ++this.unused > Math.max(LEAST_PURGED, this.values.size / 2)) this.purge();
  }

  /** The nodes that have rows, or nothing if there may be more than `most`. */
  nodesIn(ranges: readonly KeyRange[], most: number): Int32Array | undefined {
    const { order, values } = this;
    const isAll = ranges.every(({ equal, low, high }) => equal.length === 0 && (low ?? high) === undefined);
    const spans = ranges.map(({ equal, low, high }) => [this.rankOf(equal, low, 0), this.rankOf(equal, high, 1)]);
    if (!isAll && spans.reduce((sum, [from, to]) => sum + to - from, 0) > most) return undefined;
    const nodes: number[] = [];
    for (const [from, to] of isAll ? [] : spans)
      for (let rank = from; rank < to; rank++) nodes.push(values.find(order.rows.columns, order.at(0, rank)));
    return (isAll ? values.rows.slots() : Int32Array.from(nodes)).filter((node) => this.newest.values[node] !== NONE);
  }

  /** The ids of their rows, or nothing if there are more than `most`. */
  rowsOf(nodes: Int32Array, most: number): Int32Array | undefined {
    const ids: number[] = [];
    for (const node of nodes) {
      const newest = this.newest.values[node];
      for (let id = this.newer.values[newest]; ; id = this.newer.values[id]) {
        if (ids.push(id) > most) return undefined;
        if (id === newest) break;
      }
    }
    return Int32Array.from(ids);
  }

  /** How many values come before these, or with a `side` of 1, no later than them. NULL is last. */
  private rankOf(equal: KeyRange['equal'], next: KeyRange['low'], side: 0 | 1): number {
    const { columns } = this.order.rows;
    const wanted = [...equal, ...(next === undefined ? [] : [next])].map((value, at) => {
      const column = newColumn(columns[at].storage, 1);
      column.set(0, value);
      return column;
    });
    return this.order.countWhile(0, (node) => {
      for (const [at, column] of wanted.entries()) {
        const order = columns[at].isNull(node) ? 1 : columns[at].compare(node, column, 0);
        if (order !== 0) return order < 0;
      }
      return side === 1;
    });
  }

  private purge(): void {
    for (const node of this.values.rows.slots()) {
      if (this.newest.values[node] !== NONE) continue;
      this.order.add(0, this.values.rows.columns, node, -1);
      this.values.remove(node);
    }
    this.unused = 0;
  }
}
