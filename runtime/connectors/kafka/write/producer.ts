/**
 * Sends record batches to the leaders of their partitions, several at a time, and knows for each whether it arrived.
 *
 * Each partition numbers its records, and a leader takes a batch only if it follows the last. It also remembers a
 * producer's last five, and answers a repeat of one as it did the first. So when a partition's batch is refused for a
 * reason that may pass, the producer waits for the answers about those behind it, finds the leader anew, and sends them
 * all again with the same numbers. Other partitions go on meanwhile.
 *
 * A request that was sent and never answered is not repeated: it may still arrive, at any later time. That, and any
 * other surprise, ends the producer. Its successor has a higher epoch, so the brokers abort and refuse what it left.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Brokers } from '../brokers.js';
import { noLeader } from '../client.js';
import { isRetriable, KafkaError, NoAnswer, typeOf } from '../errors.js';
import { errorOf, type ProducerIdentity } from '../protocol/kafkajs.js';
import type { TopicLayout } from '../protocol/metadata.js';
import { produceRequest, type Receipt } from '../protocol/produce.js';
import { type RecordBatch, sign } from './record-batch.js';

const MOST_IN_FLIGHT = 5;
const SEQUENCES = 2 ** 31;
const RETRY_MILLIS = { first: 5, longest: 250 };
/** Longer than it takes Kafka to replace a leader that has died. */
export const PATIENCE_MILLIS = 30_000;
/** A topic that stays unknown for longer has been deleted. One that is unknown for less may only be new. */
const TOPIC_GONE_MILLIS = 2000;

/** Is told of an error that is being waited out, and for how long it has lasted. */
export type OnDelay = (error: unknown, millis: number) => void;

interface Partition {
  /** What the leader has yet to acknowledge, in order. */
  readonly batches: RecordBatch[];
  /** How many of those have been sent, and how many of the sent have no answer yet. */
  sent: number;
  unanswered: number;
  nextSequence: number;
  /** The offset of the last batch that was acknowledged. */
  offset?: number;
  /** Why its batches must be sent again. */
  refusal?: unknown;
  failingSince?: number;
}

/** Whether the request certainly had no effect, or has the same effect if it is sent again. */
export function mayRepeat(error: unknown): boolean {
  return isRetriable(error) && !(error instanceof NoAnswer && error.wasSent);
}

/** `millis` is how long the error has lasted. */
export function isTopicGone(error: unknown, millis: number): boolean {
  return typeOf(error) === 'UNKNOWN_TOPIC_OR_PARTITION' && millis > TOPIC_GONE_MILLIS;
}

/** For one topic. After any failure it must be dropped. */
export class Producer {
  private readonly partitions = new Map<number, Partition>();
  private unacknowledgedBytes = 0;
  private failure?: { readonly error: unknown };
  private waiting: (() => void)[] = [];

  /** Without an `identity` a batch that is sent again may be written twice. */
  constructor(
    private readonly brokers: Brokers,
    public layout: TopicLayout,
    private readonly identity?: ProducerIdentity,
    private readonly onDelay?: OnDelay,
  ) {}

  offsetOf(partition: number): number | undefined {
    return this.partitions.get(partition)?.offset;
  }

  send(batches: readonly RecordBatch[]): void {
    for (const batch of batches) {
      const own = this.partitions.get(batch.partition) ?? { batches: [], sent: 0, unanswered: 0, nextSequence: 0 };
      this.partitions.set(batch.partition, own);
      sign(batch.bytes, own.nextSequence, this.identity);
      own.nextSequence = (own.nextSequence + batch.count) % SEQUENCES;
      own.batches.push(batch);
      this.unacknowledgedBytes += batch.bytes.length;
    }
    this.pump();
  }

  /** Resolves once no more than this many bytes are without an acknowledgement. */
  async drain(mostBytes = 0): Promise<void> {
    while (!this.failure && this.unacknowledgedBytes > mostBytes)
      await new Promise<void>((resolve) => this.waiting.push(resolve));
    if (this.failure) throw this.failure.error;
  }

  /** Finds the leaders, and any new partitions. */
  async refresh(): Promise<void> {
    const layout = await this.brokers.layout(this.layout.name);
    if (layout.id !== this.layout.id) throw new KafkaError('NEW_TOPIC', 'it has been deleted and made again');
    if (layout.leaders.length >= this.layout.leaders.length) this.layout = layout;
  }

