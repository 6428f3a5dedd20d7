import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, expect, test } from 'vitest';
import { durableServer } from '../support/durable-server.js';
import { ROOT, until } from '../support/engine.js';
import { resumingClient, startWeir } from '../support/server.js';
import { hasProgram, missingTool, runProgram, temporaryDirectory } from '../support/tools.js';

const root = temporaryDirectory();
const servers = [];
afterEach(() => Promise.all(servers.splice(0).map((server) => server.stop('SIGKILL'))));
afterAll(() => rmSync(root, { recursive: true }));

const OFTEN = ['--checkpoint-interval', '50ms'];
const NEVER = ['--checkpoint-interval', '12 hours'];
const HAZARDS = ['--functions', join(ROOT, 'test/support/hazards.js')];
const SUMS = `CREATE STREAM s (ts BIGINT, v INT, note TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour');
  CREATE STREAM sums AS SELECT SUM(v) AS total FROM s WINDOW(RANGE UNBOUNDED);`;

async function serve(name, flags = [], options = {}) {
  const server = await startWeir(['serve', '--data-dir', join(root, name), '--workers', '2', ...flags], options);
  servers.push(server);
  const status = (query = 'sums') => server.get(`/v1/queries/${query}`);
  const rowsAt = async (time, query = 'sums') => {
    await until(async () => (await status(query)).watermark > time, `${query} to pass ${time}`);
    return (await server.get(`/v1/queries/${query}/result`)).rows;
  };
  const add = async (ts, note = null) => {
    await server.post('/v1/streams/s/events', { ts, v: ts, note });
    await server.post('/v1/streams/s/watermark', { time: ts + 1 });
  };
  return { ...server, status, rowsAt, add };
}

const checkpointsOf = (name) =>
  readdirSync(join(root, name, 'checkpoints'))
    .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
    .map((file) => join(root, name, 'checkpoints', file));
const totals = (changes) => changes.filter(({ diff }) => diff > 0).map(({ row }) => row.total);

/** Each stop takes one checkpoint. */
async function addAcrossRestarts(name, times) {
  for (const ts of times) {
    const server = await serve(name, NEVER);
    if (ts === 1) await server.sql(SUMS);
    await server.add(ts);
    await server.rowsAt(ts);
    expect(await server.stop()).toBe(0);
  }
}

test('a damaged checkpoint gives way to the one before, and two damaged ones stop only their query', async () => {
  await addAcrossRestarts('damaged', [1, 2, 3]);
  const [older, newer] = checkpointsOf('damaged');
  const whole = readFileSync(older);
  const flipped = readFileSync(newer).map((byte, at) => (at === 40 ? byte ^ 1 : byte));
  writeFileSync(newer, flipped);
  truncateSync(older, 10);

  const stuck = await serve('damaged', OFTEN);
  expect(await stuck.status()).toMatchObject({
    error: {
      code: 'damaged_checkpoint',
      message: expect.stringMatching(/checksum is wrong.*has 10 bytes.*Nothing was changed/),
    },
  });
  expect((await stuck.sql('SELECT COUNT(*) AS n FROM s'))[0].rows).toEqual([{ n: 3 }]);
  await stuck.stop();

  writeFileSync(older, whole);
  const server = await serve('damaged', NEVER);
  await server.add(4);
  const client = await server.subscribe('sums', '?after=start');
  await client.reach(4);
  expect(totals(client.changes())).toEqual([1, 3, 6, 10]);
  expect((await server.status()).warnings).toContainEqual(expect.stringContaining('went on from the one before'));
  expect(server.log()).toContainEqual(expect.objectContaining({ level: 'warn', query: 'sums' }));
  expect(readFileSync(`${newer}.damaged`)).toEqual(flipped);
});

test('a damaged first checkpoint gives way to the beginning', async () => {
  await addAcrossRestarts('first', [1]);
  rmSync(checkpointsOf('first')[0]);
  const server = await serve('first');
  await server.add(2);
  expect(await server.rowsAt(2)).toEqual([{ total: 3 }]);
});

