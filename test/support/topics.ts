import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { until } from './engine.js';
import { kafkaClient } from './kafka-broker.js';
import { kafkaProgram } from './kafka-program.js';
import { jsonLines } from './server.js';

let named = 0;

/** What tests do to a broker. */
export async function openTopics(brokers) {
  const kafka = kafkaClient(brokers);
  const [admin, producer] = [kafka.admin(), kafka.producer({ retry: { retries: 12 } })];
  await Promise.all([admin.connect(), producer.connect()]);
  const name = (label) => `weir-test-${label}-${process.pid}-${Date.now()}-${named++}`;
  const java = async (command, ...args) => {
    const program = ['-XX:TieredStopAtLevel=1', ...kafkaProgram(join(import.meta.dirname, 'KafkaTool.java'))];
    return (await promisify(execFile)('java', [...program, command, brokers, ...args], { maxBuffer: 2 ** 29 })).stdout;
  };
  return {
    kafka,
    admin,
    java,
    name,
    async create(topic, numPartitions, settings = {}) {
      const configEntries = Object.entries(settings).map(([key, value]) => ({ name: key, value: String(value) }));
      await admin.createTopics({ topics: [{ topic, numPartitions, configEntries }], waitForLeaders: false });
      await until(() => admin.fetchTopicOffsets(topic).catch(() => undefined), 'the topic');
      return topic;
    },
    send: (topic, messages) => producer.send({ topic, messages }),
    /** For each topic, its committed records as Java's consumer reads them. */
    async committed(...topics) {
      const records = jsonLines(await java('consume', ...topics));
      return topics.map((topic) =>
        records.filter(([from]) => from === topic).map(([, key, value]) => ({ key, value })),
      );
    },
    close: () => Promise.all([admin.disconnect(), producer.disconnect()]),
  };
}
