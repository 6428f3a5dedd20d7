import type { Column, Layout } from '../batch/column.js';
import { KeyLists } from './key-lists.js';
import { NONE } from './vectors.js';

/** The screen is made anew with twice as many, once it has fewer bits than this for each key that it has marked. */
const BITS_PER_KEY = 8;

/**
 * For lookups that mostly find nothing, such as the one that closes a cycle. A bit for each hash answers most of them
 * from the processor's cache, where the table would not fit. It is not saved.
 */
export class ScreenedLists extends KeyLists {
  private bits = new Int32Array(2);
  /** Leaves the high bits of a hash, since the table goes by the low ones. */
  private shift = 26;
  /** Keys that have gone still count, as their bits are still set. */
  private marked = 0;

  constructor(layout: Layout) {
    super(layout, undefined);
  }

  override first(keys: readonly Column[], row: number): number {
    const hash = this.keys.rows.code.hash(keys, row);
    const bit = hash >>> this.shift;
    if ((this.bits[bit >>> 5] & (1 << bit)) === 0) return NONE;
    const list = this.keys.find(keys, row, hash);
    return list === NONE ? NONE : this.firstInList(list);
  }

  protected override insert(slot: number, list: number): void {
    super.insert(slot, list);
    if (!this.keys.added) return;
    if (BITS_PER_KEY * this.marked < 32 * this.bits.length) {
      this.mark(this.keys.hashOf(list));
      return;
    }
    this.shift = Math.max(2, Math.min(26, Math.clz32(2 * BITS_PER_KEY * this.keys.size - 1)));
    this.bits = new Int32Array(2 ** (27 - this.shift));
    this.marked = 0;
    for (const hash of this.keys.allHashes()) this.mark(hash);
  }

  private mark(hash: number): void {
    const bit = hash >>> this.shift;
    this.bits[bit >>> 5] |= 1 << bit;
    this.marked++;
  }
}
