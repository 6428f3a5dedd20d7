import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { QueryRun } from '../../server/runs/query-run.js';
import { openEngine, until } from '../support/engine.js';
import { temporaryDirectory } from '../support/tools.js';

const ROWS = 2_000_000;
const base = temporaryDirectory();
writeFileSync(join(base, 's.json'), Array.from({ length: ROWS }, (_, ts) => `{"ts":${ts},"k":${ts % 100}}\n`).join(''));
const engine = await openEngine({ base, memoryLimit: 16 * 2 ** 20 });
await engine.execute("CREATE STREAM s (ts BIGINT, k INT) ORDERED BY ts WITH (path = 's.json', lateness = '0')");

afterAll(async () => {
  await engine.close();
  rmSync(base, { recursive: true });
});

test('a consumer that stops holds back the source, through every exchange, and then loses nothing', async () => {
  let release = null;
  const released = new Promise((resolve) => {
    release = resolve;
  });
  let received = 0;
  const plan = await engine.plan('SELECT a.ts FROM s a WINDOW(RANGE 150), s b WHERE a.k = b.k AND a.ts < b.ts', {
    parallelism: 3,
  });
  const run = new QueryRun(
    engine.service,
    plan,
    {},
    {
      rows: (batch) => {
        received += batch.size;
        return released;
      },
    },
  );
  const rowsRead = async () => (await run.stats()).flatMap(({ inputs = [] }) => inputs)[0]?.rows ?? 0;
  const readings = [];
  await until(async () => readings.push(await rowsRead()) > 25 && received > 0 && readings.at(-1) === readings.at(-25));
  expect(readings.at(-1)).toBeLessThan(ROWS / 2);
  release();
  await run.ended;
  expect([run.failure, received]).toEqual([undefined, ROWS - 100]);
});

test('a query that outgrows the memory limit is stopped, and others go on', async () => {
  const [runaway, modest] = await Promise.allSettled([
    engine.rows('SELECT COUNT(DISTINCT ts) AS n FROM s'),
    engine.rows('SELECT COUNT(DISTINCT k) AS n FROM s'),
  ]);
  expect(runaway.reason.message).toContain('memory limit of 16 MB');
  expect(modest.value).toEqual([{ n: 100 }]);
});
