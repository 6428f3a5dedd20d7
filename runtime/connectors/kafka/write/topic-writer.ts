/**
 * Writes a result's changes to a topic, each exactly once. It needs nothing of the thread that it runs on.
 *
 * Each transaction also commits a note of how far it reaches. After any failure the writer opens again, which aborts
 * what was unfinished, and goes on from the note. A transaction has whole instants, unless one instant takes so long
 * that Kafka would abort it.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Batch } from '../../../batch/batch.js';
import { TopicAdmin, USUAL_MESSAGE_BYTES } from '../admin.js';
import { Brokers, NEW_TOPIC_MILLIS, retrying } from '../brokers.js';
import type { KafkaSettings } from '../settings.js';
import { ChangeEncoder, type Limits, type Oversized, type RecordFormat } from './change-encoder.js';
import { BatchTooLarge, type OnDelay, type Producer } from './producer.js';
import { type Committed, committedIn, noteOf } from './progress-note.js';
import { TRANSACTION_MILLIS, Transactions } from './transactions.js';

const SLICE_BYTES = 1_000_000;
const SLICES_IN_FLIGHT = 4;
/** A transaction this old ends with its present instant, and one that old ends at once. */
const AGE_MILLIS = { long: TRANSACTION_MILLIS / 12, longest: TRANSACTION_MILLIS / 3 };
/** For this long after a quota or a slow link has held it up, it has one slice in flight. */
const CAUTION_MILLIS = 10 * 60_000;
const LAYOUT_MILLIS = 30_000;
const QUOTA_POLL_MILLIS = 100;
const FAREWELL_MILLIS = 1000;

export interface WriterListener {
  readonly delayed: OnDelay;
  /** Whether a record that the topic is too small for may be left out. */
  maySkip(record: Oversized): boolean;
  /** The transaction that left it out has been committed. */
  skipped(record: Oversized, limit: number): void;
}

/** The next record is larger than the topic allows. Every instant before it has been written. */
export class RecordTooLarge extends Error {
  constructor(
    readonly record: Oversized,
    readonly limit: number,
  ) {
    super('a record is larger than the topic allows');
  }
}

interface Session {
  readonly transactions: Transactions;
  readonly producer: Producer;
  readonly encoder: ChangeEncoder;
  layoutAt: number;
}

export class TopicWriter {
  committed: Committed = committedIn('');
  private brokers?: Brokers;
  private session?: Session;
  private topicId?: string;
  private batchBytes = USUAL_MESSAGE_BYTES;
  private recordBytes = Infinity;
  private obstacle?: Oversized;
  private cautiousUntil = -Infinity;

  /** `id` names both the transactions and the consumer group that has the note. */
  constructor(
    private readonly settings: KafkaSettings,
    private readonly topic: string,
    private readonly id: string,
    private readonly format: RecordFormat,
    private readonly listener: WriterListener,
  ) {}

  /** Creates the topic if it is missing, fences any earlier writer, and finds what has been committed. */
  async open(hasWritten = false): Promise<void> {
    const { settings, topic, id, format } = this;
    const [admin, brokers] = [new TopicAdmin(settings), new Brokers(settings)];
    this.brokers = brokers;
    await admin.create([topic], { settings: format.mode === 'upserts' ? { 'cleanup.policy': 'compact' } : {} });
    const [transactions, layout, limit] = await Promise.all([
      Transactions.open(brokers, id, this.listener.delayed),
      retrying(NEW_TOPIC_MILLIS, () => brokers.layout(topic)),
      admin.messageLimit(topic),
    ]);
    if (limit !== undefined) [this.recordBytes, this.batchBytes] = [limit, Math.min(limit, this.batchBytes)];
    const [producer, encoder] = [transactions.producerFor(layout), new ChangeEncoder(format)];
    this.session = { transactions, producer, encoder, layoutAt: performance.now() };
    const note = await transactions.readNote(id, topic);
    // Kafka deletes the note with the topic.
    const isAnother = this.topicId === undefined ? hasWritten && note === '' : this.topicId !== layout.id;
    const found = committedIn(note);
    const begunWith = isAnother ? undefined : (found.partitions ?? this.committed.partitions);
    // If a key moved to another partition, its last value in the old one would never be deleted.
    const partitions = format.mode === 'upserts' ? (begunWith ?? layout.leaders.length) : undefined;
    this.committed = { ...found, partitions, wasRemade: isAnother || found.wasRemade || this.committed.wasRemade };
    this.topicId = layout.id;
  }

