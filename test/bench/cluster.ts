/** Three nodes against one server with as many workers: what an event costs, how late it shows, and how long a fault holds it up. */
import { readFileSync, rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { clusterOn } from '../support/cluster.js';
import { until } from '../support/engine.js';
import { kafkaClient, startBroker } from '../support/kafka-broker.js';
import { seededRandom } from '../support/random.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { deliveryDelays, produce } from './delivery.js';
import { median, printHeader, printRow } from './report.js';
import { createTopic } from './topics.js';

const [NODES, EVENTS_PER_MILLI, KEYS, BATCH] = [3, 100, 100_000, 5000];
/** A query has recovered once it is no further than this behind the clock. */
const CAUGHT_UP_MILLIS = 500;

const of = (side) => `(SELECT * FROM events WHERE side = ${side}) s${side} WINDOW(RANGE 1 SECOND)`;
const COSTED = [
  [
    'A sliding aggregate',
    'SELECT k, SUM(v) AS total FROM events WINDOW(RANGE 1 SECOND) GROUP BY k HAVING SUM(v) > 4000',
    'auto',
  ],
  [
    'A hypercube join of three',
    `SELECT s0.v FROM ${[0, 1, 2].map(of)} WHERE s0.k = s1.k AND s1.j = s2.j`,
    'hash_hypercube',
  ],
  ['A biclique join', `SELECT s0.v FROM ${[0, 1].map(of)} WHERE s0.k = s1.k`, 'biclique'],
];

function cpuSeconds(pid) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13);
  return (Number(user) + Number(system)) / 100;
}

async function fill(brokers, events) {
  const [producer, random] = [kafkaClient(brokers).producer(), seededRandom(1)];
  await createTopic(brokers, 'events', 1);
  await producer.connect();
  for (let from = 0; from < events; from += BATCH) {
    const event = (at) => ({
      ts: Math.floor(at / EVENTS_PER_MILLI),
      side: at % 3,
      k: random(KEYS),
      j: random(KEYS),
      v: random(1000),
    });
    await producer.send({
      topic: 'events',
      messages: Array.from({ length: BATCH }, (_, at) => ({ value: JSON.stringify(event(from + at)) })),
    });
  }
  await producer.disconnect();
}

/** For one event: microseconds of Weir's and of the broker's CPU, and bytes sent between nodes. */
async function costOf(servers, broker, events, sql, join_strategy) {
  const sent = async (server) => Number(/^weir_cluster_sent_bytes_total (.*)/m.exec(await server.metrics())?.[1] ?? 0);
  const sum = (values) => values.reduce((a, b) => a + b);
  const totals = async () => [
    1e6 * sum(servers.map(({ pid }) => cpuSeconds(pid))),
    1e6 * cpuSeconds(broker.pid()),
    sum(await Promise.all(servers.map(sent))),
  ];
  const [server] = servers;
  const before = await totals();
  const { id } = await server.query(sql, { options: { join_strategy, parallelism: 4 } });
  while (!((await server.get(`/v1/queries/${id}`)).watermark >= events / EVENTS_PER_MILLI - 1)) await sleep(200);
  const after = await totals();
  await server.request('DELETE', `/v1/queries/${id}`);
  return after.map((total, at) => (total - before[at]) / events);
}

async function measureCosts(setups, broker, { events, runs }) {
  await fill(broker.brokers, events);
  for (const [server] of setups)
    await server.sql(
      "CREATE STREAM events (ts BIGINT, side INT, k INT, j INT, v INT) ORDERED BY ts WITH (topic = 'events')",
    );
  printHeader(
    'For each event.',
    'Query',
    'One server, µs',
    'Its broker, µs',
    'Three nodes, µs',
    'Their broker, µs',
    'Bytes exchanged',
  );
  for (const [title, sql, strategy] of COSTED) {
    const figures = [];
    for (const servers of setups) {
      const all = [];
      while (all.length < runs) all.push(await costOf(servers, broker, events, sql, strategy));
      figures.push([0, 1, 2].map((at) => median(all.map((run) => run[at]))));
    }
    printRow(
      title,
      ...figures.flatMap((each) => each.slice(0, 2)).map((micros) => micros.toFixed(2)),
      figures[1][2].toFixed(0),
    );
  }
}

