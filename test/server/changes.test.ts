/** CREATE OR REPLACE, ALTER, PAUSE, RENAME, CASCADE and transactions, on the real server with embedded streams. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Weir } from '../../server/library/index.js';
import { until } from '../support/engine.js';
import { rowsAt } from '../support/followers.js';
import { eventually, linesIn, PRICED, restartableServer, rowsFrom, sorted } from '../support/pipelines.js';
import { fold, weir } from '../support/server.js';

const PAY = 'CREATE STREAM pay (ts TIMESTAMP, k TEXT, v INT, note TEXT) ORDERED BY ts';
const FORGETFUL = ['--checkpoint-interval', '50ms', '--retention', '1ms'];
const totals = (rest = 'GROUP BY k', more = '') =>
  `totals AS SELECT k, SUM(v) AS total${more} FROM pay WINDOW(RANGE UNBOUNDED) ${rest}`;
const FIRST = [
  [1, 'a', 5],
  [2, 'b', 20],
  [3, 'test', 7],
  [4, 'a', 6],
];

async function write(server, rows, stream = 'pay') {
  const events = rows.map(([ts, k, v]) => ({ ts, k, v, note: `n${ts}` }));
  await server.post(`/v1/streams/${stream}/events`, events);
  await server.post(`/v1/streams/${stream}/watermark`, { time: rows.at(-1)[0] + 1 });
}

const refusal = async (server, sql) => {
  const { status, body } = await server.request('POST', '/v1/sql', { sql });
  return { status, ...body.error };
};
const pairs = (rows) => Object.fromEntries(rows.map((row) => Object.values(row)));
const isTrimmed = (server) => until(async () => (await server.sql('SELECT ts FROM pay'))[0].rows.length === 0);

/** With `totals` at time 4, and a subscriber to it. */
async function running(flags = [], more = '') {
  const own = restartableServer();
  const server = await own.start(...flags);
  await server.sql(`${PAY}; CREATE VIEW ${totals()}; ${more}`);
  const client = await server.subscribe('totals', '?after=start');
  await write(server, FIRST);
  await client.reach(4);
  return { ...own, server, client };
}

