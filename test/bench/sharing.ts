/** What many queries cost together, against what one does, or all of them apart. */
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ScriptRunner } from '../../server/statements/script-runner.js';
import { DiskStore } from '../../server/storage/disk-store.js';
import { openEngine } from '../support/engine.js';
import { startWeir } from '../support/server.js';
import { cacheDirectory } from '../support/tools.js';
import { nexmarkInput, tpchInput } from './inputs.js';
import { uniform, writeStreams } from './join-data.js';
import { median, megabytes, printHeader, printRow } from './report.js';
import { OVERLAPPING_JOINS, TPCH_TABLES } from './tpch.js';

const numbers = (count) => [...Array(count).keys()];

/** Starts the queries as one script does, and runs them to the end of their files. */
async function measure({ base, declarations, queries, sharing = 'on', workers }) {
  const directory = mkdtempSync(join(tmpdir(), 'weir-bench-'));
  const store = await DiskStore.open(directory);
  const engine = await openEngine({
    base,
    workers,
    store,
    isScript: false,
    memoryLimit: 2 ** 35,
    checkpointInterval: 2 ** 30,
  });
  const { service, session } = engine;
  await engine.execute(`${declarations} SET sharing = '${sharing}';`);
  const script = queries.map((sql, index) => `CREATE STREAM q${index} AS ${sql};`).join('\n');
  const [began, cpu] = [performance.now(), process.cpuUsage()];
  await new ScriptRunner(service).run(script, session, true, new AbortController().signal);
  const starting = process.cpuUsage(cpu);
  const entries = service.catalog.queries;
  while (!entries.every(({ member }) => member.isOver)) await sleep(20);
  const [millis, { user, system }] = [performance.now() - began, process.cpuUsage(cpu)];
  const failed = entries.find(({ result }) => result.failure);
  if (failed) throw new Error(failed.result.failure.message);
  const stats = await Promise.all(service.sharer.graphs.all.map(({ supervisor }) => supervisor.stats()));
  const tasks = stats.flat().flatMap((worker) => worker.tasks);
  const sum = (items, of) => items.reduce((total, item) => total + of(item), 0);
  await engine.close();
  rmSync(directory, { recursive: true });
  return {
    millis,
    cpu: (user + system) / 1000,
    running: (user + system - starting.user - starting.system) / 1000,
    bytes: sum(tasks, ({ stateBytes }) => stateBytes),
    changes: sum(entries, ({ result }) => result.changes.count),
  };
}

async function compare(title, figure, runs, cases) {
  const results = cases.map(() => []);
  for (let round = 0; round < runs; round++)
    for (const [index, [, job]] of cases.entries()) results[index].push(await measure(job));
  const middle = (index, name) => median(results[index].map((each) => each[name]));
  printHeader(
    title,
    'Queries',
    'Time, ms',
    'CPU, ms',
    'State, MB',
    'Changes',
    ...figure.map((name) => `Ratio of ${name}`),
  );
  for (const [index, [name]] of cases.entries()) {
    const [millis, cpu, bytes, changes] = ['millis', 'cpu', 'bytes', 'changes'].map((each) => middle(index, each));
    const ratios = figure.map((each) => (middle(index, each) / middle(0, each)).toFixed(2));
    printRow(name, millis.toFixed(0), cpu.toFixed(0), (bytes / 2 ** 20).toFixed(1), changes, ...ratios);
  }
}

function filesOf({ directory, streams }, names = Object.keys(streams)) {
  const declare = (name) =>
    `CREATE STREAM ${name} (${streams[name]}) ORDERED BY dateTime WITH (path = '${name}.json', lateness = '0');`;
  return { base: directory, declarations: names.map(declare).join('') };
}

async function measureConstants({ events, runs, cores: workers }) {
  const base = cacheDirectory('sharing');
  mkdirSync(base, { recursive: true });
  const readings = { rows: events, over: events / 10, device: uniform(1000), kind: uniform(4), value: uniform(10_000) };
  const input = { base, workers, declarations: writeStreams(base, { readings }) };
  const shapes = {
    'a TUMBLE of 10 seconds': (device) =>
      `SELECT window_end, COUNT(*), SUM(value) FROM TUMBLE(readings, ts, INTERVAL '10' SECOND) WHERE device = ${device} GROUP BY window_end`,
    'a minute that slides by 10 seconds': (device) =>
      `SELECT kind, COUNT(*), SUM(value) FROM readings WINDOW(RANGE 1 MINUTE SLIDE 10 SECONDS) WHERE device = ${device} GROUP BY kind`,
    'a minute that slides with every row': (device) =>
      `SELECT COUNT(*), SUM(value) FROM readings WINDOW(RANGE 1 MINUTE) WHERE device = ${device}`,
  };
  for (const [name, sqlFor] of Object.entries(shapes))
    await compare(
      `Each query watches one of 1,000 devices, in ${events} rows, over ${name}.`,
      ['cpu', 'running'],
      runs,
      [
        ['One', { ...input, queries: [sqlFor(0)] }],
        ['1,000', { ...input, queries: numbers(1000).map(sqlFor) }],
      ],
    );
}

