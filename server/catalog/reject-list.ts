import { kafkaOffsetOf } from '../../runtime/connectors/kafka/generations.js';
import type { Reject } from '../../runtime/formats/records.js';

const MOST_KEPT = 100;

/** Counts the rows that were set aside, and keeps the first and the latest of them. */
export class RejectList {
  count = 0;
  private readonly first: Reject[] = [];
  private latest: Reject[] = [];
  /** For each partition, the last offset that has been counted. */
  private readonly counted = new Map<number, number>();

  get kept(): Reject[] {
    return [...this.first, ...this.latest];
  }

  add(rejects: readonly Reject[], count = rejects.length): void {
    this.count += count;
    const room = MOST_KEPT - this.first.length;
    this.first.push(...rejects.slice(0, room));
    this.latest = [...this.latest, ...rejects.slice(room)].slice(-MOST_KEPT);
  }

  /** Every query reads a source for itself, and meets the same bad records. */
  addUnlessSeen(rejects: readonly Reject[]): void {
    const unseen = rejects.filter(({ partition = 0, offset = 0 }) => offset > (this.counted.get(partition) ?? -1));
    for (const { partition = 0, offset = 0 } of unseen)
      this.counted.set(partition, Math.max(offset, this.counted.get(partition) ?? -1));
    this.add(unseen.map((reject) => (reject.offset ? { ...reject, offset: kafkaOffsetOf(reject.offset) } : reject)));
  }
}
