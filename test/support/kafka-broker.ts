/** Starts one real Apache Kafka broker on loopback for the whole test run, unless KAFKA_BROKERS names one. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import kafkajs from 'kafkajs';
import { fetchJars } from './maven.js';
import { freePort, hasProgram, missingTool, runProgram, temporaryDirectory } from './tools.js';

const VERSION = '4.1.0';
/** A test's broker has little to do, and would spend most of its time compiling itself. */
const LIGHT_JVM = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'];

export function kafkaClient(brokers) {
  process.env.KAFKAJS_NO_PARTITIONER_WARNING = '1';
  return new kafkajs.Kafka({ brokers: brokers.split(','), logLevel: kafkajs.logLevel.NOTHING });
}

export const kafkaJars = () => fetchJars(`kafka-${VERSION}`, [`org.apache.kafka:kafka_2.13:${VERSION}`]);

/**
 * `listeners` maps further protocols to their ports, and `advertised` to those that clients are sent to, if they differ.
 * `formatting` has more arguments for Kafka's storage tool.
 */
export async function startBroker({
  listeners = {},
  advertised = {},
  more = {},
  formatting = [],
  jvm = LIGHT_JVM,
} = {}) {
  const classPath = kafkaJars();
  const directory = temporaryDirectory();
  const [port, controller] = [await freePort(), await freePort()];
  const brokers = `127.0.0.1:${port}`;
  const addresses = (ports) =>
    Object.entries({ PLAINTEXT: port, ...ports }).map(([name, at]) => `${name}://127.0.0.1:${at}`);
  const settings = {
    'process.roles': 'broker,controller',
    'node.id': 1,
    'controller.quorum.voters': `1@127.0.0.1:${controller}`,
    listeners: `${addresses(listeners)},CONTROLLER://127.0.0.1:${controller}`,
    'advertised.listeners': addresses({ ...listeners, ...advertised }),
    'controller.listener.names': 'CONTROLLER',
    'log.dirs': join(directory, 'logs'),
    'log.retention.ms': -1,
    'offsets.topic.replication.factor': 1,
    'offsets.topic.num.partitions': 1,
    'transaction.state.log.replication.factor': 1,
    'transaction.state.log.min.isr': 1,
    'transaction.state.log.num.partitions': 1,
    'group.initial.rebalance.delay.ms': 0,
    ...more,
  };
  const [config, output] = [join(directory, 'server.properties'), join(directory, 'output.txt')];
  writeFileSync(
    config,
    Object.entries(settings)
      .map(([name, value]) => `${name}=${value}\n`)
      .join(''),
  );
  runProgram('java', [
    ...jvm,
    '-cp',
    classPath,
    'kafka.tools.StorageTool',
    'format',
    '-t',
    'weirTestCluster0000000',
    '-c',
    config,
    ...formatting,
  ]);
  const log = openSync(output, 'w');
  let [broker, exited] = [null, null];
  const halt = async (signal) => {
    broker.kill(signal);
    await exited;
  };
  const stop = async () => {
    await halt('SIGKILL');
    rmSync(directory, { recursive: true, force: true });
  };
  const start = async () => {
    broker = spawn('java', [...jvm, '-Xmx1g', '-cp', classPath, 'kafka.Kafka', config], {
      stdio: ['ignore', log, log],
    });
    exited = once(broker, 'exit');
    for (let tries = 0; tries < 40 && broker.exitCode === null; tries++) {
      const admin = kafkaClient(brokers).admin();
      const cluster = await admin
        .connect()
        .then(() => admin.describeCluster())
        .catch(() => undefined);
      await admin.disconnect();
      if (cluster?.brokers.length > 0) return;
      await sleep(500);
    }
    const said = readFileSync(output, 'utf8');
    await stop();
    throw new Error(`Kafka did not start:\n${said}`);
  };
  await start();
  return { brokers, stop, halt, start, pid: () => broker.pid };
}

export default async function setup({ provide }) {
  if (process.env.KAFKA_BROKERS) return provide('brokers', process.env.KAFKA_BROKERS);
  if (!hasProgram('javac', '-version') || !hasProgram('mvn', '--version')) {
    missingTool('Kafka', 'they need a Java 17 JDK and Maven, or a broker in KAFKA_BROKERS.');
    return provide('brokers', '');
  }
  const { brokers, stop } = await startBroker();
  provide('brokers', brokers);
  return stop;
}
