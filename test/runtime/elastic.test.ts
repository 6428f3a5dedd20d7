/** Elastic windows, and the cost model that they are set by. */
import { expect, test } from 'vitest';
import { ResourceDemand } from '../../server/adaptation/resource-demand.js';
import { uniform } from '../bench/join-data.js';
import { until } from '../support/engine.js';
import { total } from '../support/joins.js';
import { liveStreams } from '../support/live.js';
import { fold } from '../support/server.js';

/** So that only the test turns the knobs. */
const UNREVIEWED = { checkpointInterval: 3_600_000 };

async function turn({ member }, windows, granularities = 1) {
  const before = member.graph.tuner.latest;
  member.tune({ windows, granularities });
  await until(() => JSON.stringify(member.graph.tuner.latest) !== JSON.stringify(before), 'the new setting');
}

test('a window that goes from 60 s to 30 at 80 s shrinks from 110 to 140, and put back at 150 grows from 180 to 210', async () => {
  const live = await liveStreams({ s: { rate: 10, even: true } }, UNREVIEWED);
  const query = await live.start('SELECT ts FROM s WINDOW(RANGE MIN 30 SECONDS, MAX 60 SECONDS)');
  const seconds = [];
  for (const time of [80, 110, 125, 140, 150, 180, 195, 210]) {
    await live.advance(1000 * time);
    seconds.push((await query.sum('rowsStored')) / 10);
    if (time === 80 || time === 150) await turn(query, Number(time === 150));
  }
  expect(seconds).toEqual([60, 60, 45, 30, 30, 30, 45, 60]);
});

test('results are exact for the settings that were in force when each row came', async () => {
  const live = await liveStreams({ s: { rate: 200, k: uniform(3) } }, UNREVIEWED);
  const [timed, counted, all] = [
    await live.start('SELECT ts FROM s WINDOW(RANGE MIN 100, MAX 500) GRANULARITY(COARSEST 80, FINEST 10)'),
    await live.start('SELECT ts FROM s WINDOW(ROWS MIN 5, MAX 25)'),
    await live.start('SELECT ts FROM s'),
  ];
  for (const [step, quality] of [0, 0.75, 0.25, 1].entries()) {
    await live.advance(1003 * (step + 1));
    for (const query of [timed, counted]) await turn(query, quality, quality);
  }
  await live.advance(6000);
  const times = all.changes().flatMap(({ time, diff }) => Array(diff).fill(time));
  const inForce = ({ entry }, time) => entry.result.tuning.findLast(({ from }) => from <= time).values;
  const asRows = (list) => list.map((ts) => JSON.stringify({ ts })).sort();
  const [ofTimed, ofCounted] = [timed.changes(), counted.changes()];
  for (let instant = 0; instant < 6000; instant += 37) {
    const holding = times.filter((ts) => {
      const [size, grain] = inForce(timed, ts);
      return Math.ceil(ts / grain) * grain <= instant && instant < Math.ceil((ts + size) / grain) * grain;
    });
    const last = [];
    for (const ts of times.filter((each) => each <= instant)) last.splice(0, last.push(ts) - inForce(counted, ts)[0]);
    expect([fold(ofTimed, instant), fold(ofCounted, instant)]).toEqual([asRows(holding), asRows(last)]);
  }
  expect(timed.entry.result.tuning.map(({ values }) => values)).toEqual([
    [500, 10],
    [100, 80],
    [400, 20],
    [200, 40],
    [500, 10],
  ]);
});

