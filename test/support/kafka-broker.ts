/** Starts one real Apache Kafka broker on loopback for the whole test run, unless KAFKA_BROKERS names one. */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import kafkajs from 'kafkajs';
import { Connection } from '../../runtime/connectors/kafka/protocol/connection.js';
import { metadataRequest } from '../../runtime/connectors/kafka/protocol/metadata.js';
import { fetchJars } from './maven.js';
import { freePort, hasProgram, missingTool, temporaryDirectory } from './tools.js';

const VERSION = '4.1.0';
/** A test's broker has little to do, and would spend most of its time compiling itself. */
const LIGHT_JVM = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC'];

export function kafkaClient(brokers) {
  process.env.KAFKAJS_NO_PARTITIONER_WARNING = '1';
  return new kafkajs.Kafka({ brokers: brokers.split(','), logLevel: kafkajs.logLevel.NOTHING });
}

export const kafkaJars = () => fetchJars(`kafka-${VERSION}`, [`org.apache.kafka:kafka_2.13:${VERSION}`]);

/** One process of Kafka's, which can be halted and started again on its data. It is formatted, but not started. */
export async function kafkaProcess(settings, { formatting = [], jvm = LIGHT_JVM, heap = '1g' } = {}) {
  const classPath = kafkaJars();
  const directory = temporaryDirectory();
  const [config, output] = [join(directory, 'server.properties'), join(directory, 'output.txt')];
  const all = {
    'controller.listener.names': 'CONTROLLER',
    'log.dirs': join(directory, 'logs'),
    'log.retention.ms': -1,
    'group.initial.rebalance.delay.ms': 0,
    ...settings,
  };
  const lines = Object.entries(all).map(([name, value]) => `${name}=${value}\n`);
  writeFileSync(config, lines.join(''));
  const tool = ['kafka.tools.StorageTool', 'format', '-t', 'weirTestCluster0000000', '-c', config, ...formatting];
  await promisify(execFile)('java', [...LIGHT_JVM, '-cp', classPath, ...tool]);
  const log = openSync(output, 'w');
  let [child, exited] = [null, null];
  const halt = async (signal) => {
    child?.kill(signal);
    await exited;
  };
  const stop = async () => {
    await halt('SIGKILL');
    rmSync(directory, { recursive: true, force: true });
  };
  /** Waits until it is a broker at `address`, if one is given. */
  const start = async (address) => {
    child = spawn('java', [...jvm, `-Xmx${heap}`, '-cp', classPath, 'kafka.Kafka', config], {
      stdio: ['ignore', log, log],
    });
    exited = once(child, 'exit');
    for (let tries = 0; tries < 120 && child.exitCode === null; tries++) {
      if (!address || (await brokersAt(address)).includes(address)) return;
      await sleep(500);
    }
    const said = readFileSync(output, 'utf8');
    await stop();
    throw new Error(`Kafka did not start:\n${said}`);
  };
  return { start, halt, stop, pid: () => child.pid };
}

/** kafkajs would not say while any topic has a partition without a leader. */
async function brokersAt(address) {
  const connection = new Connection(address, {});
  const metadata = await connection.send(metadataRequest([])).catch(() => undefined);
  connection.close();
  return [...(metadata?.brokers.values() ?? [])];
}

/**
 * `listeners` maps further protocols to their ports, and `advertised` to those that clients are sent to, if they differ.
 * `formatting` has more arguments for Kafka's storage tool.
 */
export async function startBroker({ listeners = {}, advertised = {}, more = {}, formatting, jvm } = {}) {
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
    'offsets.topic.replication.factor': 1,
    'offsets.topic.num.partitions': 1,
    'transaction.state.log.replication.factor': 1,
    'transaction.state.log.min.isr': 1,
    'transaction.state.log.num.partitions': 1,
    ...more,
  };
  const broker = await kafkaProcess(settings, { formatting, jvm });
  await broker.start(brokers);
  return { ...broker, brokers, start: () => broker.start(brokers) };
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