async function measureLengths({ events, cores: workers }) {
  const input = { ...filesOf(await nexmarkInput(Math.round(events / 25)), ['bid']), workers };
  const sqlFor = (index) => `SELECT COUNT(*), SUM(price) FROM bid WINDOW(RANGE ${100 * (index + 1)})`;
  await compare('Windows of 0.1 to 10 seconds over one stream.', ['bytes'], 1, [
    ['The longest', { ...input, queries: [sqlFor(99)] }],
    ['100 lengths', { ...input, queries: numbers(100).map(sqlFor) }],
  ]);
}

async function measureJoins({ events, runs, cores: workers }) {
  const files = await tpchInput(Object.keys(TPCH_TABLES))(Math.round(events / 3));
  const streams = { ...filesOf(files), workers, queries: OVERLAPPING_JOINS };
  const tables = {
    ...streams,
    declarations: streams.declarations
      .replaceAll('STREAM', 'TABLE')
      .replace(/ ORDERED BY dateTime|, lateness = '0'/g, ''),
    queries: OVERLAPPING_JOINS.map((sql) => sql.replaceAll(' WINDOW(RANGE UNBOUNDED)', '')),
  };
  for (const [kind, input] of Object.entries({ streams, tables }))
    await compare(`Ten overlapping joins of TPC-H, over ${files.events} rows in ${kind}.`, ['millis', 'bytes'], runs, [
      ['Apart', { ...input, sharing: 'off' }],
      ['Together', input],
    ]);
}

async function measureCrowd() {
  const directory = mkdtempSync(join(tmpdir(), 'weir-bench-'));
  const server = await startWeir(['serve', '--data-dir', directory]);
  await server.sql('CREATE STREAM s (ts TIMESTAMP, k INT, g INT, v INT) ORDERED BY ts');
  const shapes = [
    (key) => `SELECT COUNT(*), AVG(v) FROM s WINDOW(RANGE 1 MINUTE) WHERE k = ${key}`,
    (key) => `SELECT g, MAX(v) FROM s WINDOW(RANGE ${10 + (key % 50)} SECONDS) WHERE k = ${key} GROUP BY g`,
    (key) => `SELECT ts, v FROM s WHERE k = ${key} AND v > ${key % 100}`,
    (key) => `SELECT window_end, SUM(v) FROM TUMBLE(s, ts, INTERVAL '5' SECOND) WHERE k = ${key} GROUP BY window_end`,
  ];
  let isFlowing = true;
  const flowing = (async () => {
    for (let sent = 0; isFlowing; await sleep(100)) {
      const rows = numbers(100).map(() => ({ ts: Date.now(), k: (sent++ * 7919) % 5000, g: sent % 3, v: sent % 101 }));
      await server.post('/v1/streams/s/events', rows);
    }
  })();
  const add = async (key) => {
    const began = performance.now();
    await server.query(shapes[key % shapes.length](key));
    return performance.now() - began;
  };
  const began = performance.now();
  for (let key = 0; key < 5000; key++) await add(key);
  const seconds = (performance.now() - began) / 1000;
  await sleep(15_000);
  const times = [];
  for (let key = 5000; key < 5100; key++, await sleep(200)) times.push(await add(key));
  const metrics = await server.metrics();
  const figure = (name) =>
    [...metrics.matchAll(new RegExp(`^${name}\\S* (\\S+)$`, 'gm'))].map(([, value]) => Number(value));
  isFlowing = false;
  await flowing;
  await server.stop();
  rmSync(directory, { recursive: true });
  printHeader(
    '5,000 queries of four shapes on one server, at 1,000 rows a second, and then 100 more.',
    'Figure',
    'Value',
  );
  printRow('Adding the 5,000, s', seconds.toFixed(1));
  printRow('Adding one more: median, ms', median(times).toFixed(1));
  printRow('Adding one more: 90th percentile, ms', times.toSorted((a, b) => a - b)[89].toFixed(1));
  printRow('Adding one more: longest, ms', Math.max(...times).toFixed(1));
  printRow('Longest delay of a watermark, s', Math.max(...figure('weir_query_watermark_delay_seconds')).toFixed(1));
  printRow('Resident memory, MB', megabytes(figure('process_resident_memory_bytes')[0]));
}

export async function measureSharing(options) {
  const parts = { constants: measureConstants, lengths: measureLengths, overlap: measureJoins, crowd: measureCrowd };
  for (const [name, part] of Object.entries(parts)) if (options.only?.includes(name) ?? true) await part(options);
}
