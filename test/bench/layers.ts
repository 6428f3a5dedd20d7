/** The real `weir serve`: what sinks and further views on a named query cost in state, latency and throughput. */
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { median, megabytes, printHeader, printRow } from './report.js';
import { createTopic, topicTool } from './topics.js';

const EVENTS_PER_MILLI = 100;
const POLL_MILLIS = 50;
const LONGEST_WAIT_MILLIS = 600_000;
/** Each passes `id` on, so that a change at the top can be matched with its write. */
const LAYERS = [
  'SELECT k, id, n + 1 AS n FROM layer0',
  'SELECT * FROM layer1 WHERE n > 0',
  'SELECT k % 10 AS k, MAX(id) AS id, SUM(n) AS n FROM layer2 GROUP BY k % 10',
  'SELECT k, id, n FROM layer3 ORDER BY id DESC LIMIT 3',
  'SELECT MAX(id) AS id, SUM(n) AS n FROM layer4',
];

let topicsMade = 0;

async function freshTopic({ brokers, cores }) {
  const topic = `layers-${topicsMade++}`;
  await createTopic(brokers, topic, cores);
  return topic;
}

async function withServer({ brokers }, work) {
  const directory = temporaryDirectory();
  const flags = ['--data-dir', join(directory, 'data'), '--allow-writes', directory, '--brokers', brokers];
  const server = await startWeir(['serve', ...flags]);
  try {
    return await work(server);
  } finally {
    await server.stop('SIGKILL');
    rmSync(directory, { recursive: true });
  }
}

/** Each partition ends with a later event that the queries leave out, so that none waits for an idle timeout. */
async function loadPayments(events, keys, options) {
  const [topic, directory] = [await freshTopic(options), temporaryDirectory()];
  const end = Math.ceil(events / EVENTS_PER_MILLI);
  const line = (_, n) => `{"ts":${Math.floor(n / EVENTS_PER_MILLI)},"k":${n % keys},"v":${1 + (n % 1000)}}`;
  writeFileSync(join(directory, 'payments.json'), Array.from({ length: events }, line).join('\n'));
  topicTool('load', options.brokers, topic, join(directory, 'payments.json'), `{"ts":${end},"k":0,"v":0}`);
  rmSync(directory, { recursive: true });
  return { end, declared: `CREATE STREAM payments (ts BIGINT, k INT, v INT) ORDERED BY ts WITH (topic = '${topic}')` };
}

/** Until every query has reached `end`, and every sink has committed so many changes. */
async function untilDone(server, end, changes) {
  for (const began = performance.now(); performance.now() - began < LONGEST_WAIT_MILLIS; await sleep(POLL_MILLIS)) {
    const statuses = await server.get('/v1/queries');
    const failed = statuses.find(({ error }) => error);
    if (failed) throw new Error(`${failed.name}: ${failed.message}`);
    if (statuses.every(({ watermark, sink }) => watermark >= end && (!sink || sink.written >= changes))) return;
  }
  throw new Error('The queries did not reach the end of their input.');
}

async function measureState(options) {
  const keys = Math.ceil(options.events / 10);
  const { declared, end } = await loadPayments(keys, keys, options);
  const view = 'CREATE VIEW balance AS SELECT k, SUM(v) AS total FROM payments WHERE v > 0 GROUP BY k';
  const readers = `CREATE SINK changes FROM balance WITH (topic = '${await freshTopic(options)}', key = 'k');
    CREATE SINK upserts FROM balance WITH (topic = '${await freshTopic(options)}', mode = 'upserts', key = 'k');
    CREATE SINK logged FROM balance WITH (path = 'balance.ndjson');
    CREATE VIEW overall AS SELECT SUM(total) AS total FROM balance;
    CREATE VIEW few AS SELECT * FROM balance WHERE total = 1000;
    CREATE VIEW bands AS SELECT total / 10 AS band, COUNT(*) AS n FROM balance GROUP BY total / 10`;
  // Any row may be needed once a better one leaves, so this holds them all.
  const top = 'CREATE VIEW top AS SELECT * FROM balance ORDER BY total DESC, k LIMIT 10';
  const sizesWith = (sql) =>
    withServer(options, async (server) => {
      await server.sql(`${declared}; ${sql}`);
      await untilDone(server, end, keys);
      // This lists each task once, however many queries it serves.
      const tasks = (await server.get('/v1/cluster')).nodes.flatMap((node) => node.tasks);
      const resident = Number(/^\w*resident_memory_bytes\S* (\d+)/m.exec(await server.metrics())[1]);
      return [tasks.reduce((sum, { stateBytes }) => sum + stateBytes, 0), resident];
    });
  const title = `A view of ${keys.toLocaleString('en')} keys, in MB. The goal for the second row is at most 1.3 times the state.`;
  printHeader(title, 'With', 'State', 'Ratio', 'Resident', 'Ratio');
  let alone = null;
  for (const [name, sql] of Object.entries({
    'No readers': '',
    'Three sinks and three small views': readers,
    'A top 10': top,
  })) {
    const sizes = await sizesWith(`${view}; ${sql}`);
    alone ??= sizes;
    printRow(name, ...sizes.flatMap((bytes, at) => [megabytes(bytes), (bytes / alone[at]).toFixed(2)]));
  }
}

