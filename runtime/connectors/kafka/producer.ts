import type { Cluster, Producer } from 'kafkajs';
import { TopicAdmin } from './admin.js';
import { inBatches, USUAL_BATCH_BYTES } from './batching.js';
import { clusterOf, type KafkaSettings, openKafka, producerOf } from './connection.js';

const MOST_BYTES_PER_CHARACTER = 3;
/** A transaction cannot begin until the markers of the last are written, so the first retry comes soon. */
const RETRY = { retries: 8, initialRetryTime: 10, maxRetryTime: 1000 };

export interface OutgoingRecord {
  readonly key: string | null;
  readonly value: string | null;
  readonly headers?: Record<string, string>;
}

/** After any failure it must be closed. A new one's `open` then tells what was committed. */
export class TransactionalProducer {
  private readonly producer: Producer;
  private readonly cluster: Cluster;
  /** About where partition 0 ends, so that lag tools see the group keep up. */
  private noteOffset = '0';
  private batchBytes = USUAL_BATCH_BYTES;

  /** `id` names both the transactions and the group. */
  constructor(
    private readonly settings: KafkaSettings,
    private readonly topic: string,
    private readonly id: string,
  ) {
    const kafka = openKafka(settings, RETRY);
    this.cluster = clusterOf(kafka);
    this.producer = producerOf(kafka, { transactionalId: id });
  }

  /** Fences any earlier producer, and gives the last note that was committed. */
  async open(isCompacted: boolean): Promise<string | undefined> {
    const { producer, cluster, topic, id: groupId } = this;
    const admin = new TopicAdmin(this.settings);
    await admin.create([topic], isCompacted ? { 'cleanup.policy': 'compact' } : {}, 'usual');
    this.batchBytes = await admin.batchBytes(topic);
    await producer.connect();
    // Beginning makes the broker end whatever transaction was left open, and waits for that.
    await (await producer.transaction()).abort();
    await cluster.connect();
    await cluster.refreshMetadata();
    const coordinator = await cluster.findGroupCoordinator({ groupId });
    const topics = [{ topic, partitions: [{ partition: 0 }] }];
    const { responses } = await coordinator.offsetFetch({ groupId, topics } as Parameters<
      typeof coordinator.offsetFetch
    >[0]);
    const [{ metadata }] = responses[0].partitions as { metadata?: string | null }[];
    return metadata || undefined;
  }

  /** Records without a key all go to partition 0, which keeps their order. */
  async write(records: Iterable<OutgoingRecord>, note: string): Promise<void> {
    const { topic } = this;
    const transaction = await this.producer.transaction();
    for (const group of inBatches(records, this.batchBytes, mostBytesOf)) {
      const messages = group.map((record) => (record.key === null ? { ...record, partition: 0 } : record));
      const placed = await transaction.send({ topic, messages });
      this.noteOffset = placed.find(({ partition }) => partition === 0)?.baseOffset ?? this.noteOffset;
    }
    const partitions = [{ partition: 0, offset: this.noteOffset, metadata: note }];
    await transaction.sendOffsets({ consumerGroupId: this.id, topics: [{ topic, partitions }] });
    await transaction.commit();
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.producer.disconnect(), this.cluster.disconnect()]);
  }
}

function mostBytesOf({ key, value }: OutgoingRecord): number {
  return MOST_BYTES_PER_CHARACTER * ((key?.length ?? 0) + (value?.length ?? 0));
}
