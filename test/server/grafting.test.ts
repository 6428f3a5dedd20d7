import { expect, test } from 'vitest';
import { fold } from '../support/server.js';
import { sharingServer } from '../support/sharing.js';

test.each([
  ['VALID UNTIL', 'SELECT v FROM leases', [1, 2]],
  ['a union', 'SELECT v FROM s WINDOW(RANGE 50) UNION ALL SELECT v FROM s WINDOW(RANGE UNBOUNDED)', [1, 1, 2, 2]],
])('a query that comes later has the rows of %s that never end', async (_, rows, expected) => {
  const server = await sharingServer({ shortHistory: 0, workers: 1 });
  await server.sql(`CREATE STREAM leases (ts BIGINT, v INT, until BIGINT) ORDERED BY ts VALID UNTIL until;
    CREATE STREAM s (ts BIGINT, v INT) ORDERED BY ts`);
  for (const name of ['leases', 's'])
    await server.send(
      name,
      [
        { ts: 1, v: 1 },
        { ts: 2, v: 2, until: 50 },
      ],
      5,
    );
  const top = `${rows} ORDER BY v LIMIT 9`;
  await server.add('first', top);
  await server.reach(5);
  await server.add('later', `SELECT * FROM (${top}) x WHERE v > 0`);
  await server.reach(5);
  expect(fold(server.changes('later'))).toEqual(expected.map((v) => JSON.stringify({ v })));
});
