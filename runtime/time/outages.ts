/**
 * Kafka's producers can take far longer than Weir to find a partition's new leader, and their rows come late by that
 * much. So after an outage, a partition that was in use is not taken for idle until its writers are seen to be back.
 */

/** Java's producer gives a frozen broker 30 seconds, and librdkafka 60. */
const WAIT_MILLIS = { fromStart: 60_000, fromEnd: 10_000 };
const IN_USE_MILLIS = 60_000;

interface Outage {
  /** By the wall clock. */
  readonly began: number;
  ended: number;
  /** It has been read to its end since, so any further record was written after the outage. */
  wasDrained: boolean;
}

export class Outages {
  private readonly lastRecordAt = new Map<number, number>();
  private readonly outages = new Map<number, Outage>();

  /** The partition cannot be read now. */
  note(partition: number, now: number): void {
    const began = this.outages.get(partition)?.began;
    if (began === undefined && !(now - (this.lastRecordAt.get(partition) ?? -Infinity) < IN_USE_MILLIS)) return;
    this.outages.set(partition, { began: began ?? now, ended: now, wasDrained: false });
  }

  /** `timestamp` is that of the last of the partition's records. */
  read(partition: number, timestamp: number, now: number): void {
    const outage = this.outages.get(partition);
    if (outage && (outage.wasDrained || timestamp >= outage.began)) this.outages.delete(partition);
    this.lastRecordAt.set(partition, now);
  }

  /** The partition has been read to its end. Gives whether that counts as silence. */
  drained(partition: number, now: number): boolean {
    const outage = this.outages.get(partition);
    if (!outage) return true;
    outage.wasDrained = true;
    const isOver = now > Math.max(outage.began + WAIT_MILLIS.fromStart, outage.ended + WAIT_MILLIS.fromEnd);
    return isOver && this.outages.delete(partition);
  }

  /** The topic is another. */
  forget(): void {
    this.outages.clear();
  }
}
