import { kafkaOffsetOf } from '../../runtime/formats/generations.js';
import type { Reject } from '../../runtime/formats/records.js';
import type { Key, Store } from '../storage/store.js';

const MOST_KEPT = 100;

export interface SavedRejects {
  readonly count: number;
  readonly kept: readonly Reject[];
  readonly counted?: readonly (readonly [partition: number, offset: number])[];
}

/** Counts the rows that were set aside, and keeps the first and the latest of them. */
export class RejectList {
  count = 0;
  /** Resolves once those so far are stored, or could not be. */
  stored: Promise<unknown> = Promise.resolve();
  private first: Reject[] = [];
  private latest: Reject[] = [];
  /** For each partition, the last offset that has been counted. */
  private counted = new Map<number, number>();
  private isWriteDue = false;

  /** With a `place`, it keeps itself there. */
  constructor(private place?: { readonly store: Store; readonly key: Key }) {
    const saved = place?.store.get(place.key) as SavedRejects | undefined;
    if (saved) this.restore(saved);
  }

  get kept(): Reject[] {
    return [...this.first, ...this.latest];
  }

  add(rejects: readonly Reject[], count = rejects.length): void {
    this.count += count;
    const room = MOST_KEPT - this.first.length;
    this.first.push(...rejects.slice(0, room));
    this.latest = [...this.latest, ...rejects.slice(room)].slice(-MOST_KEPT);
    if (count > 0 && this.place && !this.isWriteDue) this.writeSoon();
  }

  /** Every query reads a source for itself, and meets the same bad records. */
  addUnlessSeen(rejects: readonly Reject[]): void {
    const unseen = rejects.filter(({ partition = 0, offset = 0 }) => offset > (this.counted.get(partition) ?? -1));
    for (const { partition = 0, offset = 0 } of unseen)
      this.counted.set(partition, Math.max(offset, this.counted.get(partition) ?? -1));
    this.add(unseen.map((reject) => (reject.offset ? { ...reject, offset: kafkaOffsetOf(reject.offset) } : reject)));
  }

  save(): SavedRejects {
    return { count: this.count, kept: this.kept, counted: [...this.counted] };
  }

  restore({ count, kept, counted }: SavedRejects): void {
    [this.count, this.first, this.latest] = [count, kept.slice(0, MOST_KEPT), kept.slice(MOST_KEPT)];
    this.counted = new Map(counted);
  }

  /** Nothing more is stored. */
  close(): void {
    this.place = undefined;
  }

  /** What comes during one write goes into the next. */
  private writeSoon(): void {
    this.isWriteDue = true;
    this.stored = this.stored.then(() => {
      this.isWriteDue = false;
      return this.place?.store.write({ put: [[this.place.key, this.save()]] }).catch(() => undefined);
    });
  }
}
