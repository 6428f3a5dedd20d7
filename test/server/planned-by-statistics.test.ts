/** A join whose strategy fits only the order that its statistics give. As written, it could not be planned. */
import { expect, test } from 'vitest';
import { sharingServer } from '../support/sharing.js';

const STREAMS = `
  CREATE STREAM q (ts BIGINT, k INT, v INT, s TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour');
  CREATE STREAM p (ts BIGINT, v INT, s TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour');
  ALTER STREAM q SET STATISTICS (rate = 10000);
  ALTER STREAM q ALTER COLUMN k SET STATISTICS (frequent = (NULL 0.5));
  ALTER STREAM p SET STATISTICS (rate = 1000000);
  ALTER STREAM p ALTER COLUMN v SET STATISTICS (frequent = (1 0.6, 2 0.2));`;
const join = (hint = '') => `SELECT ${hint} a.k FROM q a, q b, p
  WHERE a.k <> b.k AND b.s = p.s AND ABS(a.v - p.v) <= 3`;

test.each([
  ['a setting', '', join(), { join_strategy: 'equi_weight' }],
  ['a setting, with a method of migration', '', join(), { join_strategy: 'equi_weight', migration: 'moving_state' }],
  ['a hint in a view', `CREATE VIEW hinted AS ${join('/*+ equi_weight */')}`, 'SELECT k FROM hinted', {}],
])('a query whose strategy is forced by %s starts, and goes on after a crash', async (_, view, sql, settings) => {
  const server = await sharingServer();
  await server.sql(STREAMS + view);
  await server.add('pairs', sql, settings);
  await server.send('q', [
    { ts: 1, k: 1, v: 7, s: 'x' },
    { ts: 2, k: 2, v: 8, s: 'y' },
  ]);
  await server.restart({ isClean: false });
  await server.send('p', [{ ts: 3, v: 7, s: 'y' }], 10);
  await server.send('q', [], 10);
  await server.reach(9, ['pairs']);
  expect(server.entry('pairs').result.failure).toBeUndefined();
  expect(server.changes('pairs')).toEqual([{ time: 3, diff: 1, row: { k: 1 } }]);
  expect(server.errors).toEqual([]);
});

test('under a limit, such a query does not keep others out once its statistics have changed', async () => {
  const server = await sharingServer({ limits: { cores: 1e30 } });
  await server.sql(STREAMS);
  await server.add('pairs', join(), { join_strategy: 'equi_weight', spill: 'expected' });
  await server.sql('ALTER STREAM p SET STATISTICS (rate = 1e9); ALTER STREAM q SET STATISTICS (rate = 0.001)');
  await expect(server.add('again', join(), { join_strategy: 'equi_weight' })).rejects.toThrow('equi_weight');
  await server.restart({ isClean: true });
  await server.add('plain', 'SELECT k FROM q');
  await server.send('q', [{ ts: 1, k: 1 }], 10);
  await server.reach(9, ['plain']);
  expect(server.changes('plain')).toEqual([{ time: 1, diff: 1, row: { k: 1 } }]);
});
