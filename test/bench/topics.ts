import { basename, join } from 'node:path';
import { until } from '../support/engine.js';
import { kafkaClient } from '../support/kafka-broker.js';
import { kafkaProgram } from '../support/kafka-program.js';
import { runProgram } from '../support/tools.js';

export async function createTopic(brokers, topic, numPartitions) {
  const admin = kafkaClient(brokers).admin();
  await admin.connect();
  await admin.createTopics({ topics: [{ topic, numPartitions }], waitForLeaders: false });
  await until(() => admin.fetchTopicOffsets(topic).catch(() => undefined), 'the topic');
  await admin.disconnect();
}

export async function deleteTopics(brokers, topics) {
  const admin = kafkaClient(brokers).admin();
  await admin.connect();
  await admin.deleteTopics({ topics });
  await admin.disconnect();
}

/** Runs a command of TopicTool.java, and gives what it prints. */
export function topicTool(command, brokers, ...args) {
  const program = kafkaProgram(join(import.meta.dirname, 'TopicTool.java'));
  return runProgram('java', ['-XX:+UseParallelGC', ...program, command, brokers, ...args]);
}

/**
 * Deals each stream's lines out to the partitions of a new topic, uncompressed. If `lastEvents` has one for the stream,
 * every partition ends with it. Gives the input as read from there.
 */
export async function inKafka(input, brokers, partitions, lastEvents = {}) {
  const prefix = `bench-${basename(input.directory)}-`;
  for (const name of Object.keys(input.streams)) {
    await createTopic(brokers, prefix + name, partitions);
    const last = lastEvents[name] ? [JSON.stringify(lastEvents[name])] : [];
    topicTool('load', brokers, prefix + name, join(input.directory, `${name}.json`), ...last);
  }
  return { ...input, kafka: { brokers, prefix } };
}