describe('CREATE OR REPLACE', () => {
  test('a new HAVING needs no history, and readers get only the difference', async () => {
    const more = `CREATE VIEW overall AS SELECT SUM(total) AS total FROM totals; CREATE SINK out FROM totals WITH (path = 'out.ndjson')`;
    const { server, client, directory, start } = await running(FORGETFUL, more);
    await isTrimmed(server);
    const [{ message }] = await server.sql(`CREATE OR REPLACE VIEW ${totals('GROUP BY k HAVING SUM(v) > 10')}`);
    expect(message).toBe('Replaced totals from its state, as of 1970-01-01T00:00:00.005Z.');
    await client.reach(5);
    expect(client.changes().filter(({ time }) => time > 4)).toEqual([
      { time: 5, diff: -1, row: { k: 'test', total: 7 } },
    ]);
    expect(await rowsFrom(server, 'overall', 5)).toEqual([{ total: 31 }]);

    await server.stop('SIGKILL');
    const again = await start(...FORGETFUL);
    await write(again, [[10, 'test', 4]]);
    expect(pairs(await rowsFrom(again, 'totals', 10))).toEqual({ a: 11, b: 20, test: 11 });
    expect(await rowsFrom(again, 'overall', 10)).toEqual([{ total: 42 }]);
    await eventually(() => fold(linesIn(join(directory, 'out.ndjson')))).toEqual(
      sorted(await rowsFrom(again, 'totals', 10)),
    );
    expect(await again.get('/v1/queries/totals')).toMatchObject({ status: 'running', replacedAt: 5, warnings: [] });
  });

  test('a new filter reads the stream again, and a key that is gone is taken back', async () => {
    const { server, client } = await running();
    const [{ message }] = await server.sql(
      `CREATE OR REPLACE VIEW ${totals(`WHERE k <> 'test' AND v > 5 GROUP BY k`)}`,
    );
    expect(message).toContain('by reading its sources again');
    await write(server, [[9, 'b', 6]]);
    await client.reach(9);
    expect([4, 5, 9].map((time) => pairs(rowsAt(client, time)))).toEqual([
      { a: 11, b: 20, test: 7 },
      { a: 6, b: 20 },
      { a: 6, b: 26 },
    ]);
    expect(client.frames.filter(({ type }) => type === 'schema')).toHaveLength(1);
  });

  test('what needs rows that are gone is refused, unless a partial history is accepted', async () => {
    const { server } = await running(FORGETFUL);
    await isTrimmed(server);
    const body = totals('WHERE v > 5 GROUP BY k');
    expect(await refusal(server, `CREATE OR REPLACE VIEW ${body}`)).toMatchObject({
      status: 422,
      code: 'cannot_rebuild',
      message: expect.stringContaining('the first 4 records of pay'),
      line: 1,
      column: 24,
    });
    expect(pairs(await rowsFrom(server, 'totals', 4))).toEqual({ a: 11, b: 20, test: 7 });

    const [{ warnings }] = await server.sql(
      `CREATE OR REPLACE VIEW ${body.replace(' AS', " WITH (history = 'partial') AS")}`,
    );
    expect(warnings.join()).toContain('lacks the first 4 records of pay');
    await write(server, [[9, 'b', 6]]);
    expect(pairs(await rowsFrom(server, 'totals', 9))).toEqual({ b: 6 });
    await server.sql(`CREATE OR REPLACE VIEW ${totals('WHERE v > 5 GROUP BY k HAVING SUM(v) > 0')}`);
    expect((await server.get('/v1/queries/totals')).warnings.join()).toContain('lacks the first 4 records of pay');
  });

  test('a window is rebuilt exactly once the rows that are gone have left it', async () => {
    const { server } = await running(
      FORGETFUL,
      'CREATE VIEW recent AS SELECT COUNT(*) AS n FROM pay WINDOW(RANGE 100)',
    );
    await isTrimmed(server);
    const wider = 'CREATE OR REPLACE VIEW recent AS SELECT MAX(note) AS n FROM pay WINDOW(RANGE 50)';
    expect((await refusal(server, wider)).code).toBe('cannot_rebuild');
    await server.post('/v1/streams/pay/watermark', { time: 60 });
    await rowsFrom(server, 'recent', 59);
    await server.sql(wider);
    await write(server, [[70, 'a', 1]]);
    expect(await rowsFrom(server, 'recent', 70)).toEqual([{ n: 'n70' }]);
  });

  test('events that met a table which has changed since cannot be counted again', async () => {
    const server = await restartableServer().start();
    const spent = (what) =>
      `VIEW spent AS SELECT ${what} AS n FROM (SELECT id, price FROM orders JOIN prices USING (item)) x WINDOW(RANGE UNBOUNDED)`;
    await server.sql(`${PRICED} CREATE ${spent('SUM(price)')}; INSERT INTO orders VALUES (1, 'tea')`);
    await eventually(async () => (await server.get('/v1/queries/spent/result')).rows).toEqual([{ n: 10 }]);
    await server.sql(`INSERT INTO prices VALUES ('tea', 99)`);
    expect((await refusal(server, `CREATE OR REPLACE ${spent('MAX(price)')}`)).message).toContain(
      'the rows that prices had',
    );
    await server.sql(`CREATE OR REPLACE ${spent('SUM(price) * 2')}`);
    await eventually(async () => (await server.get('/v1/queries/spent/result')).rows).toEqual([{ n: 20 }]);
  });

  test.each([
    ['JOIN', 'x.k = y.k', 'x.v = y.v'],
    ['LEFT JOIN', 'x.k = y.k', 'x.k = y.k AND TRUE'],
  ])('rows that a %s did not store, for a NULL in their key, are not missed', async (join, before, after) => {
    const { server } = await running();
    const query = (on) =>
      `SELECT x.k, x.v, y.k AS yk, y.v AS yv FROM pay WINDOW(RANGE 100) x ${join} pay WINDOW(RANGE 50) y ON ${on}`;
    await server.sql(`CREATE VIEW paired AS ${query(before)}`);
    await write(server, [[6, null, 5]]);
    await rowsFrom(server, 'paired', 6);
    await server.sql(`CREATE OR REPLACE VIEW paired AS ${query(after)}; CREATE VIEW afresh AS ${query(after)}`);
    await write(server, [[9, 'b', 5]]);
    const rows = await rowsFrom(server, 'paired', 9);
    expect(rows.map(({ k }) => k)).toContain(null);
    expect(rows).toEqual(await rowsFrom(server, 'afresh', 9));
  });

  test('with other columns a subscriber gets a schema and a snapshot, and other readers keep theirs', async () => {
    const { server, client, start } = await running(
      [],
      'CREATE VIEW copy AS SELECT * FROM totals; CREATE INDEX ON totals (total)',
    );
    await server.sql(
      `CREATE OR REPLACE VIEW totals AS SELECT COUNT(*) AS n, k, SUM(v) AS total FROM pay WINDOW(RANGE UNBOUNDED) GROUP BY k`,
    );
    await write(server, [[9, 'b', 6]]);
    await client.reach(9);
    expect(client.frames.filter(({ type }) => type === 'schema').map(({ columns }) => columns.length)).toEqual([2, 3]);
    expect(rowsAt(client, 9)).toContainEqual({ n: 2, k: 'b', total: 26 });
    await server.stop();
    const again = await start();
    expect(pairs(await rowsFrom(again, 'copy', 9))).toEqual({ a: 11, b: 26, test: 7 });
    const [{ rows, reads }] = await again.sql('SELECT k FROM totals WHERE total = 26');
    expect([rows, reads[0].how]).toEqual([[{ k: 'b' }], 'lookup']);
  });

  test('a column that a reader uses goes only together with that reader', async () => {
    const { server } = await running([], 'CREATE VIEW big AS SELECT k FROM totals WHERE total > 10');
    const big = await server.subscribe('big', '?after=start');
    const cents =
      'CREATE OR REPLACE VIEW totals AS SELECT k, SUM(v) * 100 AS cents FROM pay WINDOW(RANGE UNBOUNDED) GROUP BY k';
    expect(await refusal(server, cents)).toMatchObject({
      status: 409,
      code: 'in_use',
      message: expect.stringContaining('big uses the column total'),
    });
    await server.sql(`BEGIN; ${cents}; CREATE OR REPLACE VIEW big AS SELECT k FROM totals WHERE cents > 1000; COMMIT`);
    await write(server, [[9, 'test', 6]]);
    await big.reach(9);
    expect(big.changes().filter(({ time }) => time > 4)).toEqual([{ time: 9, diff: 1, row: { k: 'test' } }]);
  });

  test('a query can come to read a view that the same transaction creates', async () => {
    const { server, client, start } = await running();
    await server.sql(`BEGIN; CREATE VIEW real AS SELECT * FROM pay WHERE k <> 'test';
      CREATE OR REPLACE VIEW totals AS SELECT k, SUM(v) AS total FROM real WINDOW(RANGE UNBOUNDED) GROUP BY k; COMMIT`);
    await client.reach(5);
    expect(pairs(rowsAt(client))).toEqual({ a: 11, b: 20 });
    await server.stop('SIGKILL');
    const again = await start();
    await write(again, [[9, 'b', 6]]);
    expect(pairs(await rowsFrom(again, 'totals', 9))).toEqual({ a: 11, b: 26 });
    expect((await refusal(again, 'CREATE OR REPLACE VIEW real AS SELECT * FROM totals')).message).toContain(
      'would read its own result',
    );
  });

  test('a view that is far behind keeps its own time when a replacement comes to read it', async () => {
    const { server } = await running(
      [],
      `CREATE STREAM old (ts TIMESTAMP, k TEXT, v INT) ORDERED BY ts;
      CREATE VIEW slow AS SELECT k, SUM(v) AS total FROM old WINDOW(RANGE 1000) GROUP BY k`,
    );
    await write(server, [[1, 'c', 1]], 'old');
    await write(server, [[50_000, 'a', 1]]);
    await rowsFrom(server, 'totals', 50_000);
    const [{ warnings }] = await server.sql('CREATE OR REPLACE VIEW totals AS SELECT * FROM slow');
    expect(warnings.join()).toContain('slow had not come as far as totals');
    expect(await rowsFrom(server, 'totals', 50_001)).toEqual([{ k: 'c', total: 1 }]);
    expect(await server.get('/v1/queries/slow/result')).toEqual({ time: 1, rows: [{ k: 'c', total: 1 }] });
  });

  test('a stream that goes on far behind is refused, unless its earlier rows may count as late', async () => {
    const { server, client } = await running([], 'CREATE STREAM slow (ts TIMESTAMP, k TEXT, v INT) ORDERED BY ts');
    await write(server, [[50_000, 'a', 1]]);
    await client.reach(50_000);
    let [time, isOver] = [0, false];
    const writing = (async () => {
      while (!isOver) await write(server, [[++time, 'c', 1]], 'slow');
    })();
    const body = 'AS SELECT k, SUM(v) AS total FROM slow WINDOW(RANGE UNBOUNDED) GROUP BY k';
    const refused = await refusal(server, `CREATE OR REPLACE VIEW totals ${body}`);
    await write(server, [[50_001, 'a', 1]]);
    await client.reach(50_001);
    const [{ warnings }] = await server.sql(`CREATE OR REPLACE VIEW totals WITH (history = 'partial') ${body}`);
    isOver = true;
    await writing;
    expect(refused).toMatchObject({ code: 'cannot_rebuild', message: expect.stringContaining('but slow is only at') });
    expect(warnings.join()).toContain('slow had not come as far as totals');
  });

  test('a view of tables without times is replaced, and joins one more from its state', async () => {
    const server = await restartableServer().start();
    const view = (from) => `CREATE OR REPLACE VIEW menu AS SELECT * FROM ${from}`;
    await server.sql(
      `${PRICED} CREATE TABLE names (item TEXT PRIMARY KEY, label TEXT); INSERT INTO names VALUES ('tea', 'Tea'); ${view('prices')}`,
    );
    const rows = async () => (await server.get('/v1/queries/menu/result')).rows;
    await eventually(rows).toEqual([{ item: 'tea', price: 10 }]);
    const [{ message }] = await server.sql(view('prices JOIN names USING (item)'));
    expect([message, await rows()]).toEqual([
      expect.stringContaining('from its state'),
      [{ item: 'tea', price: 10, label: 'Tea' }],
    ]);
    await server.sql(`INSERT INTO names VALUES ('tea', 'Chai')`);
    await eventually(rows).toEqual([{ item: 'tea', price: 10, label: 'Chai' }]);
  });

  test('a query that has failed is mended, and its readers go on', async () => {
    const own = restartableServer();
    const server = await own.start();
    const ratios = (divisor) =>
      `SET on_error = 'fail'; CREATE OR REPLACE VIEW ratios AS SELECT k, 100 / ${divisor} AS r FROM pay`;
    await server.sql(`${PAY}; ${ratios('v')}; CREATE SINK out FROM ratios WITH (path = 'out.ndjson', mode = 'rows');
      CREATE VIEW n AS SELECT COUNT(*) AS n FROM ratios WINDOW(RANGE UNBOUNDED)`);
    await write(server, [[1, 'a', 5]]);
    await rowsFrom(server, 'n', 1);
    await write(server, [[5, 'b', 0]]);
    for (const name of ['n', 'out'])
      await eventually(async () => (await server.get(`/v1/queries/${name}`)).status).toBe('failed');
    expect((await refusal(server, ratios('(v * 2)'))).message).toContain('The new SQL of ratios has failed');
    await server.sql(ratios('NULLIF(v, 0)'));
    await eventually(() => linesIn(join(own.directory, 'out.ndjson'))).toEqual([
      { k: 'a', r: 20 },
      { k: 'b', r: null },
    ]);
    expect(await rowsFrom(server, 'n', 5)).toEqual([{ n: 2 }]);
  });

  test("a sink's own query is replaced, and what it cannot bring up to date is refused", async () => {
    const sink = (filter, options = '') =>
      `CREATE OR REPLACE SINK out FROM (SELECT k, SUM(v) AS total FROM pay WINDOW(RANGE UNBOUNDED) ${filter} GROUP BY k) WITH (path = 'out.ndjson'${options})`;
    const { server, directory, start } = await running(
      [],
      `${sink('')}; CREATE SINK sheet FROM totals WITH (path = 'out.csv')`,
    );
    const written = () => pairs(fold(linesIn(join(directory, 'out.ndjson'))).map((row) => JSON.parse(row)));
    await eventually(written).toEqual({ a: 11, b: 20, test: 7 });
    await server.sql(sink(`WHERE k <> 'test'`));
    await eventually(written).toEqual({ a: 11, b: 20 });
    expect((await refusal(server, sink('', ", format = 'csv'"))).code).toBe('cannot_rebuild');
    expect((await refusal(server, `CREATE OR REPLACE VIEW ${totals('GROUP BY k', ', 1 AS one')}`)).message).toContain(
      'CSV',
    );
    await server.stop('SIGKILL');
    await write(await start(), [[9, 'b', 6]]);
    await eventually(written).toEqual({ a: 11, b: 26 });
  });
});

