/** The published figures for the schemes that keep a store for each input, read from the counters of real tasks. */
import { expect, test } from 'vitest';
import { uniform } from '../bench/join-data.js';
import { engineWith } from '../support/generated-streams.js';
import { joinsOf, measureJoins, total } from '../support/joins.js';

const storesIn = (joins) => joins.filter(({ operators }) => operators.some((line) => line.startsWith('store')));
const probesIn = (joins) => joins.filter(({ operators }) => operators[0].includes(' probes '));
const shipped = (joins) => total(probesIn(joins), ({ rowsIn }) => rowsIn);
const threeOf = (stream) => ({ r: stream, s: stream, t: stream });

test('with S on 5 tasks and T on 1, R goes to T first, and ships 9,500 rows where S first ships 11,000', async () => {
  const spaced = (_, row) => 10 * row;
  const engine = await engineWith({
    r: { rows: 2000, k: spaced },
    s: { rows: 1000, over: 1, k: (_, row) => 20 * row },
    t: { rows: 1500, over: 1, k: spaced },
  });
  // R is a stream of events, so only its rows probe.
  const sql = (hint) => `SELECT /*+ multistream, stores(1, 5, 1) ${hint} */ r.ts
    FROM r JOIN s WINDOW(RANGE UNBOUNDED) ON ABS(r.k - s.k) <= 1 JOIN t WINDOW(RANGE UNBOUNDED) ON ABS(r.k - t.k) <= 1`;
  expect(shipped(await measureJoins(engine, sql(', ordered')))).toBe(11_000);
  expect(shipped(await measureJoins(engine, sql('')))).toBe(9500);
});

test('probes of keyed stores are shipped once at any parallelism, and those of a theta join once for each task', async () => {
  const engine = await engineWith(threeOf({ rows: 5000, k: uniform(500) }));
  const growth = async (where) => {
    const sql = `SELECT /*+ multistream, ordered */ r.ts FROM r WINDOW(RANGE 200), s WINDOW(RANGE 200), t WINDOW(RANGE 200) WHERE ${where}`;
    const counts = [];
    for (const parallelism of [1, 2, 4, 8]) counts.push(shipped(await measureJoins(engine, sql, { parallelism })));
    expect(counts[0]).toBeGreaterThan(15_000);
    return counts.map((count) => count / counts[0]);
  };
  expect(await growth('r.k = s.k AND s.k = t.k')).toEqual([1, 1, 1, 1]);
  expect(await growth('ABS(r.k - s.k) <= 1 AND ABS(r.k - t.k) <= 1')).toEqual([1, 2, 4, 8]);
});

test.for([1, 4, 10])(
  'a ring of %i holds the 1,500 rows of its windows in equal slices, and each probe visits every slice',
  async (parallelism) => {
    // 50 rows a second, in windows of 10 seconds.
    const engine = await engineWith(threeOf({ rows: 2000, over: 40_000, k: uniform(1000) }));
    const sql = `SELECT /*+ ring */ r.ts FROM r WINDOW(RANGE 10000), s WINDOW(RANGE 10000), t WINDOW(RANGE 10000)
      WHERE (r.k + s.k) % 200 = 0 AND (s.k + t.k) % 200 = 0`;
    const plan = await engine.plan(sql, { parallelism });
    const paused = await engine.start(plan, { bounded: true, stopAfter: 30_000 }).finished();
    const slices = storesIn(joinsOf(plan, await paused.status())).flatMap(({ tasks }) => tasks);
    expect(slices.map(({ rowsStored }) => rowsStored)).toEqual(
      Array(3 * parallelism).fill(expect.closeTo(500 / parallelism, -0.5)),
    );

    const probes = probesIn(joinsOf(plan, await engine.measure(plan)));
    const [byRows, byMatches] = [probes.slice(0, 3), probes.slice(3)];
    expect(shipped(byRows)).toBe(6000 * parallelism);
    expect(shipped(byMatches)).toBe(total(byRows, ({ rowsOut }) => rowsOut) * parallelism);
  },
);
