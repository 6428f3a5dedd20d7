/** The figures of the papers on plan migration, from running queries. */
import { expect, test } from 'vitest';
import { migrationOf } from '../../planner/migration/methods.js';
import { liveStatistics, replanner } from '../../server/adaptation/replanning.js';
import { uniform } from '../bench/join-data.js';
import { total } from '../support/joins.js';
import { liveStreams } from '../support/live.js';

const OFF = { adaptation: 'off', parallelism: 1 };

const chainOf = (millis) => {
  const window = `WINDOW(RANGE ${millis})`;
  return `SELECT /*+ binary */ a.ts AS a, b.ts AS b, c.ts AS c, d.ts AS d FROM a ${window}, b ${window}, c ${window}, d ${window}
    WHERE a.x = b.x AND b.y = c.y AND c.z = d.z`;
};
const chainStreams = (rate, [x, y, z], rateOfB = rate) => ({
  a: { rate, x },
  b: { rate: rateOfB, x, y },
  c: { rate, y, z },
  d: { rate, z },
});
/** Makes the optimizer believe in so many different values between each two. */
const claims = (x, y, z, rate = 1000) => ({ a: { rate, x }, b: { rate, x, y }, c: { rate, y, z }, d: { rate, z } });
const RIGHT_DEEP = claims(10, 100, 1e7);

/** As for a query that has no time to spare, so that nothing is computed in the background. */
async function beginBusy({ service }, { member }, migration) {
  const subject = { ...member.subject, settings: { ...member.subject.settings, migration } };
  const { run } = member.graph.supervisor;
  const { begin } = migrationOf(run.plan, replanner(service, subject, await liveStatistics(service, run)), migration);
  await run.swap({ at: -Infinity, withEnds: true, decide: async (pause) => begin(pause, false) });
  return run.plan.transition;
}

const inJoins = async (query, name) => total(await query.joins(), ({ tasks }) => tasks[0][name]);

/** What the last component of each role has given. */
async function sharesOf(query) {
  const { components } = (await query.status()).plan;
  return ['incoming', 'outgoing'].map((role) =>
    total(components.findLast((each) => each.role === role).tasks, ({ rowsOut }) => rowsOut),
  );
}

/** The optimizer starts with a and d, and with b and c, if it believes those pairs to be rare. */
const RING = {
  a: { rate: 1000, x: 10, w: 1e5 },
  b: { rate: 1000, x: 10, y: 1e5 },
  c: { rate: 1000, y: 1e5, z: 10 },
  d: { rate: 1000, z: 10, w: 1e5 },
};

test.for([
  { method: 'parallel_track', target: 'a(b(cd))', figures: RIGHT_DEEP, shares: [1, 14] },
  { method: 'hybmig', target: 'a(b(cd))', figures: RIGHT_DEEP, shares: [12, 3] },
  { method: 'hybmig', target: '(ad)(bc)', figures: RING, also: ' AND d.w = a.w', shares: [9, 6] },
  // The old plan has ab, so only cd is missing.
  { method: 'hybmig', target: '(ab)(cd)', figures: claims(1000, 10, 1000), shares: [12, 3] },
])(
  '$method to $target shares the 15 outstanding combinations as $shares',
  async ({ method, figures, also = '', shares }) => {
    const one = () => 1;
    const stream = { rate: 0, w: one, x: one, y: one, z: one };
    const live = await liveStreams({ a: stream, b: stream, c: stream, d: stream });
    const query = await live.start(chainOf(1000) + also, OFF);
    const rowsAt = (ts) => Object.fromEntries([...'abcd'].map((name) => [name, [{ ts, w: 1, x: 1, y: 1, z: 1 }]]));
    await live.advance(10, rowsAt(5));
    await live.declare(figures);
    await beginBusy(live, query, method);
    await live.advance(20, rowsAt(15));
    expect(await sharesOf(query)).toEqual(shares);
    expect(query.changes().map(({ diff }) => diff)).toEqual(Array(16).fill(1));
  },
);

