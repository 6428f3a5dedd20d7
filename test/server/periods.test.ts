/** Subscribers and sinks that want only the net change of each period, on the real server. */
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { Client } from '../../server/client/index.js';
import { Weir } from '../../server/library/index.js';
import { until } from '../support/engine.js';
import { eventually, linesIn, restartableServer, rowsFrom, sorted } from '../support/pipelines.js';
import { seededRandom } from '../support/random.js';
import { SEED } from '../support/sampling.js';
import { fold } from '../support/server.js';

const PAY = 'CREATE STREAM pay (ts TIMESTAMP, k INT, v INT) ORDERED BY ts';
const totals = (rest = '', more = '') =>
  `VIEW totals AS SELECT k, SUM(v) AS total${more} FROM pay WINDOW(RANGE 50) GROUP BY k ${rest}`;

/** Each call writes a row for each of so many further instants, and gives the last. */
function writer() {
  const random = seededRandom(SEED);
  let ts = 0;
  return async (server, instants) => {
    const events = Array.from({ length: instants }, () => ({ ts: ++ts, k: random(4), v: 1 + random(9) }));
    await server.post('/v1/streams/pay/events', events);
    // A replacement may end one more instant.
    await server.post('/v1/streams/pay/watermark', { time: ++ts });
    return ts++ - 1;
  };
}

/** Its changes must lead to the rows of every instant that they name. */
function expectSameRows(thinned, all) {
  const through = (changes, time) => fold(changes.filter((change) => change.time <= time));
  expect(thinned.length).toBeGreaterThan(0);
  for (const time of new Set(thinned.map((change) => change.time)))
    expect(through(thinned, time), `at ${time}`).toEqual(through(all, time));
}

test('a subscriber and a sink get the net change, across a replacement and a crash', async () => {
  const { start, directory } = restartableServer();
  const [write, path] = [writer(), join(directory, 'out.ndjson')];
  let server = await start();
  await server.sql(
    `${PAY}; CREATE ${totals()}; CREATE SINK out FROM totals WITH (path = 'out.ndjson', every = '100ms')`,
  );
  const first = await server.subscribe('totals', '?after=start&every=100ms');
  const load = async () => {
    for (let round = 0; round < 15; round++) await Promise.all([write(server, 20), sleep(15)]);
    return write(server, 20);
  };
  await load();
  await server.sql(`CREATE OR REPLACE ${totals('HAVING SUM(v) > 50')}`);
  const reached = await load();
  await first.reach(reached);
  await write(server, 20);
  await server.stop('SIGKILL');

  server = await start();
  const second = await server.subscribe('totals', `?after=${reached}&every=100ms`);
  const everything = await server.subscribe('totals', '?after=start');
  const end = await load();
  await Promise.all([second.reach(end), everything.reach(end)]);
  const thinned = [...first.changes().filter(({ time }) => time <= reached), ...second.changes()];
  await eventually(() => fold(linesIn(path))).toEqual(sorted(await rowsFrom(server, 'totals', end)));
  expect(fold(thinned)).toEqual(fold(everything.changes()));
  for (const changes of [thinned, linesIn(path)]) {
    expectSameRows(changes, everything.changes());
    expect(changes.length).toBeLessThan(everything.changes().length / 3);
  }
});

test('events are all sent with their own times, even if the log keeps hardly any', async () => {
  const server = await restartableServer().start('--result-retention-size', '1kB');
  const write = writer();
  await server.sql(`${PAY}; CREATE VIEW large AS SELECT k, v FROM pay WHERE v > 2`);
  const [slow, prompt] = [
    await server.subscribe('large', '?after=start&every=300ms'),
    await server.subscribe('large', '?after=start'),
  ];
  let end = 0;
  for (let round = 0; round < 20; round++) {
    end = await write(server, 30);
    await prompt.reach(end);
  }
  await slow.reach(end);
  expect(prompt.changes().length).toBeGreaterThan(300);
  expect(slow.changes()).toEqual(prompt.changes());
});

test('live rows and a sink follow a change of columns, and a sink that stops writes what it has gathered', async () => {
  const { start, directory } = restartableServer();
  const [write, server] = [writer(), await start()];
  await server.sql(
    `${PAY}; CREATE ${totals()}; CREATE SINK out FROM totals WITH (path = 'out.ndjson', every = '1 hour')`,
  );
  const live = (await new Client(server.url).attach('totals')).live({ every: '50ms' });
  onTestFinished(() => live.close());
  await rowsFrom(server, 'totals', await write(server, 30));
  await server.sql(`CREATE OR REPLACE ${totals('', ', COUNT(*) AS n')}`);
  const end = await write(server, 30);
  const rows = sorted(await rowsFrom(server, 'totals', end));
  await until(() => live.time >= end);
  expect(sorted([...live.rows])).toEqual(rows);
  await server.stop();
  expect(fold(linesIn(join(directory, 'out.ndjson')))).toEqual(rows);
});

test('a period that is no length of time, or that a query in the same process cannot have, is refused', async () => {
  const server = await restartableServer().start();
  await server.sql(`${PAY}; CREATE ${totals()}`);
  for (const every of ['0', 'soon', '2 hours']) {
    const client = await server.subscribe('totals', `?every=${every}`);
    await client.closed;
    expect(client.frames).toMatchObject([{ type: 'error', message: `Weir cannot use '${every}' for every.` }]);
    const sql = `CREATE SINK out FROM totals WITH (path = 'out.ndjson', every = '${every}')`;
    expect((await server.request('POST', '/v1/sql', { sql })).body.error).toMatchObject({ code: 'invalid_option' });
  }
  const weir = await Weir.open();
  onTestFinished(() => weir.close());
  const query = await weir.query('SELECT 1');
  await expect(query.updates({ every: 100 }).next()).rejects.toMatchObject({ code: 'unsupported' });
});
