/** Queries that change their own plan, and how little state a change of parallelism moves. */
import { expect, test } from 'vitest';
import { bytesOf } from '../../planner/cost/state-bytes.js';
import { BIGINT } from '../../planner/logical/types.js';
import { Resizer } from '../../planner/migration/resize.js';
import { uniform } from '../bench/join-data.js';
import { FLIPPING } from '../support/drift.js';
import { until } from '../support/engine.js';
import { total } from '../support/joins.js';
import { liveStreams } from '../support/live.js';

const k = uniform(1e6);
const ROW_BYTES = bytesOf([BIGINT]);
const storedIn = ({ tasks }) => tasks.map(({ rowsStored }) => rowsStored);
const joinOver = (extent) => `SELECT r.k FROM r WINDOW(RANGE ${extent}) JOIN s WINDOW(RANGE ${extent}) ON r.k = s.k`;

test.for([
  'SELECT k, COUNT(*), MAX(ts) FROM r GROUP BY k',
  'SELECT k FROM r WINDOW(PARTITION BY k ROWS 2)',
  joinOver('UNBOUNDED'),
])('a fifth task takes a fifth of the state, and nothing else moves: %s', async (sql) => {
  const live = await liveStreams({ r: { rate: 1000, k }, s: { rate: 1000, k } });
  const query = await live.start(sql, { parallelism: 4, join_strategy: 'hash', adaptation: 'off' });
  await live.advance(10_000);
  for (const parallelism of [5, 4]) await query.change({ parallelism });
  const shares = query.adaptations().map(({ rowsMoved, rowsStayed }) => rowsMoved / (rowsMoved + rowsStayed));
  expect(shares).toEqual([expect.closeTo(0.2, 1.5), expect.closeTo(0.2, 1.5)]);
});

test('views over ROWS windows take any hypercube and any tasks, whatever order the optimizer has come to prefer', async () => {
  const live = await liveStreams({ s: { rate: 1000, k: uniform(60), v: uniform(90) } });
  const sql = `SELECT /*+ views */ COUNT(*) FROM s a WINDOW(ROWS 90), s b WINDOW(ROWS 60), s c WINDOW(RANGE 70) WHERE a.k = b.k AND b.v = c.v`;
  const [query, fixed] = [await live.start(sql, { adaptation: 'off' }), await live.start(sql, { adaptation: 'off' })];
  for (const [step, cube] of ['random', 'hybrid', 'random', 'hash'].entries()) {
    await live.advance(2000 + 500 * step);
    await query.change({ join_strategy: `${cube}_hypercube`, parallelism: 3 + step });
  }
  await live.advance(4000);
  expect(query.adaptations()).toMatchObject(Array(4).fill({ method: 'moving_state', state: 'done' }));
  expect(query.changes()).toEqual(fixed.changes());
});

test('a grid goes from 8 × 2 to 4 × 4 by sending an eighth of the first input from each task, and none of the second', async () => {
  const live = await liveStreams({ r: { rate: 1000, even: true, k }, s: { rate: 1000, even: true, k } });
  await live.declare({ r: { rate: 4000 }, s: { rate: 1000 } });
  const query = await live.start(joinOver('UNBOUNDED'), {
    parallelism: 16,
    join_strategy: 'adaptive_grid',
    adaptation: 'off',
  });
  await live.advance(8000);
  expect(storedIn((await query.joins())[0])).toEqual(Array(16).fill(8000 / 8 + 8000 / 2));
  await query.change({ adaptation: 'on' });
  await until(() => query.adaptations()[0]?.state === 'done');
  await live.advance(8001);
  expect(query.adaptations()).toMatchObject([
    { method: 'epochs', rowsMoved: (16 * 8000) / 8, reason: expect.stringMatching(/4 × 4.*8 × 2/) },
  ]);
  for (const rows of storedIn((await query.joins())[0])) expect(rows / (8000 / 4 + 8000 / 4)).toBeCloseTo(1, 1);
});

test('as the sizes swing to and fro, the tasks of a grid of 64 hold at most 1.25 times the least possible', async () => {
  const swing = async (ratio) => {
    const live = await liveStreams({ r: { rate: 0, k }, s: { rate: 0, k } });
    const query = await live.start(joinOver('UNBOUNDED'), {
      parallelism: 64,
      join_strategy: 'adaptive_grid',
      adaptation: 'off',
    });
    const sizes = { r: 0, s: 0 };
    let [time, worst] = [0, 0];
    const grow = async (name, size) => {
      const rows = Array.from({ length: Math.round(size) - sizes[name] }, (_, row) => ({
        ts: time,
        k: 2 * (sizes[name] + row) + Number(name === 'r'),
      }));
      sizes[name] += rows.length;
      await live.advance(++time, { [name]: rows });
    };
    for (const name of ['r', 's']) await grow(name, 1000);
    for (const [name, other] of ['rs', 'sr']) {
      while (sizes[name] < ratio * sizes[other]) {
        await grow(name, Math.min(1.3 * sizes[name], ratio * sizes[other]));
        worst = Math.max(
          worst,
          total(storedIn((await query.joins())[0]), Number) / 64 / (2 * Math.sqrt((sizes.r * sizes.s) / 64)),
        );
        await query.change({ adaptation: 'on' });
        await query.looks();
        await query.finished();
        await query.change({ adaptation: 'off' });
      }
    }
    return { worst, migrations: query.adaptations().length };
  };
  const swings = await Promise.all([2, 4, 6, 8].map(swing));
  for (const { worst } of swings) expect(worst).toBeLessThanOrEqual(1.25);
  expect(swings[3].migrations).toBeGreaterThan(2);
});

