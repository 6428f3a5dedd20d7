import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../../planner/physical/plan.js';
import { earlierClock } from '../../checkpoint/decisions.js';
import { unseenByBoth, unseenNotice } from '../../formats/documents.js';
import { firstOffsetOf, generationOf, kafkaOffsetOf, LAST_GENERATION } from '../../formats/generations.js';
import type { Records } from '../../formats/records.js';
import { QueryFailure } from '../../query-failure.js';
import { type Admitted, admit } from '../../time/admission.js';
import {
  type Delivery,
  type Need,
  NO_NEWS,
  type Offsets,
  type Past,
  POLL_MILLIS,
  type Position,
  type Reader,
  type ReadOptions,
} from '../reader.js';
import { describeKafkaError, isRetriable, NoAnswer, typeOf } from './errors.js';
import { LagGroups } from './lag-groups.js';
import { type Fetchers, ReadAhead } from './read-ahead.js';
import { RegistryUnavailable } from './schema-registry.js';
import type { KafkaSettings } from './settings.js';
import { type CursorState, type Topic, TopicCursor } from './topic-cursor.js';
import { DamagedRecords, type Portion, unpackPortion } from './topic-decoder.js';
import { TopicShare, type TopicShares } from './topic-share.js';

const LONGEST_RETRY_MILLIS = 2000;
/** A fetch from a quiet topic waits this long. It still ends as soon as a record comes. */
const LONGEST_POLL_MILLIS = 1000;
/** A partition's answer is overdue this long after the wait that it was given. */
const OVERDUE_MILLIS = 500;
/** A fault is reported once it has outlasted a leader's move or, where a report would end the run, a broker's death. */
const GRACE_MILLIS = { endless: 1000, bounded: 30_000 };

/** Before format 6, the cursor's offsets were the position's own, and it had nothing else but `lost`. */
type TopicState = Partial<CursorState>;

/** Reads every partition of a topic. With `bounded`, it stops where they ended when it first looked. */
export class KafkaReader implements Reader {
  private readonly cursor: TopicCursor;
  private readonly share: TopicShare;
  private readonly ahead: ReadAhead;
  private readonly groups: LagGroups;
  /** The partitions and generations that it has told of. */
  private announced = '';
  private isStill = false;
  private lastRecordAt = performance.now();
  /** For each partition that has yet to answer, since when it has been asked. */
  private readonly askedAt = new Map<number, number>();
  private failures = 0;
  private failingSince = Infinity;
  /** For each partition, the latest generation that an earlier run reached. */
  private readonly earlierGenerations = new Map<number, number>();
  /** From the first row on. */
  private unseenColumns?: readonly string[];
  private isClosed = false;

  constructor(
    private readonly source: Source,
    private readonly topic: Topic,
    private readonly decoded: readonly number[],
    private readonly settings: KafkaSettings & ReadOptions,
    private readonly past: Past,
    fetchers: Fetchers,
    shares?: TopicShares,
  ) {
    const { position, decisions } = past;
    this.ahead = new ReadAhead(fetchers, settings.longBacklog);
    const reached = new Map<number, number>();
    for (const [partition, offset] of decisions.flatMap((each) => ('offsets' in each ? [...each.offsets] : []))) {
      const generation = generationOf(position?.offsets.get(partition) ?? 0);
      if (generationOf(offset) > generation) this.earlierGenerations.set(partition, generationOf(offset));
      if (generationOf(offset) === generation) reached.set(partition, kafkaOffsetOf(offset));
    }
    this.cursor = new TopicCursor(topic.topic, settings, {
      start: topic.start === 'latest' ? (settings.latestAt ?? 'latest') : topic.start,
      bounded: settings.bounded,
      saved: position && { offsets: position.offsets, lost: 0, ...(position.state as TopicState) },
      reached,
      mayAdd: (partition) => this.mayAdd(partition),
    });
    this.groups = new LagGroups(this.cursor.client, settings.groups ?? []);
    this.share = shares?.of(source, settings.schemaRegistry) ?? new TopicShare(source, settings.schemaRegistry);
    this.share.join(decoded);
  }

