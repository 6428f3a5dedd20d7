/**
 * A place in each partition of a topic, kept true while leaders move. Whoever takes what was fetched moves it on.
 *
 * An offset means something only in the log of one leader of one topic. So each fetch names the topic's id and the
 * leader's epoch, and a broker that has others refuses it. Before the cursor follows a new leader, it asks where the old
 * leader's records end there, as Kafka's own consumer does. If that is before its place, or if the topic has another id,
 * offsets that it has passed now hold other records. It then goes back, and starts a new *generation* of the partition.
 */
import type { Source } from '../../../planner/physical/plan.js';
import type { Offsets } from '../reader.js';
import { type Asked, byLeader, type Fetched, logOf, type Refused, TopicClient } from './client.js';
import { KafkaError, typeOf } from './errors.js';
import type { TopicLayout } from './protocol/metadata.js';
import type { KafkaSettings } from './settings.js';

const METADATA_MILLIS = { usual: 5000, afterFault: 100 };

export type Topic = Extract<Source['connector'], { kind: 'kafka' }>;

/** What a cursor must remember across a restart. Before format 6 there were only `offsets` and `lost`. */
export interface CursorState {
  readonly offsets: Offsets;
  /** How many offsets retention removed before they were read. */
  readonly lost: number;
  readonly topicId?: string;
  /** For each partition, the epoch of the leader in whose log its offset is. */
  readonly epochs?: Offsets;
  readonly generations?: Offsets;
  readonly wasRemade?: boolean;
  /** At least how many offsets the brokers lost after they had been read. */
  readonly truncated?: number;
}

export interface CursorOptions {
  readonly start: Topic['start'];
  /** It stops where the partitions ended when it first looked. */
  readonly bounded?: boolean;
  readonly saved?: CursorState;
  /** How far an earlier run is known to have read beyond `saved`. */
  readonly reached?: Offsets;
  /** Whether a partition that it does not have yet may be read now. */
  mayAdd?(partition: number): boolean;
}

export interface Fault {
  readonly error: unknown;
  /** By `performance.now`. */
  readonly since: number;
}

interface PendingFetch {
  readonly done: Promise<void>;
  answers?: (Fetched | Refused)[];
}

export class TopicCursor {
  readonly client: TopicClient;
  readonly offsets = new Map<number, number>();
  /** It keeps the partitions that a topic had before it was made anew. */
  readonly generations: Map<number, number>;
  /** Why some partitions cannot be read for now. */
  readonly faults = new Map<number, Fault>();
  readonly history: { lost: number; truncated: number; wasRemade: boolean };
  private layout?: TopicLayout;
  private topicId?: string;
  private readonly epochs: Map<number, number>;
  /** The saved offsets of partitions that have yet to be added. */
  private readonly resumed: Map<number, number>;
  private readonly initialEnds = new Map<number, number>();
  private readonly ends = new Map<number, number>();
  /** The fetch that each broker has yet to answer, or whose answer has yet to be taken. */
  private readonly pending = new Map<string | undefined, PendingFetch>();
  private metadataAt = -Infinity;
  private hasStartedOver = false;

  constructor(
    topic: string,
    settings: KafkaSettings,
    private readonly options: CursorOptions,
  ) {
    const { offsets, topicId, epochs, generations, lost = 0, truncated = 0, wasRemade = false } = options.saved ?? {};
    this.client = new TopicClient(settings, topic);
    [this.resumed, this.epochs, this.generations] = [new Map(offsets), new Map(epochs), new Map(generations)];
    this.topicId = topicId;
    this.history = { lost, truncated, wasRemade };
  }

