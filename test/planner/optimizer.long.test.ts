/** What the optimizer chooses, and what it tells users. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { explain } from '../../planner/physical/explain.js';
import { uniform, zipf } from '../bench/join-data.js';
import { engineWith } from '../support/generated-streams.js';
import { measureJoins, total } from '../support/joins.js';

const ROWS = 20_000;
const wide = { rows: ROWS, k: uniform(ROWS), few: uniform(200), z: zipf(1000, 1), serial: (_, row) => row };
const STREAMS = { a: wide, b: wide, rare: { ...wide, rows: 200, over: ROWS } };

const joinsIn = ({ components }) => components.filter(({ strategy }) => strategy);
const figuresOf = ({ rows }) =>
  Object.fromEntries(rows.map(({ of, statistic, value, from }) => [`${of} ${statistic}`, { value, from }]));

test('the selective join goes first, even between whole histories, unless a hint keeps the order', async () => {
  const engine = await engineWith(STREAMS);
  const sql = 'SELECT a.ts FROM a JOIN b ON a.few = b.few JOIN rare ON b.k = rare.k';
  const chosen = await measureJoins(engine, sql);
  const written = await measureJoins(engine, sql.replace('SELECT', 'SELECT /*+ ordered */'));
  expect(chosen[1].reasons[0]).toMatch(/^order: a × \(b × rare\), .*; next: \(a × b\) × rare, .*; as written: /);
  expect(chosen[0].rowsOut).toBeLessThan(300);
  expect(written[0].rowsOut).toBeGreaterThan(1_000_000);
});

test('beyond twelve inputs the order is found greedily, and the result is the same', async () => {
  const engine = await engineWith({ one: { rows: 2000, id: (_, row) => row } });
  const joins = Array.from({ length: 13 }, (_, index) => `JOIN one t${index + 1} ON t${index}.id = t${index + 1}.id`);
  const sql = `SELECT COUNT(*) AS n FROM one t0 ${joins.join(' ')} WHERE t13.id < 10`;
  expect(explain(await engine.plan(sql))).toMatch(/order \(greedy\): .*as written/);
  expect(await engine.rows(sql)).toEqual([{ n: 10 }]);
});

test('each join gets the tasks that it needs, within the workers', async () => {
  const engine = await engineWith(STREAMS, { workers: 4 });
  await engine.execute('ALTER STREAM a SET STATISTICS (rate = 100000)');
  const tasksOf = async (sql) => joinsIn(await engine.plan(sql)).map(({ parallelism }) => parallelism);
  const sql = 'SELECT /*+ binary */ a.ts FROM rare r JOIN rare s ON r.k = s.k JOIN a ON a.k = r.k';
  expect(await tasksOf(sql)).toEqual([1, 4]);
  expect(await tasksOf(sql.replace('binary', 'binary, parallelism(3)'))).toEqual([3, 3]);
});

test.for([
  ['hash', 'even keys', 'a JOIN b ON a.k = b.k'],
  ['key_map', 'frequent keys', 'a JOIN b ON a.z = b.z AND b.ts BETWEEN a.ts AND a.ts + 100'],
  ['broadcast', 'one small side', 'a JOIN rare ON a.k % 7 <> rare.k % 5'],
  ['one_bucket', 'any condition', 'a JOIN b ON a.k % 7 <> b.k % 5'],
  ['equi_weight', 'a band', 'a JOIN b ON ABS(a.k - b.k) < 3'],
  ['one_bucket', 'a band on values that rise with time', 'a JOIN b ON ABS(a.serial - b.serial) < 3'],
])('auto takes %s for %s', async ([strategy, , from]) => {
  const engine = await engineWith(STREAMS);
  expect(joinsIn(await engine.plan(`SELECT a.ts FROM ${from}`, { parallelism: 16 }))[0].strategy).toBe(strategy);
});

test('where a grid would not fit in memory, auto stores each row once', async () => {
  const engine = await engineWith(STREAMS, { memoryLimit: 8 * 2 ** 20 });
  const [{ strategy, reasons }] = joinsIn(
    await engine.plan('SELECT a.ts FROM a JOIN b ON a.k % 7 <> b.k % 5', { parallelism: 16 }),
  );
  expect(strategy).toBe('biclique');
  expect(reasons[1]).toMatch(/one_bucket [^)]*too much state/);
});

test.for([
  ["in the join's tasks", 'a.few', 'a.few = b.few AND b.ts BETWEEN a.ts AND a.ts + 100', 'hash'],
  ['by an owner for each group', 'a.serial', 'a.k = b.k', 'hash'],
  ["first in the join's tasks, then merged", 'a.few % 2', 'a.few = b.few', 'hash'],
])('an aggregate runs %s', async ([place, key, on, join_strategy]) => {
  const engine = await engineWith(STREAMS);
  const plan = await engine.plan(`SELECT COUNT(*) FROM a JOIN b ON ${on} GROUP BY ${key}`, { join_strategy });
  expect(explain(plan)).toContain(`-- aggregate ${place}, `);
  expect(joinsIn(plan)[0].operators.some(({ kind }) => kind === 'aggregate')).toBe(place.startsWith('in'));
  expect(explain(plan).includes('pre-aggregate')).toBe(place.startsWith('first'));
});