  async read({ partitions, isStill = false }: Need = {}): Promise<Delivery> {
    const { cursor, settings } = this;
    this.isStill = isStill;
    if (this.failures > 0) await sleep(Math.min(LONGEST_RETRY_MILLIS, 50 * 2 ** this.failures));
    if (this.isClosed) return NO_NEWS;
    let portions: Portion[] = [];
    let hasChanged = false;
    try {
      await cursor.discover();
      // Where a partition starts is told before any of its rows.
      hasChanged = this.followPartitions();
      if (!hasChanged) portions = await this.next(partitions);
      [this.failures, this.failingSince] = [0, Infinity];
    } catch (error) {
      return this.failed(error);
    }
    // A fetch has shown that the topic is another, whose partitions are not known yet.
    if (cursor.offsets.size === 0) return { ...NO_NEWS, unheard: 'all' };
    const now = Date.now();
    const drained = new Map<number, number>();
    const admitted = portions.flatMap((each) => {
      if (!cursor.expects(each)) return [];
      const { partition, nextOffset, endOffset, answeredAt } = each;
      if (nextOffset >= Math.min(cursor.limitOf(partition), endOffset))
        drained.set(partition, settings.bounded ? Infinity : answeredAt);
      return this.take(each, now);
    });
    const unheard = this.unheard();
    const problem = unheard.length > 0 ? (this.problem ?? this.share.problem) : undefined;
    return {
      ...NO_NEWS,
      drained,
      unheard,
      isOutage: problem !== undefined && !settings.bounded,
      isRemade: hasChanged && cursor.history.wasRemade,
      areBrokerTimes: this.areBrokerTimes(portions),
      batches: admitted.map(({ batch }) => batch),
      rejects: admitted.flatMap(({ rejects }) => rejects),
      position: this.position,
      refusedAt: admitted.some(({ refused }) => refused) ? now : undefined,
      remarks: admitted.flatMap(({ remarks }) => remarks ?? []),
      lag: cursor.lag,
      caughtUp: cursor.isCaughtUp,
      ended: cursor.isCaughtUp && settings.bounded === true,
      problem,
      notice: this.notice,
    };
  }

  async ends(): Promise<Offsets> {
    const { cursor } = this;
    const ends = await cursor.presentEnds();
    return new Map([...ends].map(([id, end]) => [id, firstOffsetOf(cursor.generations.get(id) ?? 0) + end]));
  }

  async close(): Promise<void> {
    if (!this.isClosed) this.share.leave();
    this.isClosed = true;
    this.cursor.close();
  }

  private get position(): Position<TopicState> {
    const { cursor } = this;
    const { state } = cursor;
    const offsets = new Map(state.offsets);
    for (const [partition, generation] of cursor.generations)
      offsets.set(partition, firstOffsetOf(generation) + (offsets.get(partition) ?? 0));
    const gone = [...offsets.keys()].filter((partition) => !state.offsets.has(partition));
    return { offsets, gone: gone.length > 0 ? gone : undefined, state };
  }

  private get notice(): string | undefined {
    const { lost, truncated, wasRemade } = this.cursor.history;
    const topic = `topic "${this.topic.topic}"`;
    const kept = 'results keep the rows that were read before';
    const notices = [
      wasRemade && `${topic} was deleted and made again, so the new topic is read from its start, and ${kept}`,
      truncated > 0 &&
        `${topic} was truncated: its brokers lost ${truncated} or more offsets that had been read, and ${kept}`,
      lost > 0 && `${lost} offsets of ${topic} were deleted before they could be read`,
      unseenNotice(this.unseenColumns ?? []),
    ];
    return notices.filter(Boolean).join('; ') || undefined;
  }

  private get graceMillis(): number {
    return this.settings.bounded ? GRACE_MILLIS.bounded : GRACE_MILLIS.endless;
  }

  private get problem(): string | undefined {
    for (const [partition, { error, since }] of this.cursor.faults) {
      const failingSince = Math.min(since, error instanceof NoAnswer ? (this.askedAt.get(partition) ?? since) : since);
      if (!isRetriable(error) || performance.now() - failingSince > this.graceMillis)
        return describeKafkaError(error, this.topic.topic, this.settings);
    }
    return undefined;
  }

  /** How long a fetch may wait for records. Only a clock that is about to move needs frequent answers. */
  private get pollMillis(): number {
    const quietMillis = performance.now() - this.lastRecordAt;
    const wanted = this.isStill && quietMillis > LONGEST_POLL_MILLIS ? Infinity : quietMillis / 8;
    if (wanted < LONGEST_POLL_MILLIS) return Math.round(Math.max(POLL_MILLIS, wanted));
    // All quiet topics answer on the same beat, so that they share their wake-ups and their writes to disk.
    return POLL_MILLIS + LONGEST_POLL_MILLIS - ((Date.now() + POLL_MILLIS) % LONGEST_POLL_MILLIS);
  }

  /** Silence proves nothing while the topic cannot be read, so the watermark stays. */
  private failed(error: unknown): Delivery {
    const { source, topic, settings } = this;
    if (error instanceof DamagedRecords)
      throw new QueryFailure('unreadable_source', `${source.name}: in topic "${topic.topic}", ${error.message}.`);
    if (error instanceof QueryFailure) throw error;
    this.failures++;
    this.failingSince = Math.min(this.failingSince, performance.now());
    const mayPass = isRetriable(error) && typeOf(error) !== 'UNKNOWN_TOPIC_OR_PARTITION';
    const problem =
      error instanceof RegistryUnavailable ? error.message : describeKafkaError(error, topic.topic, settings);
    const isExcused = mayPass && performance.now() - this.failingSince < this.graceMillis;
    const isOutage =
      !isExcused && !(error instanceof RegistryUnavailable) && typeOf(error) !== 'UNKNOWN_TOPIC_OR_PARTITION';
    const news = { unheard: 'all', isOutage: isOutage && !settings.bounded } as const;
    return { ...NO_NEWS, ...news, notice: this.notice, problem: isExcused ? undefined : problem };
  }

