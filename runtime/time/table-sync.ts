/**
 * Makes sure that an event sees each change of a table that was acknowledged before the event's time.
 *
 * A table's reader may be a moment behind, and cannot know. So once events have been read, the table is asked where it
 * ends, and they wait until it has been read that far. Events from before the last such question need no new one.
 */
import type { Offsets } from '../checkpoint/position.js';

interface Question {
  readonly askedAt: number;
  /** The earliest event that waits for it. */
  readonly earliest: number;
  ends?: Offsets;
}

export class TableSync {
  /** The earliest event that waits for the next question. */
  private earliest = Infinity;
  private question?: Question;

  /** The table's reader finds its ends after `syncedAt`, and no event passes until it has read to those. */
  constructor(private syncedAt: number) {}

  /** The watermark must not pass this. */
  get limit(): number {
    return Math.min(this.earliest, this.question?.earliest ?? Infinity);
  }

  /** Events from `first` to `last` have been read. */
  noteEvents(first: number, last: number): void {
    if (last >= this.syncedAt) this.earliest = Math.min(this.earliest, Math.max(first, this.syncedAt));
  }

  /** Gives whether the table is to be asked now. */
  ask(now: number): boolean {
    if (this.question || this.earliest === Infinity) return false;
    this.question = { askedAt: now, earliest: this.earliest };
    this.earliest = Infinity;
    return true;
  }

  /** Without `ends`, the table could not be asked. */
  answer(ends: Offsets | undefined): void {
    if (ends) (this.question as Question).ends = ends;
    else [this.earliest, this.question] = [this.limit, undefined];
  }

  reach(offsets: Offsets): void {
    const { askedAt = 0, ends } = this.question ?? {};
    if (!ends || [...ends].some(([partition, end]) => (offsets.get(partition) ?? end) < end)) return;
    [this.syncedAt, this.question] = [askedAt, undefined];
  }
}
