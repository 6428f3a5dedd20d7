/** Where a reader of a named query starts, and that a restart does not change it. */
import { expect, test, vi } from 'vitest';
import { trimLogs, trimResults } from '../../server/service/housekeeping.js';
import { sharingServer } from '../support/sharing.js';

/** The view `total` has 1, 3 and 7 at the times 1, 2 and 3, and its log has none of that. */
async function serverWithTrimmedView(retention) {
  const server = await sharingServer({ resultRetention: { millis: -1 }, checkpointInterval: 3_600_000 });
  await server.sql(`CREATE STREAM s (ts BIGINT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour');
    CREATE VIEW total AS SELECT SUM(v) AS v FROM s`);
  await server.send(
    's',
    [1, 2, 4].map((v, at) => ({ ts: at + 1, v })),
    4,
  );
  await server.reach(4);
  const { catalog, sharer } = server.service;
  await server.service.checkpointAll();
  await server.service.checkpointAll();
  await trimResults(catalog, sharer.graphs);
  await trimLogs(catalog, sharer.graphs, retention);
  return server;
}

test('a reader and its own reader keep their since across a crash before their first checkpoints', async () => {
  const server = await serverWithTrimmedView({ bytes: 1 });
  await server.sql('CREATE VIEW child AS SELECT v + 1 AS v FROM total');
  await server.sql('CREATE VIEW grandchild AS SELECT v + 1 AS v FROM child');
  const sinces = () => Promise.all(['child', 'grandchild'].map(async (name) => (await server.status(name)).since));
  expect(await sinces()).toEqual([3, 3]);
  await server.restart({ isClean: false });
  expect(await sinces()).toEqual([3, 3]);
});

test('a reader hears of a first input row that was still waiting for its time at a checkpoint', async () => {
  const server = await sharingServer();
  await server.sql(`CREATE STREAM s (ts BIGINT, v INT) ORDERED BY ts WITH (lateness = '10', idle_timeout = '1 hour');
    CREATE VIEW large AS SELECT v FROM s WINDOW(RANGE 5) WHERE v > 100;
    INSERT INTO s VALUES (20, 1)`);
  await server.reach(10);
  await server.restart({ isClean: true });
  await server.sql('CREATE VIEW counted AS SELECT COUNT(*) AS n FROM large');
  await server.send('s', [], 30);
  await server.reach(30);
  expect(server.changes('counted')).toEqual([{ time: 20, diff: 1, row: { n: 0 } }]);
});

test('a reader that is created while its parent is between two runs still gets the whole history', async () => {
  const server = await serverWithTrimmedView({});
  vi.spyOn(server.entry('total').result.producer, 'isRepeatable').mockResolvedValueOnce(undefined);
  const [{ since }] = await server.sql('CREATE VIEW child AS SELECT v + 1 AS v FROM total');
  expect(since).toBeUndefined();
});

test('a reader warns of a quiet view whose windows stand still, or whose total has no row yet', async () => {
  const server = await sharingServer();
  await server.sql(`CREATE STREAM errors (ts BIGINT) ORDERED BY ts WITH (idle_timeout = '10 milliseconds');
    CREATE STREAM unused (ts BIGINT) ORDERED BY ts; CREATE STREAM clicks (id INT);
    INSERT INTO errors VALUES (1000);
    CREATE VIEW recent AS SELECT COUNT(*) AS n FROM errors WINDOW(RANGE 1 MINUTE);
    CREATE VIEW ever AS SELECT COUNT(*) AS n FROM errors;
    CREATE VIEW none AS SELECT COUNT(*) AS n FROM unused`);
  const names = ['recent', 'ever', 'none'];
  for (const name of names) await server.sql(`CREATE VIEW with_${name} AS SELECT id, n FROM clicks, ${name}`);
  await server.sql('INSERT INTO clicks VALUES (1)');
  await server.reach(
    Date.now(),
    names.map((name) => `with_${name}`),
  );
  const warnings = await Promise.all(names.map(async (name) => (await server.status(`with_${name}`)).warnings));
  expect(warnings).toEqual([
    [expect.stringContaining('recent stands still')],
    [],
    [expect.stringContaining('none has had no input')],
  ]);
});

