/** An index or a range must never lose a pair to rounding. Each condition is held against itself, hidden in a CASE. */
import { afterAll, beforeAll, expect, test } from 'vitest';
import { explain } from '../../planner/physical/explain.js';
import { openEngine } from '../support/engine.js';

const engine = await openEngine();
afterAll(() => engine.close());

const steps = Array.from({ length: 21 }, (_, step) => step - 10);
const DOUBLES = [
  ...steps.map((step) => step * 0.1),
  ...steps.map((step) => 1e16 + 2 * step),
  1e-320,
  -1e-320,
  1e300,
  -1e300,
];
const WHOLES = [
  ...steps,
  ...steps.map((step) => 2n ** 53n + BigInt(step)),
  2n ** 61n,
  2n ** 61n + 1n,
  -(2n ** 61n),
  -(2n ** 61n) - 1n,
];
const DECIMALS = [
  ...steps.map((step) => (step * 0.05).toFixed(2)),
  ...steps.map((step) => `${10n ** 20n + BigInt(step)}.01`),
  `1${'0'.repeat(320)}`,
  `1${'0'.repeat(319)}1`,
  `-1${'0'.repeat(320)}`,
  'NULL',
];

beforeAll(async () => {
  const rows = DOUBLES.map(
    (double, id) =>
      `(${id}, ${double.toExponential()}, ${WHOLES[id]}, ${DECIMALS[id]}, TIMESTAMP '2001-01-01' + INTERVAL '${id * 7}' HOUR, DATE '2001-01-01' + ${id})`,
  );
  await engine.execute(
    `CREATE TABLE t (id INT, d DOUBLE, n BIGINT, m DECIMAL(400,2), seen TIMESTAMP, due DATE); INSERT INTO t VALUES ${rows}`,
  );
});

test.for([
  'ABS(a.d - b.d) <= 0.3',
  'ABS(a.d - b.d) < 0.30000000000000004e0',
  'a.d + 0.1 >= b.d AND a.d - 0.2 <= b.d',
  'a.d + 1e16 <= b.d + 1e16',
  '3 * a.d <= b.d',
  'a.d - b.d = 2',
  'ABS(a.d - b.d) <= 2000',
  'ABS(a.d + 1e16 - b.d) <= 3',
  '-a.d >= 0.1 * b.d - 0.7',
  'ABS(a.n - b.n) <= 1',
  'ABS(a.n - b.n) < 2.5',
  'a.n > b.n',
  'a.n - b.n = 1',
  'ABS(a.n - b.d) <= 1',
  'ABS(a.m - b.m) <= 0.05',
  'a.m < b.m',
  'a.m * 1.5 BETWEEN b.n - 1 AND b.n + 0.075',
  "a.seen BETWEEN b.seen AND b.seen + INTERVAL '14' HOUR",
  "a.seen - b.seen < INTERVAL '7' HOUR",
  "a.due BETWEEN b.seen - INTERVAL '1' DAY AND b.seen",
  'a.due <= b.due + 1',
])('%s', async (condition) => {
  const sql = (on) => `SELECT a.id, b.id FROM t a JOIN t b ON ${on} ORDER BY 1, 2`;
  const hidden = sql(`CASE WHEN ${condition} THEN 1 END = 1`);
  expect(explain(await engine.plan(hidden))).toContain('trying every pair');
  expect(explain(await engine.plan(sql(condition)))).toContain('indexed');
  const expected = await engine.rows(hidden);
  expect(expected.length).toBeGreaterThan(20);
  for (const join_strategy of ['broadcast', 'equi_weight', 'contrand'])
    expect(await engine.rows(sql(condition), { settings: { join_strategy, parallelism: 16 } })).toEqual(expected);
  expect(await engine.rows(sql(condition), { settings: { local_join: 'merge' } })).toEqual(expected);
});

test('statistics are shown for values beyond a double, but cannot be set to them', async () => {
  const [{ rows }] = await engine.execute('SHOW STATISTICS FOR t');
  expect(rows.find(({ of, statistic }) => of === 't.m' && statistic === 'histogram').value).toMatch(/^-0\.50, /);
  const huge = `ALTER TABLE t ALTER COLUMN m SET STATISTICS (histogram = (0, 1${'0'.repeat(320)}))`;
  await expect(engine.execute(huge)).rejects.toThrow('too large for a DOUBLE');
});
