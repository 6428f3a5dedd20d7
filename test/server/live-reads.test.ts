/** One-off SELECTs over the rows that running queries hold, with the checks of Golab and others. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { ReadScheduler } from '../../server/results/windows/read-scheduler.js';
import { uniform, zipf } from '../bench/join-data.js';
import { chooser } from '../reference/random-data.js';
import { until } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { sharingServer } from '../support/sharing.js';

const numbers = (count, first = 0) => Array.from({ length: count }, (_, index) => first + index);
const sorted = (rows) => rows.map((row) => JSON.stringify(row)).sort();

/** `w` holds the last `length` milliseconds of `s`. */
async function windowOver(length, options = {}) {
  const server = await sharingServer({ shortHistory: 0, ...options });
  await server.sql(`CREATE STREAM s (ts BIGINT, v INT, t TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour');
    CREATE VIEW w AS SELECT * FROM s WINDOW(RANGE ${length})`);
  let time = 0;
  return Object.assign(server, {
    read: async (sql, settings = {}) => (await server.sql(sql, settings))[0],
    /** One row for each millisecond. */
    async slide(values) {
      const rows = values.map((v) => ({ ts: time++, v }));
      await server.send('s', rows, time);
      await server.reach(time);
    },
  });
}

/** A read of `w` that takes a step only when it is told to. */
function stepwise(server, settings) {
  const waiting = [];
  server.service.reads.turn = () => new Promise((go) => waiting.push(go));
  const answer = server.read('SELECT MIN(ts) AS first, MAX(ts) AS last, COUNT(*) AS n FROM w', settings);
  let isOver = false;
  void answer.then(() => {
    isOver = true;
  });
  const ready = () => until(() => waiting.length > 0 || isOver, 'the next step');
  return async (history) => {
    for (const event of history) {
      await ready();
      if (event === 'r') waiting.shift()();
      else await server.slide([0, 0]);
    }
    for (await ready(); !isOver; await ready()) waiting.shift()();
    const { rows, time, reads } = await answer;
    return { ...rows[0], time, restarts: reads[0].restarts };
  };
}

test.for([
  { isolation: 'window', history: 'rwwrrrr', slidesSeen: 0, restarts: 0 },
  { isolation: 'window', history: 'rwrwrrr', slidesSeen: 0, restarts: 0 },
  { isolation: 'latest', history: 'rwrrrwr', slidesSeen: 2, restarts: 0 },
  { isolation: 'latest', history: 'rrrww', slidesSeen: 2, restarts: 0 },
  { isolation: 'latest', history: 'rrrrww', slidesSeen: 2, restarts: 1 },
  { isolation: 'latest', history: 'wrwrwrwrwr', slidesSeen: 5, restarts: 0 },
  // The third try commits at its start.
  { isolation: 'latest', history: 'rrrrwwrrrrrwwrrwwww', slidesSeen: 4, restarts: 2 },
])(
  'among five sub-windows, a $isolation read with the history $history sees $slidesSeen slides',
  async ({ isolation, history, slidesSeen, restarts }) => {
    const server = await windowOver(10, { subWindowRows: 2 });
    await server.slide(Array(10).fill(0));
    const [first, last] = [2 * slidesSeen, 2 * slidesSeen + 9];
    expect(await stepwise(server, { isolation })(history)).toEqual({ first, last, n: 10, time: last, restarts });
  },
);

test('16 values are 16 rows, and 10 entries of the frequency index with 12 counted three times', async () => {
  const server = await windowOver(16);
  await server.sql('CREATE INDEX by_value ON w (v)');
  await server.slide([12, 14, 16, 17, 15, 4, 19, 17, 16, 23, 12, 19, 1, 12, 5, 23]);
  expect((await server.read('SELECT * FROM w')).reads).toMatchObject([{ how: 'scan', rowsRead: 16 }]);
  const counted = await server.read('SELECT v, COUNT(*) AS n FROM w GROUP BY v ORDER BY n DESC LIMIT 1');
  expect(counted).toMatchObject({
    rows: [{ v: 12, n: 3 }],
    reads: [{ how: 'counts', index: 'by_value', rowsRead: 10 }],
  });
  const buckets = await server.read('SELECT v % 4 AS bucket, COUNT(DISTINCT v) AS n FROM w GROUP BY 1 ORDER BY 1');
  expect(buckets.rows.map(({ n }) => n)).toEqual([3, 3, 1, 3]);
});