test('retention trims a stream by size and by age, and its queries go on from their checkpoints', async () => {
  const first = await serve('trimmed', [...OFTEN, '--retention-size', '20KB']);
  await first.sql(`${SUMS} CREATE STREAM brief (v INT) WITH (retention = '200 milliseconds'); INSERT INTO brief VALUES (1);
    CREATE TABLE kept (note TEXT); INSERT INTO kept VALUES ('${'x'.repeat(50_000)}')`);
  for (let ts = 1; ts <= 20; ts++) await first.add(ts, 'x'.repeat(5000));
  const count = async (server, name) => (await server.sql(`SELECT COUNT(*) AS n FROM ${name}`))[0].rows[0]?.n ?? 0;
  await until(async () => (await count(first, 's')) === 3 && (await count(first, 'brief')) === 0, 'retention');
  await first.stop('SIGKILL');

  const second = await serve('trimmed', ['--workers', '3']);
  await second.add(21);
  expect(await second.rowsAt(21)).toEqual([{ total: 231 }]);
  expect([await count(second, 'kept'), (await second.status()).inputs[0]]).toMatchObject([1, { rows: 21, lag: 0 }]);
  await second.sql('DROP STREAM sums');
  expect(checkpointsOf('trimmed')).toEqual([]);
});

test.each([
  ['--result-retention', '100ms'],
  ['--result-retention-size', '1KB'],
])('with %s, a subscriber from long ago gets a snapshot, also after a restart', async (...flags) => {
  const first = await serve(flags[0], [...OFTEN, ...flags]);
  await first.sql(SUMS);
  for (const ts of [1, 2, 3]) await first.add(ts).then(() => first.rowsAt(ts));
  const opening = async (server, after) => {
    const client = await server.subscribe('sums', `?after=${after}`);
    await client.reach(3);
    return client.frames[1];
  };
  await until(async () => (await opening(first, 1)).type === 'snapshot');
  await first.stop();
  const second = await serve(flags[0]);
  expect(await opening(second, 1)).toEqual({ type: 'snapshot', time: 3, rows: [{ total: 6 }], done: true });
  expect(await opening(second, 3)).toEqual({ type: 'progress', time: 3 });
});

test('a query that has finished keeps its result without reading its file again', async () => {
  writeFileSync(join(root, 'once.csv'), 'v\n1\n2\n');
  const first = await serve('finished', ['--allow-files', root]);
  await first.sql(
    "CREATE TABLE t (v INT) WITH (path = 'once.csv'); CREATE STREAM sums AS SELECT SUM(v) AS total FROM t",
  );
  await until(async () => (await first.status()).checkpoint.time);
  await first.stop('SIGKILL');
  rmSync(join(root, 'once.csv'));
  const second = await serve('finished');
  expect([await second.rowsAt(0), await second.status()]).toMatchObject([
    [{ total: 3 }],
    { status: 'finished', inputs: [{ rows: 2 }] },
  ]);
});

test.each([
  ['exits', 'exit_while(note, true)', 'exited with code 3'],
  ['runs out of memory', 'hoard_if(note)', 'memory limit'],
])('when a worker %s, its queries restart, and subscribers notice nothing', async (name, call, reason) => {
  const server = await serve(name, [...OFTEN, ...HAZARDS], { env: { NODE_OPTIONS: '--max-old-space-size=200' } });
  await server.sql(`${SUMS} CREATE STREAM risky AS SELECT SUM(v * ${call}) AS total FROM s WINDOW(RANGE UNBOUNDED)`);
  const clients = [await server.subscribe('sums', '?after=start'), await server.subscribe('risky', '?after=start')];
  const trigger = join(root, `${name}.trigger`);
  await server.add(1, trigger);
  await until(
    async () => (await server.status('risky')).watermark > 1 && (await server.status('risky')).checkpoint.time,
  );
  writeFileSync(trigger, '');
  for (const ts of [2, 3]) await server.add(ts, trigger);
  for (const client of clients) {
    await client.reach(3);
    expect(totals(client.changes())).toEqual([1, 3, 6]);
  }
  expect(await server.status('risky')).toMatchObject({ status: 'running', restarts: 1 });
  expect(server.log()).toContainEqual(
    expect.objectContaining({ query: 'risky', isToBlame: true, msg: expect.stringContaining(reason) }),
  );
});

