import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, expect, test } from 'vitest';
import { avg, count, max, sql, stream, sum, table, Weir } from '../../server/library/index.js';
import { ROOT, until } from '../support/engine.js';
import { runProgram, temporaryDirectory } from '../support/tools.js';

const weir = await Weir.open({ workers: 2, baseDir: join(ROOT, 'examples/data') });
await weir.sql(`CREATE STREAM flights ORDERED BY date WITH (path = 'flights-20k.json');
  CREATE TABLE airports (PRIMARY KEY (iata)) WITH (path = 'airports.csv')`);
afterAll(() => weir.close());

async function changesOf(query) {
  const changes = [];
  for await (const change of await weir.query(query)) changes.push(change);
  return changes;
}

const BY_STATE = `SELECT state, COUNT(*) AS n, MAX(delay) AS worst FROM flights WINDOW(RANGE 3 HOURS) JOIN airports ON origin = iata
  WHERE delay > 100 GROUP BY state`;
const PLAN = [
  { id: 'late', read: 'flights', window: 'RANGE 3 HOURS', where: 'delay > 100' },
  { id: 'places', read: 'airports', select: ['iata', 'state'] },
  { id: 'joined', join: ['late', 'places'], on: 'late.origin = iata', strategy: 'broadcast', parallelism: 3 },
  {
    id: 'totals',
    from: 'joined',
    groupBy: ['state'],
    select: ['state', 'COUNT(*) AS n', 'MAX(delay) AS worst'],
    parallelism: 5,
  },
];
const flights = stream('flights');

test.each([
  [
    BY_STATE,
    flights
      .window({ range: '3 hours' })
      .join(table('airports'), (f, a) => f.origin.eq(a.iata))
      .where((f) => f.delay.gt(100))
      .groupBy(
        (_, a) => ({ state: a.state }),
        (f) => ({ n: count(), worst: max(f.delay) }),
      ),
  ],
  [BY_STATE, { components: PLAN }],
  [
    `SELECT origin, SUM(delay) AS total FROM flights WINDOW(PARTITION BY origin ROWS 2) GROUP BY origin HAVING SUM(delay) > 300
     ORDER BY total DESC, origin LIMIT 2`,
    flights
      .window({ rows: 2, partitionBy: ['origin'] })
      .groupBy(
        (f) => ({ origin: f.origin }),
        (f) => ({ total: sum(f.delay) }),
      )
      .having((row) => row.total.gt(300))
      .orderBy('total', 'desc')
      .orderBy('origin')
      .limit(2),
  ],
  [
    'SELECT window_end AS day, CAST(AVG(delay + 1) AS DOUBLE) AS mean FROM TUMBLE(flights, date, 1 DAY) GROUP BY window_end',
    flights.tumble('date', '1 day').groupBy(
      (f) => ({ day: f.window_end }),
      (f) => ({ mean: avg(f.delay.plus(1)) }),
    ),
  ],
  [
    `ISTREAM(SELECT LOWER(origin) AS "a""b", city FROM flights WINDOW(RANGE 1 DAY SLIDE 1 HOUR) LEFT JOIN airports ON origin = iata AND name = 'Chicago O''Hare International'
     WHERE origin IN ('ORD', 'SFO') AND date < TIMESTAMP '2001-01-05')`,
    flights
      .window({ range: '1 day', slide: '1 hour' })
      .leftJoin(table('airports'), (f, a) => f.origin.eq(a.iata).and(a.name.eq("Chicago O'Hare International")))
      .where((f) => f.origin.in(['ORD', 'SFO']).and(f.date.lt(new Date('2001-01-05'))))
      .select((f, a) => ({ 'a"b': sql`LOWER(${f.origin})`, city: a.city }))
      .inserts(),
  ],
])('the builder or a plan gives the changes of: %s', async (text, other) => {
  const expected = await changesOf(text);
  expect(expected.length).toBeGreaterThan(40);
  expect(await changesOf(other)).toEqual(expected);
});