test('parallel track takes one window whatever the rates, and what moving state computes grows faster than the window', async () => {
  const measure = async (window, rateOfB) => {
    const live = await liveStreams(chainStreams(10, [uniform(10), uniform(20), uniform(50)], rateOfB));
    const [tracked, moved] = [await live.start(chainOf(window), OFF), await live.start(chainOf(window), OFF)];
    await live.advance(25_000);
    await live.declare(RIGHT_DEEP);
    await tracked.change({ migration: 'parallel_track' });
    await moved.change({ migration: 'moving_state' });
    await live.advance(25_001);
    const [, ...upper] = await moved.joins();
    const stored = total(await moved.joins(), ({ tasks }) => tasks[0].rowsStored);
    const [{ rowsStayed, rowsMoved }] = moved.adaptations();
    await live.advance(50_000);
    await tracked.finished();
    expect(upper).toHaveLength(2);
    expect(tracked.changes()).toEqual(moved.changes());
    const [{ since, until }] = tracked.adaptations();
    return { windows: (until - since) / window, computed: stored - rowsStayed - rowsMoved };
  };
  const [short, long, faster] = [await measure(3000, 10), await measure(6000, 10), await measure(3000, 40)];
  for (const { windows } of [short, long, faster]) expect(windows).toBeCloseTo(1, 1);
  expect(long.computed).toBeGreaterThan(3 * short.computed);
});

test('GenMig that starts at 20 s ends at 30 s, its joins hold what parallel track’s do, and no method leaves a second without results', async () => {
  const [narrow, wide] = [uniform(501), uniform(1001)];
  const streams = {
    a: { rate: 100, k: narrow },
    b: { rate: 100, k: narrow },
    c: { rate: 100, k: wide },
    d: { rate: 100, k: wide },
  };
  const live = await liveStreams(streams);
  const sql = chainOf(10_000).replace(/\.[xyz]\b/g, '.k');
  const [calm, ...queries] = [await live.start(sql, OFF), await live.start(sql, OFF), await live.start(sql, OFF)];
  await live.advance(20_000);
  await live.declare({
    a: { rate: 1000, k: 10 },
    b: { rate: 1000, k: 10 },
    c: { rate: 1000, k: 1e7 },
    d: { rate: 1000, k: 1e7 },
  });
  await queries[0].change({ migration: 'genmig' });
  await queries[1].change({ migration: 'parallel_track' });
  await live.advance(25_000);
  expect((await queries[0].status()).adaptations).toMatchObject([{ state: 'running', progress: 0.5, until: 30_000 }]);
  // Under GenMig, each plan's last join also has the rows of the result.
  const heldBelow = async (query) =>
    (await query.joins()).filter((_, at) => at % 3 < 2).map(({ tasks }) => tasks[0].rowsStored);
  // A join may still be dropping its expired rows when the result is there.
  const excess = async () => {
    const [own, other] = await Promise.all(queries.map(heldBelow));
    return own.map((rows, at) => rows - other[at]);
  };
  await expect.poll(excess, { timeout: 10_000 }).toEqual([0, 0, 0, 0]);
  for (let time = 26_000; time <= 42_000; time += 1000) {
    await live.advance(time);
    for (const { entry } of queries) expect(entry.result.changes.lastTime).toBeGreaterThan(time - 100);
  }
  for (const query of queries) {
    expect(query.adaptations()).toMatchObject([{ state: 'done', until: expect.closeTo(30_000, -2) }]);
    expect(query.changes()).toEqual(calm.changes());
  }
});

