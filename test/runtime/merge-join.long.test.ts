/** The merge join on the real workers, with the checks of Cammert and others (2005). */
import { describe, expect, onTestFinished, test } from 'vitest';
import { explain } from '../../planner/physical/explain.js';
import { spillSettings } from '../../server/storage/spill-settings.js';
import { openEngine, until } from '../support/engine.js';
import { engineWith } from '../support/generated-streams.js';
import { seededRandom } from '../support/random.js';
import { CAN_SPILL } from '../support/spilling.js';

const MERGE = { local_join: 'merge' };
const digestOf = (names) => `COUNT(*) AS n, SUM(${names.map((name) => `${name}.ts`).join(' + ')}) AS total`;

function permutation(count, seed) {
  const [values, random] = [[...Array(count).keys()], seededRandom(seed)];
  for (let at = count - 1; at > 0; at--) {
    const other = random(at + 1);
    [values[at], values[other]] = [values[other], values[at]];
  }
  return (_, row) => values[row];
}

test('a match holds while both its rows do', async () => {
  const engine = await openEngine();
  onTestFinished(() => engine.close());
  const stream = (name) => `CREATE STREAM ${name} (ts BIGINT, v INT, till BIGINT) ORDERED BY ts VALID UNTIL till;`;
  await engine.execute(`${stream('a')} ${stream('b')}
    INSERT INTO a VALUES (10, 42, 15), (11, 3, 14); INSERT INTO b VALUES (4, 42, 12), (17, 3, 22)`);
  await engine.seal();
  const { plan, changes } = await engine.query('SELECT a.v FROM a JOIN b ON a.v = b.v', { settings: MERGE });
  expect(explain(plan)).toContain('merging runs that are sorted by a hash of v');
  expect(changes).toEqual(['{"time":10,"diff":1,"row":{"v":42}}', '{"time":12,"diff":-1,"row":{"v":42}}']);
});

test('a slice with more matches than can wait to be sorted is swept in parts', async () => {
  const streams = { a: { rows: 2000, x: (random) => random(20) }, b: { rows: 2000, x: (random) => random(20) } };
  const engine = await engineWith(streams);
  const sql = `SELECT ${digestOf(['a', 'b'])} FROM a WINDOW(RANGE 1500) JOIN b WINDOW(RANGE 1500) ON ABS(a.x - b.x) <= 1`;
  const [merged, indexed] = await Promise.all(
    ['merge', 'index'].map((local_join) => engine.query(sql, { settings: { local_join, parallelism: 1 } })),
  );
  expect((await merged.status()).plan.components.some(({ tasks }) => tasks[0].pairsTested > 600_000)).toBe(true);
  expect(merged.changes).toEqual(indexed.changes);
});

test('EXPLAIN says why a join that was asked to merge does not', async () => {
  const engine = await engineWith({ a: { rows: 10, x: () => 0 }, b: { rows: 10, x: () => 0 } });
  const reasonFor = async (from) =>
    /keeps indexes, since (.*)/.exec(explain(await engine.plan(`SELECT a.x FROM ${from}`, MERGE)))?.[1];
  expect(await reasonFor('a WINDOW(ROWS 5) JOIN b WINDOW(ROWS 5) ON a.x = b.x')).toMatch(/taken back/);
  expect(await reasonFor('a WINDOW(RANGE 5) JOIN b WINDOW(RANGE 5) ON a.x < b.x')).toMatch(/one order/);
  expect(await reasonFor('a WINDOW(RANGE 5) LEFT JOIN b WINDOW(RANGE 5) ON a.x = b.x')).toMatch(/only an inner join/);
  expect(await reasonFor('a JOIN b ON b.ts BETWEEN a.ts AND a.ts + 5 AND a.x = b.x')).toBeUndefined();
});

describe.skipIf(!CAN_SPILL)('under a limit of 1 MB', () => {
  // The paper's 631,130 results are what intervals of 7.5 give. Those of 75 would give a thousand times as many.
  test('four streams of intervals are merged on disk, unasked, with results while rows still come', async () => {
    const [rows, names] = [100_000, ['a', 'b', 'c', 'd']];
    const streams = Object.fromEntries(names.map((name, at) => [name, { rows, low: permutation(rows, at + 1) }]));
    const overlaps = names.flatMap((name, at) =>
      names.slice(at + 1).map((other) => `ABS(${name}.low - ${other}.low) < 7.5`),
    );
    const sql = `ISTREAM(SELECT /*+ random_hypercube */ ${names.map((name) => `${name}.ts`)}
      FROM ${names.map((name) => `${name} WINDOW(RANGE 10000)`)} WHERE ${overlaps.join(' AND ')})`;
    const runs = [];
    for (const options of [{}, { memoryLimit: 2 ** 20, spill: spillSettings({}) }]) {
      const engine = await engineWith(streams, options);
      const query = engine.start(await engine.plan(sql), {});
      await until(() => query.changes.length > 0, 'a result');
      const isEarly = query.run.watermark < rows;
      await query.finished();
      const tasks = (await query.status()).plan.components.flatMap(({ strategy, tasks }) => (strategy ? tasks : []));
      const merges = /merging runs that are sorted by low$/m.test(explain(query.plan));
      runs.push({
        facts: [isEarly, merges, tasks.some(({ spilledBytes }) => spilledBytes > 0)],
        changes: query.changes,
      });
      for (const { mostStored } of tasks) expect(mostStored).toBeLessThan(3 * rows);
    }
    expect(runs.map(({ facts }) => facts)).toEqual([
      [true, false, false],
      [true, true, true],
    ]);
    expect(runs[1].changes.join() === runs[0].changes.join()).toBe(true);
    expect(runs[1].changes.length / 631_130).toBeCloseTo(1, 1);
  });
});