test('half the window and half the rows both halve the state, but keep a half and a quarter of the results', async () => {
  const stream = { rate: 100, k: uniform(50), coin: uniform(2) };
  const live = await liveStreams({ a: stream, b: stream }, UNREVIEWED);
  const joined = (of, extent) =>
    `ISTREAM(SELECT a.ts, b.ts AS other FROM ${of('a')} WINDOW(RANGE ${extent}) JOIN ${of('b')} WINDOW(RANGE ${extent}) ON a.k = b.k)`;
  const queries = [
    await live.start(joined(String, 10_000)),
    await live.start(joined(String, 'MIN 5000, MAX 10000')),
    await live.start(joined((name) => `(SELECT * FROM ${name} WHERE coin = 0) ${name}`, 10_000)),
  ];
  await turn(queries[1], 0);
  await live.advance(30_000);
  const perSecond = (query) =>
    total(
      query.changes().filter(({ time }) => time >= 10_000),
      ({ diff }) => diff,
    ) / 20;
  expect(queries.map((query, index) => perSecond(query) / [4000, 2000, 1000][index])).toEqual(
    Array(3).fill(expect.closeTo(1, 0.7)),
  );
  const stored = await Promise.all(
    queries.map(async (query) => total((await query.joins())[0].tasks, ({ rowsStored }) => rowsStored)),
  );
  expect(stored.map((rows) => rows / stored[0])).toEqual([1, expect.closeTo(0.5, 1), expect.closeTo(0.5, 1)]);
});

test.for([
  [1, 1000],
  [1000, 10],
])(
  'with a granularity of %i, an aggregate over 10 s of 100 rows a second keeps %i entries',
  async ([grain, entries]) => {
    const live = await liveStreams({ s: { rate: 100, v: uniform(100) } });
    const query = await live.start(`SELECT SUM(v) FROM s WINDOW(RANGE 10000) GRANULARITY(${grain})`);
    await live.advance(30_000);
    expect(Math.abs((await query.sum('rowsStored')) - entries)).toBeLessThanOrEqual(Math.max(2, 0.1 * entries));
  },
);

const W = 'WINDOW(RANGE 10 SECONDS)';

// An array's spare room depends on its size, so there are several.
test.for([1100, 1500])(
  'at %i Poisson rows a second, the state of each query is as the cost model predicts',
  async (rate) => {
    const stream = { rate, k: uniform(20_000), g: uniform(500), v: uniform(1e6) };
    const live = await liveStreams({ a: stream, b: stream, c: stream });
    const queries = [];
    await live.advance(1000);
    for (const sql of [
      `SELECT k, v FROM a ${W}`,
      `SELECT k FROM a ${W} WHERE g < 100`,
      'SELECT k FROM a WINDOW(RANGE 10 SECONDS SLIDE 1 SECOND)',
      'SELECT v FROM a WINDOW(PARTITION BY g ROWS 20)',
      `SELECT a.v FROM a ${W} JOIN b WINDOW(RANGE 4 SECONDS) ON a.k = b.k`,
      `SELECT a.g FROM a ${W} JOIN b ${W} ON a.v BETWEEN b.v - 10 AND b.v + 10`,
      `SELECT /*+ ordered */ a.v FROM a ${W}, b ${W}, c ${W} WHERE a.k = b.k AND b.v = c.v`,
      `SELECT /*+ flat */ a.v FROM a ${W}, b ${W}, c ${W} WHERE a.k = b.k AND b.k = c.k`,
      `SELECT k, COUNT(*), SUM(v) FROM a ${W} GROUP BY k`,
      `SELECT g, MAX(v) FROM a ${W} GROUP BY g`,
      `SELECT g, COUNT(DISTINCT k), MEDIAN(v) FROM a ${W} GROUP BY g`,
      `SELECT g, SUM(v) FROM a ${W} GRANULARITY(1 SECOND) GROUP BY g`,
      `SELECT a.g, COUNT(*) FROM a ${W} JOIN b ${W} ON a.k = b.k GROUP BY a.g`,
    ])
      queries.push(await live.start(sql, { adaptation: 'off', parallelism: 2 }));
    for (let time = 1500; time <= 20_500; time += 500) await live.advance(time);
    for (const { entry, member, sum } of queries) {
      const { components } = await new ResourceDemand(live.service, member.subject, member.plan, new Map()).planAt();
      for (const name of ['rowsStored', 'stateBytes']) {
        const ratio = total(components, ({ estimate }) => estimate[name]) / (await sum(name));
        expect.soft(Math.abs(ratio - 1), `${name} of ${entry.sql}`).toBeLessThan(0.2);
      }
    }
  },
);

