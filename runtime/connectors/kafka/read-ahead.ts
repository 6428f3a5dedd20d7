/**
 * While a topic has a backlog, other workers fetch and decode its next records, and the query's home works on the last.
 *
 * They only save time. The home alone keeps offsets and clocks, takes a portion only if it starts at its own offset,
 * and fetches for itself whatever they did not bring. So it is the home that meets, and reports, any fault.
 */
import type { Source } from '../../../planner/physical/plan.js';
import { JsonDecoder } from '../../formats/json-decoder.js';
import type { Offsets } from '../reader.js';
import { KafkaClient } from './client.js';
import type { KafkaSettings } from './connection.js';
import { type PackedPortion, type Portion, TopicDecoder, unpackPortion } from './topic-decoder.js';

/** Another worker must first load Kafka's client and warm its decoder. The home would read this many records meanwhile. */
const LONG_BACKLOG = 500_000;
/** With fewer records than this left in a partition, the way to another worker and back costs more than it saves. */
const LEAST_BACKLOG = 2000;

export interface FetchOrder {
  readonly offsets: Offsets;
  /** For each partition, the offset before which to stop. */
  readonly limits: Offsets;
}

/** Each stands for one other worker, and never fails. */
export type Fetchers = readonly ((order: FetchOrder) => Promise<readonly PackedPortion[]>)[];

/** The home's side. */
export class ReadAhead {
  private readonly asked = new Map<number, { from: number; answer: Promise<readonly PackedPortion[]> }>();
  private hasBegun = false;

  constructor(
    private readonly fetchers: Fetchers,
    private readonly longBacklog = LONG_BACKLOG,
  ) {}

  /** Orders what follows these portions. A partition stays with one fetcher, and has one order at a time. */
  orderAfter(portions: readonly Portion[], limitOf: (partition: number) => number): void {
    const backlogOf = ({ partition, nextOffset, endOffset }: Portion): number =>
      Math.min(limitOf(partition), endOffset) - nextOffset;
    this.hasBegun ||= portions.reduce((sum, portion) => sum + backlogOf(portion), 0) >= this.longBacklog;
    if (!this.hasBegun) return;
    const due = portions.filter((portion) => backlogOf(portion) >= LEAST_BACKLOG && !this.asked.has(portion.partition));
    for (const [index, fetch] of this.fetchers.entries()) {
      const own = due.filter(({ partition }) => partition % this.fetchers.length === index);
      if (own.length === 0) continue;
      const answer = fetch({
        offsets: new Map(own.map(({ partition, nextOffset }) => [partition, nextOffset])),
        limits: new Map(own.map(({ partition }) => [partition, limitOf(partition)])),
      });
      for (const { partition, nextOffset } of own) this.asked.set(partition, { from: nextOffset, answer });
    }
  }

  /** What was ordered from these offsets. */
  async take(offsets: Offsets): Promise<Portion[]> {
    const portions: Portion[] = [];
    for (const [partition, offset] of offsets) {
      const asked = this.asked.get(partition);
      this.asked.delete(partition);
      if (asked?.from !== offset) continue;
      const portion = (await asked.answer).find((each) => each.partition === partition);
      if (portion) portions.push(unpackPortion(portion));
    }
    return portions;
  }
}

/** Another worker's side. */
export class Fetcher {
  private readonly decoder: TopicDecoder;
  private client?: KafkaClient;
  /** Orders take turns, so that none meets a connection that another is opening or closing. */
  private last: Promise<unknown> = Promise.resolve();

  constructor(
    source: Source,
    private readonly topic: string,
    decoded: readonly number[],
    private readonly settings: KafkaSettings,
  ) {
    this.decoder = new TopicDecoder(source, new JsonDecoder(source, decoded), settings.schemaRegistry);
  }

  fetch(order: FetchOrder): Promise<PackedPortion[]> {
    const portions = this.last.then(() => this.fill(order));
    this.last = portions;
    return portions;
  }

  close(): void {
    void this.last.then(() => this.disconnect());
  }

  private async fill({ offsets, limits }: FetchOrder): Promise<PackedPortion[]> {
    try {
      if (!this.client) {
        this.client = new KafkaClient(this.settings, this.topic);
        await this.client.partitions();
      }
      const fetched = (await this.client.fetchNow(offsets)).filter(({ errorCode }) => errorCode === 0);
      return await this.decoder.decode(fetched, (partition) => limits.get(partition) ?? 0);
    } catch {
      // The next order finds the leaders anew.
      await this.disconnect();
      return [];
    }
  }

  private async disconnect(): Promise<void> {
    const { client } = this;
    this.client = undefined;
    await client?.close().catch(() => undefined);
  }
}