test.for([
  { slots: 50, values: 1000, draw: uniform(1000) },
  { slots: 100, values: 10_000, draw: zipf(10_000, 1) },
  { slots: 500, values: 10_000, draw: uniform(10_000) },
])('over 100,000 rows of $values values in $slots sub-windows, the indexes equal a rescan', async ({ slots, draw }) => {
  const server = await windowOver(100_000, { subWindowRows: 100_000 / slots });
  await server.sql('CREATE INDEX ON w (v)');
  const [random, all] = [seededRandom(slots), []];
  for (let step = 0; step < 4; step++) {
    const values = numbers(50_000).map(() => draw(random));
    all.push(...values);
    await server.slide(values);
  }
  const held = all.slice(100_000);
  const inOrder = held.toSorted((a, b) => a - b);
  const summary = await server.read(
    'SELECT COUNT(DISTINCT v) AS kinds, PERCENTILE_DISC(0.9) WITHIN GROUP (ORDER BY v) AS high, SUM(v) AS total FROM w',
  );
  const kinds = new Set(held).size;
  expect(summary.rows).toEqual([{ kinds, high: inOrder[89_999], total: held.reduce((a, b) => a + b) }]);
  expect(summary.reads).toMatchObject([{ how: 'counts', rowsRead: kinds }]);
  const found = await server.read('SELECT ts FROM w WHERE v BETWEEN 70 AND 73');
  const times = numbers(100_000, 100_000).filter((ts) => all[ts] >= 70 && all[ts] <= 73);
  expect(found).toMatchObject({
    rows: times.map((ts) => ({ ts })),
    reads: [{ how: 'lookup', rowsRead: times.length }],
  });
  expect(server.entry('w').result.rows.live[0].subWindows.all.size).toBe(slots);
});

test('a key look-up in a million-row result reads one row, also after a restart', async () => {
  const server = await windowOver(1_000_000);
  for (let first = 0; first < 1_000_000; first += 250_000)
    await server.slide(numbers(250_000, first).map((v) => v % 1000));
  const lookUp = () => server.read('SELECT v FROM w WHERE ts = 654321');
  expect((await lookUp()).reads).toMatchObject([{ how: 'scan', rowsRead: 1_000_000 }]);
  await server.sql('CREATE INDEX by_time ON w (ts)');
  const wanted = { rows: [{ v: 321 }], time: 999_999, reads: [{ how: 'lookup', index: 'by_time', rowsRead: 1 }] };
  expect(await lookUp()).toMatchObject(wanted);
  await server.restart({ isClean: true });
  await until(() => server.entry('w').result.rows.live[0].indexes.get('by_time').isBuilt);
  expect(await lookUp()).toMatchObject(wanted);
});

test('while rows flow, each read is what the sources give for the instant that it names', async () => {
  const { pick, below, oneIn } = chooser(seededRandom(Number(process.env.RANDOM_SEED ?? 1)));
  const server = await windowOver(60, { subWindowRows: 8 });
  await server.sql(`CREATE VIEW sums AS SELECT v, COUNT(*) AS n, MAX(t) AS t FROM s WINDOW(RANGE 25) GROUP BY v;
    SET batch_size = 2; CREATE VIEW best AS SELECT t FROM s WINDOW(ROWS 30) ORDER BY v DESC, ts LIMIT 9;
    CREATE INDEX ON w (v); CREATE INDEX ON w (t, ts); CREATE INDEX ON sums (v); CREATE INDEX ON best (t)`);
  const questions = [
    () => 'SELECT * FROM w',
    () => `SELECT ts, t FROM w WHERE v = ${below(9)}`,
    () => `SELECT * FROM w WHERE v IN (${below(9)}, ${below(9)}, 3) AND t LIKE '%b%'`,
    () => `SELECT COUNT(*), MEDIAN(v) FROM w WHERE ${below(9)} ${pick(['<', '<=', '>', '>='])} v`,
    () => `SELECT v FROM w WHERE t = '${pick(['a', 'bb', 'é'])}' AND ts > ${below(900)}`,
    () => "SELECT t, COUNT(*) FROM w WHERE t >= 'b' GROUP BY t",
    () => 'SELECT DISTINCT v FROM w',
    () => `SELECT t, SUM(v) FROM s WINDOW(RANGE ${pick([60, 17])}) WHERE v < 7 GROUP BY t`,
    () => `SELECT * FROM sums WHERE v > ${below(9)}`,
    () => 'SELECT w.ts, n FROM w JOIN sums USING (v) WHERE v <> 2',
    () => 'SELECT t, COUNT(*) FROM best WHERE t NOT IN (SELECT t FROM sums WHERE n > 3 AND t IS NOT NULL) GROUP BY t',
    () => "SELECT t FROM best WHERE t = 'a' UNION ALL SELECT t FROM w WHERE v = 1",
  ];
  const asked = [];
  for (let time = 0; time < 900; ) {
    const rows = numbers(1 + below(12)).map((row) => ({
      ts: oneIn(9) ? Math.max(0, time - below(30)) : time + (row >> 1),
      v: oneIn(9) ? null : below(9),
      t: pick(['a', 'bb', 'é', null]),
    }));
    time += 7 + below(3);
    const sent = server.send('s', rows, time);
    for (const sql of time < 50 ? [] : [pick(questions)(), pick(questions)()])
      asked.push(server.read(sql, { isolation: pick(['window', 'latest']) }).then((answer) => ({ sql, ...answer })));
    await sent;
    if (oneIn(3)) await sleep(below(25));
  }
  const answers = await Promise.all(asked);
  for (const { sql, rows, time } of answers)
    expect(sorted(rows), `${sql} at ${time}`).toEqual(sorted(await server.engine.rows(sql, { at: time })));
  expect(answers.filter(({ reads }) => !reads).map(({ sql }) => sql)).toEqual([]);
  expect(new Set(answers.flatMap(({ reads }) => reads.map(({ how }) => how)))).toEqual(
    new Set(['scan', 'lookup', 'counts']),
  );
});