test.for([
  'a WINDOW(RANGE 2000) JOIN b WINDOW(RANGE 500) ON a.few = b.few WHERE a.k < 5000',
  'a JOIN b ON a.z = b.z AND b.ts BETWEEN a.ts AND a.ts + 100',
  'a JOIN b ON ABS(a.k - b.k) < 3',
  'a WINDOW(RANGE 100) JOIN b WINDOW(RANGE 100) ON a.k <= b.k + b.few AND b.k <= a.k + a.few',
  'a WINDOW(ROWS 1000) JOIN rare WINDOW(RANGE 1000) ON (a.k + rare.k) % 10 = 0',
])('EXPLAIN ANALYZE finds what was expected of %s', async (from) => {
  const engine = await engineWith(STREAMS);
  const [{ text, plan }] = await engine
    .execute(`SET parallelism = 2; EXPLAIN ANALYZE SELECT a.ts FROM ${from}`)
    .then((all) => all.slice(1));
  const [{ expected, tasks }] = joinsIn(plan);
  for (const name of ['rowsIn', 'rowsOut']) {
    const ratio = expected[name] / total(tasks, (task) => task[name]);
    expect(Math.max(ratio, 1 / ratio), name).toBeLessThan(1.35);
  }
  expect(text).toMatch(
    /-- \w+, chosen at .*\n {2}-- runners-up: .*\n {2}-- expected: .* rows in.*\n {2}-- measured: .* rows in/,
  );
});

test('a large file is sampled from end to end, and what is set by hand takes its place until it is reset', async () => {
  const engine = await engineWith({ big: { ...wide, rows: 300_000, over: 60_000 } });
  const shown = async () => figuresOf((await engine.execute('SHOW STATISTICS FOR big'))[0]);
  const sampled = await shown();
  for (const [name, truth] of Object.entries({
    'big rows': 300_000,
    'big rate': 5000,
    'big.k distinct': ROWS,
    'big.few distinct': 200,
    'big.serial distinct': 300_000,
  }))
    expect(Math.abs(sampled[name].value / truth - 1), name).toBeLessThan(0.15);
  expect(sampled['big.z frequent'].value).toMatch(/^0 0\.1[234]\d*, 1 0\.0[67]/);
  expect(sampled['big.serial histogram'].value).toMatch(/^0, .*, 29\d{4}$/);

  const strategy = async () =>
    joinsIn(await engine.plan('SELECT a.ts FROM big a JOIN big b USING (k)', { parallelism: 8 }))[0].strategy;
  expect(await strategy()).toBe('hash');
  await engine.execute(
    'ALTER STREAM big ALTER COLUMN k SET STATISTICS (frequent = (7 0.01)); ALTER STREAM big SET STATISTICS (rate = 12.5)',
  );
  expect(await shown()).toMatchObject({
    'big rate': { value: '12.5', from: 'ALTER' },
    'big.k frequent': { value: '7 0.01', from: 'ALTER' },
  });
  expect(await strategy()).not.toBe('hash');
  await engine.execute('ALTER STREAM big RESET STATISTICS');
  expect(await shown()).toEqual(sampled);
});

test('a selectivity hint replaces the estimate', async () => {
  const engine = await engineWith(STREAMS);
  const [, { plan }] = await engine.execute(
    'SET parallelism = 2; EXPLAIN SELECT /*+ selectivity(0.001) */ a.ts FROM a JOIN b USING (k)',
  );
  expect(joinsIn(plan)[0].expected.rowsOut).toBe(ROWS ** 2 / 1000);
});

test.for([
  [
    'CSV with line ends inside quotes',
    'csv',
    (rows) => `k,note\n${rows.map((k) => `${k},"one\n${k},two"`).join('\n')}\n`,
  ],
  [
    'CSV in UTF-16 under a title',
    'csv',
    (rows) => Buffer.from(`\ufeffExport\r\nk;note\r\n${rows.map((k) => `${k};one and two`).join('\r\n')}`, 'utf16le'),
  ],
  [
    'one JSON array',
    'json',
    (rows) => JSON.stringify(rows.map((k) => ({ k, note: 'one and two and three and four' }))),
  ],
])('%s, too large to read whole, is sampled well enough and joined exactly', async ([, extension, write]) => {
  const engine = await engineWith({});
  writeFileSync(join(engine.base, `t.${extension}`), write(Array.from({ length: 120_000 }, (_, k) => k)));
  const [, shown] = await engine.execute(
    `CREATE TABLE t (k INT, note TEXT) WITH (path = 't.${extension}'); SHOW STATISTICS FOR t`,
  );
  expect(Math.abs(Math.log(figuresOf(shown)['t rows'].value / 120_000))).toBeLessThan(Math.log(2));
  const sql = 'SELECT COUNT(*) AS n FROM t a JOIN t b ON ABS(a.k - b.k) <= 1';
  expect(await engine.rows(sql, { settings: { parallelism: 4 } })).toEqual([{ n: 3 * 120_000 - 2 }]);
});
