/** KAFKA_FAULTS and FAULT_SEED choose a longer or another run. */
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, inject, onTestFailed, onTestFinished, test } from 'vitest';
import { clusterOn } from '../support/cluster.js';
import { until } from '../support/engine.js';
import { API_KEYS, MISHAP_KINDS, SPREAD, startKafkaCluster } from '../support/kafka-cluster.js';
import { seededRandom } from '../support/random.js';
import { startWeir } from '../support/server.js';
import { hasProgram, temporaryDirectory } from '../support/tools.js';

const FAULTS = Number(process.env.KAFKA_FAULTS ?? 15);
const SEED = Number(process.env.FAULT_SEED ?? 1);
const [TICK, ROWS_PER_TICK] = [100, 12];
const INPUTS = ['orders', 'payments'];
const INTERNAL = ['__transaction_state', '__consumer_offsets'];

const VIEWS = `CREATE STREAM orders (ts BIGINT, id INT, customer INT, amount INT) ORDERED BY ts
    WITH (topic = 'orders', lateness = '50', idle_timeout = '1 day');
  CREATE STREAM payments (ts BIGINT, id INT, customer INT, amount INT) ORDERED BY ts
    WITH (topic = 'payments', lateness = '50', idle_timeout = '1 day');
  CREATE STREAM totals AS SELECT customer, COUNT(*) AS n, SUM(amount) AS total FROM orders WINDOW(RANGE 700) GROUP BY customer;
  CREATE STREAM paid AS SELECT o.id, o.customer, p.id AS payment FROM orders o JOIN payments p
    ON o.customer = p.customer AND p.ts BETWEEN o.ts AND o.ts + 300;
  CREATE STREAM ever AS SELECT customer % 3 AS part, COUNT(*) AS n, SUM(id) AS ids FROM orders GROUP BY customer % 3;`;
/** They read one topic on one worker, and so share its fetches. */
const SINKS = {
  upserts: ['totals', "mode = 'upserts', key = 'customer', compression = 'lz4'"],
  rows: ['paid', "mode = 'rows', key = 'id'"],
  changes: ['ever', "mode = 'changes'"],
};
const outputsOf = (run) => Object.keys(SINKS).map((mode) => `${run}-${mode}`);
const scriptOf = (run) =>
  `SET parallelism = 2; ${VIEWS} ${Object.entries(SINKS)
    .map(
      ([mode, [from, options]]) => `CREATE SINK ${mode}_out FROM ${from} WITH (topic = '${run}-${mode}', ${options});`,
    )
    .join('')}`;

const sinksOf = async (node) => (await node.get('/v1/queries')).filter(({ sink }) => sink);

/** Waits until every sink has passed `time`, and gives their statuses. After a fault, a node may refuse for a while. */
async function reach(node, time) {
  let seen = [];
  const hasReached = async () => {
    await sleep(30);
    seen = await sinksOf(node).catch(() => []);
    return (
      seen.some(({ error }) => error) ||
      (seen.length > 0 && seen.every(({ watermark, status }) => watermark >= time && status === 'running'))
    );
  };
  await until(hasReached).catch(() => undefined);
  expect(seen.map(({ status, watermark, message }) => (status === 'running' && watermark >= time) || message)).toEqual([
    true,
    true,
    true,
  ]);
  return seen;
}