test.for([7, 22])(
  'a grid of %i tasks follows its inputs, and holds at most 1.25 times the least possible',
  async (tasks) => {
    const live = await liveStreams({ r: { rate: 1000, k }, s: { rate: 4000, k } });
    await live.declare({ r: { rate: 100_000 }, s: { rate: 1000 } });
    const settings = { parallelism: tasks, join_strategy: 'adaptive_grid' };
    const [query, fixed] = [
      await live.start(joinOver('UNBOUNDED'), settings),
      await live.start(joinOver('UNBOUNDED'), { parallelism: 1 }),
    ];
    await live.advance(4000);
    await until(() => query.adaptations()[0]?.state === 'done');
    await live.advance(5000);
    const least = 2 * Math.sqrt((5000 * 20_000) / tasks);
    expect(Math.max(...storedIn((await query.joins())[0])) / least).toBeLessThan(1.25);
    expect(query.changes()).toEqual(fixed.changes());
  },
);

test('results go on while a grid is moving its rows', async () => {
  const live = await liveStreams({ r: { rate: 1000, k }, s: { rate: 10_000, k } });
  const query = await live.start(joinOver('UNBOUNDED'), {
    parallelism: 16,
    join_strategy: 'adaptive_grid',
    adaptation: 'off',
  });
  await live.advance(8000);
  await query.change({ adaptation: 'on' });
  const progress = new Set();
  for (let time = 8001; query.adaptations()[0]?.state !== 'done'; time++) {
    await live.advance(time, { r: [{ ts: time - 1, k: -time }], s: [{ ts: time - 1, k: -time }] });
    expect(query.entry.result.changes.lastTime).toBe(time - 1);
    progress.add(query.adaptations()[0]?.progress);
  }
  expect([...progress].filter((share) => share > 0 && share < 1).length).toBeGreaterThan(2);
});

test('a grid whose tasks are half full splits each into four', async () => {
  const live = await liveStreams({ r: { rate: 1000, k }, s: { rate: 1000, k } });
  const query = await live.start(joinOver('UNBOUNDED'), {
    parallelism: 1,
    join_strategy: 'adaptive_grid',
    task_memory: 10_000 * ROW_BYTES,
  });
  for (const [time, tasks] of [
    [2000, 1],
    [3000, 4],
    [6000, 16],
  ]) {
    await live.advance(time);
    await query.looks();
    await query.finished();
    expect((await query.joins())[0].parallelism).toBe(tasks);
  }
});

test('a biclique of 4 + 4 that is just over 80% full gains 4 tasks, and just under 30% loses 6', async () => {
  const rate = (ts) => (ts < 1000 ? 4 * 810 : 6 * 290);
  const live = await liveStreams({ r: { rate, even: true, k }, s: { rate, even: true, k } });
  const settings = { parallelism: 8, join_strategy: 'biclique', task_memory: 1000 * ROW_BYTES, adaptation: 'off' };
  const query = await live.start(joinOver(1000), settings);
  const { plan } = query.member;
  // A chain of indexes drops its rows a quarter of a window at a time.
  for (const [time, tasks] of [
    [1000, 12],
    [3000, 6],
  ]) {
    await live.advance(time);
    await query.change({ adaptation: 'on' });
    await until(() => query.member.plan.components.some(({ parallelism }) => parallelism === tasks), `${tasks} tasks`);
    await query.change({ adaptation: 'off' });
  }
  expect(query.adaptations().map(({ reason }) => /has (.*)\./.exec(reason)[1])).toEqual(['6 + 6', '3 + 3']);

  const resizer = new Resizer();
  const polls = [0.9, 0.9, 0.5, 0.9, 0.9, 0.1, 0.1, 0.9, 0.9, 0.9].map((load) =>
    resizer.poll(plan, () => [4000 * load, 4000 * load], settings.task_memory),
  );
  expect(polls.findIndex(Boolean)).toBe(9);
});

test('a ring that gets more tasks has even slices at once', async () => {
  const live = await liveStreams({ r: { rate: 1000, even: true, k }, s: { rate: 1000, even: true, k } });
  const query = await live.start(joinOver(6000), { parallelism: 3, join_strategy: 'ring', adaptation: 'off' });
  await live.advance(10_000);
  await query.change({ parallelism: 4 });
  await live.advance(10_001);
  const stores = (await query.joins()).filter(({ operators }) => operators[0].startsWith('store'));
  expect(stores.flatMap(storedIn)).toEqual(Array(8).fill(expect.closeTo(1500, -1)));
});

