import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../../planner/physical/plan.js';
import { earlierClock } from '../../checkpoint/decisions.js';
import { unseenByBoth, unseenNotice } from '../../formats/documents.js';
import { type Admitted, admit } from '../../time/admission.js';
import { type ClockState, StreamClock } from '../../time/stream-clock.js';
import type { RunOptions } from '../../workers/messages.js';
import { QueryFailure } from '../../workers/query-failure.js';
import { type Delivery, NO_NEWS, type Offsets, type Past, type Position, type Reader } from '../reader.js';
import { describeKafkaError, type KafkaSettings } from './connection.js';
import { type Fetchers, ReadAhead } from './read-ahead.js';
import { RegistryUnavailable } from './schema-registry.js';
import { type Topic, TopicCursor } from './topic-cursor.js';
import { DamagedRecords, type Portion, unpackPortion } from './topic-decoder.js';
import { TopicShare, type TopicShares } from './topic-share.js';

const LONGEST_RETRY_MILLIS = 2000;

interface TopicState {
  readonly clock: ClockState;
  readonly shown: ReadonlyMap<number, number>;
  readonly lost: number;
}

/** Reads every partition of a topic. With `bounded`, it stops where they ended when it first looked. */
export class KafkaReader implements Reader {
  private readonly cursor: TopicCursor;
  private readonly clock: StreamClock;
  private readonly share: TopicShare;
  private readonly ahead: ReadAhead;
  private readonly saved?: TopicState;
  private watermark = -Infinity;
  private failures = 0;
  /** From the first row on. */
  private unseenColumns?: readonly string[];
  private isClosed = false;

  constructor(
    private readonly source: Source,
    private readonly topic: Topic,
    private readonly decoded: readonly number[],
    private readonly settings: KafkaSettings & RunOptions,
    private readonly past: Past,
    fetchers: Fetchers,
    shares?: TopicShares,
  ) {
    this.ahead = new ReadAhead(fetchers, settings.longBacklog);
    this.saved = past.position?.state as TopicState | undefined;
    this.cursor = new TopicCursor(topic, settings, past, this.saved?.lost ?? 0);
    this.clock = new StreamClock(source, this.saved?.clock);
    this.share = shares?.of(source, settings.schemaRegistry) ?? new TopicShare(source, settings.schemaRegistry);
    this.share.join(decoded);
  }

  async read(onlyHolding: boolean): Promise<Delivery> {
    const { cursor, clock } = this;
    if (this.failures > 0) await sleep(Math.min(LONGEST_RETRY_MILLIS, 50 * 2 ** this.failures));
    if (this.isClosed) return NO_NEWS;
    let portions: Portion[] = [];
    try {
      const added = await cursor.discover();
      for (const partition of added) clock.addPartition(partition, Date.now(), this.saved?.shown.get(partition));
      // Where a partition starts is told before any of its rows.
      if (added.length === 0) portions = await this.next(onlyHolding);
      this.failures = 0;
    } catch (error) {
      if (error instanceof DamagedRecords)
        throw new QueryFailure(
          'unreadable_source',
          `${this.source.name}: in topic "${this.topic.topic}", ${error.message}.`,
        );
      this.failures++;
      await cursor.disconnect();
      const problem =
        error instanceof RegistryUnavailable
          ? error.message
          : describeKafkaError(error, this.topic.topic, this.settings);
      // Silence proves nothing while the topic cannot be read, so the watermark stays.
      return { ...NO_NEWS, watermark: this.watermark, problem };
    }
    const now = Date.now();
    const admitted = portions.flatMap((each) => this.take(each, now));
    const progress = clock.progress(now);
    this.watermark = progress.watermark;
    return {
      ...progress,
      batches: admitted.map(({ batch }) => batch),
      rejects: admitted.flatMap(({ rejects }) => rejects),
      position: this.position,
      certain: clock.certain,
      refusedAt: admitted.some(({ refused }) => refused) ? now : undefined,
      remarks: admitted.flatMap(({ remarks }) => remarks ?? []),
      lag: cursor.lag,
      caughtUp: cursor.isCaughtUp,
      ended: cursor.isCaughtUp && this.settings.bounded === true,
      notice: this.notice,
    };
  }

  close(): Promise<void> {
    if (!this.isClosed) this.share.leave();
    this.isClosed = true;
    return this.cursor.disconnect();
  }

  private get position(): Position<TopicState> {
    const { cursor, clock } = this;
    return { offsets: new Map(cursor.offsets), state: { clock: clock.state, shown: clock.shown, lost: cursor.lost } };
  }

  private get notice(): string | undefined {
    const { lost } = this.cursor;
    if (lost > 0) return `${lost} offsets of topic "${this.topic.topic}" were deleted before they could be read`;
    return unseenNotice(this.unseenColumns ?? []);
  }

  private next(onlyHolding: boolean): Promise<Portion[]> {
    const { cursor, clock } = this;
    const holding = [...cursor.offsets].filter(([partition]) => !onlyHolding || clock.isHolding(partition));
    const offsets = new Map(holding.length > 0 ? holding : cursor.offsets);
    cursor.commit();
    return this.share.read(offsets, this.decoded, () => this.fetch(offsets));
  }

  private async fetch(offsets: Offsets): Promise<Portion[]> {
    const portions = await this.ahead.take(offsets);
    const rest = new Map(offsets);
    for (const { partition } of portions) rest.delete(partition);
    const mayWait = portions.length === 0 && !this.settings.bounded;
    const fetched = rest.size > 0 ? await this.cursor.fetch(rest, mayWait) : [];
    const limitOf = (partition: number): number => this.cursor.limitOf(partition);
    const decoded = await this.share.decoder.decode(fetched, limitOf);
    portions.push(...decoded.map(unpackPortion));
    // Whichever sharer comes first fetches for all, and would pass by what another had ordered.
    if (!this.share.isShared) this.ahead.orderAfter(portions, limitOf);
    return portions;
  }

  private take({ partition, from, nextOffset, endOffset, answeredAt, decoded }: Portion, now: number): Admitted[] {
    const { cursor, clock } = this;
    const admitted: Admitted[] = [];
    if (decoded) {
      const { records, recordTimes, unseenColumns } = decoded;
      const judgedAt = earlierClock(this.past.decisions, partition, from);
      const arrival = { partition, now, recordTimes, judgedAt, decisions: this.past.decisions };
      const { rejects, ...rest } = admit(this.source, records, arrival, clock);
      admitted.push({ ...rest, rejects: rejects.map((reject) => ({ ...reject, partition })) });
      if (records.size > 0) this.unseenColumns = unseenByBoth(unseenColumns, this.unseenColumns);
    }
    cursor.move(partition, nextOffset, endOffset);
    if (nextOffset >= Math.min(cursor.limitOf(partition), endOffset))
      clock.drained(partition, this.settings.bounded ? Infinity : answeredAt);
    return admitted;
  }
}
