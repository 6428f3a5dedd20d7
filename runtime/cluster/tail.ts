import { setTimeout as sleep } from 'node:timers/promises';
import { KafkaClient, OFFSET_OUT_OF_RANGE } from '../connectors/kafka/client.js';
import type { KafkaSettings } from '../connectors/kafka/connection.js';
import { type KafkaRecord, KafkaRecords } from '../connectors/kafka/records.js';
import { recycle } from '../connectors/kafka/reply-socket.js';

const [WAIT_MILLIS, RETRY_MILLIS] = [500, 50];
const MOST_RETRY_MILLIS = 500;
/** Half of how long a compacted topic remembers that a key was deleted. */
export const LONGEST_ABSENCE_MILLIS = 12 * 3_600_000;

export interface Follower {
  take(records: readonly KafkaRecord[]): void | Promise<void>;
  /** It may have missed some, and is about to be given all that the topic has, from its start. */
  missed(): void;
  /** `take` has thrown, and it gets no more. */
  failed(error: Error): void;
}

/** Follows the committed records of a topic of one partition, from its start and through any outage. */
export class Tail {
  /** Everything before this has been taken. */
  offset = 0;
  private client?: KafkaClient;
  private heardAt = Date.now();
  private isClosed = false;
  private waiting: (() => void)[] = [];

  constructor(
    private readonly settings: KafkaSettings,
    private readonly topic: string,
    private readonly follower: Follower,
  ) {
    this.follow().catch((error) => follower.failed(error));
  }

  /** Resolves once the record at `offset` has been taken, or it is given up. */
  async passes(offset: number, signal: AbortSignal): Promise<void> {
    while (this.offset <= offset && !this.isClosed && !signal.aborted)
      await new Promise<void>((resolve) => this.waiting.push(resolve));
  }

  close(): void {
    this.isClosed = true;
    this.disconnect();
  }

  private async follow(): Promise<void> {
    for (let failures = 0; !this.isClosed; ) {
      const fetched = await this.fetch().catch(() => undefined);
      if (this.isClosed) break;
      failures = fetched ? 0 : failures + 1;
      if (fetched) {
        if (fetched.records.length > 0) await this.follower.take(fetched.records);
        this.offset = fetched.nextOffset;
      } else {
        this.disconnect();
        await sleep(Math.min(MOST_RETRY_MILLIS, failures * RETRY_MILLIS));
      }
      for (const wake of this.waiting.splice(0)) wake();
    }
    this.disconnect();
    for (const wake of this.waiting.splice(0)) wake();
  }

  private async fetch(): Promise<{ records: KafkaRecord[]; nextOffset: number }> {
    if (!this.client) {
      this.client = new KafkaClient(this.settings, this.topic);
      await this.client.partitions();
    }
    const { client } = this;
    const [{ errorCode, recordSet, aborted }] = await client.fetch(new Map([[0, this.offset]]), WAIT_MILLIS);
    const hasMissed = errorCode === OFFSET_OUT_OF_RANGE || Date.now() - this.heardAt > LONGEST_ABSENCE_MILLIS;
    if (hasMissed) {
      this.offset = (await client.offsets([0], 'earliest')).get(0) ?? 0;
      this.follower.missed();
    }
    this.heardAt = Date.now();
    const fetched = new KafkaRecords(hasMissed ? Buffer.alloc(0) : recordSet, this.offset, aborted);
    const records = fetched.copies();
    recycle(recordSet);
    return { records, nextOffset: fetched.nextOffset };
  }

  private disconnect(): void {
    void this.client?.close().catch(() => undefined);
    this.client = undefined;
  }
}