test.skipIf(!inject('brokers') || !hasProgram('mvn', '--version'))(
  `after ${FAULTS} faults on three brokers, the sinks of a server and of a cluster hold what an undisturbed run writes`,
  { timeout: 420_000 + 30_000 * FAULTS },
  async () => {
    const [data, chance] = [seededRandom(SEED), seededRandom(SEED + 1)];
    const anyOf = (items) => items[chance(items.length)];
    const [directory, kafka] = [temporaryDirectory(), await startKafkaCluster()];
    const cluster = clusterOn(kafka.brokers, 'faults', ['--cluster-timeout', '5s', '--checkpoint-interval', '2s']);
    const serve = (name) =>
      startWeir([
        'serve',
        '--data-dir',
        join(directory, name),
        '--brokers',
        kafka.brokers,
        '--workers',
        '1',
        '--checkpoint-interval',
        '1s',
      ]);
    const servers = { lone: await serve('lone') };
    let [isLoading, now] = [true, 1000];
    const done = [];
    onTestFailed(() => console.error(`With FAULT_SEED=${SEED}, after: ${done.join(', ')}.`));
    onTestFinished(async () => {
      isLoading = false;
      await Promise.all([cluster.close(), ...Object.values(servers).map((server) => server.stop('SIGKILL'))]);
      await kafka.stop();
      rmSync(directory, { recursive: true });
    });
    const outputs = ['lone', 'cluster', 'calm'].flatMap(outputsOf);
    await Promise.all([...INPUTS, ...outputs].map((topic) => kafka.create(topic, SPREAD)));
    await Promise.all([cluster.add(), cluster.add()]);
    await cluster.settled();
    await Promise.all([servers.lone.sql(scriptOf('lone')), cluster.nodes[0].sql(scriptOf('cluster'))]);

    const load = (async () => {
      for (let id = 0; isLoading; now += TICK) {
        const record = (_, index) => ({
          partition: index % 3,
          value: JSON.stringify({ ts: now + data(2 * TICK), id: id++, customer: data(20), amount: data(100) }),
        });
        const sent = INPUTS.map((topic) => kafka.produce(topic, Array.from({ length: ROWS_PER_TICK }, record)));
        await Promise.all([...sent, sleep(2 * TICK)]);
      }
    })();
    const caughtUp = (time = now - TICK) =>
      Promise.all([servers.lone, cluster.nodes[0]].map((node) => reach(node, time)));
    const topics = [...INPUTS, ...outputsOf('lone'), ...outputsOf('cluster'), ...INTERNAL];
    const stored = ['catalog', 'state'].map((kind) => `weir.faults.${kind}`);
    /** One broker at a time, since with two gone nothing can be written. */
    const upsetBroker = (upset) => async () => {
      await upset(anyOf(kafka.nodes));
      await kafka.healed(...topics, ...stored);
    };
    const restart = (signal) =>
      upsetBroker(async (broker) => {
        await broker.halt(signal);
        await broker.start();
      });
    const moveLeader = async () => {
      const topic = anyOf([...topics, ...INTERNAL, ...stored]);
      return kafka.moveLeader(topic, stored.includes(topic) ? 0 : chance(3));
    };
    const cut = () => kafka.cut(anyOf(Object.values(API_KEYS)), anyOf(MISHAP_KINDS));
    /** Each round has these in another order. */
    const round = [
      ...Array(5).fill(['a leader moves', moveLeader]),
      ...Array(5).fill(['a connection is cut', cut]),
      ['a broker is killed', restart('SIGKILL')],
      ['a broker is restarted', restart('SIGTERM')],
      [
        'a broker is frozen',
        upsetBroker(async (broker) => {
          broker.freeze();
          await sleep(2000 + chance(9000));
          broker.thaw();
        }),
      ],
      [
        'the server is killed',
        async () => {
          await servers.lone.stop('SIGKILL');
          servers.lone = await serve('lone');
        },
      ],
      [
        'a node is killed',
        async () => {
          await cluster.remove(anyOf(cluster.nodes), 'SIGKILL');
          await cluster.add();
        },
      ],
    ];

    await caughtUp();
    for (let coming = []; done.length < FAULTS; ) {
      if (coming.length === 0) coming = [...round];
      const [[name, fault]] = coming.splice(chance(coming.length), 1);
      // One that found nothing to upset does not count.
      if ((await fault()) === false) coming.push([name, fault]);
      else done.push(name);
      if (process.env.KAFKA_FAULTS) console.log(`${done.length}: ${name}`);
      // Some faults meet the recovery from the last, and the rest a run that has caught up.
      await (chance(3) === 0 ? caughtUp() : sleep(chance(500)));
    }
    isLoading = false;
    await load;

    const end = now + 10_000;
    const closing = [0, 1, 2].map((partition) => ({ partition, value: JSON.stringify({ ts: end + 50 }) }));
    await Promise.all(INPUTS.map((topic) => kafka.produce(topic, closing)));
    servers.calm = await serve('calm');
    await servers.calm.sql(scriptOf('calm'));
    const statuses = [...(await caughtUp(end)), await reach(servers.calm, end)];
    expect(statuses.flat().flatMap(({ warnings }) => warnings.filter((warning) => warning.includes('topic')))).toEqual(
      [],
    );
    // A node commits what its sinks have before it stops.
    await Promise.all([servers.lone.stop(), servers.calm.stop(), cluster.remove((await cluster.settled())[0])]);
    for (const mode of Object.keys(SINKS)) {
      const [calm, ...disturbed] = await Promise.all(
        ['calm', 'lone', 'cluster'].map(async (run) => {
          return (await kafka.consume(`${run}-${mode}`)).map(
            ({ partition, key, value, time }) => `${partition} ${key} ${value} ${time}`,
          );
        }),
      );
      expect(calm.length).toBeGreaterThan(40 * FAULTS);
      for (const records of disturbed) {
        const differs = calm.findIndex((record, at) => record !== records[at]);
        expect([records.length, records[differs]], mode).toEqual([calm.length, calm[differs]]);
      }
      if (process.env.KAFKA_FAULTS) console.log(`${mode}: ${calm.length} records, equal in all three.`);
    }
  },
);
