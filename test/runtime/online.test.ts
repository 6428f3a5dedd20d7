/** SELECT ONLINE. ONLINE_SHUFFLES chooses a longer run, and from 500 on each estimate's coverage is judged by itself. */

import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { explain } from '../../planner/physical/explain.js';
import { bindWholeQuery } from '../../planner/plan-query.js';
import { parseScript } from '../../planner/sql/statements.js';
import { settingsFrom } from '../../server/service/options.js';
import { spillSettings } from '../../server/storage/spill-settings.js';
import { uniform } from '../bench/join-data.js';
import { crashingRun } from '../support/crashing-run.js';
import { until } from '../support/engine.js';
import { engineWith } from '../support/generated-streams.js';
import { total } from '../support/joins.js';
import { seededRandom } from '../support/random.js';
import { fold } from '../support/server.js';
import { changesIn } from '../support/sharing.js';
import { simulatedPool } from '../support/simulated-pool.js';
import { CAN_SPILL } from '../support/spilling.js';

const SHUFFLES = Number(process.env.ONLINE_SHUFFLES ?? 32);

/** Both large files are sorted, and their values rise along them, so any stretch of either would mislead. */
const SHOP = {
  orders: {
    rows: 3000,
    id: (_, row) => row,
    buyer: uniform(600),
    region: uniform(2),
    fee: (random, row) => random(1 + row),
  },
  items: { rows: 6000, of: (_, row) => row >> 1, price: (random, row) => random(100) + (row >> 4), kind: uniform(5) },
  buyers: { rows: 600, id: (_, row) => row, age: uniform(60) },
};
const SOLD = 'orders o JOIN items i ON i.of = o.id';

const stepsOf = ({ changes }) => {
  const parsed = changes.map((change) => JSON.parse(change));
  return [...new Set(parsed.map(({ time }) => time))].map((time) => fold(parsed, time).map((row) => JSON.parse(row)));
};
const withoutBounds = (row) =>
  Object.fromEntries(Object.entries(row).filter(([name]) => !/_low$|_high$|^progress$/.test(name)));

test('the 95% interval covers the truth 92% to 98% of the time, in memory and beyond it, and the last answer is exact', {
  timeout: 120_000 + 3000 * SHUFFLES,
}, async () => {
  const [engine, tight] = [
    await engineWith(SHOP),
    await engineWith(SHOP, { memoryLimit: 2 ** 16, spill: spillSettings({}) }),
  ];
  const sql = `region, COUNT(*) AS n, SUM(price) AS sales, AVG(price + fee) AS mean FROM ${SOLD} WHERE kind < 4 GROUP BY region`;
  const exact = await engine.rows(`SELECT ${sql}`);
  const hits = { n: [], sales: [], mean: [] };
  for (let seed = 1; seed <= SHUFFLES; seed++) {
    const query = await engine.query(`SELECT ONLINE ${sql}`, { settings: { seed } });
    const steps = stepsOf(query);
    expect(steps.at(-1).map(withoutBounds)).toEqual(exact);
    for (const row of steps.slice(0, -1).flat())
      for (const [name, own] of Object.entries(hits)) {
        const truth = exact[row.region][name];
        if (row[`${name}_low`] !== null) own.push(row[`${name}_low`] <= truth && truth <= row[`${name}_high`]);
      }
    if (!CAN_SPILL || (seed > 3 && SHUFFLES < 500)) continue;
    const spilling = await tight.query(`SELECT ONLINE ${sql}`, { settings: { seed } });
    const tasks = (await spilling.status()).plan.components.flatMap((component) => component.tasks);
    expect([tasks.some(({ spilledBytes }) => spilledBytes > 0), spilling.changes]).toEqual([true, query.changes]);
  }
  for (const own of SHUFFLES >= 500 ? Object.values(hits) : [Object.values(hits).flat()]) {
    expect(own.length).toBeGreaterThan(6 * SHUFFLES);
    if (process.env.ONLINE_SHUFFLES) console.log(`Covered ${((100 * total(own, Number)) / own.length).toFixed(1)}%.`);
    expect(Math.abs(total(own, Number) / own.length - 0.95)).toBeLessThanOrEqual(0.03);
  }
});