  get state(): CursorState {
    const [offsets, epochs, generations] = [this.offsets, this.epochs, this.generations].map((each) => new Map(each));
    return { offsets, epochs, generations, topicId: this.topicId, ...this.history };
  }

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
    return this.options.bounded ? (this.initialEnds.get(partition) ?? 0) : Infinity;
  }

  /** Whether these are the records that come next. Nothing else may be taken. */
  expects({ partition, from, log }: Asked): boolean {
    const { layout } = this;
    return (
      from === this.offsets.get(partition) && this.isVerified(partition) && log === (layout && logOf(layout, partition))
    );
  }

  /** Looks at the topic if that is due. Its partitions, and their generations, may then be others. */
  async discover(): Promise<void> {
    const age = performance.now() - this.metadataAt;
    if (age < (this.faults.size > 0 ? METADATA_MILLIS.afterFault : METADATA_MILLIS.usual)) return;
    const layout = await this.client.layout();
    if (this.topicId && layout.id && layout.id !== this.topicId) {
      if (await this.client.isKnownAs(this.topicId))
        throw new KafkaError('INCONSISTENT_TOPIC_ID', 'the brokers disagree on whether it has been made anew', true);
      this.startOver();
    } else if (!this.topicId && [...this.offsets.keys(), ...this.resumed.keys()].some((each) => !layout.leaders[each]))
      this.startOver();
    this.layout = this.withoutStale(layout);
    this.topicId = layout.id ?? this.topicId;
    await this.addPartitions(this.layout);
    await Promise.all(
      [...this.offsets.keys()].map((each) => this.verify(each).catch((error) => this.fail(each, error))),
    );
    this.metadataAt = performance.now();
  }

  move(partition: number, offset: number, end: number): void {
    this.offsets.set(partition, offset);
    this.ends.set(partition, end);
    this.faults.delete(partition);
  }

  /**
   * Gives what has come once any broker answers, so that one with idle partitions delays no other. Records are given
   * `waitMillis` to come. It gives nothing once `patience` is over, and what is still on its way comes with a later call.
   */
  async fetch(partitions: Iterable<number>, waitMillis = 0, patience = Infinity): Promise<Fetched[]> {
    const { pending, layout } = this;
    if (!layout) return [];
    const ready = [...partitions].filter((partition) => this.isVerified(partition));
    for (const [address, own] of byLeader(layout, ready)) {
      if (pending.has(address)) continue;
      const offsets = new Map(own.map((partition) => [partition, this.offsets.get(partition) ?? 0]));
      const fetch: PendingFetch = {
        done: this.client.fetch(layout, offsets, waitMillis).then(async (answers) => {
          // A refusal comes at once, and asking again at once would bring another.
          if (answers.every((each) => 'error' in each)) await within(METADATA_MILLIS.afterFault, []);
          fetch.answers = answers;
        }),
      };
      pending.set(address, fetch);
    }
    await within(
      pending.size === 0 ? METADATA_MILLIS.afterFault : patience,
      [...pending.values()].map(({ done }) => done),
    );
    const answers = [...pending].flatMap(
      ([address, fetch]) => (fetch.answers && pending.delete(address) && fetch.answers) || [],
    );
    const fetched = new Map<number, Fetched>();
    for (const answer of answers) {
      const { partition } = answer;
      if (!this.expects(answer)) continue;
      if (!('error' in answer)) fetched.set(partition, answer);
      else if (typeOf(answer.error) !== 'OFFSET_OUT_OF_RANGE') this.fail(partition, answer.error);
      else await this.findRange(layout, answer).catch((error) => this.fail(partition, error));
    }
    return [...fetched.values()].filter((each) => this.expects(each));
  }

  /** Where the committed records of its partitions end now. A topic that is gone has none. */
  async presentEnds(): Promise<Offsets> {
    const { client, layout, offsets } = this;
    try {
      return layout ? await client.offsets(layout, [...offsets.keys()], 'latest') : new Map();
    } catch (error) {
      if (typeOf(error) !== 'UNKNOWN_TOPIC_OR_PARTITION') throw error;
      await client.layout().then(
        () => Promise.reject(error),
        (other) => typeOf(other) === 'UNKNOWN_TOPIC_OR_PARTITION' || Promise.reject(other),
      );
      return new Map();
    }
  }

  /** Follows an earlier run, which met a truncation that cannot be seen any more. */
  skipTo(partition: number, generation: number): void {
    if (generation <= (this.generations.get(partition) ?? 0)) return;
    this.generations.set(partition, generation);
    this.history.truncated ||= 1;
  }

  close(): void {
    this.client.close();
  }

  private isVerified(partition: number): boolean {
    return this.offsets.has(partition) && this.epochs.get(partition) === this.layout?.leaders[partition]?.epoch;
  }

  private fail(partition: number, error: unknown): void {
    this.faults.set(partition, { error, since: this.faults.get(partition)?.since ?? performance.now() });
  }

  /** A broker that has been cut off may still name an earlier leader, or lack a partition that has been added. */
  private withoutStale(layout: TopicLayout): TopicLayout {
    if (!layout.id) return layout;
    const leaders = [...layout.leaders];
    for (const [partition, epoch] of this.epochs)
      if (epoch > (leaders[partition]?.epoch ?? -Infinity))
        leaders[partition] = this.layout?.leaders[partition] ?? { epoch };
    return { ...layout, leaders };
  }

  /** Those that appear after the first look are read from their start. */
  private async addPartitions(layout: TopicLayout): Promise<void> {
    const { client, options, offsets, resumed } = this;
    const isFirst = this.initialEnds.size === 0;
    const added = [...layout.leaders.keys()].filter(
      (each) =>
        !offsets.has(each) &&
        (resumed.has(each) || (isFirst && this.hasStartedOver) || (options.mayAdd?.(each) ?? true)),
    );
    if (added.length === 0) return;
    const start = isFirst && !options.saved && !this.hasStartedOver ? options.start : 'earliest';
    const ends = await client.offsets(layout, added, 'latest');
    for (const [partition, first] of await client.offsets(layout, added, start)) {
      const end = ends.get(partition) ?? 0;
      offsets.set(partition, resumed.get(partition) ?? (first < 0 ? end : first));
      resumed.delete(partition);
      if (!this.epochs.has(partition)) this.epochs.set(partition, layout.leaders[partition].epoch);
      this.ends.set(partition, end);
      if (isFirst) this.initialEnds.set(partition, end);
    }
  }

  private async verify(partition: number): Promise<void> {
    const leader = (this.layout as TopicLayout).leaders[partition];
    const earlier = this.epochs.get(partition) ?? -1;
    if (earlier >= 0 && leader.epoch > earlier) {
      const end = await this.client.epochEnd(partition, leader, earlier);
      if (end >= 0) this.rewind(partition, end);
    }
    this.epochs.set(partition, leader.epoch);
  }

  private async findRange(layout: TopicLayout, { partition, from }: Asked): Promise<void> {
    const ask = async (place: 'earliest' | 'end'): Promise<number> =>
      (await this.client.offsets(layout, [partition], place)).get(partition) ?? 0;
    const earliest = await ask('earliest');
    if (earliest > from) {
      this.history.lost += earliest - from;
      this.offsets.set(partition, earliest);
      return;
    }
    const end = await ask('end');
    const { saved } = this.options;
    const isSameTopic = layout.id !== undefined && (!saved || saved.topicId !== undefined || this.hasStartedOver);
    if (isSameTopic) this.rewind(partition, end);
    else if (end < from) this.startOver();
  }

  /** If its place is beyond `end`. */
  private rewind(partition: number, end: number): void {
    const offset = this.offsets.get(partition) ?? 0;
    const initialEnd = this.initialEnds.get(partition) ?? 0;
    if (initialEnd > end && offset > end) this.initialEnds.set(partition, end);
    if (offset <= end) return;
    this.history.truncated += offset - end;
    this.offsets.set(partition, end);
    this.generations.set(partition, (this.generations.get(partition) ?? 0) + 1);
  }

  private startOver(): void {
    const { offsets, resumed, generations, epochs, initialEnds, ends, faults } = this;
    for (const [partition, offset] of resumed)
      this.history.lost += Math.max(0, (this.options.reached?.get(partition) ?? 0) - offset);
    for (const partition of new Set([...offsets.keys(), ...resumed.keys(), ...generations.keys()]))
      generations.set(partition, (generations.get(partition) ?? 0) + 1);
    for (const each of [offsets, resumed, epochs, initialEnds, ends, faults]) each.clear();
    [this.layout, this.metadataAt] = [undefined, -Infinity];
    [this.history.wasRemade, this.hasStartedOver] = [true, true];
  }
}

/** Resolves when any of the promises does, or the time is up. */
async function within(millis: number, promises: readonly Promise<void>[]): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  const timeIsUp = new Promise((resolve) => {
    if (millis < Infinity) timer = setTimeout(resolve, millis);
  });
  await Promise.race([...promises, timeIsUp]);
  clearTimeout(timer);
}