  private pump(): void {
    for (let requests = this.nextRequests(); requests.size > 0; requests = this.nextRequests())
      for (const [address, batches] of requests) void this.request(address, batches);
  }

  /** For each leader, the next batch of each partition that may send one. */
  private nextRequests(): Map<string | undefined, RecordBatch[]> {
    const requests = new Map<string | undefined, RecordBatch[]>();
    for (const [partition, own] of this.failure ? [] : this.partitions) {
      // A leader that does not know the producer yet takes any number, and so could take a later batch first.
      const most = this.identity && own.offset !== undefined && own.failingSince === undefined ? MOST_IN_FLIGHT : 1;
      if (own.refusal !== undefined || own.sent >= Math.min(most, own.batches.length)) continue;
      const [{ address }, batch] = [this.layout.leaders[partition], own.batches[own.sent++]];
      own.unanswered++;
      if (!requests.get(address)?.push(batch)) requests.set(address, [batch]);
    }
    return requests;
  }

  private async request(address: string | undefined, batches: readonly RecordBatch[]): Promise<void> {
    const message = produceRequest(this.identity?.transactionalId ?? null, this.layout.name, batches);
    const ask = async (): Promise<Receipt[]> =>
      this.brokers.send(address ?? noLeader(batches[0].partition), message, 'records');
    const answer = await ask().catch((error: Error) => error);
    for (const batch of batches) {
      const receipt = answer instanceof Error ? answer : answer.find(({ partition }) => partition === batch.partition);
      this.settle(batch, receipt ?? new Error(`the broker says nothing of partition ${batch.partition}`));
    }
    this.pump();
    this.wake();
  }

  private settle(batch: RecordBatch, answer: Receipt | Error): void {
    const own = this.partitions.get(batch.partition) as Partition;
    own.unanswered--;
    const error = answer instanceof Error ? answer : answer.errorCode === 0 ? undefined : errorOf(answer);
    const isBehindRefusal = own.refusal !== undefined && typeOf(error) === 'OUT_OF_ORDER_SEQUENCE_NUMBER';
    if (error && !mayRepeat(error) && !isBehindRefusal) this.failure ??= { error: tooLarge(error, batch) ?? error };
    else if (error) own.refusal ??= error;
    else if (own.refusal === undefined) this.acknowledge(own, batch, answer as Receipt);
    if (own.refusal !== undefined && own.unanswered === 0 && !this.failure) void this.retry(own);
  }

  private acknowledge(own: Partition, batch: RecordBatch, { baseOffset }: Receipt): void {
    // Answers can overtake one another only if the batches went to different leaders.
    if (own.batches[0] !== batch) {
      own.refusal = new KafkaError('NOT_LEADER_FOR_PARTITION', 'its leader has moved', true);
      return;
    }
    own.batches.shift();
    own.sent--;
    [own.offset, own.failingSince] = [baseOffset, undefined];
    this.unacknowledgedBytes -= batch.bytes.length;
    batch.release();
  }

  private async retry(own: Partition): Promise<void> {
    own.failingSince ??= performance.now();
    const millis = performance.now() - own.failingSince;
    try {
      if (millis > PATIENCE_MILLIS) throw own.refusal;
      this.onDelay?.(own.refusal, millis);
      await sleep(Math.min(RETRY_MILLIS.longest, RETRY_MILLIS.first + millis));
      await this.refresh().catch((error) => {
        if (isTopicGone(error, millis) || !isRetriable(error)) throw error;
      });
      [own.refusal, own.sent] = [undefined, 0];
      this.pump();
    } catch (error) {
      this.failure ??= { error };
      this.wake();
    }
  }

  private wake(): void {
    for (const resolve of this.waiting.splice(0)) resolve();
  }
}

/** The topic takes no batch of this size. */
export class BatchTooLarge extends KafkaError {
  constructor(
    readonly bytes: number,
    readonly count: number,
  ) {
    super('MESSAGE_TOO_LARGE', `it takes no batch of ${bytes} bytes`);
  }
}

function tooLarge(error: Error, { bytes, count }: RecordBatch): BatchTooLarge | undefined {
  const isTooLarge = ['MESSAGE_TOO_LARGE', 'RECORD_LIST_TOO_LARGE'].includes(typeOf(error));
  return isTooLarge ? new BatchTooLarge(bytes.length, count) : undefined;
}