test("given the streams' true figures, the cost model's error grows by at most 1% for each level of joins", async () => {
  const [names, stream] = [[...'abcd'], { rate: 2000, x: uniform(2000), y: uniform(2000) }];
  const each = (value) => Object.fromEntries(names.map((name) => [name, value]));
  const live = await liveStreams(each(stream));
  await live.declare(each({ rate: 2000, x: 2000, y: 2000 }));
  const query = await live.start(
    `SELECT /*+ ordered */ COUNT(*) FROM ${names.map((name) => `${name} WINDOW(RANGE 1000)`)} WHERE a.y = b.x AND b.y = c.x AND c.y = d.x`,
    { adaptation: 'off', parallelism: 1 },
  );
  const looks = [];
  for (let time = 2000; time <= 30_000; time += 1000) {
    await live.advance(time);
    looks.push(await query.joins());
  }
  expect(looks[0]).toHaveLength(3);
  for (const [level, { expected }] of looks[0].entries()) {
    const mean = total(looks, (joins) => joins[level].tasks[0].rowsStored) / looks.length;
    expect(Math.abs(expected.rowsStored / mean - 1)).toBeLessThan(0.01 * (level + 1));
  }
});

test('as queries come and a rate doubles, the state of 60 elastic queries returns to the memory limit', async () => {
  const limit = 4e6;
  const names = ['a', 'b', 'c', 'd'];
  const streams = names.map((name, index) => [
    name,
    { rate: (ts) => 30 * (index + 1) * (ts < 130_000 ? 1 : 2), k: uniform(100_000) },
  ]);
  const live = await liveStreams(Object.fromEntries(streams), {
    ...UNREVIEWED,
    memoryLimit: limit,
    limits: { bytes: limit },
  });
  const { governor } = live.service;
  const queries = [];
  const add = async (count) => {
    for (let number = 0; number < count; number++) {
      const [window, first, second] = [
        `WINDOW(RANGE MIN 1 SECOND, MAX ${10 + (number % 20)} SECONDS)`,
        names[number % 4],
        names[(number + 1) % 4],
      ];
      const from = number % 2 ? `${first} ${window}` : `${first} ${window} JOIN ${second} ${window} USING (k)`;
      queries.push(await live.start(`SELECT COUNT(*) FROM ${from} GROUP BY k`, { parallelism: 1 }));
    }
  };
  const settle = async (time) => {
    await live.advance(time - 40_000);
    await governor.review();
    await until(() => queries.every(({ member }) => !member.graph.tuner.isCalledFor), 'the windows to be set');
    await live.advance(time);
    await governor.review();
    await until(() => queries.every(({ member: { adapter } }) => !adapter.isToCompact), 'compaction');
    await live.advance(time + 1);
    const bytes = total(await Promise.all(queries.map(({ sum }) => sum('stateBytes'))), Number);
    return { used: bytes / limit, share: governor.quality.windows };
  };
  await live.advance(40_000);
  await add(12);
  const few = await settle(85_000);
  await add(48);
  const many = await settle(130_000);
  const faster = await settle(190_000);
  expect([few.share, many.share < 0.8, faster.share < 0.7 * many.share]).toEqual([1, true, true]);
  for (const { used } of [many, faster]) expect(used).toBeCloseTo(0.8, 0.4);
});

test('under a budget of processors, an elastic join narrows its windows until it fits, and widens them when another goes', async () => {
  const stream = { rate: 0, k: uniform(10) };
  const live = await liveStreams({ a: stream, b: stream }, { ...UNREVIEWED, limits: { cores: 1 } });
  await live.declare({ a: { rate: 1000, k: 10 }, b: { rate: 1000, k: 10 } });
  const window = 'WINDOW(RANGE MIN 1 SECOND, MAX 5 SECONDS)';
  const start = () => live.start(`SELECT a.ts, b.ts AS other FROM a ${window} JOIN b ${window} USING (k)`);
  const sizeOf = ({ entry }) => entry.result.tuning.at(-1).values[0];
  const first = await start();
  expect(sizeOf(first)).toBe(5000);
  const second = await start();
  await until(() => sizeOf(first) < 5000, 'narrower windows');
  expect(sizeOf(second)).toBe(sizeOf(first));
  await live.engine.execute(`DROP QUERY ${second.entry.id}`);
  await until(() => sizeOf(first) === 5000, 'wider windows');
});
