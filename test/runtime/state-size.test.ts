import { afterAll, expect, test } from 'vitest';
import { decodeBody } from '../../server/embedded/ingest.js';
import { openEngine, until } from '../support/engine.js';

const WINDOW = 500;
const engine = await openEngine();
afterAll(() => engine.close());

const W = `WINDOW(RANGE ${WINDOW})`;
const SOON = `a.k = b.k AND b.ts BETWEEN a.ts AND a.ts + ${WINDOW}`;

/** Sends a window's worth of keys that have not come before, and waits until the query has dealt with them. */
async function sendWindow(query, index) {
  const { source, log } = engine.service.catalog.get('s');
  const rows = Array.from({ length: WINDOW }, (_, step) => index * WINDOW + step).map((ts) => ({
    ts,
    k: `key ${1e6 + (ts >> 1)}`,
    v: ts % 10,
  }));
  await log.append(await decodeBody(Buffer.from(JSON.stringify(rows)), { format: 'json' }, source));
  await log.promise((index + 1) * WINDOW);
  await until(() => query.run.watermark === (index + 1) * WINDOW || query.run.failure);
}

async function start(sql) {
  await engine.execute(
    "DROP STREAM IF EXISTS s; CREATE STREAM s (ts BIGINT, k TEXT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour')",
  );
  return engine.start(await engine.plan(sql, { parallelism: 1 }), {});
}

test.each([
  `SELECT * FROM s ${W}`,
  `SELECT k, COUNT(DISTINCT v), SUM(v * 0.5e0), MIN(k), MEDIAN(v), STRING_AGG(k, ',') FROM s ${W} GROUP BY k`,
  `SELECT COUNT(DISTINCT k), MAX(k) FROM s WINDOW(ROWS ${WINDOW})`,
  `SELECT k, MAX(v) FROM s WINDOW(RANGE ${WINDOW} SLIDE 50) GROUP BY k`,
  `SELECT DISTINCT k FROM s ${W} GRANULARITY(50)`,
  `SELECT k FROM s ${W} EXCEPT ALL SELECT k FROM s WINDOW(RANGE 50)`,
  `SELECT a.k FROM s a ${W} JOIN s b WINDOW(ROWS 100) ON a.k = b.k`,
  `SELECT a.k, b.v FROM s a ${W} FULL JOIN s b WINDOW(RANGE 50) ON a.k = b.k`,
  `SELECT k, (SELECT COUNT(*) FROM s b ${W} WHERE b.k = a.k AND b.v < a.v) FROM s a ${W}`,
  `SELECT a.k FROM s a, s b WHERE ${SOON}`,
  `SELECT a.k, b.v FROM s a LEFT JOIN s b ON ${SOON} AND a.v > b.v`,
  `SELECT a.k FROM s a WHERE EXISTS (SELECT 1 FROM s b WHERE ${SOON})`,
  `SELECT k FROM s ${W} ORDER BY v, k LIMIT 5`,
  `SELECT k, RANK() OVER (PARTITION BY k ORDER BY v), LAG(v) OVER (ORDER BY ts) FROM s ${W}`,
  `SELECT k, MAX(v) OVER (PARTITION BY k ORDER BY ts RANGE ${WINDOW} PRECEDING) FROM s`,
  `SELECT k, COUNT(DISTINCT v) FROM HOP(s, ts, 200, ${WINDOW}) GROUP BY k, window_end`,
  `SELECT k, COUNT(*) FROM SESSION(s PARTITION BY k, ts, ${WINDOW}) GROUP BY k, window_end`,
  `RSTREAM(SELECT k FROM s WINDOW(RANGE ${WINDOW} SLIDE 250))`,
  `DSTREAM(SELECT k FROM s ${W})`,
])('state follows the window, not the history: %s', async (sql) => {
  const query = await start(sql);
  const held = [];
  for (let index = 0; index < 20; index++) {
    await sendWindow(query, index);
    const tasks = (await query.status()).plan.components.flatMap((component) => component.tasks);
    const total = (name) => tasks.reduce((sum, task) => sum + task[name], 0);
    held.push({ rows: total('rowsStored'), bytes: total('stateBytes') });
  }
  query.run.stop({ code: 'done', message: '' });
  expect(query.changes.length).toBeGreaterThan(0);
  expect(held[1].rows).toBeGreaterThan(0);
  expect(held[9].rows).toBeLessThanOrEqual(held[1].rows);
  // Arrays grow by doubling, so bytes are compared once they have settled.
  expect(held[19].bytes).toBeLessThanOrEqual(1.2 * held[9].bytes);
});

test.each([
  'SELECT k, v FROM s WINDOW(PARTITION BY k ROWS 3)',
  'SELECT k, MAX(v) FROM s WINDOW(RANGE 1 HOUR) GROUP BY k',
  'SELECT k, v FROM s WINDOW(RANGE 1 HOUR) EXCEPT SELECT k, 0 FROM s WINDOW(ROWS 9)',
])("a quiet key does not delay another's output: %s", async (sql) => {
  const query = await start(sql);
  await engine.execute("INSERT INTO s VALUES (1, 'quiet', 1), (2, 'busy', 2), (3, 'busy', 3), (4, 'busy', 4)");
  await until(() => query.run.watermark === 4);
  expect(
    query.changes
      .map((change) => JSON.parse(change))
      .filter(({ diff }) => diff > 0)
      .map(({ time }) => time),
  ).toEqual([1, 2, 3]);
  query.run.stop({ code: 'done', message: '' });
});
