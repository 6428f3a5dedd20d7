/** Kafka's own Java clients, as calls. They are safe while leaders move, and share nothing with Weir. */
import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { until } from './engine.js';
import { kafkaProgram } from './kafka-program.js';

export function kafkaOperator(brokers) {
  const program = kafkaProgram(join(import.meta.dirname, 'KafkaOperator.java'));
  const child = spawn('java', ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', ...program, brokers]);
  const calls = [];
  let complaints = '';
  child.stderr.on('data', (text) => {
    complaints += text;
  });
  child.on('exit', () => {
    for (const { reject } of calls) reject(new Error(`Kafka's clients have ended. ${complaints}`));
  });
  createInterface({ input: child.stdout }).on('line', (line) => {
    if (line[0] !== '{') return;
    const { number, result, error } = JSON.parse(line);
    if (error) calls[number].reject(new Error(error));
    else calls[number].resolve(result);
  });
  const call = (...args) =>
    new Promise((resolve, reject) => {
      child.stdin.write(`${JSON.stringify([calls.push({ resolve, reject }) - 1, ...args])}\n`);
    });
  /** For each partition, its `leader`, its `replicas`, and those `inSync`. */
  const describe = (topic) => until(() => call('describe', topic).catch(() => undefined), `topic ${topic}`);
  const elect = (topic, partition, leader, kind) =>
    until(async () => {
      await call('elect', topic, partition, kind);
      return (await describe(topic))[partition].leader === leader;
    }, `an election in ${topic}`);

  return {
    describe,
    elect,
    /** `replicas` has the brokers of each partition, with its leader first. */
    async create(topic, replicas, settings = {}) {
      await call('create', topic, replicas, settings);
      await describe(topic);
      return topic;
    },
    /** To another replica that is in sync. Gives whether there was one. */
    async moveLeader(topic, partition) {
      const { leader, replicas, inSync } = (await describe(topic))[partition];
      const after = replicas.indexOf(leader) + 1;
      const order = [...replicas.slice(after), ...replicas.slice(0, after)];
      if (order[0] === leader || !inSync.includes(order[0])) return false;
      await call('reassign', topic, partition, order);
      await elect(topic, partition, order[0], 'PREFERRED');
      return true;
    },
    /** Of Weir's client id. A rate of null lifts it. */
    quota: (kind, bytesPerSecond) => call('quota', 'weir', `${kind}_byte_rate`, bytesPerSecond),
    produce: (topic, records) => call('produce', topic, records),
    /** Under `read_committed`, by partition. Each has its headers, and in `home` the partition that Java gives its key. */
    async consume(topic) {
      // A commit reaches the partitions a moment after it is acknowledged.
      await until(async () => !(await call('open', topic)), `the transactions of ${topic} to end`);
      return (await call('consume', topic)).sort((a, b) => a.partition - b.partition);
    },
    close: () => void child.kill('SIGKILL'),
  };
}
