/** Producers that batch, stall and err, against the real server in real time. The cases wait side by side. */
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, inject, test, vi } from 'vitest';
import { chooser } from '../reference/random-data.js';
import { clusterOn } from '../support/cluster.js';
import { until } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { SEED } from '../support/sampling.js';
import { drawSource, protectedRows, START } from '../support/simulated-producers.js';
import { countBySecond, nextSecond, sleepUntil, timedSource, total, watched } from '../support/timed-streams.js';
import { topicServer } from '../support/topic-server.js';
import { openTopics } from '../support/topics.js';

vi.setConfig({ maxConcurrency: 12 });

const brokers = inject('brokers');
const EVENTS = '(ts BIGINT, id INT) ORDERED BY ts';
const LONG_WAIT = { timeout: 120_000, interval: 500 };

describe.skipIf(!brokers).concurrent('in real time', () => {
  let [own, topics] = [null, null];
  const stream = (name, more) => timedSource(own, `STREAM ${name} ${EVENTS}`, { topics, ...more });
  const before = (rows, time) => rows.filter(({ window_start: start }) => start < time);

  beforeAll(async () => {
    topics = await openTopics(brokers);
    own = await topicServer(topics, brokers);
  });
  afterAll(() => Promise.all([own.stop(), topics.close()]));

  test('readings that are sent five at a time, every five seconds, fill all their windows', async ({ expect }) => {
    const readings = await stream('flushed');
    const query = await watched(own, countBySecond('flushed'));
    const began = nextSecond();
    for (let flush = 1; flush <= 4; flush++) {
      await sleepUntil(began + 5000 * flush);
      await readings.send(...[5, 4, 3, 2, 1].map((ago) => ({ ts: began + 5000 * flush - 1000 * ago, id: ago })));
    }
    await readings.tickUntil(query, began + 20_000);
    expect(before(await query.rows(), began + 20_000).map(({ n }) => n)).toEqual(Array(20).fill(1));
  });

  test('a producer of payments that stalls for 15 seconds raises no false alert, also through a view', async ({
    expect,
  }) => {
    const [orders, payments] = [await stream('orders'), await stream('payments')];
    await own.server.sql('CREATE VIEW paid AS SELECT ts, id FROM payments WHERE id IS NOT NULL');
    const unpaid = (name) =>
      `SELECT id FROM orders o WHERE id >= 0 AND NOT EXISTS (SELECT 1 FROM ${name} p WHERE p.id = o.id AND p.ts BETWEEN o.ts AND o.ts + 5000)`;
    const queries = [await watched(own, unpaid('payments')), await watched(own, unpaid('paid'))];
    expect(await own.server.get('/v1/queries/paid')).toMatchObject({ patient: true, patientFor: [queries[1].id] });
    const [began, unsent] = [nextSecond(), []];
    for (let id = 0; id <= 32; id++) {
      await sleepUntil(began + 1000 * id);
      await orders.send({ ts: began + 1000 * id, id });
      if (id > 0) unsent.push({ ts: began + 1000 * id, id: id - 1 });
      if (id > 0 && (id < 8 || id >= 23)) await payments.send(...unsent.splice(0));
    }
    await Promise.all(
      queries.flatMap((query) => [orders, payments].map((each) => each.tickUntil(query, began + 38_000))),
    );
    for (const query of queries) expect(await query.rows()).toEqual([{ id: 32 }]);
  });

  test('a partition that is flushed every two seconds loses no row', async ({ expect }) => {
    const rows = await stream('halves', { partitions: 2 });
    const query = await watched(own, countBySecond('halves'));
    const [began, unsent] = [nextSecond(), []];
    for (let id = 0; id < 100; id++) {
      await sleepUntil(began + 100 * id);
      unsent.push({ partition: 1, ts: began + 100 * id, id });
      await rows.send({ ts: began + 100 * id, id }, ...(id % 20 === 19 ? unsent.splice(0) : []));
    }
    await sleepUntil(began + 10_000);
    await rows.tickUntil(query, began + 10_000);
    expect(total(before(await query.rows(), began + 10_000))).toBe(200);
  });

  test('a session closes on a topic whose last record is five minutes old, and the status says when', async ({
    expect,
  }) => {
    const ts = Date.now() - 300_000;
    await stream('visits', { backlog: [0, 1].map((id) => ({ ts: ts + id, timestamp: ts + id, id })) });
    const query = await watched(own, 'SELECT COUNT(*) AS n FROM SESSION(visits, ts, 10000) GROUP BY window_start');
    const { message, waiting } = await query.status();
    expect(message).toMatch(/^Waiting for more from visits\. .* in \d+ s unless more comes; `patience` sets this\.$/);
    expect(waiting.until).toBeGreaterThan(Date.now());
    await expect.poll(query.rows, LONG_WAIT).toEqual([{ n: 2 }]);
  });

  /** A writer that keeps its rows in order, and tries again until each is acknowledged. */
  async function checkWriter(expect, interrupt, open = () => topicServer(topics, brokers)) {
    const alone = await open();
    try {
      const rows = await timedSource(alone, `STREAM s ${EVENTS}`, { options: ["lateness = '5 seconds'"] });
      const query = await watched(alone, countBySecond('s'));
      const began = nextSecond();
      const outage = sleepUntil(began + 3000).then(() => interrupt(alone));
      for (let id = 0; id < 210; id++) {
        await sleepUntil(began + 100 * id);
        const post = () =>
          alone.server.post('/v1/streams/s/events', { ts: began + 100 * id, id }, { 'idempotency-key': `${id}` });
        // Its retries have backed off, so it comes back some seconds after Weir.
        while (!(await post().catch(() => false))) await sleep(4000);
      }
      await outage;
      await sleepUntil(began + 21_000);
      await rows.tickUntil(query, began + 21_000);
      expect(total(before(await query.rows(), began + 21_000))).toBe(210);
    } finally {
      await alone.stop();
    }
  }

  test.for(['SIGTERM', 'SIGKILL'])(
    'a writer that retries while Weir is stopped by %s loses no row',
    (signal, { expect }) => checkWriter(expect, (alone) => alone.restart(signal, () => sleep(15_000))),
  );

  const freeze = async ({ server: { pid } }, millis) => {
    process.kill(pid, 'SIGSTOP');
    await sleep(millis);
    process.kill(pid, 'SIGCONT');
  };

  test('a writer that waits while Weir is frozen loses no row', ({ expect }) =>
    checkWriter(expect, (alone) => freeze(alone, 15_000)));

  test('a writer that retries while a cluster fails over loses no row', ({ expect }) => {
    const cluster = clusterOn(brokers, `time${process.pid}`);
    const open = async () => {
      await Promise.all([cluster.add(), cluster.add()]);
      const [coordinator, server] = await cluster.settled();
      return { coordinator, server, stop: cluster.close };
    };
    return checkWriter(expect, ({ coordinator }) => cluster.remove(coordinator, 'SIGKILL'), open);
  });

  test('of the simulation’s producers on Kafka, across a crash and a freeze, no protected row is lost and none vanishes', async ({
    expect,
  }) => {
    const alone = await topicServer(topics, brokers);
    const choose = chooser(seededRandom(SEED));
    const drawn = Array.from({ length: 8 }, () => drawSource(choose, true, []));
    try {
      const cases = [];
      for (const [at, { partitions, lateness, patience }] of drawn.entries()) {
        const options = Object.entries({ lateness, patience }).flatMap(([name, value]) =>
          value === undefined ? [] : `${name} = '${value}'`,
        );
        const source = await timedSource(alone, `STREAM s${at} ${EVENTS}`, { topics, partitions, options });
        cases.push({ source, query: await watched(alone, `SELECT id FROM TUMBLE(s${at}, ts, 1000) WHERE id >= 0`) });
      }
      const shift = Date.now() - START;
      const outages = [];
      const interrupt = async (at, work) => {
        await sleepUntil(START + shift + at);
        const from = Date.now() - shift;
        await work();
        outages.push({ from, to: Date.now() - shift });
      };
      const trouble = interrupt(12_000, () => alone.restart('SIGKILL', () => sleep(4000))).then(() =>
        interrupt(30_000, () => freeze(alone, 6000)),
      );
      const sent = await Promise.all(
        drawn.map(async ({ rows }, at) => {
          const early = rows.filter(({ written }) => written < START + 45_000).map((row, id) => ({ ...row, id }));
          for (const row of early) {
            await sleepUntil(row.written + shift);
            await cases[at].source.send({ partition: row.partition, ts: row.time + shift, id: row.id });
            row.due = row.written = Date.now() - shift;
          }
          return early;
        }),
      );
      await trouble;
      let safeRows = 0;
      await Promise.all(
        cases.map(async ({ source, query }, at) => {
          await source.tickUntil(query, START + shift + 50_000);
          const [counted, rejects] = [(await query.rows()).map(({ id }) => id), await query.rejects()];
          const due = sent[at].filter(({ isWild, time }) => !isWild || time < START);
          const safe = due.some(({ isWild }) => !isWild)
            ? protectedRows({ sources: [{ ...drawn[at], rows: sent[at] }], outages })
            : [];
          safeRows += safe.length;
          expect(counted).toEqual(expect.arrayContaining(safe.map(({ id }) => id)));
          const missed = rejects.map(({ record }) => JSON.parse(record).id);
          expect([...counted, ...missed].sort((a, b) => a - b)).toEqual(due.map(({ id }) => id));
          expect((await query.status()).warnings.some((warning) => warning.includes('lateness ='))).toBe(
            missed.length > 0,
          );
        }),
      );
      expect(safeRows).toBeGreaterThan(50);
    } finally {
      await alone.stop();
    }
  });

  test('an event sees the table row that Kafka acknowledged just before it, 900 times', async ({ expect }) => {
    const table = await timedSource(own, 'TABLE known (id INT PRIMARY KEY, v INT)', { topics });
    const events = await stream('asking');
    const query = await watched(
      own,
      'SELECT a.id, k.v FROM asking a LEFT JOIN known k ON k.id = a.id % 300 WHERE a.id >= 0',
    );
    for (let id = 0; id < 900; id++) {
      await table.send({ id: id % 300, v: id });
      await events.send({ ts: Date.now(), id });
    }
    const rows = await until(async () => (await query.rows()).length === 900 && query.rows(), 'all events');
    expect(rows.filter(({ id, v }) => id !== v)).toEqual([]);
  });
});
