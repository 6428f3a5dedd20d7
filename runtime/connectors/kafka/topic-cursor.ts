import type { Source } from '../../../planner/physical/plan.js';
import type { RunOptions } from '../../workers/messages.js';
import { type Offsets, type Past, POLL_MILLIS } from '../reader.js';
import { type Fetched, KafkaClient, OFFSET_OUT_OF_RANGE } from './client.js';
import type { KafkaSettings } from './connection.js';

const METADATA_MILLIS = 5000;
const COMMIT_MILLIS = 2000;
/** The groups of a run that serves more queries than this take turns. */
const GROUPS_PER_COMMIT = 100;

export type Topic = Extract<Source['connector'], { kind: 'kafka' }>;

/** A place in each partition of a topic. Whoever takes what was fetched moves it on. */
export class TopicCursor {
  readonly offsets = new Map<number, number>();
  private client?: KafkaClient;
  private readonly initialEnds = new Map<number, number>();
  private readonly ends = new Map<number, number>();
  private metadataAt = -Infinity;
  private commitAt = -Infinity;
  private nextGroup = 0;

  /** `lost` counts the offsets that retention removed before they were read. */
  constructor(
    private readonly topic: Topic,
    private readonly settings: KafkaSettings & RunOptions,
    private readonly past: Past,
    public lost: number,
  ) {}

  get isCaughtUp(): boolean {
    return [...this.initialEnds].every(([partition, end]) => (this.offsets.get(partition) ?? 0) >= end);
  }

  get lag(): number {
    return [...this.ends].reduce(
      (sum, [partition, end]) => sum + Math.max(0, end - (this.offsets.get(partition) ?? 0)),
      0,
    );
  }

  /** The offset before which to stop. */
  limitOf(partition: number): number {
    return this.settings.bounded ? (this.initialEnds.get(partition) ?? 0) : Infinity;
  }

  /** Gives the partitions that are new. Those that appear after the first look are read from their start. */
  async discover(): Promise<number[]> {
    if (Date.now() - this.metadataAt <= METADATA_MILLIS) return [];
    const client = this.connected();
    const isFirst = this.offsets.size === 0;
    const added = (await client.partitions()).filter(
      (partition) => !this.offsets.has(partition) && this.mayAdd(partition),
    );
    if (added.length > 0) {
      const { position } = this.past;
      const ends = await client.offsets(added, 'latest');
      for (const [partition, offset] of await client.offsets(
        added,
        isFirst && !position ? this.topic.start : 'earliest',
      )) {
        const end = ends.get(partition) ?? 0;
        this.offsets.set(partition, position?.offsets.get(partition) ?? (offset < 0 ? end : offset));
        this.ends.set(partition, end);
        if (isFirst) this.initialEnds.set(partition, end);
      }
    }
    this.metadataAt = Date.now();
    return added;
  }

  move(partition: number, offset: number, end: number): void {
    this.offsets.set(partition, offset);
    this.ends.set(partition, end);
  }

  /** `wanted` are some of its own offsets. If it `mayWait`, it gives records a little time to come. */
  async fetch(wanted: Offsets, mayWait = false): Promise<Fetched[]> {
    const { offsets } = this;
    const client = this.connected();
    const answers = await client.fetch(wanted, mayWait ? POLL_MILLIS : 0);
    // A partition that changed its leader may have been asked for twice.
    const fresh = new Map(
      answers.filter(({ partition, from }) => from === offsets.get(partition)).map((each) => [each.partition, each]),
    );
    for (const { partition, from, errorCode } of fresh.values()) {
      if (errorCode !== OFFSET_OUT_OF_RANGE) continue;
      fresh.delete(partition);
      const earliest = (await client.offsets([partition], 'earliest')).get(partition) ?? 0;
      if (earliest <= from)
        throw new Error(
          `partition ${partition} ends before offset ${from}, which was already reached; was the topic made anew?`,
        );
      this.lost += earliest - from;
      offsets.set(partition, earliest);
    }
    return [...fresh.values()];
  }

  async disconnect(): Promise<void> {
    const { client } = this;
    this.client = undefined;
    this.metadataAt = -Infinity;
    await client?.close().catch(() => undefined);
  }

  private connected(): KafkaClient {
    this.client ??= new KafkaClient(this.settings, this.topic.topic);
    return this.client;
  }

  /** An earlier run gave results without the partitions that it never saw, so a replay must pass those results first. */
  private mayAdd(partition: number): boolean {
    const { position, decisions } = this.past;
    if (!position || (this.offsets.size > 0 && this.isCaughtUp)) return true;
    return [position, ...decisions].some((each) => 'offsets' in each && each.offsets.has(partition));
  }

  /** Only for lag tools: Weir never reads them back, so a commit that fails is simply made again later. */
  commit(): void {
    const { groups = [] } = this.settings;
    if (groups.length === 0 || Date.now() < this.commitAt) return;
    this.commitAt = Infinity;
    const again = (): void => {
      this.commitAt = Date.now() + COMMIT_MILLIS;
    };
    const offsets = new Map(this.offsets);
    const due = groups.slice(this.nextGroup % groups.length).slice(0, GROUPS_PER_COMMIT);
    this.nextGroup = (this.nextGroup % groups.length) + due.length;
    void Promise.allSettled(due.map((group) => this.connected().commit(group, offsets))).then(again);
  }
}
