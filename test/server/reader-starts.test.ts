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