test.for([
  { from: 'items' },
  {
    from: `${SOLD} JOIN buyers b ON b.id = buyer WHERE age > 9`,
    settings: { join_strategy: 'random_hypercube', parallelism: 4 },
  },
  {
    from: 'orders o JOIN items i ON i.of BETWEEN o.id AND o.id + 2',
    settings: { join_strategy: 'one_bucket', parallelism: 3 },
  },
  { from: 'items i LEFT JOIN all_orders o ON i.of = o.id + region' },
  {
    from: '(SELECT price, of AS k FROM items) i JOIN (SELECT buyer, MAX(id) AS k FROM all_orders GROUP BY buyer) o ON o.k / 3 = i.k / 3',
  },
  { from: 'items WHERE of IN (SELECT id FROM all_orders WHERE region = 0)' },
  { from: 'items JOIN keyed ON kind = keyed.age' },
])('over $from, estimates have the right mean and the spread that they claim', async ({ from, settings }) => {
  const engine = await engineWith(SHOP);
  await engine.execute(`CREATE TABLE keyed (id BIGINT PRIMARY KEY, age BIGINT) WITH (path = 'buyers.json');
    CREATE TABLE all_orders (id BIGINT, buyer BIGINT, region BIGINT) WITH (path = 'orders.json')`);
  const sql = `SUM(price) FILTER (WHERE price > 20) AS x FROM ${from}`;
  const [exact] = await engine.rows(`SELECT ${sql}`);
  const errors = [];
  for (let seed = 1; seed <= SHUFFLES / 4; seed++) {
    const steps = stepsOf(await engine.query(`SELECT ONLINE ${sql}`, { settings: { ...settings, seed } })).flat();
    expect(steps.at(-1)).toEqual({ x: exact.x, x_low: exact.x, x_high: exact.x, progress: 1 });
    for (const { x, x_low, x_high } of steps.slice(0, -1))
      if (x_low !== null) errors.push((3.92 * (x - exact.x)) / (x_high - x_low));
  }
  const mean = (of) => total(errors, of) / errors.length;
  expect(errors.length).toBeGreaterThan(SHUFFLES);
  expect(Math.abs(mean(Number))).toBeLessThan(4.5 / Math.sqrt(SHUFFLES));
  expect(Math.abs(Math.log(mean((error) => error ** 2)))).toBeLessThan(5.5 / Math.sqrt(SHUFFLES));
});

test('the input that adds the noise is read faster, and the interval is narrower for as many rows', async () => {
  const flat = { rows: 10_000, k: uniform(20), v: () => 1 };
  const engine = await engineWith({
    calm: { ...flat, rows: 10_500 },
    wild: { ...flat, v: (random) => random(10) ** 4 },
    ...SHOP,
  });
  const sql = 'SELECT ONLINE SUM(a.v * b.v) AS x FROM calm a JOIN wild b ON a.k = b.k WHERE b.ts % 4 = 0';
  const adapted = await engine.query(sql);
  const { calm, wild } = adapted.plan.sampling.shares;
  expect(wild[0] / calm[0]).toBeGreaterThan(2.5);
  const { sampling } = adapted.plan;
  const even = { ...sampling, shares: { calm, wild: calm } };
  const { service } = engine;
  const { plan } = bindWholeQuery(parseScript(sql)[0].query, service.environment, settingsFrom()).plan(new Map(), {
    sampling: even,
  });
  const costOf = (query, step) => {
    const [{ x_low, x_high }] = stepsOf(query)[step];
    const { shares } = query.plan.sampling;
    return (x_high - x_low) ** 2 * (shares.calm[step] + shares.wild[step]);
  };
  expect(costOf(adapted, 2)).toBeLessThan(0.8 * costOf(await engine.start(plan, { bounded: true }).finished(), 3));
  const [exact] = await engine.rows(sql.replace('ONLINE', ''));
  expect(stepsOf(adapted).at(-1)[0].x).toBe(exact.x);

  const { shares } = (await engine.plan(`SELECT ONLINE SUM(price) FROM ${SOLD}`)).sampling;
  expect(shares.orders[0] / shares.items[0]).toBe(2);
});

test('it stops at the first step that is precise enough, and a higher confidence widens the interval', async () => {
  const engine = await engineWith(SHOP);
  const sql = 'SELECT ONLINE SUM(price) AS x FROM items';
  const widths = async (settings) =>
    stepsOf(await engine.query(sql, { settings })).map(([row]) => (row.x_high - row.x_low) / 2 / row.x);
  const all = await widths({});
  expect(all).toHaveLength(8);
  expect(await widths({ precision: '8%' })).toEqual(all.slice(0, 1 + all.findIndex((width) => width <= 0.08)));
  expect((await widths({ confidence: 0.99 }))[3] / all[3]).toBeCloseTo(2.5758 / 1.96, 3);
  expect(explain(await engine.plan(sql, { precision: 0.08 }))).toMatch(
    /items is read in random order, to 1%, 2.5%.*\n.*within 8%/,
  );
});

