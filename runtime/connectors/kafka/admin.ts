/** Creates and looks after topics. Each call has a connection of its own, since kafkajs trips over topics that have gone. */
import type { Admin } from 'kafkajs';
import { USUAL_BATCH_BYTES } from './batching.js';
import { type KafkaSettings, openKafka } from './connection.js';

const MOST_REPLICAS = 3;
/** What a batch takes beside the value of its one record, at most. */
const BATCH_OVERHEAD = 2048;
/** In kafkajs's numbering of what can be configured. */
const TOPIC = 2;

export class TopicAdmin {
  constructor(private readonly settings: KafkaSettings) {}

  /** Leaves alone those that exist. The `usual` partitions and replicas are the broker's defaults. */
  create(
    names: readonly string[],
    config: Readonly<Record<string, string | number>>,
    partitions: 'one' | 'usual' = 'one',
  ): Promise<void> {
    return this.withAdmin(async (admin) => {
      const existing = await admin.listTopics();
      const shape = partitions === 'one' && {
        numPartitions: 1,
        replicationFactor: Math.min(MOST_REPLICAS, (await admin.describeCluster()).brokers.length),
      };
      const configEntries = Object.entries(config).map(([name, value]) => ({ name, value: String(value) }));
      const topics = names
        .filter((name) => !existing.includes(name))
        .map((topic) => ({ topic, configEntries, ...shape }));
      if (topics.length > 0) await admin.createTopics({ topics, waitForLeaders: false });
    });
  }

  list(): Promise<string[]> {
    return this.withAdmin((admin) => admin.listTopics());
  }

  /** How many bytes of records to send to a topic at once. Not every user may ask what its limit is. */
  async batchBytes(name: string): Promise<number> {
    const limit = await this.withAdmin(async (admin) => {
      const wanted = [{ type: TOPIC, name, configNames: ['max.message.bytes'] }];
      const { resources } = await admin.describeConfigs({ resources: wanted, includeSynonyms: false });
      return Number(resources[0].configEntries[0].configValue);
    }).catch((error) => {
      if (error.type === 'TOPIC_AUTHORIZATION_FAILED') return USUAL_BATCH_BYTES;
      throw error;
    });
    return Math.min(limit, USUAL_BATCH_BYTES) - BATCH_OVERHEAD;
  }

  /** Deletes the records before an offset. */
  trim(topic: string, offset: number): Promise<void> {
    return this.withAdmin(async (admin) => {
      // Without this, kafkajs does not know the topic's leader.
      await admin.fetchTopicOffsets(topic);
      await admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: String(offset) }] });
    });
  }

  remove(topics: readonly string[]): Promise<void> {
    return this.withAdmin((admin) => admin.deleteTopics({ topics: [...topics] }));
  }

  private async withAdmin<Result>(work: (admin: Admin) => Promise<Result>): Promise<Result> {
    const admin = openKafka(this.settings, { retries: 4, initialRetryTime: 25 }).admin();
    try {
      await admin.connect();
      return await work(admin);
    } finally {
      await admin.disconnect();
    }
  }
}