test('a query that keeps killing its worker is stopped, after longer and longer pauses, and the rest go on', async () => {
  const server = await serve('killer', HAZARDS);
  await server.sql(`${SUMS} CREATE STREAM killer AS SELECT exit_while(note, false) FROM s`);
  await server.add(1, root);
  await until(async () => (await server.status('killer')).status === 'failed');
  expect((await server.status('killer')).error).toEqual({
    code: 'worker_lost',
    message: expect.stringContaining('5 times in a row'),
  });
  expect(server.log().flatMap(({ isToBlame, millis }) => (isToBlame ? millis : []))).toEqual([800, 1600, 3200, 6400]);
  await server.add(2);
  expect(await server.rowsAt(2)).toEqual([{ total: 3 }]);
});

test('a cross join over full history is stopped and named, and the rest go on', async () => {
  const server = await serve('runaway', ['--memory-limit', '32MB', '--spill-limit', '0']);
  await server.sql(
    `${SUMS} CREATE STREAM everything AS SELECT a.v, b.v AS other FROM s a WINDOW(RANGE UNBOUNDED), s b WINDOW(RANGE UNBOUNDED)`,
  );
  await server.post(
    '/v1/streams/s/events',
    Array.from({ length: 20_000 }, (_, v) => ({ ts: 1, v })),
  );
  await server.add(2);
  await until(async () => (await server.status('everything')).status === 'failed');
  expect(server.log()).toContainEqual(
    expect.objectContaining({
      level: 'error',
      code: 'out_of_memory',
      msg: expect.stringContaining('The query everything has stopped'),
    }),
  );
  expect(await server.rowsAt(2)).toEqual([{ total: 199_990_002 }]);
});

const canLimitFiles = hasProgram('prlimit', '--version');
if (!canLimitFiles) missingTool('full disk', 'they need prlimit.');

test.skipIf(!canLimitFiles)(
  'while the disk takes no writes, Weir says so, and afterwards nothing is lost or doubled',
  async () => {
    const server = await serve('full', OFTEN);
    await server.sql(`${SUMS} CREATE STREAM clock (v INT); CREATE STREAM ticking AS SELECT v FROM clock`);
    const client = resumingClient('sums');
    await client.connect(server);
    await server.add(1);
    await server.rowsAt(1);
    const limitFiles = (bytes) => runProgram('prlimit', ['--pid', server.pid, `--fsize=${bytes}:`]);
    limitFiles(0);
    const write = () =>
      server.request(
        'POST',
        '/v1/streams/s/events',
        [2, 3].map((ts) => ({ ts, v: ts })),
        { 'idempotency-key': 'k' },
      );
    expect(await write()).toMatchObject({
      status: 507,
      body: { error: { code: 'storage_failed', hint: expect.stringContaining('disk space') } },
    });
    await until(
      async () =>
        (await server.status('ticking')).checkpoint.problem && (await server.status('ticking')).status === 'retrying',
    );
    expect((await server.status('ticking')).message).toContain('The data directory cannot be written');
    expect(await server.rowsAt(1)).toEqual([{ total: 1 }]);

    limitFiles('unlimited');
    expect((await write()).body).toMatchObject({ accepted: 2, late: 0 });
    await until(
      async () =>
        !(await server.status('ticking')).checkpoint.problem && (await server.status('ticking')).status === 'running',
    );
    await server.stop('SIGKILL');
    const again = await serve('full');
    await again.add(4);
    await client.connect(again);
    expect(totals(await client.changesThrough(4))).toEqual([1, 3, 6, 10]);
  },
);

test('a query that has spread to a worker which it did not have goes on taking checkpoints', async () => {
  const { server } = await durableServer(['--workers', '3']);
  await server.sql(`SET parallelism = 1; CREATE STREAM s (ts TIMESTAMP, k INT) ORDERED BY ts; INSERT INTO s VALUES (1, 1), (2, 2);
    CREATE VIEW spreading AS SELECT k, COUNT(*) AS n FROM s WINDOW(RANGE UNBOUNDED) GROUP BY k`);
  const status = () => server.get('/v1/queries/spreading');
  await server.request('PATCH', '/v1/queries/spreading', { options: { parallelism: 3 } });
  await until(async () => (await status()).plan.components.some(({ parallelism }) => parallelism === 3), 'three tasks');
  const spreadAt = Date.now();
  await server.sql('INSERT INTO s VALUES (3, 3)');
  await expect.poll(async () => (await status()).checkpoint.time, { timeout: 30_000 }).toBeGreaterThan(spreadAt);
});
