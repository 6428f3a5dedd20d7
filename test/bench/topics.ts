import { join } from 'node:path';
import { until } from '../support/engine.js';
import { kafkaClient } from '../support/kafka-broker.js';
import { linesOf } from './inputs.js';

const BATCH_BYTES = 512 * 1024;

export async function createTopic(brokers, topic, numPartitions) {
  const admin = kafkaClient(brokers).admin();
  await admin.connect();
  await admin.createTopics({ topics: [{ topic, numPartitions }], waitForLeaders: false });
  await until(() => admin.fetchTopicOffsets(topic).catch(() => undefined), 'the topic');
  await admin.disconnect();
}

/** Deals each stream's lines out to the partitions of a new topic, uncompressed. Gives the input as read from there. */
export async function inKafka(input, brokers, partitions) {
  const prefix = `bench-${input.events}-`;
  const producer = kafkaClient(brokers).producer();
  await producer.connect();
  for (const name of Object.keys(input.streams)) {
    const topic = prefix + name;
    await createTopic(brokers, topic, partitions);
    let [messages, bytes, count] = [[], 0, 0];
    for await (const value of linesOf(join(input.directory, `${name}.json`))) {
      messages.push({ value, partition: count++ % partitions });
      bytes += value.length;
      if (bytes < BATCH_BYTES) continue;
      await producer.send({ topic, messages });
      [messages, bytes] = [[], 0];
    }
    await producer.send({ topic, messages });
  }
  await producer.disconnect();
  return { ...input, kafka: { brokers, prefix } };
}