test('a plan written by hand runs with its schemes and tasks', async () => {
  const query = await weir.query({ components: PLAN });
  await query.live().ended;
  const spread = (await query.status()).plan.components.filter(({ parallelism }) => parallelism > 1);
  expect(spread.map(({ strategy, tasks }) => [strategy, tasks.filter(({ rowsIn }) => rowsIn > 0).length])).toEqual([
    ['broadcast', 3],
    [undefined, 5],
  ]);
  const { components } = (await query.status()).plan;
  const sent = spread[0].inputs.map(({ from, scheme }) => {
    const rows = components[from - 1].tasks.reduce((sum, { rowsOut }) => sum + rowsOut, 0);
    return scheme === 'broadcast' ? 3 * rows : rows;
  });
  expect(spread[0].inputs.map(({ scheme }) => scheme).sort()).toEqual(['broadcast', 'spread']);
  expect(spread[0].tasks.reduce((sum, { rowsIn }) => sum + rowsIn, 0)).toBe(sent[0] + sent[1]);
});

test.each([
  [2, { join: ['late', 'place'] }, /"joined": no component "place"/],
  [2, { parallelism: 0 }, /"joined": parallelism/],
  [2, { strategy: 'hash', on: 'delay > LENGTH(iata)' }, /"joined": The hash strategy needs an equality/],
  [2, { on: 'delay = iata' }, /"joined": .*BIGINT.*TEXT/],
  [1, { id: 'late' }, /another with this id/],
  [3, { from: 'late' }, /"joined": nothing reads it/],
  [3, { groupBy: ['stat'] }, /"totals": .*"stat"/],
  [0, { windows: 'NOW' }, /"late": .*windows/],
])('a plan whose component %i has %j is refused before it runs', async (index, change, message) => {
  await expect(weir.query({ components: PLAN.with(index, { ...PLAN[index], ...change }) })).rejects.toThrow(message);
});

test('a busy loop holds its query back', async () => {
  await weir.sql('CREATE STREAM counted (ts BIGINT) ORDERED BY ts');
  for (let part = 0; part < 10; part++)
    await weir.insert(
      'counted',
      Array.from({ length: 100_000 }, (_, index) => ({ ts: part * 100_000 + index })),
    );
  const query = await weir.query('SELECT ts FROM counted');
  for await (const _ of query) {
    await sleep(1000);
    expect((await query.status()).inputs[0].rows).toBeLessThan(1_000_000);
    break;
  }
  expect((await query.status()).message).toBe('The query was stopped.');
});

test('what is stored in a data directory is there when it is opened again, and closing ends every loop', async () => {
  const dataDir = temporaryDirectory();
  const first = await Weir.open({ dataDir, workers: 1 });
  await first.sql('CREATE TABLE t (n BIGINT)');
  expect(await first.insert('t', [{ n: 2n ** 62n + 1n }, { n: 'x' }])).toMatchObject({
    accepted: 1,
    rejected: [{ index: 1 }],
  });
  await expect(first.query('SELECT m FROM t')).rejects.toMatchObject({ name: 'WeirError', line: 1, column: 8 });
  const live = (await first.query(table('t'))).live();
  await until(() => live.rows.length === 1);
  await first.close();
  await live.ended;
  await expect(first.sql('SHOW TABLES')).rejects.toMatchObject({ code: 'closed' });
  const second = await Weir.open({ dataDir, workers: 1 });
  expect([live.state, await (await second.query(table('t'))).result()]).toEqual(['ended', [{ n: 2n ** 62n + 1n }]]);
  await second.close();
  rmSync(dataDir, { recursive: true });
});

test('the embedded example runs, and its program ends', () => {
  expect(runProgram(process.execPath, [join(ROOT, 'examples/embedded.js')])).toBe(
    '2025-01-01T09:00:30.000Z ann has failed 3 times\n2025-01-01T09:01:00.000Z ann is clear again\n',
  );
});
