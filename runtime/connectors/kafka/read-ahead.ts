/**
 * While a topic has a backlog, other workers fetch and decode its next records, and the query's home works on the last.
 *
 * They only save time. The home alone keeps offsets and clocks, takes a portion only if it starts at its own offset,
 * and fetches for itself whatever they did not bring. So it is the home that meets, and reports, any fault.
 */
import type { Source } from '../../../planner/physical/plan.js';
import { JsonDecoder } from '../../formats/json-decoder.js';
import type { Offsets } from '../reader.js';
import { byLeader, type Fetched, TopicClient } from './client.js';
import type { TopicLayout } from './protocol/metadata.js';
import type { KafkaSettings } from './settings.js';
import { type PackedPortion, type Portion, TopicDecoder, unpackPortion } from './topic-decoder.js';

/** Another worker must first connect and warm its decoder. The home would read this many records meanwhile. */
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
  private readonly client: TopicClient;
  private layout?: TopicLayout;
  /** Orders take turns, since they share a decoder. */
  private last: Promise<unknown> = Promise.resolve();

  constructor(source: Source, topic: string, decoded: readonly number[], settings: KafkaSettings) {
    this.client = new TopicClient(settings, topic);
    this.decoder = new TopicDecoder(source, new JsonDecoder(source, decoded), settings.schemaRegistry);
  }

  fetch(order: FetchOrder): Promise<PackedPortion[]> {
    const portions = this.last.then(() => this.fill(order));
    this.last = portions;
    return portions;
  }

  close(): void {
    this.client.close();
  }

  private async fill({ offsets, limits }: FetchOrder): Promise<PackedPortion[]> {
    const { client } = this;
    try {
      const layout = this.layout ?? (await client.layout());
      const fetches = [...byLeader(layout, offsets.keys()).values()].map((own) =>
        client.fetch(layout, new Map(own.map((partition) => [partition, offsets.get(partition) ?? 0])), 0),
      );
      const answers = (await Promise.all(fetches)).flat();
      const fetched = answers.filter((answer): answer is Fetched => !('error' in answer));
      // After any refusal, the next order finds the leaders anew.
      this.layout = fetched.length === answers.length ? layout : undefined;
      return await this.decoder.decode(fetched, (partition) => limits.get(partition) ?? 0);
    } catch {
      this.layout = undefined;
      return [];
    }
  }
}