describe('ALTER', () => {
  test('running queries keep their columns, and new ones see those that were added', async () => {
    const { server, start } = await running([], 'CREATE VIEW everything AS SELECT * FROM pay');
    await server.sql(
      `ALTER STREAM pay ADD COLUMN shop TEXT; CREATE VIEW shops AS SELECT shop, COUNT(*) AS n FROM pay WINDOW(RANGE UNBOUNDED) GROUP BY shop`,
    );
    await server.sql(`INSERT INTO pay (ts, k, v, shop) VALUES (9, 'a', 1, 'north')`);
    await server.stop('SIGKILL');
    const again = await start();
    await write(again, [[12, 'b', 1]]);
    expect(pairs(await rowsFrom(again, 'shops', 12))).toEqual({ null: 5, north: 1 });
    expect(Object.keys((await rowsFrom(again, 'everything', 12)).at(-1))).toEqual(['ts', 'k', 'v', 'note']);
    expect((await again.sql('SHOW CREATE pay'))[0].text).toBe(`${PAY.replace('note TEXT', 'note TEXT, shop TEXT')};`);
    expect(await refusal(again, 'ALTER STREAM pay DROP COLUMN note')).toMatchObject({ code: 'in_use', column: 30 });
    await again.sql('DROP VIEW everything; ALTER STREAM pay DROP COLUMN note; ALTER STREAM pay ADD note TEXT');
    expect((await again.sql('SELECT COUNT(note) AS n FROM pay WINDOW(RANGE UNBOUNDED)'))[0].rows).toEqual([{ n: 0 }]);
    expect((await refusal(again, 'ALTER STREAM pay ADD must INT NOT NULL')).message).toContain('may have no value');
    expect((await refusal(again, 'ALTER STREAM pay DROP COLUMN ts')).message).toContain('has its times');
    expect((await refusal(again, 'ALTER STREAM pay ADD x FLOAT9')).message).toContain('FLOAT9');
  });

  test('an option takes effect for the queries that are running', async () => {
    const { server } = await running();
    await server.sql(`ALTER STREAM pay SET (on_late = 'reject')`);
    const { rejected } = await server.post('/v1/streams/pay/events', [{ ts: 1, k: 'a', v: 100 }]);
    expect(rejected[0].message).toContain('it is late');
    await write(server, [[9, 'b', 6]]);
    expect(pairs(await rowsFrom(server, 'totals', 9))).toEqual({ a: 11, b: 26, test: 7 });
    expect((await refusal(server, `ALTER STREAM pay SET (topic = 'elsewhere')`)).status).toBeGreaterThanOrEqual(400);
  });

  test('a renamed stream or view keeps its rows, its state and its readers', async () => {
    const { server, client, start } = await running(
      FORGETFUL,
      'CREATE VIEW big AS SELECT totals.k FROM totals WHERE totals.total > 10',
    );
    await isTrimmed(server);
    await server.sql('ALTER STREAM pay RENAME TO payments; ALTER VIEW totals RENAME TO "Sums"');
    await write(server, [[9, 'test', 6]], 'payments');
    await client.reach(9);
    expect((await server.sql('SHOW CREATE big'))[0].text).toBe(
      'CREATE VIEW big AS SELECT Sums.k FROM Sums WHERE Sums.total > 10;',
    );
    await server.stop('SIGKILL');
    const again = await start(...FORGETFUL);
    await write(again, [[12, 'c', 60]], 'payments');
    expect(await rowsFrom(again, 'big', 12)).toHaveLength(4);
    await again.sql(
      `CREATE OR REPLACE VIEW sums AS SELECT k, SUM(v) AS total FROM payments WINDOW(RANGE UNBOUNDED) GROUP BY k HAVING SUM(v) < 50`,
    );
    expect(await rowsFrom(again, 'big', 13)).toHaveLength(3);
  });

  test('a paused query or sink stays so across a restart, and loses nothing', async () => {
    const { server, start, directory } = await running(
      FORGETFUL,
      `CREATE VIEW raw AS SELECT v FROM pay; CREATE SINK out FROM raw WITH (path = 'out.ndjson', mode = 'rows')`,
    );
    const written = () => linesIn(join(directory, 'out.ndjson')).length;
    await eventually(written).toBe(4);
    await server.sql('ALTER QUERY totals PAUSE; ALTER SINK out PAUSE');
    await write(server, [[9, 'b', 6]]);
    await rowsFrom(server, 'raw', 9);
    await server.stop('SIGKILL');
    const again = await start(...FORGETFUL);
    await write(again, [[12, 'b', 1]]);
    await rowsFrom(again, 'raw', 12);
    expect((await again.get('/v1/queries')).map(({ status }) => status)).toEqual(['paused', 'running', 'paused']);
    expect([(await again.get('/v1/queries/totals/result')).time, written()]).toEqual([4, 4]);
    await again.sql('ALTER QUERY totals RESUME; ALTER SINK out RESUME');
    expect(pairs(await rowsFrom(again, 'totals', 12))).toEqual({ a: 11, b: 27, test: 7 });
    await eventually(written).toBe(6);
  });
});

