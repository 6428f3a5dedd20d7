import type { Column, Layout, NumberColumn } from '../batch/column.js';
import type { RowCode } from '../batch/row-code.js';
import { successorOf } from '../memory/arrays.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { RowStore } from './row-store.js';
import { Ints, NONE } from './vectors.js';

const HOT: FieldNames = fieldsOf<KeyTable>()('buckets');

function isInt(keys: readonly Column[], row: number): boolean {
  const value = (keys[0] as NumberColumn).values[row];
  return (value | 0) === value;
}

/** Gives each distinct key a small number, by open addressing. NULL equals NULL here. */
export class KeyTable implements Durable {
  readonly saved: FieldNames = fieldsOf<KeyTable>()('rows', 'hashes', 'buckets', 'isOfInts');
  readonly hot = HOT;
  /** The keys, each in the slot that is its number. */
  readonly rows: RowStore;
  /** Whether the last `add` met a new key. */
  added = false;
  private readonly code: RowCode;
  private readonly hashes = new Ints();
  /** Pairs of a key's number plus one, and its hash. Zero is empty. */
  private buckets: Int32Array = new Int32Array(16);
  /** So far each key has been one 32-bit integer. No two of those have one hash, so they need not be compared. */
  private isOfInts: boolean;

  constructor(layout: Layout) {
    this.isOfInts = layout.length === 1 && layout[0] === 'number';
    this.rows = new RowStore(layout);
    this.code = this.rows.code;
  }

  get size(): number {
    return this.rows.size;
  }

  find(keys: readonly Column[], row: number, hash = this.code.hash(keys, row)): number {
    return this.buckets[this.locate(keys, row, hash)] - 1;
  }

  add(keys: readonly Column[], row: number): number {
    const hash = this.code.hash(keys, row);
    const at = this.locate(keys, row, hash);
    const found = this.buckets[at] - 1;
    this.added = found === NONE;
    if (found !== NONE) return found;
    this.isOfInts &&= isInt(keys, row);
    const id = this.rows.add(keys, row);
    this.hashes.set(id, hash);
    this.buckets[at] = id + 1;
    this.buckets[at + 1] = hash;
    if (this.rows.size * 4 > this.buckets.length) this.grow();
    return id;
  }

  hashOf(id: number): number {
    return this.hashes.values[id];
  }

  *allHashes(): Iterable<number> {
    const { buckets } = this;
    for (let at = 0; at < buckets.length; at += 2) if (buckets[at] !== 0) yield buckets[at + 1];
  }

  /** Closes the gap by moving later entries back, so that no tombstones build up. */
  remove(id: number): void {
    const { buckets } = this;
    const mask = buckets.length - 1;
    let gap = (this.hashes.values[id] << 1) & mask;
    while (buckets[gap] !== id + 1) gap = (gap + 2) & mask;
    for (let at = (gap + 2) & mask; buckets[at] !== 0; at = (at + 2) & mask) {
      const home = (buckets[at + 1] << 1) & mask;
      if (((at - home) & mask) < ((at - gap) & mask)) continue;
      buckets[gap] = buckets[at];
      buckets[gap + 1] = buckets[at + 1];
      gap = at;
    }
    buckets[gap] = 0;
    this.rows.remove(id);
  }

  /** The bucket that has the key, or the empty one where it belongs. */
  private locate(keys: readonly Column[], row: number, hash: number): number {
    const { buckets } = this;
    const mask = buckets.length - 1;
    const hashTells = this.isOfInts && isInt(keys, row);
    let at = (hash << 1) & mask;
    while (
      buckets[at] !== 0 &&
      (buckets[at + 1] !== hash || !(hashTells || this.code.equals(keys, row, this.rows.columns, buckets[at] - 1)))
    ) {
      at = (at + 2) & mask;
    }
    return at;
  }

  private grow(): void {
    const old = this.buckets;
    const buckets = successorOf(old, old.length * 2);
    const mask = buckets.length - 1;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from] === 0) continue;
      let at = (old[from + 1] << 1) & mask;
      while (buckets[at] !== 0) at = (at + 2) & mask;
      buckets[at] = old[from];
      buckets[at + 1] = old[from + 1];
    }
    this.buckets = buckets;
  }
}
