/** What one task does with many inputs: the order of its probes, and its views. */
import { expect, test } from 'vitest';
import { MULTI_WAY_STRATEGIES } from '../../planner/logical/settings.js';
import { engineWith } from '../support/generated-streams.js';
import { measureJoins } from '../support/joins.js';

test.for(MULTI_WAY_STRATEGIES)(
  '%s tests each partner at the time of the arrival, and not of its batch',
  async (join_strategy) => {
    const engine = await engineWith({});
    for (const [name, times] of Object.entries({ s1: [90, 100], s2: [150, 180], s3: [195, 205] }))
      await engine.execute(
        `CREATE STREAM ${name} (ts BIGINT, k INT) ORDERED BY ts; INSERT INTO ${name} VALUES ${times.map((time) => `(${time}, 1)`)}`,
      );
    const sql = `SELECT * FROM ISTREAM(SELECT s1.ts AS first, s2.ts AS second, s3.ts AS third
    FROM s1 WINDOW(RANGE 100), s2 WINDOW(RANGE 100), s3 WINDOW(RANGE 100) WHERE s1.k = s2.k AND s2.k = s3.k)`;
    expect(await engine.rows(sql, { settings: { join_strategy } })).toEqual([
      { first: 100, second: 150, third: 195 },
      { first: 100, second: 180, third: 195 },
    ]);
  },
);

/** Golab and Özsu (2003, §5.1): for each stream, its rate, window and distinct values. */
test.for([
  {
    streams: [
      [10, 100, 500],
      [1, 100, 50],
      [1, 200, 40],
      [3, 100, 5],
    ],
    order: [1, 2, 3, 4],
    cost: 16_000,
    units: 400,
  },
  {
    streams: [
      [100, 100, 200],
      [1, 100, 200],
      [1, 100, 20],
      [3, 100, 2],
    ],
    order: [2, 1, 3, 4],
    cost: 80_400,
    units: 200,
  },
  {
    streams: [
      [11, 100, 200],
      [10, 100, 100],
      [1, 100, 65],
      [1, 100, 20],
    ],
    order: [3, 1, 4, 2],
    cost: 47_977,
    units: 260,
  },
])(
  'nested loops in the order $order make $cost comparisons in a unit of time',
  async ({ streams, order, cost, units }) => {
    // Each stream goes round its values, so that a short run has the mean of a long one.
    const WARM_UP = 200;
    const engine = await engineWith(
      Object.fromEntries(
        streams.map(([rate, , distinct], index) => [
          `s${index + 1}`,
          { rows: rate * (WARM_UP + units), over: 1000 * (WARM_UP + units), k: (_, row) => (7 * row) % distinct },
        ]),
      ),
    );
    // No index serves these, so every step scans a window.
    const conditions = order.flatMap((first) =>
      order.filter((second) => second > first).map((second) => `(s${first}.k = s${second}.k OR s${first}.k < 0)`),
    );
    const testedUntil = async (end, hint, written) => {
      const from = written.map(
        (each) =>
          `(SELECT * FROM s${each} WHERE ts < ${1000 * end}) s${each} WINDOW(RANGE ${1000 * streams[each - 1][1]})`,
      );
      const sql = `SELECT /*+ random_hypercube ${hint} */ s1.ts FROM ${from} WHERE ${conditions.join(' AND ')}`;
      return (await measureJoins(engine, sql, { parallelism: 1 }))[0].tested;
    };
    const comparisons = async (...how) =>
      ((await testedUntil(WARM_UP + units, ...how)) - (await testedUntil(WARM_UP, ...how))) / units;
    expect((await comparisons(', ordered', order)) / cost).toBeCloseTo(1, 1);
    // Written in the worst order, and with conditions that the planner can only guess at.
    expect((await comparisons('', order.toReversed())) / cost).toBeLessThan(1.35);
  },
);

test('a probe order follows the data when it changes', async () => {
  const rows = 60_000;
  const changing = (early, late) => (random, row) => random(row < rows / 2 ? early : late);
  const engine = await engineWith({
    r: { rows, x: changing(10, 1e5), y: changing(1e5, 10) },
    s: { rows, x: changing(10, 1e5) },
    t: { rows, y: changing(1e5, 10) },
  });
  const sql = (hint) =>
    `SELECT /*+ hash_hypercube ${hint} */ r.ts FROM r JOIN s WINDOW(RANGE 1000) ON r.x = s.x JOIN t WINDOW(RANGE 1000) ON r.y = t.y`;
  const [[live], [fixed]] = [
    await measureJoins(engine, sql(''), { parallelism: 1 }),
    await measureJoins(engine, sql(', ordered'), { parallelism: 1 }),
  ];
  expect(live.rowsOut).toBe(fixed.rowsOut);
  expect(live.tasks[0].probeOrders).toEqual(['r → s → t']);
  expect(fixed.tested / live.tested).toBeGreaterThan(10);
});

test('views count more matches than a double can, exactly, and take them back', async () => {
  const rows = 10_001;
  const engine = await engineWith({ e: { rows, over: 100, k: () => 1 } });
  const from = ['a', 'b', 'c', 'd'].map((name) => `e ${name} WINDOW(RANGE 1000)`);
  const sql = `SELECT /*+ views */ COUNT(*) AS n, SUM(a.k) AS total FROM ${from} WHERE a.k = b.k AND b.k = c.k AND c.k = d.k`;
  const at = async (instant) => (await engine.query(sql, { at: instant })).rows();
  const exact = BigInt(rows) ** 4n;
  expect(exact > 2n ** 53n && exact % 2n === 1n).toBe(true);
  expect(await at(500)).toEqual([`{"n":${exact},"total":${exact}}`]);
  expect(await at(1098)).toEqual([`{"n":${100 ** 4},"total":${100 ** 4}}`]);
});
