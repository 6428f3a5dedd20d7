import type { Limit } from '../../planner/physical/plan.js';
import type { Column, Layout, NumberColumn } from '../batch/column.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import type { SlotFinder } from './join-index.js';
import { KeyTable } from './key-table.js';
import { priority } from './sorted-forest.js';
import { Floats, IntStack, Ints, NONE } from './vectors.js';

/** Far more than a few operations on doubles can be off by. */
const ROUNDING = 2 ** -44;
/** Beyond these, doubles no longer have that precision. */
const [TINY, HUGE] = [1e-250, 1e250];

/**
 * For each key, a treap of slots that finds those within one or two limits: `x ≤ a` and `y ≤ b`. It is ordered by x,
 * and each node knows the least y below it. With y = −x that is a band, and with x and −y the two ends of an interval
 * it is an overlap. A search takes logarithmic time for each slot that it gives.
 */
export class KeyTrees implements SlotFinder {
  readonly saved: FieldNames = fieldsOf<KeyTrees>()(
    'keys',
    'roots',
    'trees',
    'parents',
    'left',
    'right',
    'x',
    'y',
    'least',
  );
  private readonly keys: KeyTable;
  private readonly roots = new Ints();
  private readonly trees = new Ints();
  private readonly parents = new Ints();
  private readonly left = new Ints();
  private readonly right = new Ints();
  private readonly x = new Floats();
  private readonly y = new Floats();
  private readonly least = new Floats();
  private readonly equalities: number;
  private input: readonly Column[] = [];
  /** The search in hand: its bounds for x and y, and the subtrees that it has yet to visit. */
  private readonly bounds = new Float64Array(2);
  private readonly pending = new IntStack();

  constructor(
    layout: Layout,
    private readonly limits: readonly Limit[],
  ) {
    this.equalities = layout.length - limits.length;
    this.keys = new KeyTable(layout.slice(0, this.equalities));
  }

  read(keys: readonly Column[]): void {
    this.input = keys;
  }

  link(slot: number, row: number): void {
    const { input, limits } = this;
    const tree = this.keys.add(input, row);
    const y = limits.length > 1 ? limits[1].sign * this.valueOf(input, 1, row) : 0;
    this.x.set(slot, limits[0].sign * this.valueOf(input, 0, row));
    this.y.set(slot, y);
    this.least.set(slot, y);
    this.left.set(slot, NONE);
    this.right.set(slot, NONE);
    this.trees.set(slot, tree);
    this.parents.set(slot, NONE);
    if (this.keys.added) this.roots.set(tree, slot);
    else this.addLeaf(this.roots.values[tree], slot);
    const parents = this.parents.values;
    while (parents[slot] !== NONE && priority(slot) > priority(parents[slot])) this.raise(slot);
  }

  /** It sinks until it has one child at most, which then takes its place. */
  unlink(slot: number): void {
    const left = this.left.values;
    const right = this.right.values;
    while (left[slot] !== NONE && right[slot] !== NONE)
      this.raise(priority(left[slot]) > priority(right[slot]) ? left[slot] : right[slot]);
    const child = left[slot] === NONE ? right[slot] : left[slot];
    const parents = this.parents.values;
    if (child === NONE && parents[slot] === NONE) this.keys.remove(this.trees.values[slot]);
    else this.replace(slot, child);
    const y = this.y.values[slot];
    for (let node = parents[slot]; node !== NONE && this.least.values[node] === y; node = parents[node])
      this.refresh(node);
  }

  first(keys: readonly Column[], row: number): number {
    const tree = this.keys.find(keys, row);
    if (tree === NONE) return NONE;
    for (let index = 0; index < this.limits.length; index++) {
      const { scale, offset, magnitude } = this.limits[index];
      const other = scale * this.valueOf(keys, index, row);
      const size = Math.abs(other);
      this.bounds[index] = size > HUGE ? Infinity : other + offset + (size + magnitude) * ROUNDING + TINY;
    }
    this.pending.size = 0;
    this.pending.push(this.roots.values[tree]);
    return this.after();
  }

  after(): number {
    const { pending } = this;
    const mostX = this.bounds[0];
    const mostY = this.bounds[1];
    while (pending.size > 0) {
      let node = pending.pop();
      while (node !== NONE && this.least.values[node] <= mostY) {
        const left = this.left.values[node];
        // Written so that a NULL bound, which is NaN, finds nothing.
        if (this.x.values[node] <= mostX) {
          const right = this.right.values[node];
          if (right !== NONE) pending.push(right);
          if (this.y.values[node] <= mostY) {
            if (left !== NONE) pending.push(left);
            return node;
          }
        }
        node = left;
      }
    }
    return NONE;
  }

  private valueOf(keys: readonly Column[], limit: number, row: number): number {
    return (keys[this.equalities + limit] as NumberColumn).approximate(row);
  }

  private addLeaf(root: number, slot: number): void {
    const xs = this.x.values;
    const least = this.least.values;
    const x = xs[slot];
    const y = least[slot];
    for (let node = root; ; ) {
      if (y < least[node]) least[node] = y;
      const side = x < xs[node] ? this.left.values : this.right.values;
      if (side[node] === NONE) {
        side[node] = slot;
        this.parents.values[slot] = node;
        return;
      }
      node = side[node];
    }
  }

  /** Rotates a node above its parent. */
  private raise(node: number): void {
    const parents = this.parents.values;
    const parent = parents[node];
    const isLeft = this.left.values[parent] === node;
    const near = isLeft ? this.left.values : this.right.values;
    const far = isLeft ? this.right.values : this.left.values;
    this.replace(parent, node);
    near[parent] = far[node];
    if (far[node] !== NONE) parents[far[node]] = parent;
    far[node] = parent;
    parents[parent] = node;
    this.least.values[node] = this.least.values[parent];
    this.refresh(parent);
  }

  /** Makes whatever led to `node` lead to `successor`. */
  private replace(node: number, successor: number): void {
    const parent = this.parents.values[node];
    if (successor !== NONE) this.parents.values[successor] = parent;
    if (parent === NONE) this.roots.values[this.trees.values[node]] = successor;
    else (this.left.values[parent] === node ? this.left : this.right).values[parent] = successor;
  }

  private refresh(node: number): void {
    const least = this.least.values;
    const left = this.left.values[node];
    const right = this.right.values[node];
    let value = this.y.values[node];
    if (left !== NONE && least[left] < value) value = least[left];
    if (right !== NONE && least[right] < value) value = least[right];
    least[node] = value;
  }
}
