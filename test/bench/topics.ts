import { basename, delimiter, join } from 'node:path';
import { until } from '../support/engine.js';
import { kafkaClient, kafkaJars } from '../support/kafka-broker.js';
import { cacheDirectory, runProgram } from '../support/tools.js';

let isCompiled = false;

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
  const classes = cacheDirectory('topic-tool');
  if (!isCompiled)
    runProgram('javac', ['-cp', kafkaJars(), '-d', classes, join(import.meta.dirname, 'TopicTool.java')]);
  isCompiled = true;
  const jvm = ['-XX:+UseParallelGC', '-cp', kafkaJars() + delimiter + classes];
  return runProgram('java', [...jvm, 'TopicTool', command, brokers, ...args]);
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
