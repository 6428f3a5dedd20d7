/** Nexmark on Apache Flink, which this installs from Maven Central. */
import { createReadStream, createWriteStream, existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { createInterface } from 'node:readline';
import { finished } from 'node:stream/promises';
import { fetchJars } from '../support/maven.js';
import { cacheDirectory, runProgram } from '../support/tools.js';
import { NEXMARK_COLUMNS } from './nexmark-data.js';
import { NEXMARK } from './nexmark-queries.js';

export const FLINK_VERSION = '2.2.0';
const MODULES = [
  'clients',
  'table-api-java-bridge',
  'table-planner-loader',
  'table-runtime',
  'json',
  'connector-files',
];

const SETTINGS = {
  'pipeline.object-reuse': true,
  'state.backend.type': 'hashmap',
  'rest.bind-address': '127.0.0.1',
  'rest.address': '127.0.0.1',
};
/** Mini-batches also turn on two-phase aggregation. They serve the queries whose results update. */
const MINI_BATCH = {
  'table.exec.mini-batch.enabled': true,
  'table.exec.mini-batch.allow-latency': '2 s',
  'table.exec.mini-batch.size': 50_000,
};
const UPDATING = ['q4', 'q15', 'q16', 'q17', 'q18'];

/** Where Flink has a better way to ask the same. It cannot run q6. */
const REWRITTEN = {
  q6: null,
  q7: `SELECT b.auction, b.price, b.bidder, b.dateTime, b.extra FROM bid b
    JOIN (SELECT MAX(price) AS best, window_time AS closed FROM TABLE(TUMBLE(TABLE bid, DESCRIPTOR(dateTime), INTERVAL '10' SECOND))
      GROUP BY window_start, window_end, window_time) m ON b.price = m.best
    WHERE b.dateTime BETWEEN m.closed - INTERVAL '9.999' SECOND AND m.closed`,
  q13: 'SELECT auction, bidder, price, dateTime, side_label(MOD(auction, 10000)) AS label FROM bid',
};

export const runsOnFlink = (name) => REWRITTEN[name] !== null;

function inFlinkSql(sql) {
  return sql
    .replace(/\bdateTime\b/g, '`dateTime`')
    .replaceAll('TO_CHAR', 'DATE_FORMAT')
    .replaceAll('YYYY-MM-DD', 'yyyy-MM-dd')
    .replaceAll('HH24:MI', 'HH:mm')
    .replace(/SPLIT_PART\(url, '\/', (\d)\)/g, (_, part) => `SPLIT_INDEX(url, '/', ${part - 1})`);
}

/** Flink gives a local file to one reader, so each stream's lines are dealt out to a file for each core. */
export async function splitForFlink(directory, cores) {
  for (const name of Object.keys(NEXMARK_COLUMNS)) {
    const parts = join(directory, `${name}-${cores}`);
    if (existsSync(parts)) continue;
    mkdirSync(`${parts}.partial`, { recursive: true });
    const files = Array.from({ length: cores }, (_, index) =>
      createWriteStream(join(`${parts}.partial`, `${index}.json`), { highWaterMark: 2 ** 22 }),
    );
    let count = 0;
    for await (const line of createInterface(createReadStream(join(directory, `${name}.json`))))
      files[count++ % cores].write(`${line}\n`);
    await Promise.all(files.map((file) => finished(file.end())));
    renameSync(`${parts}.partial`, parts);
  }
}

/** One JVM for all the jobs. With `runs` it times each, and without it gives each one's final rows. */
export function runFlink(names, directory, cores, runs) {
  const jars = fetchJars(
    `flink-${FLINK_VERSION}`,
    MODULES.map((name) => `org.apache.flink:flink-${name}:${FLINK_VERSION}`),
  );
  const classes = cacheDirectory('flink-job');
  runProgram('javac', ['-cp', jars, '-d', classes, join(import.meta.dirname, 'FlinkJob.java')]);
  const statements = Object.entries(NEXMARK_COLUMNS).map(([name, columns]) => {
    const typed = columns.replaceAll('TEXT', 'STRING').replaceAll('TIMESTAMP', 'TIMESTAMP(3)');
    const table = `CREATE TABLE ${name} (${typed}, WATERMARK FOR dateTime AS dateTime - INTERVAL '4' SECOND)`;
    return `${inFlinkSql(table)} WITH ('connector' = 'filesystem', 'format' = 'json', 'path' = '${join(directory, `${name}-${cores}`)}')`;
  });
  const jobs = names.map((name) => ({
    settings: { ...SETTINGS, 'parallelism.default': cores, ...(UPDATING.includes(name) ? MINI_BATCH : {}) },
    side: join(directory, 'side.json'),
    statements,
    query: inFlinkSql(REWRITTEN[name] ?? NEXMARK[name]),
    runs,
  }));
  const file = join(directory, 'flink-jobs.json');
  writeFileSync(file, JSON.stringify(jobs));
  const options = [
    '-Xmx8g',
    '-XX:+UseParallelGC',
    '--add-opens=java.base/java.util=ALL-UNNAMED',
    '--add-opens=java.base/java.lang=ALL-UNNAMED',
  ];
  return JSON.parse(
    runProgram('java', [...options, '-cp', jars + delimiter + classes, 'FlinkJob', file])
      .trim()
      .split('\n')
      .at(-1),
  );
}