test('a subscriber sees the interval narrow, and the query finishes once it is precise enough', async () => {
  const engine = await engineWith(SHOP, { isScript: false });
  await engine.execute(`SET precision = '15%'; CREATE STREAM sales AS SELECT ONLINE SUM(price) AS x FROM ${SOLD}`);
  const { result, member } = engine.service.catalog.get('sales');
  await until(() => member.isOver, 'the query to finish');
  const rows = changesIn(result).flatMap(({ diff, row }) => (diff > 0 && row.x_low !== null ? row : []));
  const widths = rows.map(({ x, x_high }) => x_high / x - 1);
  expect(widths).toEqual(widths.toSorted((a, b) => b - a));
  expect([result.failure, widths.at(-2) > 0.15, widths.at(-1) < 0.15, rows.at(-1).progress < 1]).toEqual([
    undefined,
    true,
    true,
    true,
  ]);
});

test('a large file is decoded a step at a time, and gives the same changes across crashes', async () => {
  let running = null;
  const createPool = simulatedPool({ onTurn: () => running?.turn(40) });
  const engine = await engineWith({ big: { rows: 280_000, price: (_, row) => row, kind: uniform(3) } }, { createPool });
  appendFileSync(join(engine.base, 'big.json'), '{"ts": 1, "price": "none"}\n');
  const sql = 'SELECT ONLINE kind, SUM(price) AS x FROM big GROUP BY kind';
  const calm = await engine.query(sql);
  const [first, ...later] = stepsOf(calm);
  expect(total(later.at(-1), ({ x }) => x)).toBe((280_000 * 279_999) / 2);
  expect(total(first, ({ x }) => x) / total(later.at(-1), ({ x }) => x)).toBeCloseTo(1, 1);
  expect(engine.service.catalog.get('big').rejects.kept).toMatchObject([{ line: 280_001 }]);

  for (let seed = 1; !running?.restores; seed++) {
    running = crashingRun(engine.service, calm.plan, {}, seededRandom(seed));
    await running.finished();
    expect(running.changes).toEqual(calm.changes);
  }
});

test('small files give the same changes across crashes, and an empty one a count of 0', async () => {
  let running = null;
  const engine = await engineWith(
    { ...SHOP, none: { rows: 0, k: uniform(1) } },
    { createPool: simulatedPool({ onTurn: () => running?.turn(15) }) },
  );
  expect(await engine.rows('SELECT ONLINE COUNT(*) AS n FROM none')).toEqual([
    { n: 0, n_low: 0, n_high: 0, progress: 1 },
  ]);
  const calm = await engine.query(`SELECT ONLINE AVG(price * 0.1e0) AS x FROM ${SOLD}`, {
    settings: { parallelism: 3 },
  });
  for (let seed = 1, restores = 0; restores < 3; seed++) {
    running = crashingRun(engine.service, calm.plan, {}, seededRandom(seed));
    await running.finished();
    expect(running.changes).toEqual(calm.changes);
    restores += running.restores;
  }
});

test('what it cannot estimate is refused with the reason, and a column may be called online', async () => {
  const engine = await engineWith({ s: { rows: 5, online: uniform(1) } });
  await engine.execute('CREATE STREAM live (v INT)');
  const refusals = {
    'SELECT ONLINE SUM(v) FROM live': /column 27: .*live has no end/,
    'SELECT ONLINE COUNT(*) FROM s WINDOW(RANGE 5)': /cannot pass through a window/,
    'SELECT ONLINE COUNT(*) FROM TUMBLE(s, ts, 5)': /cannot pass through a window/,
    'SELECT ONLINE MAX(ts) FROM s': /column 15: ONLINE cannot give error bars/,
    'SELECT ONLINE SUM(ts) / 2 FROM s': /cannot give error bars/,
    'SELECT ONLINE COUNT(DISTINCT ts) FROM s': /cannot give error bars/,
    'SELECT ONLINE ts FROM s': /needs a COUNT, SUM or AVG/,
    'SELECT ONLINE COUNT(*) FROM s HAVING COUNT(*) > 1': /HAVING/,
    'SELECT ONLINE COUNT(*) FROM s ORDER BY 1': /must name/,
    'SELECT ONLINE COUNT(*) FROM s a JOIN s b USING (ts)': /no input here that it can sample/,
    'SELECT ONLINE COUNT(*) FROM (SELECT DISTINCT ts FROM s) d': /it matters when each row of s comes/,
    'SELECT * FROM (SELECT ONLINE COUNT(*) FROM s) e': /part of another query/,
    'SELECT ONLINE COUNT(*) FROM s UNION SELECT 1, 1, 1, 1': /part of another query/,
  };
  for (const [sql, message] of Object.entries(refusals))
    expect
      .soft(
        await engine.plan(sql).catch((error) => `line ${error.line}, column ${error.column}: ${error.message}`),
        sql,
      )
      .toMatch(message);
  expect(await engine.rows('SELECT online, online + 1 AS next FROM s LIMIT 1')).toEqual([{ online: 0, next: 1 }]);
});
