import { setTimeout as sleep } from 'node:timers/promises';
import { kafkaOffsetOf } from '../../runtime/formats/generations.js';
import type { Reject } from '../../runtime/formats/records.js';
import type { Rejects } from '../client/types.js';
import type { Key, Store } from '../storage/store.js';

const MOST_KEPT = 100;
const MOST_MISSED = 1000;
/** A long list is stored no more often than this. */
const WRITE_MILLIS = 250;
/** For so long a reader of the list waits for values that are being looked up. */
const LOOK_UP_MILLIS = 5000;

/** A row that came too late for its window. Other queries, and a replay, report it again under the same `key`. */
export interface Missed {
  readonly key: string;
  readonly reject: Reject;
  readonly lateBy: number;
}

export interface SavedRejects {
  readonly count: number;
  readonly kept: readonly Reject[];
  readonly counted?: readonly (readonly [partition: number, offset: number])[];
  /** Not there before format 6. */
  readonly missed?: {
    readonly count: number;
    readonly mostLateBy: number;
    readonly latest: readonly (readonly [key: string, reject: Reject])[];
  };
}

/** Counts the rows that were set aside, and keeps the first and the latest of them, and the latest that missed their window. */
export class RejectList {
  count = 0;
  missedCount = 0;
  mostLateBy = 0;
  /** Resolves once those so far are stored, or could not be. */
  stored: Promise<unknown> = Promise.resolve();
  private first: Reject[] = [];
  private latest: Reject[] = [];
  /** For each partition, the last offset that has been counted. */
  private counted = new Map<number, number>();
  private missed = new Map<string, Reject>();
  private completing: Promise<unknown> = Promise.resolve();
  private isWriteDue = false;

  /** With a `place`, it keeps itself there. */
  constructor(private place?: { readonly store: Store; readonly key: Key }) {
    const saved = place?.store.get(place.key) as SavedRejects | undefined;
    if (saved) this.restore(saved);
  }

  get kept(): Reject[] {
    return [...this.first, ...this.latest];
  }

  /** All that it keeps, as users see it. A checkpoint may have a row whose values only its source's list got whole. */
  async listed(sources: readonly RejectList[] = []): Promise<Rejects> {
    await Promise.race([this.completing, sleep(LOOK_UP_MILLIS, undefined, { ref: false })]);
    const wholeOf = (key: string): string | undefined =>
      sources.map((each) => each.missed.get(key)?.record).find(Boolean);
    const missed = [...this.missed].map(
      ([key, reject]) =>
        ({ ...reject, record: (reject.isPartial && wholeOf(key)) || reject.record, missed: true }) as const,
    );
    const rejects = [...this.kept, ...missed].map(({ isPartial: _, ...reject }) => reject);
    return { count: this.count + this.missedCount, missed: this.missedCount || undefined, rejects };
  }

  /** Their values may still be completed in place, until `whole`. */
  addMissed(rows: readonly Missed[], whole?: Promise<unknown>): void {
    const { missed } = this;
    const fresh = rows.filter(({ key }) => missed.get(key)?.isPartial ?? !missed.has(key));
    if (fresh.length === 0) return;
    for (const { key, reject, lateBy } of fresh) {
      if (!missed.has(key)) this.missedCount++;
      missed.set(key, reject);
      this.mostLateBy = Math.max(this.mostLateBy, lateBy);
    }
    for (const key of missed.keys()) if (missed.size <= MOST_MISSED || !missed.delete(key)) break;
    this.writeSoon();
    if (whole) this.awaitValues(whole);
  }

  awaitValues(whole: Promise<unknown>): void {
    this.completing = Promise.all([this.completing, whole]).then(() => this.writeSoon());
  }

  add(rejects: readonly Reject[], count = rejects.length): void {
    this.count += count;
    const room = MOST_KEPT - this.first.length;
    this.first.push(...rejects.slice(0, room));
    this.latest = [...this.latest, ...rejects.slice(room)].slice(-MOST_KEPT);
    if (count > 0) this.writeSoon();
  }

  /** Every query reads a source for itself, and meets the same bad records. Gives those that it has added. */
  addUnlessSeen(rejects: readonly Reject[]): Reject[] {
    const unseen = rejects.filter(({ partition = 0, offset = 0 }) => offset > (this.counted.get(partition) ?? -1));
    for (const { partition = 0, offset = 0 } of unseen)
      this.counted.set(partition, Math.max(offset, this.counted.get(partition) ?? -1));
    const added = unseen.map((reject) =>
      reject.offset ? { ...reject, offset: kafkaOffsetOf(reject.offset) } : reject,
    );
    this.add(added);
    return added;
  }

  save(): SavedRejects {
    const missed = { count: this.missedCount, mostLateBy: this.mostLateBy, latest: [...this.missed] };
    return { count: this.count, kept: this.kept, counted: [...this.counted], missed };
  }

  restore({ count, kept, counted, missed }: SavedRejects): void {
    [this.count, this.first, this.latest] = [count, kept.slice(0, MOST_KEPT), kept.slice(MOST_KEPT)];
    this.counted = new Map(counted);
    [this.missedCount, this.mostLateBy, this.missed] = [
      missed?.count ?? 0,
      missed?.mostLateBy ?? 0,
      new Map(missed?.latest),
    ];
  }

  /** Nothing more is stored. */
  close(): void {
    this.place = undefined;
  }

  /** What comes during one write goes into the next. */
  private writeSoon(): void {
    if (!this.place || this.isWriteDue) return;
    this.isWriteDue = true;
    this.stored = this.stored.then(async () => {
      if (this.missed.size > MOST_KEPT) await sleep(WRITE_MILLIS);
      this.isWriteDue = false;
      return this.place?.store.write({ put: [[this.place.key, this.save()]] }).catch(() => undefined);
    });
  }
}