  /**
   * The batches follow `committed.through`, and none is empty. Each has whole instants, but for one that only gains rows.
   * After a failure it must be closed.
   */
  async write(batches: Iterable<Batch>, digest?: number): Promise<void> {
    const session = this.session as Session;
    try {
      await this.writeBefore(session, batches, digest);
    } catch (error) {
      const { begunAt = Infinity } = session.transactions;
      if (performance.now() - begunAt > AGE_MILLIS.longest) this.cautiousUntil = performance.now() + CAUTION_MILLIS;
      // The limit has been lowered, or this user may not ask for it.
      if (error instanceof BatchTooLarge && error.count === 1) this.recordBytes = error.bytes - 1;
      if (error instanceof BatchTooLarge) this.batchBytes = Math.min(this.batchBytes, Math.floor(error.bytes / 2));
      throw error;
    }
  }

  /** Any write that is under way fails. */
  async close(): Promise<void> {
    const { brokers, session } = this;
    [this.brokers, this.session] = [undefined, undefined];
    const abandoned = session?.transactions.abandon().catch(() => undefined);
    await Promise.race([abandoned, sleep(FAREWELL_MILLIS, undefined, { ref: false })]);
    brokers?.close();
  }

  /** A record that is too large aborts the transaction that meets it. The next one stops short of its instant. */
  private async writeBefore(session: Session, batches: Iterable<Batch>, digest?: number): Promise<void> {
    const { obstacle, recordBytes } = this;
    const blocks = obstacle && obstacle.bytes > recordBytes && !this.listener.maySkip(obstacle);
    const last = blocks ? obstacle.time - 1 : Infinity;
    await this.writeAll(session, upTo(last, batches), blocks ? undefined : digest);
    if (blocks) throw new RecordTooLarge(obstacle, recordBytes);
    this.obstacle = undefined;
  }

  private async writeAll(session: Session, batches: Iterable<Batch>, digest?: number): Promise<void> {
    const { transactions, producer, encoder } = session;
    if (performance.now() - session.layoutAt > LAYOUT_MILLIS) {
      await producer.refresh();
      session.layoutAt = performance.now();
    }
    const skipped: Oversized[] = [];
    const limits = this.limitsFor(skipped);
    encoder.start(
      batches,
      this.committed,
      Math.min(this.committed.partitions ?? Infinity, producer.layout.leaders.length),
    );
    if (encoder.isDone) return;
    while (!encoder.isDone) {
      if (transactions.begunAt === undefined) await this.outlastQuota();
      await transactions.send(producer, encoder.nextSlice(limits, this.ageOf(transactions) > AGE_MILLIS.long));
      if (encoder.isDone) break;
      await producer.drain(performance.now() < this.cautiousUntil ? 0 : (SLICES_IN_FLIGHT - 1) * SLICE_BYTES);
      const age = this.ageOf(transactions);
      if (age > (encoder.progress.records === 0 ? AGE_MILLIS.long : AGE_MILLIS.longest))
        await this.commit(session, skipped);
    }
    await this.commit(session, skipped, digest);
  }

  private limitsFor(skipped: Oversized[]): Limits {
    const { batchBytes, recordBytes } = this;
    const oversized = (record: Oversized): void => {
      if (this.listener.maySkip(record)) return void skipped.push(record);
      this.obstacle = record;
      throw new RecordTooLarge(record, recordBytes);
    };
    return { sliceBytes: SLICE_BYTES, batchBytes, recordBytes, oversized };
  }

  /** Between transactions, where the wait cannot make one time out. */
  private async outlastQuota(): Promise<void> {
    while (this.brokers && this.brokers.throttledUntil > performance.now()) await sleep(QUOTA_POLL_MILLIS);
  }

  /** What it will be once a quota lets more through. */
  private ageOf({ begunAt }: Transactions): number {
    const [now, throttledUntil] = [performance.now(), this.brokers?.throttledUntil ?? -Infinity];
    if (throttledUntil > now) this.cautiousUntil = now + CAUTION_MILLIS;
    return Math.max(now, throttledUntil) - (begunAt ?? Infinity);
  }

  private async commit({ transactions, encoder }: Session, skipped: Oversized[], digest?: number): Promise<void> {
    const committed = {
      ...this.committed,
      ...encoder.progress,
      digest,
      skipped: this.committed.skipped + skipped.length,
    };
    await transactions.commit({ group: this.id, topic: this.topic, text: noteOf(committed) });
    this.committed = committed;
    for (const record of skipped.splice(0)) this.listener.skipped(record, this.recordBytes);
  }
}

function* upTo(time: number, batches: Iterable<Batch>): Generator<Batch> {
  for (const batch of batches) {
    if (batch.start[0] > time) return;
    yield batch.slice(0, batch.countThrough(time));
  }
}