  /** An earlier run gave results without the partitions that it never saw, so a replay must pass those results first. */
  private mayAdd(partition: number): boolean {
    const { cursor } = this;
    const { position, decisions } = this.past;
    if (!position || (cursor.offsets.size > 0 && cursor.isCaughtUp)) return true;
    return decisions.some((each) => 'offsets' in each && each.offsets.has(partition));
  }

  /** Gives whether the partitions, or their generations, are others than it last told of. */
  private followPartitions(): boolean {
    const { cursor, earlierGenerations } = this;
    // A replay from before a truncation does not meet it, but must reach the decisions that were made after it.
    if (cursor.isCaughtUp) {
      for (const [partition, generation] of earlierGenerations) cursor.skipTo(partition, generation);
      earlierGenerations.clear();
    }
    const current = String([...cursor.offsets.keys(), '/', ...cursor.generations]);
    if (current === this.announced) return false;
    if (Math.max(...cursor.generations.values()) > LAST_GENERATION)
      throw new QueryFailure(
        'unreadable_source',
        `${this.source.name}: its topic has been made anew or truncated over 2,000 times. Create the query again.`,
      );
    this.announced = current;
    this.askedAt.clear();
    return true;
  }

  /** Partitions that may have records which cannot be had for now, so that their silence says nothing. */
  private unheard(): number[] {
    const { cursor, askedAt } = this;
    const due = performance.now() - LONGEST_POLL_MILLIS - OVERDUE_MILLIS;
    return [...cursor.offsets.keys()].filter((each) => cursor.faults.has(each) || (askedAt.get(each) ?? due) < due);
  }

  /** Whether the rows have their records' timestamps, and the broker wrote those. Nothing if there are no rows. */
  private areBrokerTimes(portions: readonly Portion[]): boolean | undefined {
    const { columns, timeColumn } = this.source;
    const isAppendTime = portions.findLast(({ decoded }) => decoded)?.decoded?.isAppendTime;
    return isAppendTime && (timeColumn === undefined || columns[timeColumn].metadata?.part === 'timestamp');
  }

  private next(needed: Need['partitions']): Promise<Portion[]> {
    const { cursor, askedAt } = this;
    const holding = [...cursor.offsets].filter(([partition]) => needed?.includes(partition));
    const offsets = new Map(holding.length > 0 ? holding : cursor.offsets);
    for (const partition of askedAt.keys()) if (!offsets.has(partition)) askedAt.delete(partition);
    for (const partition of offsets.keys()) if (!askedAt.has(partition)) askedAt.set(partition, performance.now());
    this.groups.show(cursor.offsets);
    return this.share.read(
      offsets,
      this.decoded,
      () => this.fetch(offsets),
      (portion) => cursor.expects(portion),
    );
  }

  private async fetch(offsets: Offsets): Promise<Portion[]> {
    const { cursor, share, settings } = this;
    const portions = (await this.ahead.take(offsets)).filter((portion) => cursor.expects(portion));
    const rest = new Set(offsets.keys());
    for (const { partition } of portions) rest.delete(partition);
    const waitMillis = portions.length === 0 && !settings.bounded ? this.pollMillis : 0;
    const fetched = rest.size > 0 ? await cursor.fetch(rest, waitMillis, waitMillis + OVERDUE_MILLIS) : [];
    share.problem = this.problem;
    const limitOf = (partition: number): number => cursor.limitOf(partition);
    portions.push(...(await share.decoder.decode(fetched, limitOf)).map(unpackPortion));
    // Whichever sharer comes first fetches for all, and would pass by what another had ordered.
    if (!share.isShared) this.ahead.orderAfter(portions, limitOf);
    return portions;
  }

  private take({ partition, from, nextOffset, endOffset, decoded }: Portion, now: number): Admitted[] {
    const { cursor } = this;
    const admitted: Admitted[] = [];
    if (decoded) {
      const { recordTimes, unseenColumns } = decoded;
      const { decisions } = this.past;
      const first = firstOffsetOf(cursor.generations.get(partition) ?? 0);
      const records = renumbered(decoded.records, first);
      const arrival = {
        partition,
        now,
        recordTimes,
        judgedAt: earlierClock(decisions, partition, first + from),
        decisions,
      };
      const { rejects, ...rest } = admit(this.source, records, arrival);
      admitted.push({ ...rest, rejects: rejects.map((reject) => ({ ...reject, partition })) });
      // A tombstone has no fields.
      const hasFields = records.deleted?.subarray(0, records.size).includes(0) ?? records.size > 0;
      if (hasFields) this.unseenColumns = unseenByBoth(unseenColumns, this.unseenColumns);
      this.lastRecordAt = performance.now();
    }
    cursor.move(partition, nextOffset, endOffset);
    this.askedAt.delete(partition);
    return admitted;
  }
}

function renumbered(records: Records, first: number): Records {
  if (first === 0) return records;
  const offsets = records.offsets.subarray(0, records.size).map((offset) => first + offset);
  const rejects = records.rejects.map((reject) => ({ ...reject, offset: first + (reject.offset ?? 0) }));
  return { ...records, offsets, rejects };
}
