/**
 * Writes to one topic in transactions, each with a note that is committed or aborted along with its records. The note
 * is the metadata of a consumer group's offset, the one thing besides records that Kafka lets a transaction carry.
 */
import { createRequire } from 'node:module';
import type { Cluster, Kafka, Producer } from 'kafkajs';
import { clusterOf, type KafkaSettings, openKafka } from './connection.js';

/** A broker takes batches of up to a megabyte by default, and a character takes up to three bytes. */
const CHARACTERS_PER_REQUEST = 256 * 1024;
const RECORD_OVERHEAD = 40;
/** A transaction cannot begin until the markers of the last are written, so the first retry comes soon. */
const RETRY = { retries: 8, initialRetryTime: 10, maxRetryTime: 1000 };

export interface OutgoingRecord {
  readonly key: string | null;
  readonly value: string | null;
  readonly headers?: Record<string, string>;
}

/** After any failure it must be closed. A new one's `open` then tells what was committed. */
export class TransactionalProducer {
  private readonly kafka: Kafka;
  private readonly producer: Producer;
  private readonly cluster: Cluster;
  /** About where partition 0 ends, so that lag tools see the group keep up. */
  private noteOffset = '0';

  /** `id` names both the transactions and the group. */
  constructor(
    settings: KafkaSettings,
    private readonly topic: string,
    private readonly id: string,
  ) {
    const { Partitioners } = createRequire(import.meta.url)('kafkajs') as typeof import('kafkajs');
    this.kafka = openKafka(settings, RETRY);
    this.cluster = clusterOf(this.kafka);
    this.producer = this.kafka.producer({
      transactionalId: id,
      maxInFlightRequests: 1,
      createPartitioner: Partitioners.DefaultPartitioner,
    });
  }

  /** Fences any earlier producer, and gives the last note that was committed. */
  async open(isCompacted: boolean): Promise<string | undefined> {
    const { producer, cluster, topic, id: groupId } = this;
    await this.createTopic(isCompacted);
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
    for (const group of inRequests(records)) {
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

  /** With the broker's default number of partitions and replicas. */
  private async createTopic(isCompacted: boolean): Promise<void> {
    const admin = this.kafka.admin();
    const configEntries = isCompacted ? [{ name: 'cleanup.policy', value: 'compact' }] : [];
    try {
      await admin.connect();
      if (!(await admin.listTopics()).includes(this.topic))
        await admin.createTopics({ topics: [{ topic: this.topic, configEntries }], waitForLeaders: false });
    } finally {
      await admin.disconnect();
    }
  }
}

function* inRequests(records: Iterable<OutgoingRecord>): Generator<OutgoingRecord[]> {
  let group: OutgoingRecord[] = [];
  let length = 0;
  for (const record of records) {
    const own = RECORD_OVERHEAD + (record.key?.length ?? 0) + (record.value?.length ?? 0);
    if (length + own > CHARACTERS_PER_REQUEST && group.length > 0) {
      yield group;
      [group, length] = [[], 0];
    }
    group.push(record);
    length += own;
  }
  if (group.length > 0) yield group;
}
