/**
 * One transactional producer: a series of transactions under one epoch. Opening it ends whatever an earlier producer
 * with its id left open, and makes the brokers refuse that one. After any failure it must be dropped, since a request
 * of its own may still be on its way.
 */
import { type Brokers, retrying } from '../brokers.js';
import { KafkaError, typeOf } from '../errors.js';
import { check, type ProducerIdentity, type Reply, request } from '../protocol/kafkajs.js';
import type { TopicLayout } from '../protocol/metadata.js';
import { committedNoteRequest } from '../protocol/offsets.js';
import type { Request } from '../protocol/wire.js';
import { isTopicGone, mayRepeat, type OnDelay, PATIENCE_MILLIS, Producer } from './producer.js';
import type { RecordBatch } from './record-batch.js';

/** Kafka aborts a transaction after this long. Until then, one that a crash left open holds its topic's readers back. */
export const TRANSACTION_MILLIS = 60_000;

/** Text that is committed with a transaction, as the metadata of a consumer group's offset in a topic's first partition. */
export interface Note {
  readonly group: string;
  readonly topic: string;
  readonly text: string;
}

export class Transactions {
  /** When the one that is open began, by `performance.now`. */
  begunAt?: number;
  private readonly producers = new Map<string, Producer>();
  /** For each topic, the partitions that the open transaction has. */
  private readonly added = new Map<string, Set<number>>();
  private isAbandoned = false;

  private constructor(
    private readonly brokers: Brokers,
    private readonly identity: ProducerIdentity,
    private readonly onDelay?: OnDelay,
  ) {}

  static async open(brokers: Brokers, transactionalId: string, onDelay?: OnDelay): Promise<Transactions> {
    const attempt = (): Promise<ProducerIdentity> =>
      brokers.atCoordinator('transaction', transactionalId, async (address) => {
        const { producerId, producerEpoch, errorCode } = await brokers.send(address, newEpoch(transactionalId));
        check({ errorCode });
        return { transactionalId, producerId, producerEpoch };
      });
    return new Transactions(brokers, await retrying(PATIENCE_MILLIS, attempt, onDelay), onDelay);
  }

  /** The producer for a topic. Batches must go through `send`. */
  producerFor(layout: TopicLayout): Producer {
    const producer = this.producers.get(layout.name) ?? new Producer(this.brokers, layout, this.identity, this.onDelay);
    this.producers.set(layout.name, producer);
    return producer;
  }

  /** Begins a transaction if none is open. Resolves when the batches are on their way. */
  async send(producer: Producer, batches: readonly RecordBatch[]): Promise<void> {
    const { brokers, identity } = this;
    const topic = producer.layout.name;
    const added = this.added.get(topic) ?? new Set();
    const partitions = [...new Set(batches.map(({ partition }) => partition))].filter((each) => !added.has(each));
    if (partitions.length > 0) {
      await this.tellCoordinator(async (address) => {
        const adding = request('AddPartitionsToTxn', { ...identity, topics: [{ topic, partitions }] });
        check(...(await brokers.send(address, adding)).errors.flatMap(({ partitionErrors }) => partitionErrors));
      });
      this.added.set(topic, new Set([...added, ...partitions]));
    }
    producer.send(batches);
  }

  async commit(note?: Note): Promise<void> {
    const drained = [...this.producers.values()].map((producer) => producer.drain());
    await Promise.all([...drained, note && this.addNote(note)]);
    await this.end(true);
  }

  /**
   * The last note that was committed, or nothing. A broker that has been cut off may take itself for the group's
   * coordinator, and give an old one. So it is asked only after it has had a write replicated, which is then aborted.
   */
  async readNote(group: string, topic: string): Promise<string> {
    const address = await this.addNote({ group, topic, text: '' });
    await this.end(false);
    return retrying(
      PATIENCE_MILLIS,
      () => this.brokers.send(address, committedNoteRequest(group, topic)),
      (error) => {
        if (typeOf(error) !== 'UNSTABLE_OFFSET_COMMIT') throw error;
      },
    );
  }

  /**
   * Ends it for good, and spares the topics' readers the wait for an open transaction's timeout. A plain abort would
   * keep the epoch, under which a request that is still on its way could yet be written. So it takes a new one.
   */
  async abandon(): Promise<void> {
    const { brokers } = this;
    const { transactionalId } = this.identity;
    this.isAbandoned = true;
    if (this.begunAt === undefined) return;
    await brokers.atCoordinator('transaction', transactionalId, (address) =>
      brokers.send(address, newEpoch(transactionalId)),
    );
  }

  /** Gives the address of the group's coordinator. */
  private async addNote({ group: groupId, topic, text }: Note): Promise<string> {
    const { brokers, identity } = this;
    await this.tellCoordinator(async (address) =>
      check(await brokers.send(address, request('AddOffsetsToTxn', { ...identity, groupId }))),
    );
    // The offset is about where the partition ends, so that lag tools see the group keep up.
    const offset = String(this.producers.get(topic)?.offsetOf(0) ?? 0);
    const topics = [{ topic, partitions: [{ partition: 0, offset, metadata: text }] }];
    return this.persisting(() =>
      brokers.atCoordinator('group', groupId, async (address) => {
        const reply = await brokers.send(address, request('TxnOffsetCommit', { ...identity, groupId, topics }));
        check(...reply.topics.flatMap(({ partitions }) => partitions));
        return address;
      }),
    );
  }

  private async end(transactionResult: boolean): Promise<void> {
    const { brokers, identity } = this;
    if (this.begunAt === undefined) return;
    await this.tellCoordinator(async (address) =>
      check(await brokers.send(address, request('EndTxn', { ...identity, transactionResult }))),
    );
    this.begunAt = undefined;
    this.added.clear();
  }

  private tellCoordinator(work: (address: string) => Promise<void>): Promise<void> {
    this.begunAt ??= performance.now();
    return this.persisting(() => this.brokers.atCoordinator('transaction', this.identity.transactionalId, work));
  }

  private persisting<Result>(work: () => Promise<Result>): Promise<Result> {
    const attempt = (): Promise<Result> =>
      this.isAbandoned ? Promise.reject(new KafkaError('CLOSED', 'its transaction has been given up')) : work();
    return retrying(PATIENCE_MILLIS, attempt, (error, millis) => {
      if (!mayRepeat(error) || isTopicGone(error, millis)) throw error;
      this.onDelay?.(error, millis);
    });
  }
}

function newEpoch(transactionalId: string): Request<Reply<'InitProducerId'>> {
  return request('InitProducerId', { transactionalId, transactionTimeout: TRANSACTION_MILLIS });
}