test('40 readers of top values and percentiles are never aborted while the window slides', async () => {
  const server = await windowOver(20_000, { subWindowRows: 1000 });
  const random = seededRandom(7);
  const slide = (rows) => server.slide(numbers(rows).map(() => random(1000)));
  await slide(20_000);
  const questions = ['SELECT v, COUNT(*) FROM w GROUP BY v ORDER BY 2 DESC LIMIT 5', 'SELECT MEDIAN(v) FROM w'];
  let answers = null;
  void Promise.all(numbers(40).map((index) => server.read(questions[index % 2]))).then((all) => {
    answers = all;
  });
  // A row for each millisecond, in the paper's rhythm of a slide for many steps of each reader.
  let steps = 0;
  const { reads } = server.service;
  const turn = reads.turn.bind(reads);
  reads.turn = async (...given) => {
    if (++steps % 200 === 0) await slide(100 + random(900));
    return turn(...given);
  };
  await until(() => answers);
  expect(answers.map(({ reads: [{ restarts }] }) => restarts)).toEqual(Array(40).fill(0));
  expect(Math.min(...answers.map(({ time }) => time))).toBeGreaterThan(20_000);
});

test('an urgent reader goes first, and the others still get their turns', async () => {
  const scheduler = new ReadScheduler();
  const order = [];
  const read = async (priority, steps) => {
    const reader = {};
    for (let step = 0; step < steps; step++) await scheduler.turn(reader, priority).then(() => order.push(priority));
    scheduler.leave(reader);
  };
  await Promise.all([read(1, 5), read(5, 5), read(10, 200)]);
  expect(order.slice(1, 16)).toEqual(Array(15).fill(10));
  expect(order.lastIndexOf(5)).toBeLessThan(order.lastIndexOf(1));
  expect(order.lastIndexOf(1)).toBeLessThan(order.lastIndexOf(10));
});

test('a read sees what was just written, EXPLAIN says how it reads, and a wrong index is refused', async () => {
  const server = await windowOver(100, { shortHistory: undefined });
  await server.sql(
    "CREATE INDEX ON w (v DESC); CREATE INDEX IF NOT EXISTS w_v_idx ON w (t); INSERT INTO s VALUES (5, 1, 'a')",
  );
  expect(await server.read('SELECT t FROM w WHERE v = 1')).toMatchObject({ rows: [{ t: 'a' }], time: 5 });
  await server.send('s', [], 6);
  expect(await server.read('SELECT t FROM w WHERE v = 1')).toMatchObject({
    rows: [{ t: 'a' }],
    reads: [{ how: 'lookup' }],
  });
  expect((await server.read('EXPLAIN SELECT t FROM w WHERE v = 1')).text).toContain(
    'looking rows up in the index w_v_idx',
  );
  expect((await server.read('SHOW INDEXES')).rows).toEqual([{ name: 'w_v_idx', on: 'w', columns: 'v' }]);
  for (const [sql, message] of [
    ['CREATE INDEX ON s (v)', /s holds none/],
    ['CREATE INDEX ON w (vv)', /w has no column "vv"/],
    ['CREATE INDEX W_V_IDX ON w (t)', /already an index/],
    ['DROP INDEX w_t_idx', /no index "w_t_idx"/],
    ["SET isolation = 'serial'", /cannot use "serial"/],
  ])
    await expect(server.sql(sql)).rejects.toMatchObject({ message: expect.stringMatching(message), line: 1 });
  await server.sql('DROP INDEX w_v_idx');
  expect((await server.read('SELECT t FROM w WHERE v = 1')).reads).toMatchObject([{ how: 'scan' }]);
});
