/** Statistics on a real server: from a running query, across a restart, and where there are none to be had. */
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { afterAll, expect, test } from 'vitest';
import { openEngine, until } from '../support/engine.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const directory = temporaryDirectory();
afterAll(() => rmSync(directory, { recursive: true }));

const figuresOf = ([{ rows }]) =>
  Object.fromEntries(rows.map(({ of, statistic, value }) => [`${of} ${statistic}`, value]));
const events = (from, count) =>
  Array.from({ length: count }, (_, index) => ({
    ts: from + index,
    page: index % 2 === 0 ? 'home' : `page ${index % 1000}`,
  }));

test('a running join shows what it is sent, and keeps its plan and the overrides over a restart', async () => {
  const args = ['serve', '--data-dir', directory];
  const first = await startWeir(args);
  await first.sql("CREATE STREAM views (ts BIGINT, page TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour')");
  await first.post('/v1/streams/views/events', events(0, 4000));
  await first.sql(`SET parallelism = 8; ALTER STREAM views SET STATISTICS (rate = 1500);
    CREATE STREAM repeats AS SELECT COUNT(*) AS n FROM views a JOIN views b ON a.page = b.page AND b.ts BETWEEN a.ts + 1 AND a.ts + 10`);
  await first.post('/v1/streams/views/watermark', { time: 4000 });
  const total = async (server) => (await server.get('/v1/queries/repeats/result')).rows[0]?.n;
  await until(async () => (await total(first)) === 5 * 2000 - 15);

  const seen = figuresOf(await first.sql('SHOW STATISTICS FOR repeats'));
  expect(seen).toMatchObject({
    '#3 from #1 rows': '4000',
    '#3 from #1 rate': '1000',
    '#3 from #1: a.page distinct': '501',
    '#3 from #1: a.page frequent': "'home' 0.5",
  });
  const [{ text }] = await first.sql('EXPLAIN ANALYZE QUERY repeats');
  expect(text).toMatch(/-- key_map, chosen at .*-- measured: [\d,]+ rows in/s);
  await first.stop();

  const second = await startWeir(args);
  expect(figuresOf(await second.sql('SHOW STATISTICS FOR views'))['views rate']).toBe('1500');
  await second.post('/v1/streams/views/events', events(4000, 1000));
  await second.post('/v1/streams/views/watermark', { time: 5000 });
  await until(async () => (await total(second)) === 5 * 2500 - 15);
  expect((await second.sql('EXPLAIN QUERY repeats'))[0].text).toBe(text.replace(/ {2}-- measured.*\n/g, ''));
  await second.stop();
});

test('a join is planned without statistics when its broker does not answer', async () => {
  const silent = createServer((socket) => socket.resume()).listen(0, '127.0.0.1');
  await once(silent, 'listening');
  const engine = await openEngine({ brokers: [`127.0.0.1:${silent.address().port}`] });
  const [, { text }] = await engine.execute(
    "CREATE STREAM s (ts BIGINT, k INT) ORDERED BY ts WITH (topic = 's'); EXPLAIN SELECT 1 FROM s a JOIN s b USING (k)",
  );
  expect(text).toContain('hash, with too few rows to judge by');
  await engine.close();
  silent.close();
});
