/** The published figures for each scheme, read from the counters of real tasks. */
import { expect, test } from 'vitest';
import { datasetX, uniform, zipf } from '../bench/join-data.js';
import { engineWith } from '../support/generated-streams.js';
import { measureJoins } from '../support/joins.js';

const EQUAL = 'SELECT a.ts FROM a JOIN b ON a.k = b.k';
const band = (width) => `SELECT a.ts FROM a JOIN b ON ABS(a.k - b.k) <= ${width}`;
const twoOf = (stream) => ({ a: stream, b: stream });

function runner(engine, sql) {
  return async (join_strategy, parallelism, text = sql) =>
    (await measureJoins(engine, text, { join_strategy, parallelism }))[0];
}

test('a grid follows the sizes: 1 and 64 parts on 64 tasks give each 2, where a square grid gives 8.125', async () => {
  const engine = await engineWith({
    a: { rows: 2048, over: 1000, k: uniform(1e9) },
    b: { rows: 64 * 2048, over: 1000, k: uniform(1e9) },
  });
  const run = runner(engine, EQUAL);
  const parts = ({ tasks }) => tasks.map(({ mostStored }) => mostStored / 2048);
  expect(parts(await run('one_bucket', 64))).toEqual(Array(64).fill(2));
  await engine.execute('ALTER STREAM a SET STATISTICS (rate = 10); ALTER STREAM b SET STATISTICS (rate = 10)');
  const square = await run('one_bucket', 64);
  expect(parts(square)).toEqual(Array(64).fill(8.125));
  expect(square.stored / 2048).toBe(520);
});

test('a key map gives none of 8 tasks more than 2 of 15 keys, where hashing gives one 3 or more', async () => {
  const keys = (_, row) => row % 15;
  const run = runner(await engineWith({ a: { rows: 15_000, k: keys }, b: { rows: 15, over: 15_000, k: keys } }), EQUAL);
  const mostKeys = ({ tasks }) => Math.max(...tasks.map(({ rowsIn }) => rowsIn / 1001));
  expect(mostKeys(await run('key_map', 8))).toBe(2);
  expect(mostKeys(await run('hash', 8))).toBeGreaterThanOrEqual(3);
});

test('on dataset X, equi-weight regions need a quarter of the memory of a grid, and weigh what was predicted', async () => {
  const rows = 30_000;
  const run = runner(await engineWith(twoOf({ rows, k: datasetX(rows) })), band(3));
  for (const [tasks, saving] of [
    [16, 3.1],
    [32, 4],
    [64, 5.25],
  ]) {
    const [grid, regions] = [await run('one_bucket', tasks), await run('equi_weight', tasks)];
    if (tasks === 32) expect(grid.replicationFactor).toBe(6);
    expect(regions.rowsOut).toBe(grid.rowsOut);
    expect(grid.stored / regions.stored).toBeGreaterThan(saving);
    expect(Math.abs(regions.busiest / regions.predicted - 1)).toBeLessThan(0.06);
  }
  for (const width of [1, 3, 16]) {
    const { rowsOut } = await run('equi_weight', 32, band(width));
    expect(rowsOut / (7 * (rows / 5) * (2 * width + 1))).toBeCloseTo(1, 1);
  }
});

test('on 16 tasks, a row is stored and sent 4 and 4 times in a grid, 1 and 9 in a biclique, and 1 and 3 or 2 by ContRand', async () => {
  const run = runner(await engineWith(twoOf({ rows: 20_000, k: uniform(1e6) })), EQUAL);
  const perRow = ({ stored, rowsIn }) => [stored / 40_000, rowsIn / 40_000];
  const inSubgroups = (count) => run('contrand', 16, EQUAL.replace('SELECT', `SELECT /*+ subgroups(${count}) */`));
  expect(perRow(await run('one_bucket', 16))).toEqual([4, 4]);
  expect(perRow(await run('biclique', 16))).toEqual([1, 9]);
  expect(perRow(await inSubgroups(4))).toEqual([1, 3]);
  expect(perRow(await inSubgroups(8))).toEqual([1, 2]);
  expect((await run('one_bucket', 36)).stored / (await run('biclique', 36)).stored).toBe(6);
});

test('on Zipf keys and 16 tasks, auto keeps the busiest within 1.3 of the mean, where hashing is far worse', async () => {
  const engine = await engineWith(twoOf({ rows: 200_000, k: zipf(100_000, 1) }));
  const run = runner(engine, 'SELECT a.ts FROM a JOIN b ON a.k = b.k AND b.ts BETWEEN a.ts - 300 AND a.ts + 300');
  const [auto, hashed] = [await run('auto', 16), await run('hash', 16)];
  expect(auto.rowsOut).toBe(hashed.rowsOut);
  expect(auto.imbalance).toBeLessThan(1.3);
  expect(auto.replicationFactor).toBeLessThan(2);
  expect(hashed.imbalance).toBeGreaterThan(5);
});

test('on a skewed band join and 16 tasks, auto keeps the busiest within 1.3 of the mean, where M-Bucket is far worse', async () => {
  const rows = 200_000;
  const run = runner(await engineWith(twoOf({ rows, k: datasetX(rows) })), band(3));
  const [auto, byInput] = [await run('auto', 16), await run('m_bucket', 16)];
  expect(auto.rowsOut).toBe(byInput.rowsOut);
  expect(auto.imbalance).toBeLessThan(1.3);
  expect(auto.replicationFactor).toBeLessThan(1.5);
  expect(byInput.imbalance).toBeGreaterThan(3);
});

test.for([
  ['a band of whole numbers', 'ABS(a.k - b.k) <= 500', 2.2],
  ['a band of fractions', 'ABS(a.k * 0.5 - b.k) <= 500.5', 2.9],
  ['an overlap of intervals', 'a.k <= b.k + b.length AND b.k <= a.k + a.length', 1.01],
  ['a point in an interval', 'a.k BETWEEN b.k AND b.k + b.length', 1.01],
  ['an inequality', 'a.k > b.k + 950000', 1.01],
  ['an equality with a band', 'a.length % 2 = b.length % 2 AND a.k - b.k BETWEEN -0.5e0 AND 1000.5e0', 2.9],
])('for %s, the pairs tried follow the matches and not the window', async ([, condition, waste]) => {
  const engine = await engineWith(twoOf({ rows: 20_000, k: uniform(1e6), length: uniform(1000) }));
  for (const range of [500, 5000]) {
    const sql = `SELECT a.ts FROM a WINDOW(RANGE ${range}) JOIN b WINDOW(RANGE ${range}) ON ${condition}`;
    const [{ tested, rowsOut }] = await measureJoins(engine, sql, { parallelism: 2 });
    expect(rowsOut).toBeGreaterThan(10 * range);
    expect(tested / rowsOut).toBeLessThan(waste);
  }
});

test('a chained index holds little more than its window', async () => {
  const engine = await engineWith(twoOf({ rows: 50_000, k: uniform(1e6) }));
  const sql = 'SELECT a.ts FROM a WINDOW(RANGE 1000) JOIN b WINDOW(RANGE 1000) ON a.k = b.k';
  const [{ stored, operators }] = await measureJoins(engine, sql, {
    parallelism: 4,
    join_strategy: 'biclique',
    batch_size: 100,
  });
  expect(operators[0]).toContain('in chained indexes');
  expect(stored).toBeGreaterThan(2000);
  expect(stored).toBeLessThan(2600);
});