test.for(['genmig', 'parallel_track', 'gpt', 'moving_state'])(
  'under %s, a DISTINCT over a join has one copy throughout',
  async (migration) => {
    const live = await liveStreams({ a: { rate: 0, v: () => 1 }, b: { rate: 0, v: () => 1 } });
    const query = await live.start(
      'SELECT DISTINCT a.v FROM a WINDOW(RANGE 101) JOIN b WINDOW(RANGE 101) ON a.v = b.v',
      OFF,
    );
    await live.advance(40, { a: [{ ts: 10, v: 1 }], b: [{ ts: 20, v: 1 }] });
    await query.change({ migration, parallelism: 2 });
    await live.advance(300, { a: [{ ts: 50, v: 1 }], b: [{ ts: 70, v: 1 }] });
    await query.finished();
    expect(query.adaptations()).toMatchObject([{ method: migration, state: 'done' }]);
    expect(query.changes().map(({ time, diff }) => [time, diff])).toEqual([
      [20, 1],
      [151, -1],
    ]);
  },
);

const [WARM_UP, WINDOW] = [900_000, 180_000];

/** Six streams, joined by nested loops. One pair in 20 matches, but one in 400 with a at first, and with f from `WARM_UP` on. */
async function liveClique() {
  const names = [...'abcdef'];
  const valueIn = (name) => (random, ts) => (name === (ts < WARM_UP ? 'a' : 'f') ? random(400) : 20 * random(20));
  const columnsOf = (name) => names.filter((other) => other !== name).map((other) => [`to_${other}`, valueIn(name)]);
  const live = await liveStreams(
    Object.fromEntries(names.map((name) => [name, { rate: 1, ...Object.fromEntries(columnsOf(name)) }])),
  );
  const conditions = names.flatMap((name, at) =>
    names.slice(at + 1).map((other) => `(${name}.to_${other} + ${other}.to_${name}) % 400 = 0`),
  );
  const sql = `SELECT /*+ binary */ a.ts FROM ${names.map((name) => `${name} WINDOW(RANGE ${WINDOW})`)} WHERE ${conditions.join(' AND ')}`;
  /** The optimizer joins the slowest streams first. */
  const prefer = (order) => live.declare(Object.fromEntries([...order].map((name, at) => [name, { rate: 3 ** at }])));
  return { ...live, prefer, start: () => live.start(sql, OFF) };
}

test('in a clique of six, HybMig ends within a window, or sooner if it has time to spare, and has no burst of work', async () => {
  const live = await liveClique();
  await live.prefer('abcdef');
  const queries = [await live.start(), await live.start(), await live.start(), await live.start()];
  const [hybrid, tracked, moved, idle] = queries;
  await live.advance(WARM_UP);
  await live.prefer('fedcba');
  const { until } = await beginBusy(live, hybrid, 'hybmig');
  await beginBusy(live, tracked, 'parallel_track');
  await moved.change({ migration: 'moving_state' });
  await idle.change({ migration: 'hybmig' });
  await idle.finished();
  expect(idle.adaptations()).toMatchObject([{ method: 'hybmig', state: 'done', until: WARM_UP }]);
  expect((until - WARM_UP) / WINDOW).toBeCloseTo(1, 1);

  // The old joins count on from where they were, and those of moving state start afresh.
  const tested = [await inJoins(hybrid, 'pairsTested'), await inJoins(tracked, 'pairsTested'), 0];
  const [mostHeld, mostTested] = [
    [0, 0, 0],
    [0, 0, 0],
  ];
  for (let time = WARM_UP + 5000; time < until - 5000; time += 5000) {
    await live.advance(time);
    for (const [index, query] of [hybrid, tracked, moved].entries()) {
      const pairs = await inJoins(query, 'pairsTested');
      mostHeld[index] = Math.max(mostHeld[index], await inJoins(query, 'rowsStored'));
      mostTested[index] = Math.max(mostTested[index], pairs - tested[index]);
      tested[index] = pairs;
    }
  }
  expect(mostHeld[0]).toBeLessThan(mostHeld[1]);
  expect(mostTested[0]).toBeLessThan(mostTested[2] / 4);
});
