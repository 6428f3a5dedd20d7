/** A cluster at its simplest. `cluster.long.test.ts` has its faults. */
import { expect, inject, onTestFinished, test } from 'vitest';
import { clusterOn } from '../support/cluster.js';
import { until } from '../support/engine.js';

const brokers = inject('brokers');

test.skipIf(!brokers)('rows that one node is sent are in the result that the other gives', async () => {
  const cluster = clusterOn(brokers, `pair-${process.pid}-${Date.now()}`);
  onTestFinished(cluster.close);
  await Promise.all([cluster.add(), cluster.add()]);
  const [first, second] = await cluster.settled();
  await second.sql(`CREATE STREAM sales (k INT, amount INT); SET parallelism = 2;
    CREATE STREAM totals AS SELECT k, SUM(amount) AS total FROM sales GROUP BY k ORDER BY k`);
  const keys = [0, 1, 2, 3, 4, 5];
  await second.post(
    '/v1/streams/sales/events',
    [...keys, ...keys].map((k) => ({ k, amount: k })),
  );
  const rows = async () => (await first.get('/v1/queries/totals/result')).rows;
  await until(async () => (await rows()).length === keys.length, 'the rows');
  expect(await rows()).toEqual(keys.map((k) => ({ k, total: 2 * k })));
});