/** Gives the query a look at every step. */
async function feed(live, query, from, to, step) {
  for (let time = from + step; time <= to; time += step) {
    await live.advance(time);
    await query.looks(0);
  }
}

test('equi-weight regions are drawn again when the keys drift', async () => {
  const drifting = { rate: 1000, k: (random, ts) => random(20_000) + (ts < 10_000 ? 0 : 50_000) };
  const live = await liveStreams({ r: drifting, s: drifting });
  await live.advance(4000);
  const sql = 'SELECT r.k FROM r WINDOW(RANGE 2000) JOIN s WINDOW(RANGE 2000) ON r.k BETWEEN s.k - 2 AND s.k + 2';
  const query = await live.start(sql, { parallelism: 8, join_strategy: 'equi_weight' });
  await feed(live, query, 4000, 10_000, 2000);
  expect(query.adaptations()).toEqual([]);
  await feed(live, query, 10_000, 30_000, 2000);
  expect(query.adaptations().at(-1)).toMatchObject({ state: 'done', reason: expect.stringContaining('busiest task') });
  const stored = storedIn((await query.joins())[0]);
  expect((8 * Math.max(...stored)) / total(stored, Number)).toBeLessThan(1.5);
});

/** A row finds one partner at each end, and after `flipAt` a hundred at the first and none at the last. */
function liveChain(flipAt) {
  const [x, y] = [(random, ts) => (ts < flipAt ? 100 + random(10_000) : random(50)), uniform(5000)];
  const z = (away) => (random, ts) => (ts < flipAt ? 0 : away) + random(5000);
  const rate = 1000;
  return liveStreams({ a: { rate, x }, b: { rate, x, y }, c: { rate, y, z: z(0) }, d: { rate, z: z(5000) } });
}

test('when a join suddenly finds 100 partners at one end and none at the other, the plan follows in about a window', async () => {
  const live = await liveChain(8000);
  await live.advance(6000);
  const sql = FLIPPING.replace('a.ts, d.ts AS other', '/*+ binary */ a.x');
  const [query, fixed] = [await live.start(sql), await live.start(sql, { adaptation: 'off' })];
  await feed(live, query, 6000, 15_000, 1000);
  expect(query.adaptations()).toMatchObject([{ state: 'done' }]);
  expect(query.adaptations()[0].until - 8000).toBeLessThanOrEqual(6000);
  expect(await fixed.sum('rowsStored')).toBeGreaterThan(5 * (await query.sum('rowsStored')));
  expect(query.changes()).toEqual(fixed.changes());
});

test('a query that starts on empty streams finds its plan once there are rows, and then keeps it', async () => {
  const live = await liveChain(0);
  const query = await live.start(FLIPPING);
  await feed(live, query, 0, 20_000, 1000);
  expect(query.adaptations()).toMatchObject([{ state: 'done', reason: expect.stringContaining('without statistics') }]);
});

test('two joins that read the very same inputs are each handed the stored rows', async () => {
  const live = await liveStreams({ r: { rate: 100, k: uniform(9), v: uniform(9) }, s: { rate: 100, k: uniform(50) } });
  const sql = `SELECT x.v, w.k FROM r WINDOW(NOW) x, LATERAL (
    SELECT y.k FROM s WINDOW(PARTITION BY k ROWS 1) y LEFT JOIN r WINDOW(RANGE 40) z ON y.k = z.k AND z.v <> x.v) w`;
  const [query, fixed] = [await live.start(sql, { adaptation: 'off' }), await live.start(sql, { adaptation: 'off' })];
  await live.advance(500);
  await query.change({ join_strategy: 'hilbert', parallelism: 5, migration: 'moving_state' });
  await live.advance(700);
  expect(query.changes()).toEqual(fixed.changes());
});

test('a join in two steps counts its matches anew when they move to other tasks', async () => {
  const live = await liveStreams({ r: { rate: 100, k: uniform(40) }, s: { rate: 100, k: uniform(40) } });
  const sql = `SELECT k FROM r WINDOW(RANGE 200) x
    WHERE NOT EXISTS (SELECT 1 FROM s WINDOW(RANGE 300) y WHERE ABS(x.k - y.k) <= 1)`;
  const settings = { join_strategy: 'one_bucket', parallelism: 4, adaptation: 'off' };
  const [query, fixed] = [await live.start(sql, settings), await live.start(sql, settings)];
  for (const [step, parallelism] of [9, 6, 1, 4].entries()) {
    await live.advance(500 * (step + 1));
    await query.change({ parallelism, migration: 'moving_state' });
  }
  await live.advance(2500);
  expect(query.changes()).toEqual(fixed.changes());
});
