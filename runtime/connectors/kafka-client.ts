/**
 * The only file that knows kafkajs. Weir assigns itself every partition and decides when to fetch, which the library's
 * consumer groups do not allow, so this uses the cluster object beneath them. The version is pinned for that reason.
 */
import { createRequire } from 'node:module';
import type { Broker, Cluster } from 'kafkajs';

export interface KafkaRecord {
  readonly offset: number;
  readonly timestamp: number;
  readonly key: Buffer | null;
  readonly value: Buffer | null;
}

export interface Fetched {
  readonly partition: number;
  /** Committed records only. */
  readonly records: readonly KafkaRecord[];
  readonly nextOffset: number;
  /** Where the committed records end for now. */
  readonly endOffset: number;
}

interface LibraryMessage {
  readonly offset: string;
  readonly timestamp: string;
  readonly key: Buffer | null;
  readonly value: Buffer | null;
}

interface LibraryPartition {
  readonly partition: number;
  readonly lastStableOffset: string;
  readonly messages: readonly LibraryMessage[];
}

const require = createRequire(import.meta.url);
const READ_COMMITTED = 1;
const BYTES_PER_PARTITION = 1024 * 1024;

/** kafkajs 2.2.4 sets a timer again and again even when no request waits, which keeps an idle connection busy. */
function stopIdleTimer(): void {
  const { prototype } = require('kafkajs/src/network/requestQueue');
  if (prototype.idleTimerStopped) return;
  const schedule = prototype.scheduleCheckPendingRequests;
  prototype.idleTimerStopped = true;
  prototype.scheduleCheckPendingRequests = function (this: { pending: unknown[] }) {
    if (this.pending.length > 0) schedule.call(this);
  };
}

export class KafkaClient {
  private readonly cluster: Cluster;

  constructor(
    brokers: readonly string[],
    private readonly topic: string,
  ) {
    const { Kafka, logLevel } = require('kafkajs') as typeof import('kafkajs');
    stopIdleTimer();
    const kafka = new Kafka({
      brokers: [...brokers],
      clientId: 'weir',
      logLevel: logLevel.NOTHING,
      connectionTimeout: 3000,
      retry: { retries: 0 },
    });
    const create = Object.getOwnPropertySymbols(kafka).find(
      ({ description }) => description === 'private:Kafka:createCluster',
    ) as symbol;
    const factory = (kafka as unknown as Record<symbol, (options: object) => Cluster>)[create];
    this.cluster = factory({ metadataMaxAge: 300_000, allowAutoTopicCreation: false, isolationLevel: READ_COMMITTED });
  }

  /** Connects if need be, and asks anew. */
  async partitions(): Promise<number[]> {
    await this.cluster.connect();
    await this.cluster.addTargetTopic(this.topic);
    await this.cluster.refreshMetadata();
    return this.cluster.findTopicPartitionMetadata(this.topic).map(({ partitionId }) => partitionId);
  }

  /** For a time that no record has reached, a partition's offset is -1. */
  async offsets(partitions: readonly number[], at: 'earliest' | 'latest' | number): Promise<Map<number, number>> {
    const where = typeof at === 'number' ? { fromTimestamp: at } : { fromBeginning: at === 'earliest' };
    const answer = await this.cluster.fetchTopicsOffset([
      { topic: this.topic, partitions: partitions.map((partition) => ({ partition })), ...where },
    ]);
    const [found] = answer as unknown as { partitions: { partition: number; offset: string }[] }[];
    return new Map(found.partitions.map(({ partition, offset }) => [partition, Number(offset)]));
  }

  async fetch(offsets: ReadonlyMap<number, number>, waitMillis: number): Promise<Fetched[]> {
    const leaders = this.cluster.findLeaderForPartitions(this.topic, [...offsets.keys()]);
    const answers = await Promise.all(
      Object.entries(leaders).map(async ([nodeId, partitions]) => {
        const broker: Broker = await this.cluster.findBroker({ nodeId });
        const wanted = partitions.map((partition) => ({
          partition,
          fetchOffset: String(offsets.get(partition)),
          maxBytes: BYTES_PER_PARTITION,
        }));
        const request = {
          isolationLevel: READ_COMMITTED,
          maxWaitTime: waitMillis,
          topics: [{ topic: this.topic, partitions: wanted }],
        };
        const { responses } = (await broker.fetch(request)) as { responses: { partitions: LibraryPartition[] }[] };
        return responses.flatMap((response) => response.partitions);
      }),
    );
    return answers.flat().map((answer) => this.committed(answer, offsets.get(answer.partition) ?? 0));
  }

  async close(): Promise<void> {
    await this.cluster.disconnect();
  }

  private committed(answer: LibraryPartition, from: number): Fetched {
    const LibraryBatch = require('kafkajs/src/consumer/batch');
    const { messages } = new LibraryBatch(this.topic, String(from), answer) as { messages: LibraryMessage[] };
    const last = answer.messages.at(-1);
    return {
      partition: answer.partition,
      records: messages.map(({ offset, timestamp, key, value }) => ({
        offset: Number(offset),
        timestamp: Number(timestamp),
        key,
        value,
      })),
      nextOffset: last ? Math.max(from, Number(last.offset)) + 1 : from,
      endOffset: Number(answer.lastStableOffset),
    };
  }
}

export function describeKafkaError(error: unknown, topic: string, brokers: readonly string[]): string {
  const cause = (error as { cause?: unknown }).cause ?? error;
  const { type, name, message } = cause as { type?: string; name: string; message: string };
  if (type === 'UNKNOWN_TOPIC_OR_PARTITION') return `topic "${topic}" does not exist`;
  if (/Connection|Timeout|BrokerNotFound/.test(name)) return `no broker answers at ${brokers.join(', ')} (${message})`;
  return `topic "${topic}" cannot be read (${message})`;
}