test('two children of a view of a table change together, and a join of two views of that table warns', async () => {
  const server = await sharingServer();
  const replies = await server.sql(`CREATE TABLE t (k INT PRIMARY KEY, v INT); CREATE STREAM s (k INT);
    INSERT INTO t VALUES (1, 0);
    CREATE VIEW base AS SELECT k, v FROM t; CREATE VIEW other AS SELECT k, 2 * v AS d FROM t;
    CREATE VIEW once AS SELECT k, v FROM base WHERE v >= 0; CREATE VIEW twice AS SELECT k, 2 * v AS d FROM base;
    CREATE VIEW apart AS SELECT v, d FROM base JOIN other USING (k);
    CREATE VIEW together AS SELECT v, d FROM s JOIN once USING (k) JOIN twice USING (k)`);
  expect(replies.slice(-2).map(({ warnings }) => warnings)).toEqual([
    [expect.stringContaining('reads t by way of several')],
    [],
  ]);
  for (let v = 1; v <= 40; v++) await server.sql(`INSERT INTO t VALUES (1, ${v}); INSERT INTO s VALUES (1)`);
  await server.reach(Date.now() + 1, ['together']);
  const rows = server.changes('together').flatMap(({ diff, row }) => Array(diff).fill(row));
  expect([rows.length, rows.filter(({ v, d }) => d !== 2 * v)]).toEqual([40, []]);
});

test('a view that has failed cannot be read once, and a new reader is told', async () => {
  const server = await sharingServer();
  await server.sql(`CREATE STREAM s (x INT); SET on_error = 'fail'; CREATE VIEW p AS SELECT 100 / x AS y FROM s;
    INSERT INTO s VALUES (0)`);
  await server.reach(Infinity);
  await expect(server.sql('SELECT * FROM p')).rejects.toMatchObject({ code: 'parent_failed' });
  const [{ warnings }] = await server.sql('CREATE VIEW c AS SELECT * FROM p');
  await server.reach(Infinity);
  expect([warnings, (await server.status('c')).error.code]).toEqual([
    [expect.stringContaining('p, which has failed')],
    'parent_failed',
  ]);
});

test.each([
  ['a stream', 's'],
  ['a view', 'copy'],
])(
  'a query that holds rows of %s, and has published nothing, stays in its graph once those are trimmed',
  async (_, name) => {
    const server = await sharingServer({ resultRetention: { millis: -1 }, checkpointInterval: 3_600_000 });
    const union = `SELECT v FROM ${name} UNION ALL SELECT v FROM unused`;
    await server.sql(`CREATE STREAM s (ts BIGINT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour');
    CREATE STREAM unused (ts BIGINT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour');
    CREATE VIEW copy AS SELECT ts, v FROM s; CREATE VIEW first AS ${union}`);
    await server.sql(`CREATE VIEW second AS ${union}`);
    for (const ts of [1, 2]) await server.send('s', [{ ts, v: ts }], ts + 1);
    await expect.poll(async () => (await server.status('second')).inputs[0].rows).toBe(2);
    const { catalog, sharer } = server.service;
    await server.service.checkpointAll();
    await server.service.checkpointAll();
    await trimResults(catalog, sharer.graphs);
    await trimLogs(catalog, sharer.graphs, { bytes: 1 });
    await expect(sharer.detach(server.entry('second').member)).rejects.toThrow('no longer have the rows');
    await server.send('unused', [], 3);
    await server.reach(3, ['second']);
    expect(server.changes('second').map(({ row }) => row.v)).toEqual([1, 2]);
  },
);

test('a query whose window still holds rows stays in its graph once its stream has been trimmed of them all', async () => {
  const server = await sharingServer({ checkpointInterval: 3_600_000 });
  const recent = 'SELECT ts FROM s WINDOW(RANGE 10) WHERE v > 0';
  await server.sql(`CREATE STREAM s (ts BIGINT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour');
    CREATE VIEW first AS SELECT * FROM DSTREAM(${recent}) x; CREATE VIEW second AS SELECT * FROM DSTREAM(${recent}) x`);
  await server.send('s', [{ ts: 1, v: 1 }], 3);
  await server.reach(3);
  const { catalog, sharer } = server.service;
  await server.service.checkpointAll();
  await server.service.checkpointAll();
  await trimLogs(catalog, sharer.graphs, { bytes: 1 });
  await expect(sharer.detach(server.entry('second').member)).rejects.toThrow('no longer have the rows');
  await server.send('s', [], 20);
  await server.reach(20);
  expect(server.changes('second')).toEqual([{ time: 11, diff: 1, row: { ts: 1 } }]);
});
