import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { parseExact, stringifyExact } from '../../server/client/exact-json.js';
import { Client } from '../../server/client/index.js';
import { createApp } from '../../server/http/app.js';
import { openEngine, until } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const directory = temporaryDirectory();
const token = 'a (long) secret=';
const serve = (port, ...flags) =>
  startWeir(['serve', '--data-dir', directory, ...flags], { port, env: { WEIR_TOKEN: token } });
let server = await serve();
const client = new Client({ url: server.url, token });
afterAll(async () => {
  await server.stop();
  rmSync(directory, { recursive: true });
});

async function newStream(name, columns = 'k INT, v INT') {
  await client.sql(`CREATE STREAM ${name} (ts BIGINT, ${columns}) ORDERED BY ts WITH (idle_timeout = '1 hour')`);
  return async (ts, ...rows) => {
    await client.insert(
      name,
      rows.map((row) => ({ ts, ...row })),
    );
    await client.watermark(name, ts + 1);
  };
}

test('live rows are in the order that the server gives text, which is by code point', async () => {
  const send = await newStream('names', 'name TEXT');
  const query = await client.query('SELECT name FROM names WINDOW(RANGE 20) ORDER BY name');
  const live = query.live();
  const names = ['', 'a', 'ab', 'é', 'Ａ', '😀', '😁'];
  for (const [index, name] of names.toReversed().entries()) await send(index + 1, { name });
  await until(() => live.time === names.length);
  const expected = names.map((name) => ({ name }));
  expect([live.rows, await query.result()]).toEqual([expected, expected]);
  await query.stop();
  await live.ended;
});

test('across kills, a loop gets each change once, and live rows follow ORDER BY', async () => {
  const [send, random] = [await newStream('s'), seededRandom(1)];
  const query = await client.query('SELECT k, SUM(v) AS total FROM s WINDOW(RANGE 20) GROUP BY k ORDER BY total DESC');
  const live = query.live();
  const [states, seen] = [new Set(), []];
  live.subscribe(() => states.add(live.state));
  const looping = (async () => {
    for await (const change of query) seen.push(change);
  })();
  for (let ts = 1; ts <= 90; ts++) {
    await send(ts, ...[1, 2, 3].map(() => ({ k: random(30), v: random(9) || null })));
    if (ts % 25 !== 0) continue;
    await server.stop(ts === 50 ? 'SIGTERM' : 'SIGKILL');
    server = await serve(server.port);
  }
  await until(() => live.time === 90 && seen.at(-1)?.time === 90);
  const whole = [];
  for await (const { changes, time } of query.updates({ after: 'start' })) {
    whole.push(...changes);
    if (time === 90) break;
  }
  expect([seen, live.rows]).toEqual([whole, await query.result()]);
  expect([whole.length > 400, [...states]]).toEqual([true, ['connecting', 'live', 'reconnecting']]);
  await query.stop();
  await Promise.all([looping, live.ended]);
  expect([live.state, await client.queries()]).toEqual(['ended', []]);
});

test('numbers arrive exact, in every kind of reply', async () => {
  const send = await newStream('wide', 'n BIGINT, d DECIMAL(30,4), x DOUBLE, note TEXT');
  const row = { n: -(2n ** 63n), d: '12345678901234567890.1234', x: 1e20, note: '"12345678901234567890' };
  await send(1, row, { n: 7, d: 1.5, x: 0.1 + 0.2, note: null });
  const expected = [row, { n: 7, d: 1.5, x: 0.1 + 0.2, note: null }];
  const sql = 'SELECT n, d, x, note FROM wide';
  const query = await client.query(sql, { name: 'exact' });
  const { value: first } = await query.changes().next();
  const live = (await client.attach('exact')).live();
  await until(() => live.rows.length === 2);
  expect([first.row, live.rows, await query.result(), (await client.sql(sql))[0].rows]).toEqual([
    row,
    expected,
    expected,
    expected,
  ]);
  await query.stop();
  await live.ended;
  expect(live.error).toMatchObject({ name: 'WeirError', code: 'query_dropped' });
});

test('any JSON is read back as it was written', () => {
  const big = fc.bigInt().filter((n) => !Number.isSafeInteger(Number(n)));
  const small = fc.double({ noNaN: true, min: -1e15, max: 1e15 }).map((x) => x + 0);
  const text = fc.string({ unit: fc.constantFrom('"', '\\', '1234567890123456789', ':', 'é') });
  const check = (value) => void expect(parseExact(stringifyExact(value))).toEqual(value);
  fc.assert(fc.property(fc.array(fc.oneof(big, small, text, fc.dictionary(text, big))), check), {
    seed: 1,
    numRuns: 2000,
  });
});

test('a loop that falls far behind loses nothing', async () => {
  const send = await newStream('burst');
  const query = await client.query('SELECT v FROM burst');
  let [count, sum] = [0, 0];
  await send(0, { v: 0 });
  for await (const { row } of query) {
    if (count === 0) {
      for (let ts = 1; ts <= 5; ts++) await send(ts, ...Array.from({ length: 60_000 }, (_, v) => ({ v })));
      await until(async () => (await query.status()).watermark > 5);
      await sleep(1000);
    }
    sum += row.v;
    if (++count === 300_001) break;
  }
  expect(sum).toBe(5 * 59_999 * 30_000);
  await query.stop();
});

test('what cannot be mended by trying again is thrown, with its code and place', async () => {
  await expect(client.query('SELECT\n nope')).rejects.toMatchObject({ code: 'unknown_name', line: 2, column: 2 });
  await expect(new Client(server.url).streams()).rejects.toMatchObject({ code: 'unauthorized' });
  await server.stop();
  await expect(client.streams()).rejects.toMatchObject({ code: 'unreachable' });
  server = await serve(server.port, '--result-retention-size', '1KB');
  const send = await newStream('trimmed');
  const query = await client.query('SELECT v FROM trimmed');
  for (const ts of [1, 2, 3])
    await send(ts, { v: ts }).then(() => until(async () => (await query.status()).watermark > ts));
  await expect(query.changes().next()).rejects.toMatchObject({ code: 'changes_lost' });
  expect((await query.changes({ after: 'now' }).next()).value).toEqual({ time: 3, diff: 1, row: { v: 1 } });
  const live = query.live();
  await server.stop();
  server = await startWeir(['serve', '--data-dir', directory], { port: server.port, env: { WEIR_TOKEN: 'another' } });
  await live.ended;
  expect(live.error.code).toBe('unauthorized');
});

test('a query without a name is dropped once nobody follows it, and a loop ends with its inputs', async () => {
  const engine = await openEngine({ isScript: false, temporaryMillis: 2000, checkpointInterval: 50 });
  const app = await createApp(engine.service, { host: '127.0.0.1', allowHosts: [] });
  const local = new Client(await app.listen({ host: '127.0.0.1', port: 0 }));
  await local.sql('CREATE STREAM s (v INT)');
  const watched = await local.query('SELECT * FROM s');
  const live = watched.live();
  const kept = await local.query('SELECT * FROM s', { temporary: false });
  const changes = [];
  for await (const change of await local.query('SELECT 1 AS one')) changes.push(change);
  expect(changes).toEqual([{ time: 0, diff: 1, row: { one: 1 } }]);
  const ids = async () => (await local.queries()).map(({ id }) => id);
  await expect.poll(ids, { timeout: 30_000 }).toEqual([watched.id, kept.id]);
  live.close();
  await expect.poll(ids, { timeout: 30_000 }).toEqual([kept.id]);
  await app.close();
  await engine.close();
});
