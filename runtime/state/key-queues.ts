import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { KeyLists, LIST_FIELDS } from './key-lists.js';
import { Ints, NONE } from './vectors.js';

/** Where one reader stands among rows that some others are still to see, or have seen already. */
export interface Sight {
  isAhead(slot: number): boolean;
  /** The first slot of a list that is not behind it, given the list's head and each slot's successor. */
  skipBehind(list: number, head: number, next: Int32Array): number;
}

/** Lists with the oldest slot first, so that a reader visits only the stretch of each that belongs to its own time. */
export class KeyQueues extends KeyLists {
  override readonly saved: FieldNames = fieldsOf<KeyQueues>()(...LIST_FIELDS, 'tails');
  sight?: Sight;
  private readonly tails = new Ints();

  override unlink(slot: number): void {
    if (this.next.values[slot] === NONE) this.tails.values[this.lists.values[slot]] = this.previous.values[slot];
    super.unlink(slot);
  }

  protected override insert(slot: number, list: number): void {
    const tail = this.keys.added ? NONE : this.tails.values[list];
    this.previous.set(slot, tail);
    this.next.set(slot, NONE);
    if (tail === NONE) this.heads.set(list, slot);
    else this.next.values[tail] = slot;
    this.tails.set(list, slot);
  }

  protected override firstInList(list: number): number {
    const head = this.heads.values[list];
    return this.unlessAhead(this.sight ? this.sight.skipBehind(list, head, this.next.values) : head);
  }

  protected override nextInList(slot: number): number {
    return this.unlessAhead(this.next.values[slot]);
  }

  private unlessAhead(slot: number): number {
    return slot !== NONE && this.sight?.isAhead(slot) ? NONE : slot;
  }
}
