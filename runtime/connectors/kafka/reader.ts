import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../../planner/physical/plan.js';
import { earlierClock } from '../../checkpoint/decisions.js';
import { unseenNotice } from '../../formats/documents.js';
import { type Admitted, admit } from '../../time/admission.js';
import { type ClockState, StreamClock } from '../../time/stream-clock.js';
import type { RunOptions } from '../../workers/messages.js';
import { QueryFailure } from '../../workers/query-failure.js';
import { type Delivery, NO_NEWS, type Past, type Position, type Reader } from '../reader.js';
import type { Fetched } from './client.js';
import { describeKafkaError, type KafkaSettings } from './connection.js';
import { KafkaRecords } from './records.js';
import { recycle } from './reply-socket.js';
import { RegistryUnavailable } from './schema-registry.js';
import { type Topic, TopicCursor } from './topic-cursor.js';
import { TopicShare, type TopicShares, type Unpacked } from './topic-share.js';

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
  private readonly saved?: TopicState;
  private watermark = -Infinity;
  private failures = 0;
  private hasRows = false;
  private isClosed = false;

  constructor(
    private readonly source: Source,
    private readonly topic: Topic,
    private readonly decoded: readonly number[],
    private readonly settings: KafkaSettings & RunOptions,
    private readonly past: Past,
    shares?: TopicShares,
  ) {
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
    let unpacked: Unpacked[] = [];
    try {
      const added = await cursor.discover();
      for (const partition of added) clock.addPartition(partition, Date.now(), this.saved?.shown.get(partition));
      // Where a partition starts is told before any of its rows.
      if (added.length === 0) unpacked = await this.next(onlyHolding);
      this.failures = 0;
    } catch (error) {
      if (error instanceof QueryFailure) throw error;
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
    const admitted = unpacked.flatMap((each) => this.take(each, now));
    const progress = clock.progress(now);
    this.watermark = progress.watermark;
    return {
      ...progress,
      batches: admitted.map(({ batch }) => batch),
      rejects: admitted.flatMap(({ rejects }) => rejects),
      position: this.position,
      certain: clock.certain,
      refusedAt: admitted.some(({ refused }) => refused) ? now : undefined,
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
    return this.hasRows ? unseenNotice(this.share.decoder.unseenColumns) : undefined;
  }

  private next(onlyHolding: boolean): Promise<Unpacked[]> {
    const { cursor, clock } = this;
    const holding = [...cursor.offsets].filter(([partition]) => !onlyHolding || clock.isHolding(partition));
    const offsets = new Map(holding.length > 0 ? holding : cursor.offsets);
    cursor.commit();
    return this.share.read(offsets, this.decoded, async () => {
      const unpacked: Unpacked[] = [];
      const fetched = await cursor.fetch(offsets);
      for (const each of fetched) unpacked.push(await this.unpack(each));
      // Only now, since one reply holds several partitions.
      for (const { recordSet } of fetched) recycle(recordSet);
      return unpacked;
    });
  }

  private async unpack({ recordSet, aborted, ...fetched }: Fetched): Promise<Unpacked> {
    const { partition, from } = fetched;
    try {
      const records = new KafkaRecords(recordSet, from, aborted);
      const decoded =
        records.count > 0
          ? await this.share.decoder.decode(records, partition, this.cursor.limitOf(partition))
          : undefined;
      return { ...fetched, nextOffset: records.nextOffset, decoded, bytes: records.byteLength };
    } catch (error) {
      if (error instanceof RegistryUnavailable) throw error;
      const where = `partition ${partition} of topic "${this.topic.topic}" cannot be unpacked after offset ${from}`;
      throw new QueryFailure('unreadable_source', `${this.source.name}: ${where} (${(error as Error).message}).`);
    }
  }

  private take({ partition, from, nextOffset, endOffset, answeredAt, decoded }: Unpacked, now: number): Admitted[] {
    const { cursor, clock } = this;
    const admitted: Admitted[] = [];
    if (decoded) {
      const { records, recordTimes } = decoded;
      const judgedAt = earlierClock(this.past.decisions, partition, from);
      const { rejects, ...rest } = admit(this.source, records, { partition, now, recordTimes, judgedAt }, clock);
      admitted.push({ ...rest, rejects: rejects.map((reject) => ({ ...reject, partition })) });
      this.hasRows ||= records.size > 0;
    }
    cursor.move(partition, nextOffset, endOffset);
    if (nextOffset >= Math.min(cursor.limitOf(partition), endOffset))
      clock.drained(partition, this.settings.bounded ? Infinity : answeredAt);
    return admitted;
  }
}