async function measureLatency(setups, brokers) {
  printHeader(
    'From produce to receipt, at 5,000 events a second, in milliseconds.',
    'Servers',
    'Median',
    '99th percentile',
  );
  for (const servers of setups) {
    const name = `timed${servers.length}`;
    const sql = `SELECT sensor, MAX(sent) AS sent FROM ${name} WINDOW(RANGE 5 SECONDS) GROUP BY sensor`;
    printRow(
      servers.length,
      ...(await deliveryDelays(servers.at(-1), brokers, name, sql, { subscribers: 1, perSecond: 5000, pause: 1 })),
    );
  }
}

async function measureRecovery(cluster, broker, runs) {
  await createTopic(broker.brokers, 'steady', 2);
  await cluster.nodes[0].sql(`CREATE STREAM steady (ts BIGINT, sensor INT) ORDERED BY ts WITH (topic = 'steady');
    CREATE STREAM counted AS SELECT sensor, COUNT(*) AS n FROM steady WINDOW(RANGE 1 MINUTE) GROUP BY sensor`);
  let isOver = false;
  const load = (async () => {
    while (!isOver) await produce(broker.brokers, 'steady', 5000, 10, () => isOver).catch(() => undefined);
  })();
  /** Seconds from now until the query, as `witness` shows it, has caught up, with every one of `nodes` at work. */
  const recovery = async (witness, nodes) => {
    const began = Date.now();
    await cluster.settled([witness, ...nodes.filter((node) => node !== witness)]);
    await until(async () => (await cluster.status(witness)).nodes.every(({ tasks }) => tasks.length > 0), 'tasks');
    const seated = Date.now();
    const watermark = async () => (await witness.get('/v1/queries/counted').catch(() => undefined))?.watermark;
    await until(async () => (await watermark()) > Math.max(seated, Date.now() - CAUGHT_UP_MILLIS), 'the query');
    return (Date.now() - began) / 1000;
  };
  const losing = (at, signal) => async (seated) => {
    const leaving = cluster.remove(seated[at], signal);
    const seconds = await recovery(seated[1], cluster.nodes);
    await leaving;
    await recovery(await cluster.add(), cluster.nodes);
    return seconds;
  };
  const FAULTS = {
    'A node is killed': losing(2, 'SIGKILL'),
    'The coordinator is killed': losing(0, 'SIGKILL'),
    'A node is drained': losing(2, 'SIGTERM'),
    'The coordinator is drained': losing(0, 'SIGTERM'),
    'The coordinator is frozen': async ([frozen, ...others]) => {
      process.kill(frozen.pid, 'SIGSTOP');
      return recovery(others[0], others).finally(() => process.kill(frozen.pid, 'SIGCONT'));
    },
    'A node is added, from when it is ready': async (seated) => {
      await cluster.remove(seated[2], 'SIGTERM');
      await recovery(seated[0], cluster.nodes);
      return recovery(await cluster.add(), cluster.nodes);
    },
    'The broker is killed, from when it is back': async (seated) => {
      await broker.halt('SIGKILL');
      await broker.start();
      return recovery(seated[0], seated);
    },
  };
  printHeader('Until the query has caught up, in seconds.', 'Fault', 'Median', 'Longest');
  for (const [title, fault] of Object.entries(FAULTS)) {
    const times = [];
    while (times.length < runs) {
      await recovery(cluster.nodes[0], cluster.nodes);
      await sleep(3000);
      times.push(await fault(await cluster.settled()));
    }
    printRow(title, median(times).toFixed(1), Math.max(...times).toFixed(1));
  }
  isOver = true;
  await load;
}

export async function measureCluster(options) {
  const [broker, directory] = [await startBroker({ jvm: [] }), temporaryDirectory()];
  const cluster = clusterOn(broker.brokers, 'bench');
  const single = await startWeir([
    'serve',
    '--data-dir',
    directory,
    '--brokers',
    broker.brokers,
    '--workers',
    `${NODES}`,
  ]);
  try {
    while (cluster.nodes.length < NODES) await cluster.add();
    const setups = [[single], await cluster.settled()];
    await measureCosts(setups, broker, options);
    await measureLatency(setups, broker.brokers);
    await measureRecovery(cluster, broker, options.runs);
  } finally {
    await Promise.all([single.stop(), cluster.close()]);
    await broker.stop();
    rmSync(directory, { recursive: true });
  }
}
