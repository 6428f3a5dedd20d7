/** REST and WebSocket, against the real server process. */
import { rmSync } from 'node:fs';
import { afterAll, expect, test } from 'vitest';
import { until } from '../support/engine.js';
import { fold, jsonLines, startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const directory = temporaryDirectory();
const server = await startWeir(['serve', '--data-dir', directory, '--workers', '2']);
let streams = 0;

afterAll(async () => {
  expect(await server.stop()).toBe(0);
  expect(server.output.stdout).toBe(`Weir is ready at ${server.url}\n`);
  expect(
    jsonLines(server.output.stderr).filter(({ level, code }) => level !== 'info' && code !== 'row_failed'),
  ).toEqual([]);
  rmSync(directory, { recursive: true });
});

async function newStream(options = "idle_timeout = '1 hour'", columns = 'v INT') {
  const name = `s${streams++}`;
  await server.sql(`CREATE STREAM ${name} (ts BIGINT, ${columns}) ORDERED BY ts WITH (${options})`);
  return {
    name,
    send: (body, headers) => server.post(`/v1/streams/${name}/events`, body, headers),
    promise: (time) => server.post(`/v1/streams/${name}/watermark`, { time }),
  };
}

test('a query is started, watched, read and deleted', async () => {
  const { name, send, promise } = await newStream();
  const created = await server.request('POST', '/v1/queries', {
    sql: `SELECT SUM(v) AS Total FROM ${name} WINDOW(RANGE 10)`,
    name: 'total',
  });
  expect(created).toMatchObject({
    status: 201,
    body: { name: 'total', kind: 'relation', columns: [{ name: 'Total', type: 'BIGINT' }], warnings: [] },
  });
  const client = await server.subscribe(created.body.id);
  expect(
    await send([
      { ts: 1, v: 2 },
      { ts: 5, v: 3 },
    ]),
  ).toEqual({ accepted: 2, late: 0, rejected: [] });
  await promise(12);
  await client.reach(11);
  expect(client.frames.slice(0, 2)).toEqual([
    { type: 'schema', kind: 'relation', columns: [{ name: 'Total', type: 'BIGINT' }] },
    { type: 'snapshot', time: null, rows: [], done: true },
  ]);
  expect(client.changes().map(({ time, diff, row }) => [time, diff, row.Total])).toEqual([
    [1, 1, 2],
    [5, -1, 2],
    [5, 1, 5],
    [11, -1, 5],
    [11, 1, 3],
  ]);
  expect(await server.get('/v1/queries/total/result')).toEqual({ time: 11, rows: [{ Total: 3 }] });
  const status = await server.get('/v1/queries/TOTAL');
  expect(status).toMatchObject({ id: created.body.id, status: 'running', watermark: 12, waitingFor: [name] });
  expect(status.plan.components[0].tasks).toMatchObject([{ rowsIn: 2, rowsOut: 3, rowsStored: 1 }]);
  expect((await server.get('/v1/queries')).map((query) => query.name)).toContain('total');

  expect(await server.request('POST', '/v1/sql', { sql: `DROP STREAM ${name}` })).toMatchObject({
    status: 409,
    body: { error: { message: `${name} is read by total.` } },
  });
  expect((await server.request('DELETE', '/v1/queries/total')).status).toBe(200);
  await client.closed;
  expect(client.frames.at(-1)).toMatchObject({ type: 'error', code: 'query_dropped' });
  expect((await server.request('GET', '/v1/queries/total')).status).toBe(404);
  await server.sql(`DROP STREAM ${name}; DROP STREAM IF EXISTS ${name}`);
});

test('a subscriber gets a snapshot, or with after= just what it has not seen', async () => {
  const { name, send } = await newStream();
  const { id } = await server.query(`SELECT v FROM ${name} WINDOW(ROWS 2500)`);
  await send(Array.from({ length: 3001 }, (_, ts) => ({ ts, v: ts })));
  const whole = await server.subscribe(id, '?after=start');
  await whole.reach(2999);
  const [fresh, resumed] = [await server.subscribe(id), await server.subscribe(id, '?after=2997')];
  await send({ ts: 3005, v: 0 });
  await Promise.all([whole, fresh, resumed].map((client) => client.reach(3004)));
  const snapshots = fresh.frames.filter(({ type }) => type === 'snapshot');
  expect(snapshots.map(({ time, done }) => [time, done])).toEqual([
    [2999, false],
    [2999, false],
    [2999, true],
  ]);
  expect(
    fold(
      fresh.changes(),
      Infinity,
      snapshots.flatMap(({ rows }) => rows),
    ),
  ).toEqual(fold(whole.changes()));
  expect(resumed.changes()).toEqual(whole.changes().filter(({ time }) => time > 2997));
  expect([...whole.frames, ...resumed.frames].filter(({ type }) => type === 'snapshot')).toEqual([]);
});

test('the snapshot of events is the latest 1,000', async () => {
  const { name, send } = await newStream();
  const { id, kind } = await server.query(`SELECT v FROM ${name}`);
  await send(Array.from({ length: 1501 }, (_, ts) => ({ ts, v: ts })));
  await until(async () => (await server.get(`/v1/queries/${id}/result`)).time === 1499);
  const client = await server.subscribe(id);
  await client.reach(1499);
  expect([kind, client.frames[1].rows]).toEqual([
    'events',
    Array.from({ length: 1000 }, (_, index) => ({ v: 500 + index })),
  ]);
});

test('a subscriber that does not read stalls nobody, and starts again from a snapshot', async () => {
  const { name, send } = await newStream();
  const { id } = await server.query(`SELECT v, REPEAT('x', 100000) AS padding FROM ${name} WINDOW(ROWS 1)`);
  const [slow, quick] = [await server.subscribe(id), await server.subscribe(id)];
  slow.socket.pause();
  for (let from = 0; from < 600; from += 20) {
    await send(Array.from({ length: 20 }, (_, index) => ({ ts: from + index, v: from + index })));
    await quick.reach(from + 18);
  }
  slow.socket.resume();
  await slow.reach(598);
  expect(quick.changes()).toHaveLength(2 * 599 - 1);
  expect(slow.frames.filter(({ type }) => type === 'snapshot').at(-1)).toMatchObject({ time: 598, rows: [{ v: 598 }] });
});

test('events come as JSON, NDJSON or CSV, and bad ones are named while their neighbours are kept', async () => {
  const { name, send } = await newStream("idle_timeout = '1 hour'", 'v BIGINT');
  expect(await send('{\n  "ts": 1,\n  "v": 9007199254740993\n}')).toMatchObject({ accepted: 1 });
  expect(
    await send('{"ts":3,"v":1}\n\nnonsense\n{"ts":2,"v":2}\n{"v":3}', { 'content-type': 'application/x-ndjson' }),
  ).toMatchObject({
    accepted: 2,
    late: 1,
    rejected: [
      { index: 1, line: 3 },
      { index: 3, message: 'ts has no value, and must have one' },
    ],
  });
  expect(await send('V;TS\n4;4\nx;5\n', { 'content-type': 'text/csv' })).toMatchObject({
    accepted: 1,
    rejected: [{ index: 1, message: 'v: "x" is not a number' }],
  });
  expect(await send([5, { ts: Date.now() + 2 * 86_400_000 }])).toMatchObject({
    accepted: 0,
    rejected: [{ index: 0 }, { index: 1, message: expect.stringContaining('max_future') }],
  });
  const { raw } = await server.request('POST', '/v1/sql', { sql: `SELECT SUM(v) AS n FROM ${name}` });
  expect(raw).toBe(
    '{"results":[{"columns":[{"name":"n","type":"DECIMAL"}],"time":4,"warnings":[],"rows":[{"n":9007199254741000}]}]}',
  );
  expect(await server.get(`/v1/streams/${name}`)).toMatchObject({ rows: 4, late: 1, setAside: 5, watermark: 4 });
  expect((await server.get(`/v1/streams/${name}/rejects`)).rejects[0]).toMatchObject({ record: 'nonsense' });
});

test('a retry with the same Idempotency-Key stores nothing twice', async () => {
  const { name, send } = await newStream();
  const replies = await Promise.all(
    ['a', 'a', 'b', 'a'].map((key) => send({ ts: 1, v: 1 }, { 'idempotency-key': key })),
  );
  expect(replies.map(({ accepted }) => accepted)).toEqual([1, 1, 1, 1]);
  expect((await server.sql(`SELECT COUNT(*) AS n FROM ${name}`))[0].rows).toEqual([{ n: 2 }]);
});

test("on_late = 'reject' sets late rows aside, and on_error = 'fail' stops the query", async () => {
  const { name, send, promise } = await newStream("on_late = 'reject', idle_timeout = '1 hour'");
  const { id } = await server.query(`SELECT 1 / v FROM ${name}`, { options: { on_error: 'fail' } });
  const tolerant = await server.query(`SELECT 1 / v FROM ${name}`);
  const client = await server.subscribe(id);
  expect(
    await send([
      { ts: 5, v: 0 },
      { ts: 4, v: 1 },
    ]),
  ).toMatchObject({ accepted: 1, late: 0, rejected: [{ index: 1, message: expect.stringContaining('late') }] });
  await promise(6);
  await client.closed;
  expect(client.frames.at(-1)).toEqual({
    type: 'error',
    code: 'row_failed',
    message: 'division by zero, in (0) at time 5',
  });
  expect(await server.get(`/v1/queries/${id}`)).toMatchObject({ status: 'failed' });
  await until(async () => (await server.get(`/v1/queries/${tolerant.id}/rejects`)).count === 1);
});

test('on a live stream that falls silent, windows empty, and an empty stream follows', async () => {
  const [live, empty] = [await newStream("idle_timeout = '100 ms'"), await newStream()];
  const { id } = await server.query(
    `SELECT a.v FROM ${live.name} a WINDOW(RANGE 300) LEFT JOIN ${empty.name} b WINDOW(RANGE 300) USING (v)`,
  );
  const client = await server.subscribe(id);
  const ts = Date.now();
  await live.send({ ts, v: 1 });
  await client.reach(ts + 300);
  expect(client.changes()).toEqual([
    { time: ts, diff: 1, row: { v: 1 } },
    { time: ts + 300, diff: -1, row: { v: 1 } },
  ]);
});

test('a replay that falls silent shows everything, and names the input that it waits for', async () => {
  const [first, second] = [await newStream("idle_timeout = '50 ms'"), await newStream("idle_timeout = '50 ms'")];
  const { id } = await server.query(`SELECT v FROM ${first.name} UNION ALL SELECT v FROM ${second.name}`);
  const status = () => server.get(`/v1/queries/${id}`);
  await first.send({ ts: 10, v: 1 });
  await until(async () => (await status()).inputs[0]?.watermark === 11);
  expect(await status()).toMatchObject({ watermark: null, waitingFor: [second.name] });
  await second.send({ ts: 20, v: 2 });
  await until(async () => (await status()).watermark === 11);
  expect(await status()).toMatchObject({ waitingFor: [first.name] });
  expect(await server.get(`/v1/queries/${id}/result`)).toEqual({ time: 10, rows: [{ v: 1 }] });
});

test("a table's later changes take effect at the query's watermark", async () => {
  const { name, send, promise } = await newStream();
  await server.sql("CREATE TABLE names (v INT PRIMARY KEY, name TEXT); INSERT INTO names VALUES (1, 'old')");
  const { id } = await server.query(`SELECT name FROM ${name} WINDOW(RANGE 100) JOIN names USING (v)`);
  const client = await server.subscribe(id);
  await send({ ts: 10, v: 1 });
  await promise(20);
  await client.reach(19);
  await server.sql("INSERT INTO names VALUES (1, 'new')");
  await until(async () =>
    (await server.get(`/v1/queries/${id}`)).inputs.some((input) => input.name === 'names' && input.rows === 2),
  );
  await promise(21);
  await client.reach(20);
  expect(client.changes().map(({ time, diff, row }) => [time, diff, row.name])).toEqual([
    [10, 1, 'old'],
    [20, -1, 'old'],
    [20, 1, 'new'],
  ]);
});

test('without a time column, a row has the time of its arrival', async () => {
  await server.sql('CREATE STREAM notes (note TEXT); CREATE STREAM loud AS SELECT UPPER(note) AS note FROM notes');
  const client = await server.subscribe('loud');
  const before = Date.now();
  await server.sql("INSERT INTO notes VALUES ('hi')");
  const [{ time, row }] = await until(() => client.changes().length > 0 && client.changes());
  expect([time >= before && time <= Date.now(), row]).toEqual([true, { note: 'HI' }]);
  const [shown, described, explained, read] = await server.sql(
    'SHOW STREAMS; DESCRIBE loud; EXPLAIN SELECT * FROM loud; SELECT * FROM loud',
  );
  expect(shown.rows).toContainEqual({ name: 'loud', connector: 'query' });
  expect(described.rows).toEqual([{ name: 'note', type: 'TEXT', role: '' }]);
  expect(explained.text).toContain('read loud (named query): note');
  expect(read.rows).toEqual([{ note: 'HI' }]);
});

test.each([
  ['POST', '/v1/queries', { sql: 'SELECT 1,\n  nope' }, 400, { code: 'unknown_name', line: 2, column: 3 }],
  ['POST', '/v1/queries', { sql: 'SHOW STREAMS' }, 400, { code: 'invalid_query' }],
  ['POST', '/v1/queries', { sql: 'SELECT 1', options: { parallelism: 0 } }, 400, { code: 'invalid_option' }],
  [
    'POST',
    '/v1/queries',
    '{"sql": "SELECT 1", "options": {"__proto__": 1, "constructor": 1}}',
    400,
    { code: 'invalid_option' },
  ],
  ['POST', '/v1/queries', { query: 'SELECT 1' }, 400, { code: 'invalid_request' }],
  ['POST', '/v1/sql', 'SELECT 1', 400, { code: 'invalid_request' }],
  ['POST', '/v1/sql', 'null', 400, { code: 'invalid_request' }],
  ['POST', '/v1/sql', undefined, 400, { code: 'invalid_request' }],
  ['POST', '/v1/sql', { sql: "CREATE TABLE f (a INT) WITH (path = 'package.json')" }, 403, { code: 'forbidden' }],
  ['POST', '/v1/streams/s1/events', '[{"ts": 9000, "v": 1}, {"ts"', 400, { code: 'invalid_body' }],
  ['POST', '/v1/streams/s1/events', '['.repeat(200_000), 400, { code: 'invalid_body' }],
  ['POST', '/v1/streams/s1/events', 'x\n'.repeat(10_000_000), 400, { hint: 'Nothing was stored.' }],
  ['POST', '/v1/streams/notes/events', '{}\n'.repeat(10_000_000), 413, { code: 'limit_exceeded' }],
  [
    'POST',
    '/v1/sql',
    { sql: 'SELECT 1 FROM s1 a WINDOW(ROWS 2000), s1 b WINDOW(ROWS 2000)' },
    422,
    { code: 'limit_exceeded' },
  ],
  ['POST', '/v1/streams/s1/watermark', { time: 'soon' }, 400, { code: 'invalid_request' }],
  ['POST', '/v1/streams/loud/events', {}, 409, { code: 'not_embedded' }],
  ['POST', '/v1/streams/lod/events', {}, 404, { hint: 'Did you mean "loud"?' }],
  ['GET', '/v1/queries/%E0%A4%A', undefined, 400, { code: 'invalid_request' }],
  ['GET', '/v1/queries/loud/subscribe', undefined, 426, { code: 'upgrade_required' }],
  ['PATCH', '/v1/queries/loud', {}, 400, { code: 'invalid_request' }],
  ['PATCH', '/v1/queries/loud', { options: { on_error: 'fail' } }, 400, { code: 'invalid_option' }],
  ['GET', '/v2', undefined, 404, { code: 'not_found' }],
])('%s %s is refused in the one form of error (case %#)', async (method, path, body, status, error) => {
  expect(await server.request(method, path, body)).toMatchObject({
    status,
    body: { error: { ...error, message: expect.any(String) } },
  });
});

test('a subscriber that asks for nonsense, or sends it, is closed and harms nobody', async () => {
  for (const [id, search, code] of [
    ['nobody', '', 'not_found'],
    ['loud', '?after=soon', 'invalid_request'],
  ]) {
    const client = await server.subscribe(id, search);
    await client.closed;
    expect(client.frames).toMatchObject([{ type: 'error', code }]);
  }
  const noisy = await server.subscribe('loud');
  noisy.socket.send('x'.repeat(100_000));
  await noisy.closed;
  expect(await server.get('/healthz')).toEqual({ status: 'ok' });
});
