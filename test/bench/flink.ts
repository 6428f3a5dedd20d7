/** The benchmark's queries on Apache Flink, which this installs from Maven Central. */
import { createWriteStream, existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { finished } from 'node:stream/promises';
import { fetchJars } from '../support/maven.js';
import { cacheDirectory, runProgram } from '../support/tools.js';
import { linesOf } from './inputs.js';

export const FLINK_VERSION = '2.2.0';
const MODULES = [
  'clients',
  'table-api-java-bridge',
  'table-planner-loader',
  'table-runtime',
  'json',
  'connector-files',
];
const ARTIFACTS = [...MODULES.map((name) => `${name}:${FLINK_VERSION}`), 'connector-kafka:5.0.0-2.2'];

const SETTINGS = {
  'pipeline.object-reuse': true,
  'state.backend.type': 'hashmap',
  'rest.bind-address': '127.0.0.1',
  'rest.address': '127.0.0.1',
};
/** Mini-batches also turn on two-phase aggregation. */
const MINI_BATCH = {
  'table.exec.mini-batch.enabled': true,
  'table.exec.mini-batch.allow-latency': '2 s',
  'table.exec.mini-batch.size': 50_000,
};
const JVM = [
  '-Xmx8g',
  '-XX:+UseParallelGC',
  '--add-opens=java.base/java.util=ALL-UNNAMED',
  '--add-opens=java.base/java.lang=ALL-UNNAMED',
];

function inFlinkSql(sql) {
  return sql
    .replace(/\bdateTime\b/g, '`dateTime`')
    .replaceAll('TO_CHAR', 'DATE_FORMAT')
    .replaceAll('YYYY-MM-DD', 'yyyy-MM-dd')
    .replaceAll('HH24:MI', 'HH:mm')
    .replace(/SPLIT_PART\(url, '\/', (\d)\)/g, (_, part) => `SPLIT_INDEX(url, '/', ${part - 1})`);
}

/** Flink gives a local file to one reader, so a stream's lines are dealt out to a file for each core. */
async function splitFile(directory, name, cores) {
  const parts = join(directory, `${name}-${cores}`);
  if (existsSync(parts)) return parts;
  mkdirSync(`${parts}.partial`, { recursive: true });
  const files = Array.from({ length: cores }, (_, index) =>
    createWriteStream(join(`${parts}.partial`, `${index}.json`), { highWaterMark: 2 ** 22 }),
  );
  let count = 0;
  for await (const line of linesOf(join(directory, `${name}.json`))) files[count++ % cores].write(`${line}\n`);
  await Promise.all(files.map((file) => finished(file.end())));
  renameSync(`${parts}.partial`, parts);
  return parts;
}

async function tablesOf({ directory, streams, kafka }, cores) {
  const statements = [];
  for (const [name, columns] of Object.entries(streams)) {
    const connector = kafka
      ? {
          connector: 'kafka',
          topic: kafka.prefix + name,
          'properties.bootstrap.servers': kafka.brokers,
          'properties.max.partition.fetch.bytes': 4 * 2 ** 20,
          'properties.max.poll.records': 5000,
          'scan.startup.mode': 'earliest-offset',
          'scan.bounded.mode': 'latest-offset',
        }
      : { connector: 'filesystem', path: await splitFile(directory, name, cores) };
    const options = Object.entries({ ...connector, format: 'json' }).map(([key, value]) => `'${key}' = '${value}'`);
    const typed = columns.replaceAll('TEXT', 'STRING').replaceAll('TIMESTAMP', 'TIMESTAMP(3)');
    const table = `CREATE TABLE ${name} (${typed}, WATERMARK FOR dateTime AS dateTime - INTERVAL '4' SECOND)`;
    statements.push(`${inFlinkSql(table)} WITH (${options.join(', ')})`);
  }
  return statements;
}

/**
 * One JVM for all the `[query, input]` pairs. With `runs` it times each, and without it gives each one's final rows. With a
 * `memoryLimit`, its state is in RocksDB. A query with `sinks`, each the options of a connector, is timed once into each.
 */
export async function runFlink(pairs, cores, runs, memoryLimit = undefined) {
  const inRocks = { 'state.backend.type': 'rocksdb', 'taskmanager.memory.managed.size': `${memoryLimit} bytes` };
  const jars = fetchJars(
    `flink-${FLINK_VERSION}-${memoryLimit ? 'rocksdb' : 'kafka'}`,
    [...ARTIFACTS, ...(memoryLimit ? [`statebackend-rocksdb:${FLINK_VERSION}`] : [])].map(
      (artifact) => `org.apache.flink:flink-${artifact}`,
    ),
  );
  const classes = cacheDirectory('flink-job');
  runProgram('javac', ['-cp', jars, '-d', classes, join(import.meta.dirname, 'FlinkJob.java')]);
  const jobs = [];
  for (const [{ sql, flink = sql, updating, settings, sinks }, input] of pairs) {
    jobs.push({
      settings: {
        ...SETTINGS,
        'parallelism.default': cores,
        ...(updating ? MINI_BATCH : {}),
        ...(memoryLimit && inRocks),
        ...settings,
      },
      side: join(input.directory, 'side.json'),
      statements: await tablesOf(input, cores),
      query: inFlinkSql(flink),
      sinks: sinks ?? (runs && Array(runs).fill({ connector: 'blackhole' })),
    });
  }
  const file = join(classes, 'jobs.json');
  writeFileSync(file, JSON.stringify(jobs));
  const output = runProgram('java', [...JVM, '-cp', jars + delimiter + classes, 'FlinkJob', file]);
  return JSON.parse(output.trim().split('\n').at(-1));
}
