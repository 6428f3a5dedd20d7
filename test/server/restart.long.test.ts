import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { afterAll, expect, test } from 'vitest';
import { DiskStore } from '../../server/storage/disk-store.js';
import { FUNCTIONS } from '../support/engine.js';
import { startWeir, weir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { END, HALF, sendRows } from './stored/scenario.js';

const directory = temporaryDirectory();
afterAll(() => rmSync(directory, { recursive: true }));

test('the catalog and acknowledged events survive kill -9, and the script changes nothing the second time', async () => {
  writeFileSync(join(directory, 'names.csv'), 'v,name\n1,one\n');
  writeFileSync(
    join(directory, 'setup.sql'),
    `CREATE STREAM s (ts BIGINT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour');
    CREATE TABLE names (v INT, name TEXT) WITH (path = 'names.csv');
    CREATE STREAM dropped (v INT);
    INSERT INTO s VALUES (1, 1); INSERT INTO s VALUES (1, 1);
    SET default_window = 'now';
    CREATE STREAM counted AS SELECT name, COUNT(*) AS n FROM s JOIN names USING (v) GROUP BY name;`,
  );
  const args = ['serve', join(directory, 'setup.sql'), '--data-dir', join(directory, 'data')];
  const first = await startWeir(args);
  const { id } = await first.query('SELECT SUM(v) AS total FROM s WINDOW(RANGE 10)', { options: { parallelism: 3 } });
  await first.sql('DROP STREAM dropped');
  await first.post(
    '/v1/streams/s/events',
    [
      { ts: 5, v: 10 },
      { ts: 2, v: 100 },
    ],
    { 'idempotency-key': 'k' },
  );
  await first.post('/v1/streams/s/watermark', { time: 8 });
  const before = await first.subscribe(id, '?after=start');
  await before.reach(7);
  expect(await weir([...args, '--port', '0'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`Another server, process ${first.pid}`),
  });
  await first.stop('SIGKILL');

  const second = await startWeir(args);
  expect((await second.get('/v1/streams')).map(({ name }) => name)).toEqual(['s', 'names', 'counted']);
  expect(await second.post('/v1/streams/s/events', [], { 'idempotency-key': 'k' })).toMatchObject({
    accepted: 2,
    late: 1,
  });
  expect(await second.post('/v1/streams/s/events', { ts: 7, v: 1000 })).toMatchObject({ late: 1 });
  await second.post('/v1/streams/s/watermark', { time: 13 });
  const [after, counted] = [await second.subscribe(id, '?after=7'), await second.subscribe('counted', '?after=start')];
  await Promise.all([after.reach(12), counted.reach(12)]);
  const gains = [...before.changes(), ...after.changes()].filter(({ diff }) => diff > 0);
  expect(gains.map(({ time, row }) => [time, row.total])).toEqual([
    [1, 2],
    [5, 112],
    [8, 1112],
    [11, 1110],
    [12, 1010],
  ]);
  expect(counted.frames[0].kind).toBe('events');
  expect(counted.changes()).toEqual([{ time: 1, diff: 1, row: { name: 'one', n: 2 } }]);
  expect(await second.stop()).toBe(0);
  expect(after.frames.at(-1)).toMatchObject({ type: 'error', code: 'shutting_down' });
});

test('a query whose function is missing at a restart is kept, and says why it does not run', async () => {
  const args = ['serve', '--data-dir', join(directory, 'functions')];
  const statusWith = async (flags, sql) => {
    const server = await startWeir([...args, ...flags]);
    if (sql) await server.sql(sql);
    const { status, message } = await server.get('/v1/queries/euros');
    await server.stop();
    return status === 'failed' ? message : status;
  };
  expect(
    await statusWith(
      ['--functions', FUNCTIONS],
      'CREATE STREAM s (x DOUBLE); CREATE STREAM euros AS SELECT DolToEuro(x) FROM s',
    ),
  ).toBe('running');
  expect(await statusWith([])).toContain('There is no function "doltoeuro"');
  expect(await statusWith(['--functions', FUNCTIONS])).toBe('running');
});

test.for([5, 6])(
  'queries that were checkpointed in format %i go on as if they had never stopped, and can be rescaled',
  async (format) => {
    const stored = join(directory, `format-${format}`);
    mkdirSync(join(stored, 'checkpoints'), { recursive: true });
    const files = JSON.parse(gunzipSync(readFileSync(join(import.meta.dirname, `stored/format-${format}.json.gz`))));
    expect(Object.keys(files).some((name) => name.endsWith('.blocks'))).toBe(true);
    for (const [name, bytes] of Object.entries(files)) writeFileSync(join(stored, name), bytes, 'latin1');
    const server = await startWeir(['serve', '--data-dir', stored, '--checkpoint-interval', '12 hours']);
    try {
      await sendRows(server, HALF, HALF + 10);
      const [{ rows: indexes }] = await server.sql('SHOW INDEXES');
      const sharing = (await server.get('/v1/queries')).filter((each) => each.sharing?.queries > 0);
      expect([indexes.length, sharing.length]).toEqual([1, 10]);
      const replies = [];
      for (const { id } of await server.get('/v1/queries'))
        replies.push((await server.request('PATCH', `/v1/queries/${id}`, { options: { parallelism: 4 } })).status);
      expect(replies.filter((status) => status === 200).length).toBeGreaterThan(28);
      await sendRows(server, HALF + 10, END);
      for (const { id, sql } of await server.get('/v1/queries')) {
        const fresh = await server.query(sql.replace(/^CREATE STREAM \w+ AS/, ''), { options: { sharing: 'off' } });
        const clients = await Promise.all([id, fresh.id].map((each) => server.subscribe(each, '?after=start')));
        for (const client of clients) await client.reach(END - 3);
        const [restored, expected] = clients.map((client) => client.changes());
        expect([sql, restored]).toEqual([sql, expected]);
        expect(expected.at(-1).time).toBeGreaterThan(HALF);
        expect((await server.get(`/v1/queries/${id}`)).checkpoint.bytes).toBeGreaterThan(0);
      }
      expect(server.log().filter(({ level }) => level !== 'info')).toEqual([]);
    } finally {
      await server.stop();
    }
  },
);

test.for([
  [99, /has data format 99.*Upgrade Weir/],
  [4, /has data format 4.*Start Weir fde7930 on it/],
])('data in format %i is refused, with a way forward', async ([format, message]) => {
  const path = join(directory, `refused-${format}`);
  const store = await DiskStore.open(path);
  await store.write({ put: [[['format'], format]] });
  await store.close();
  expect(await weir(['serve', '--port', '0', '--data-dir', path])).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(message),
  });
});

test('a store that is closing keeps the write under way, and refuses a read', async () => {
  const path = join(directory, 'closing');
  const store = await DiskStore.open(path);
  await store.write({ put: [[['earlier'], 1]] });
  const writing = store.write({ put: [[['last'], 2]] });
  const closing = store.close();
  expect(() => store.get(['earlier'])).toThrow('shut down');
  expect(() => store.list(['earlier'])).toThrow('shut down');
  await Promise.all([writing, closing]);

  const reopened = await DiskStore.open(path);
  expect(reopened.get(['last'])).toBe(2);
  await reopened.close();
});