/** One write at a time. Each has a second, later row, which ends the instant of the first. */
async function delaysThrough(server, layers, count) {
  await server.sql(`CREATE STREAM s (ts BIGINT, k INT) ORDERED BY ts WITH (idle_timeout = '1 hour');
    CREATE VIEW layer0 AS SELECT k, MAX(ts) AS id, COUNT(*) AS n FROM s WHERE k >= 0 GROUP BY k;
    ${layers.map((sql, index) => `CREATE VIEW layer${index + 1} AS ${sql};`).join('\n')}`);
  const { socket } = await server.subscribe(`layer${layers.length}`);
  const arrivalOf = (id) =>
    new Promise((resolve, reject) => {
      const timer = setTimeout(reject, LONGEST_WAIT_MILLIS, new Error(`Write ${id} gave no change.`));
      socket.on('message', function check(data) {
        if (!JSON.parse(data).changes?.some(({ row }) => row.id === id)) return;
        resolve(performance.now());
        clearTimeout(timer);
        socket.off('message', check);
      });
    });
  const delays = [];
  // The first half warms up.
  for (let id = 1; id <= 2 * count; id++) {
    const rows = [
      { ts: id, k: id % 100 },
      { ts: id + 1, k: -1 },
    ];
    const began = performance.now();
    const [arrived] = await Promise.all([arrivalOf(id), server.post('/v1/streams/s/events', rows)]);
    if (id > count) delays.push(arrived - began);
    await sleep(2);
  }
  socket.terminate();
  delays.sort((a, b) => a - b);
  return [0.5, 0.99].map((share) => delays[Math.floor(share * count)]);
}

async function measureLatency(options) {
  const count = Math.max(100, Math.ceil(options.events / 5000));
  const one = await withServer(options, (server) => delaysThrough(server, [], count));
  const six = await withServer(options, (server) => delaysThrough(server, LAYERS, count));
  const title = "From a write to a subscriber's change, in milliseconds. The goal is to add at most 10 to the median.";
  printHeader(title, 'Through', 'Median', '99th percentile');
  const added = six.map((millis, index) => millis - one[index]);
  for (const [name, figures] of Object.entries({ 'One view': one, 'Five more layers': six, Added: added }))
    printRow(name, ...figures.map((millis) => millis.toFixed(1)));
}

async function measureThroughput(options) {
  const { events, runs } = options;
  const { declared, end } = await loadPayments(events, events, options);
  // It passes the even events, counting from 0.
  const view = 'CREATE VIEW odd AS SELECT * FROM payments WHERE v % 2 = 1';
  const readers = {
    'No reader': () => '',
    'A Kafka sink': async () => `CREATE SINK reader FROM odd WITH (topic = '${await freshTopic(options)}', key = 'k')`,
    'A view that aggregates it': () => 'CREATE VIEW reader AS SELECT v, COUNT(*) AS n FROM odd GROUP BY v',
  };
  printHeader('A view that filters a topic, and passes half of it.', 'With', 'Thousand events/s');
  for (const [name, reader] of Object.entries(readers)) {
    const seconds = [];
    await withServer(options, async (server) => {
      await server.sql(declared);
      while (seconds.length < runs) {
        const sql = `${view}; ${await reader()}`;
        const began = performance.now();
        await server.sql(sql);
        await untilDone(server, end, Math.ceil(events / 2));
        seconds.push((performance.now() - began) / 1000);
        for (const { id } of (await server.get('/v1/queries')).reverse())
          await fetch(`${server.url}/v1/queries/${id}`, { method: 'DELETE' });
      }
    });
    printRow(name, (events / median(seconds) / 1000).toFixed(0));
  }
}

export async function measureLayers(options) {
  const measures = { state: measureState, latency: measureLatency, throughput: measureThroughput };
  for (const [name, measure] of Object.entries(measures))
    if (options.only?.includes(name) ?? true) await measure(options);
}
