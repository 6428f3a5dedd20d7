import { mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { startWeir, weir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const TOKEN = 'a-secret-token';
const AUTHORIZED = { authorization: `Bearer ${TOKEN}` };
const directory = temporaryDirectory();
const files = join(directory, 'files');
mkdirSync(files);
for (const path of [join(files, 'open.csv'), join(directory, 'private.csv')]) writeFileSync(path, 'a\n1\n');
symlinkSync(join(directory, 'private.csv'), join(files, 'link.csv'));
const server = await startWeir(['serve'], {
  env: {
    WEIR_TOKEN: TOKEN,
    WEIR_READ_TOKEN: `${TOKEN}-to-read`,
    WEIR_DATA_DIR: join(directory, 'data'),
    WEIR_ALLOW_FILES: files,
    WEIR_ALLOW_HOSTS: 'weir.example',
  },
});

afterAll(async () => {
  await server.stop();
  expect(JSON.stringify(server.output)).not.toContain(TOKEN);
  rmSync(directory, { recursive: true });
});

const statusWith = (headers, path = '/v1/queries') =>
  new Promise((resolve) => get(server.url + path, { headers }, (response) => resolve(response.resume().statusCode)));

test('an address other than loopback needs a token', async () => {
  const { code, stderr } = await weir([
    'serve',
    '--host',
    '0.0.0.0',
    '--port',
    '0',
    '--data-dir',
    join(directory, 'unused'),
  ]);
  expect([code, stderr]).toEqual([2, expect.stringContaining('WEIR_TOKEN')]);
});

test('every route but the probes needs the token', async () => {
  const attempts = [
    statusWith({}),
    statusWith({ authorization: 'Bearer wrong' }),
    statusWith({}, '/nowhere'),
    statusWith(AUTHORIZED),
    statusWith({}, '/readyz'),
  ];
  expect(await Promise.all(attempts)).toEqual([401, 401, 401, 200, 200]);
});

test('the read-only token can look and subscribe, and change nothing', async () => {
  const reader = { authorization: `Bearer ${TOKEN}-to-read` };
  await server.post(
    '/v1/sql',
    { sql: 'CREATE STREAM seen (v INT); CREATE STREAM watched AS SELECT v FROM seen' },
    AUTHORIZED,
  );
  const attempts = [
    ['GET', '/v1/queries/watched/result', undefined],
    ['POST', '/v1/sql', { sql: 'SET parallelism = 1; SHOW STREAMS; SELECT * FROM seen' }],
    ['POST', '/v1/sql', { sql: 'SELECT 1; INSERT INTO seen VALUES (1)' }],
    ['POST', '/v1/sql/', { sql: 'DROP STREAM watched' }],
    ['POST', '/v1/queries', { sql: 'SELECT 1' }],
    ['POST', '/v1/streams/seen/events', { v: 1 }],
    ['POST', '/v1/streams/seen/watermark', { time: 1 }],
    ['DELETE', '/v1/queries/watched', undefined],
  ].map(async (call) => (await server.request(...call, reader)).status);
  expect(await Promise.all(attempts)).toEqual([200, 200, 403, 403, 403, 403, 403, 403]);
  const client = await server.subscribe('watched', '', [`bearer.${TOKEN}-to-read`]);
  await client.reach(0);
  expect(client.changes()).toEqual([]);
  const sink = { sql: "CREATE SINK out FROM seen WITH (path = 'out.csv')" };
  expect((await server.request('POST', '/v1/sql', sink, AUTHORIZED)).status).toBe(403);
});

test('a browser sends the token as a subprotocol', async () => {
  const { id } = await server.post('/v1/queries', { sql: 'SELECT 1 AS one' }, AUTHORIZED);
  await expect(server.subscribe(id)).rejects.toThrow('401');
  await expect(server.subscribe(id, '', ['bearer.wrong'])).rejects.toThrow('401');
  const client = await server.subscribe(id, '?after=start', [`bearer.${TOKEN}`]);
  await client.reach(0);
  expect(client.changes()).toEqual([{ time: 0, diff: 1, row: { one: 1 } }]);
});

test('a foreign Origin or an unexpected Host is refused', async () => {
  const headers = [
    { origin: 'https://evil.example' },
    { origin: 'null' },
    { host: 'evil.example' },
    { host: '127.evil.example' },
    { origin: server.url },
    { host: 'weir.example' },
  ];
  expect(await Promise.all(headers.map((each) => statusWith({ ...AUTHORIZED, ...each })))).toEqual([
    403, 403, 403, 403, 200, 200,
  ]);
});

test.each([
  ['open.csv', 200],
  ['missing.csv', 400],
  ['../private.csv', 403],
  ['../missing.csv', 403],
  ['link.csv', 403],
  [join(directory, 'private.csv'), 403],
])('SQL from the network reads only under --allow-files (case %#)', async (path, status) => {
  const sql = `DROP TABLE IF EXISTS t; CREATE TABLE t (a INT) WITH (connector = 'file', path = '${path}'); SELECT * FROM t`;
  expect((await server.request('POST', '/v1/sql', { sql }, AUTHORIZED)).status).toBe(status);
});
