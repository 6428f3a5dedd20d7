/** FAULT_KILLS and FAULT_SEED choose a longer or another run. */
import { once } from 'node:events';
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, inject, test } from 'vitest';
import { until } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { fold, jsonLines, resumingClient, start, startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const KILLS = Number(process.env.FAULT_KILLS ?? 10);
const SEED = Number(process.env.FAULT_SEED ?? 1);
const [TICK, ROWS_PER_TICK, PARTITIONS] = [100, 6, 2];

/** Their changes follow from the rows alone, some of which are late. */
const EXACT = {
  joined:
    'SELECT o.id, o.amount, p.paid FROM orders o WINDOW(RANGE 300) JOIN payments p WINDOW(RANGE 200) ON o.customer = p.customer',
  totals:
    'SELECT customer, COUNT(*) AS n, SUM(amount) AS total, MAX(amount) AS most FROM orders WINDOW(RANGE 4000) GROUP BY customer',
  latest: 'SELECT customer, SUM(paid) AS paid FROM payments WINDOW(PARTITION BY customer ROWS 3) GROUP BY customer',
};
/** The wall clock has a part in theirs, so no other run would give the same. */
const CLOCKED = {
  priced: 'SELECT a.id, r.rate FROM arrivals a LEFT JOIN rates r ON a.customer = r.customer',
  hasty: 'SELECT customer, COUNT(*) AS n FROM hasty_orders WINDOW(RANGE UNBOUNDED) GROUP BY customer',
};

function script(topic, queries) {
  const orders = '(ts BIGINT, id INT, customer INT, amount INT) ORDERED BY ts';
  const views = Object.entries(queries).map(
    ([name, sql]) =>
      `CREATE STREAM ${name} AS ${sql}; CREATE SINK ${name}_out FROM ${name} WITH (topic = '${topic}-${name}');`,
  );
  return `SET parallelism = 2;
    CREATE STREAM orders ${orders} WITH (topic = '${topic}', lateness = '50', idle_timeout = '1 hour');
    CREATE STREAM hasty_orders ${orders} WITH (topic = '${topic}', idle_timeout = '20');
    CREATE STREAM payments (ts BIGINT, customer INT, paid INT) ORDERED BY ts WITH (lateness = '50', idle_timeout = '1 hour');
    CREATE STREAM arrivals (id INT, customer INT);
    CREATE TABLE rates (customer INT PRIMARY KEY, rate INT);
    ${views.join('')}`;
}

test.skipIf(!brokers)(
  `after ${KILLS} kills at random points, subscribers and sinks have the changes of an undisturbed run`,
  { timeout: 180_000 + 10_000 * KILLS },
  async () => {
    const [data, chance] = [seededRandom(SEED), seededRandom(SEED + 1)];
    const [directory, topics] = [temporaryDirectory(), await openTopics(brokers)];
    const topic = await topics.create(topics.name('faults'), PARTITIONS);
    const flags = (name) => [
      'serve',
      '--data-dir',
      join(directory, name),
      '--brokers',
      brokers,
      '--workers',
      '2',
      '--allow-writes',
      directory,
    ];
    const args = [...flags('disturbed'), '--checkpoint-interval', '150ms'];
    const names = Object.keys({ ...EXACT, ...CLOCKED });
    const clients = names.map(resumingClient);
    let [server, calm] = [await startWeir(args), null];
    try {
      await server.sql(`${script(topic, { ...EXACT, ...CLOCKED })}
      CREATE SINK totals_now FROM totals WITH (topic = '${topic}-upserts', mode = 'upserts', key = 'customer');
      CREATE SINK latest_file FROM latest WITH (path = 'latest.ndjson');`);

      const payments = [];
      let isLoading = true;
      const post = (name, rows, key) =>
        until(
          () => server.post(`/v1/streams/${name}/events`, rows, { 'idempotency-key': key }).catch(() => undefined),
          'a receipt',
        );
      const load = (async () => {
        for (let tick = 0; isLoading; tick++) {
          const rows = (more) =>
            Array.from({ length: ROWS_PER_TICK }, (_, index) => ({
              ts: 1000 + tick * TICK + data(2 * TICK),
              customer: data(12),
              ...more(tick * ROWS_PER_TICK + index),
            }));
          const orders = rows((id) => ({ id, amount: data(100) }));
          payments.push(rows(() => ({ paid: data(100) })));
          await Promise.all([
            topics.send(
              topic,
              orders.map((order) => ({ partition: data(PARTITIONS), value: JSON.stringify(order) })),
            ),
            post('payments', payments.at(-1), `${tick}`),
            post('arrivals', orders, `${tick}`),
            post('rates', { customer: data(12), rate: tick }, `${tick}`),
            sleep(data(40)),
          ]);
        }
      })();

      for (let kill = 0; kill < KILLS; kill++) {
        for (const client of clients) await client.connect(server);
        await sleep(chance(3000));
        await server.stop('SIGKILL');
        if (chance(5) === 0) {
          const starting = start([...args, '--port', '0']);
          await sleep(chance(1500));
          starting.kill('SIGKILL');
          await once(starting, 'exit');
        }
        server = await startWeir(args);
      }
      isLoading = false;
      await load;

      const end = 1000 + payments.length * TICK + 10_000;
      const closing = (partition) => ({
        partition,
        value: JSON.stringify({ ts: end + 51, id: -1, customer: -1, amount: 0 }),
      });
      await topics.send(topic, [closing(0), closing(1)]);
      calm = await startWeir(flags('undisturbed'));
      await calm.sql(script(topic, {}));
      for (const rows of payments) await calm.post('/v1/streams/payments/events', rows);
      for (const each of [server, calm]) await each.post('/v1/streams/payments/watermark', { time: end + 1 });

      const seen = {};
      for (const [index, name] of names.entries()) {
        const through = name === 'priced' ? Date.now() : name === 'hasty' ? end + 51 : end;
        await clients[index].connect(server);
        seen[name] = await clients[index].changesThrough(through);
        expect(seen[name].length).toBeGreaterThan(payments.length);
        const other =
          name in EXACT
            ? await calm.subscribe((await calm.query(EXACT[name])).id, '?after=start')
            : await server.subscribe(name, '?after=start');
        await other.reach(through);
        expect(seen[name]).toEqual(other.changes().filter(({ time }) => time <= through));
        await until(async () => (await server.get(`/v1/queries/${name}_out`)).watermark > through, name);
      }
      for (const name of ['totals_now', 'latest_file'])
        await until(async () => (await server.get(`/v1/queries/${name}`)).watermark > end, name);
      const statuses = await server.get('/v1/queries');
      expect(statuses.filter(({ error, checkpoint }) => error || checkpoint.time === null)).toEqual([]);
      expect(statuses.find(({ name }) => name === 'joined').late).toBeGreaterThan(0);
      expect(await server.stop()).toBe(0);

      const [upserts, ...sunk] = await topics.committed(...['upserts', ...names].map((name) => `${topic}-${name}`));
      const written = Object.fromEntries(names.map((name, index) => [name, sunk[index].map(({ value }) => value)]));
      for (const name of Object.keys(EXACT)) expect(written[name]).toEqual(seen[name]);
      expect(jsonLines(readFileSync(join(directory, 'latest.ndjson'), 'utf8'))).toEqual(seen.latest);
      const rowsOf = (changes) => changes.filter(({ diff }) => diff > 0).map(({ row }) => row);
      expect(upserts.flatMap(({ value }) => value ?? [])).toEqual(rowsOf(seen.totals));
      expect([...new Map(upserts.map(({ key, value }) => [key.customer, value])).values()]).toEqual(
        Array(12).fill(null),
      );

      const sent = payments.length * ROWS_PER_TICK;
      for (const { priced, hasty } of [seen, written]) {
        expect(priced.map(({ row }) => row.id).sort((a, b) => a - b)).toEqual([...Array(sent).keys()]);
        const counts = fold(hasty).map((row) => JSON.parse(row));
        expect(counts.reduce((sum, { customer, n }) => sum + (customer < 0 ? 0 : n), 0)).toBe(sent);
      }
    } finally {
      await Promise.all([server.stop('SIGKILL'), calm?.stop(), topics.close()]);
      rmSync(directory, { recursive: true });
    }
  },
);