test('a transaction that fails changes nothing, and the error has the results before it', async () => {
  const { server } = await running([], 'CREATE VIEW big AS SELECT k FROM totals');
  const sql = `SHOW TABLES; BEGIN; DROP VIEW big; CREATE VIEW fine AS SELECT k FROM pay;\nCREATE VIEW wrong AS SELECT nope FROM pay; COMMIT`;
  const { body } = await server.request('POST', '/v1/sql', { sql });
  expect(body).toMatchObject({ error: { code: 'unknown_name', line: 2, column: 29 }, results: [{ rows: [] }] });
  await server.sql('BEGIN; DROP VIEW big; ROLLBACK');
  expect((await refusal(server, 'DROP VIEW big; BEGIN; DROP VIEW totals')).message).toBe('This BEGIN has no COMMIT.');
  expect((await server.get('/v1/queries')).map(({ name }) => name)).toEqual(['totals', 'big']);
  expect((await server.sql('DROP STREAM pay CASCADE'))[0].message).toBe('Dropped pay, totals, big.');
  expect(await server.get('/v1/queries')).toEqual([]);
});

test('a sink starts with the whole history, the present rows, or only what follows', async () => {
  const { server, directory } = await running();
  const starts = ['earliest', 'snapshot', 'now'];
  for (const start of starts)
    await server.sql(`CREATE SINK "${start}" FROM totals WITH (path = '${start}.ndjson', start = '${start}')`);
  await write(server, [[9, 'b', 6]]);
  const times = () => starts.map((start) => linesIn(join(directory, `${start}.ndjson`)).map(({ time }) => time));
  await eventually(times).toEqual([
    [1, 2, 3, 4, 4, 9, 9],
    [4, 4, 4, 9, 9],
    [9, 9],
  ]);
});

