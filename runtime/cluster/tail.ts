import { setTimeout as sleep } from 'node:timers/promises';
import { recycle } from '../connectors/kafka/protocol/reply-socket.js';
import { type KafkaRecord, KafkaRecords } from '../connectors/kafka/records.js';
import type { KafkaSettings } from '../connectors/kafka/settings.js';
import { TopicCursor } from '../connectors/kafka/topic-cursor.js';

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
  private cursor: TopicCursor;
  private heardAt = Date.now();
  private isClosed = false;
  private waiting: (() => void)[] = [];

  constructor(
    private readonly settings: KafkaSettings,
    private readonly topic: string,
    private readonly follower: Follower,
  ) {
    this.cursor = new TopicCursor(topic, settings, { start: 'earliest' });
    this.follow().catch((error) => follower.failed(error));
  }

  /** Resolves once the record at `offset` has been taken, or it is given up. */
  async passes(offset: number, signal: AbortSignal): Promise<void> {
    while (this.offset <= offset && !this.isClosed && !signal.aborted)
      await new Promise<void>((resolve) => this.waiting.push(resolve));
  }

  close(): void {
    this.isClosed = true;
    this.cursor.close();
  }

  private async follow(): Promise<void> {
    for (let failures = 0; !this.isClosed; ) {
      const fetched = await this.fetch().catch(() => undefined);
      if (this.isClosed) break;
      failures = fetched ? 0 : failures + 1;
      if (fetched) {
        if (fetched.records.length > 0) await this.follower.take(fetched.records);
        this.offset = fetched.nextOffset;
      } else await sleep(Math.min(MOST_RETRY_MILLIS, failures * RETRY_MILLIS));
      for (const wake of this.waiting.splice(0)) wake();
    }
    for (const wake of this.waiting.splice(0)) wake();
  }

  private async fetch(): Promise<{ records: KafkaRecord[]; nextOffset: number }> {
    const { cursor } = this;
    await cursor.discover();
    const [answer] = await cursor.fetch(cursor.offsets.keys(), WAIT_MILLIS);
    const { lost, truncated, wasRemade } = cursor.history;
    const wasAbsent = answer && Date.now() - this.heardAt > LONGEST_ABSENCE_MILLIS;
    if (answer) this.heardAt = Date.now();
    if (!this.isClosed && (lost > 0 || truncated > 0 || wasRemade || wasAbsent)) {
      cursor.close();
      this.cursor = new TopicCursor(this.topic, this.settings, { start: 'earliest' });
      this.follower.missed();
      return { records: [], nextOffset: 0 };
    }
    if (!answer) return { records: [], nextOffset: this.offset };
    const fetched = new KafkaRecords(answer.recordSet, answer.from, answer.aborted);
    const records = fetched.copies();
    recycle(answer.recordSet);
    cursor.move(0, fetched.nextOffset, answer.endOffset);
    return { records, nextOffset: fetched.nextOffset };
  }
}