test('under weir run, the last definition is the one that counts', async () => {
  const { directory } = restartableServer();
  writeFileSync(join(directory, 'pay.csv'), 'ts,k,v\n1,a,5\n2,b,20\n');
  writeFileSync(
    join(directory, 'run.sql'),
    `CREATE STREAM pay (ts TIMESTAMP, k TEXT) ORDERED BY ts WITH (path = 'pay.csv'); ALTER STREAM pay ADD v INT;
     CREATE VIEW ${totals()}; CREATE SINK out FROM totals WITH (path = 'out.csv');
     BEGIN; CREATE OR REPLACE VIEW ${totals('GROUP BY k HAVING SUM(v) > 10')}; COMMIT; ALTER VIEW totals RENAME TO sums; SELECT * FROM sums`,
  );
  const { stdout, stderr } = await weir(['run', join(directory, 'run.sql'), '--at', 'end', '--format', 'csv']);
  expect(stdout, stderr).toBe('k,total\nb,20\n');
  expect(readFileSync(join(directory, 'out.csv'), 'utf8')).not.toContain(',a,');
});

test('the library applies a script', async () => {
  const engine = await Weir.open();
  try {
    const actions = async (...given) =>
      (await engine.apply(...given)).changes.map(({ name, action }) => `${action} ${name}`);
    const script = (rest) =>
      `${PAY}; CREATE VIEW ${totals(rest)}; INSERT INTO pay VALUES (1, 'a', 5, ''), (2, 'b', 20, '')`;
    expect(await actions(script())).toEqual(['create pay', 'create totals']);
    await engine.watermark('pay', 3);
    await eventually(async () => (await engine.sql('SELECT * FROM totals'))[0].rows).toHaveLength(2);
    expect(await actions(script('GROUP BY k HAVING SUM(v) > 10'))).toEqual(['keep pay', 'replace totals']);
    expect((await engine.sql('SELECT * FROM totals'))[0].rows).toEqual([{ k: 'b', total: 20 }]);
    expect(await actions(PAY, { prune: true })).toEqual(['drop totals', 'keep pay']);
    await expect(engine.sql('SHOW STREAMS; DROP VIEW totals')).rejects.toMatchObject({
      code: 'unknown_name',
      results: [{}],
    });
  } finally {
    await engine.close();
  }
});
