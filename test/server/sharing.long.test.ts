/** What sharing saves, what it shows, and that nobody is harmed by it. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, inject, onTestFinished, test } from 'vitest';
import { TopicShare } from '../../runtime/connectors/kafka/topic-share.js';
import { requireCaughtUp } from '../../server/reads/freshness.js';
import { changeQuery } from '../../server/statements/change-query.js';
import { chooser } from '../reference/random-data.js';
import { durableServer } from '../support/durable-server.js';
import { until } from '../support/engine.js';
import { total } from '../support/joins.js';
import { seededRandom } from '../support/random.js';
import { resumingClient } from '../support/server.js';
import { sharingServer } from '../support/sharing.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const numbers = (count, first = 0) => Array.from({ length: count }, (_, index) => first + index);
const streamOf = (name, more = '') =>
  `CREATE STREAM ${name} (ts BIGINT, k INT, v INT) ORDERED BY ts WITH (${more}idle_timeout = '1 hour');`;
const rowsFrom = (first, count) => numbers(count, first).map((ts) => ({ ts, k: ts % 10, v: ts % 7 }));
const views = (sqls) => sqls.map((sql, index) => `CREATE VIEW q${index} AS ${sql};`).join('');

async function serverWith(sqls, options = {}) {
  const server = await sharingServer({ shortHistory: 0, ...options });
  await server.sql(streamOf('s') + views(sqls));
  let time = 0;
  const flow = async (count) => {
    time += count;
    await server.send('s', rowsFrom(time - count, count), time);
    await server.reach(time);
  };
  const rowsOf = async (name) => (await server.sql(`SELECT * FROM ${name}`))[0].rows;
  return Object.assign(server, { flow, rowsOf });
}

test('windows of many lengths hold each row once, and dropping a query frees what only it needed', async () => {
  const server = await serverWith(
    numbers(20, 1).map((step) => `SELECT SUM(v) AS v FROM s WINDOW(RANGE ${100 * step})`),
  );
  await server.flow(5000);
  // Beside the rows, a group for each query and the marker of the first row.
  expect(await server.total('rowsStored')).toBe(2000 + 20 + 1);
  await server.sql(
    numbers(15, 5)
      .map((index) => `DROP VIEW q${index};`)
      .join(''),
  );
  await until(async () => (await server.total('rowsStored')) === 500 + 5 + 1, 'the longer windows to go');
  await server.sql(
    numbers(5)
      .map((index) => `DROP VIEW q${index};`)
      .join(''),
  );
  const { store } = server.service.options;
  await until(() => store.list(['query']).length + store.files.names().length === 0, 'the graph to go');
  expect(await server.total('rowsStored')).toBe(0);
});

test('windows with one SLIDE sum each pane up once for all their lengths', async () => {
  const sliding = (length) => `SELECT k, SUM(v) AS v FROM s WINDOW(RANGE ${length} SLIDE 100) WHERE k < 2 GROUP BY k`;
  const server = await serverWith(numbers(20, 1).map((step) => sliding(100 * step)));
  await server.flow(5000);
  expect((await server.sql('EXPLAIN QUERY q3'))[0].text).toContain('holding each pane once');
  // For each of two keys, twenty panes and a group for each query.
  expect(await server.total('rowsStored')).toBe(2 * (20 + 20));
  const sumOf = (key) => total(rowsFrom(4600, 400), ({ k, v }) => (k === key ? v : 0));
  expect(await server.rowsOf('q3')).toEqual(expect.arrayContaining([0, 1].map((k) => ({ k, v: sumOf(k) }))));
});

test('a family over a file without rows ends, with no result', async () => {
  const base = temporaryDirectory();
  writeFileSync(join(base, 'empty.csv'), 'ts,k\n');
  const server = await sharingServer({ base });
  const counts = numbers(3).map((k) => `SELECT COUNT(*) FROM s WINDOW(RANGE 20 SLIDE 5) WHERE k = ${k}`);
  await server.sql(`CREATE STREAM s (ts BIGINT, k INT) ORDERED BY ts WITH (path = 'empty.csv'); ${views(counts)}`);
  await server.reach(Infinity);
  expect([
    (await server.status('q0')).sharing.queries,
    server.entry('q0').result.failure,
    server.changes('q0'),
  ]).toEqual([2, undefined, []]);
});

test('a new query answers at once from held state, though the rows have left the stream', async () => {
  const totals = 'SELECT k, COUNT(*) AS n FROM s WINDOW(RANGE 4000) GROUP BY k';
  const above = (least, length) => `SELECT COUNT(*) AS n FROM s WINDOW(RANGE ${length}) WHERE v > ${least}`;
  const server = await serverWith([totals, above(1, 3000), above(2, 2000)], {
    checkpointInterval: 20,
    retention: { bytes: 1 },
  });
  await server.flow(5000);
  while (server.entry('s').log.entries.head.firstRow < 5000) await server.flow(10).then(() => sleep(30));
  const time = server.entry('q0').result.watermark;
  const count = (least, length) => rowsFrom(time - length, length).filter(({ v }) => v > least).length;
  for (const [name, sql, rows] of [
    ['twin', totals, numbers(10).map((k) => ({ k, n: 400 }))],
    ['stricter', above(4, 2500), [{ n: count(4, 2500) }]],
    ['grafted', `SELECT * FROM (${totals}) totals ORDER BY n, k LIMIT 1`, [{ k: 0, n: 400 }]],
    ['derived', 'SELECT * FROM q0 ORDER BY n, k DESC LIMIT 1', [{ k: 9, n: 400 }]],
  ]) {
    const { result } = await server.add(name, sql);
    await requireCaughtUp(result);
    expect([
      result.watermark,
      [...result.encoder.rows(result.snapshot())].flat().map((row) => JSON.parse(row)),
    ]).toEqual([time, rows]);
  }
  await server.sql('DROP VIEW twin; DROP VIEW q1');
  await server.restart({ isClean: true });
  await server.flow(100);
  expect(await server.rowsOf('derived')).toEqual([{ k: 9, n: 400 }]);
  await expect(changeQuery(server.service, server.entry('stricter'), { parallelism: 3 })).rejects.toThrow(
    /no longer have the rows/,
  );
});

test('newcomers leave a large graph as it is until they are many, and all its results outlast a crash', async () => {
  const sqlOf = (ts) => `SELECT COUNT(*) AS n FROM s WINDOW(RANGE UNBOUNDED) WHERE ts < ${ts}`;
  const server = await serverWith(numbers(240, 1).map(sqlOf), { checkpointInterval: 100 });
  const graphOf = async (name) => (await server.status(name)).sharing?.graph;
  const large = await graphOf('q0');
  const add = async (from, to) => {
    for (let at = from; at < to; at++) await server.add(`q${at}`, sqlOf(at + 1));
    await server.regroup();
  };
  await server.send('s', rowsFrom(0, 100), 100);
  await add(240, 243);
  expect([await graphOf('q0'), (await server.status('q242')).sharing.queries]).toEqual([large, 2]);
  await server.reach(100);
  await server.entry('q0').member.graph.supervisor.checkpoint();
  await server.send('s', rowsFrom(100, 100), 200);
  await server.restart({ isClean: false });
  await server.reach(200);
  for (const at of numbers(243)) expect(server.changes(`q${at}`).at(-1).row).toEqual({ n: Math.min(200, at + 1) });
  await add(243, 300);
  await until(async () => (await server.status('q0')).sharing.queries === 299, 'all to run together');
  expect(server.errors).toEqual([]);
});

test('EXPLAIN and the status say what a query shares, and with whom', async () => {
  const counted = 'SELECT k, COUNT(*) AS n FROM s WINDOW(RANGE 50) GROUP BY k';
  const server = await serverWith([
    counted,
    `SELECT * FROM (${counted}) counted WHERE n > 1`,
    ...numbers(12).map((k) => `SELECT ts FROM s WHERE k = ${k}`),
  ]);
  const explained = async (name) => (await server.sql(`EXPLAIN QUERY ${name}`))[0].text;
  expect(await explained('q1')).toMatch(
    /aggregate count\(\*\) by k\n {2}-- shared with q0\n#\d.*\n {2}filter .* > 1\n#/,
  );
  expect(await explained('q2')).toMatch(/by an index on k = \?\n.*\n {2}-- shared with q3, .*, q12 and 1 more/);
  expect((await server.status('q2')).sharing).toMatchObject({ queries: 13, changes: 0 });
  await changeQuery(server.service, server.entry('q2'), { sharing: 'off' });
  expect(await explained('q2')).toMatch(/filter k = 0\n(?!.*shared)/s);
});

test('a row that fails counts for its own query, and one that outgrows its memory stops alone', async () => {
  const server = await serverWith(
    [
      ...[0, 1].map((v) => `SELECT 1 / v AS part FROM s WHERE v = ${v}`),
      ...[3, -1].map((least) => `SELECT COUNT(DISTINCT ts) AS n FROM s WHERE ts > ${least === 3 ? 69_990 : least}`),
      ...numbers(4).map((k) => `SELECT COUNT(*) AS n FROM s WINDOW(RANGE 100) WHERE k = ${k}`),
    ],
    { memoryLimit: 2 ** 21, workers: 1 },
  );
  await server.flow(700);
  expect([(await server.status('q0')).setAside, (await server.status('q1')).setAside]).toEqual([100, 0]);
  expect((await server.status('q3')).sharing.queries).toBe(7);
  for (let step = 0; step < 99; step++) await server.flow(700);
  const statuses = await Promise.all(numbers(8).map((index) => server.status(`q${index}`)));
  expect(statuses.map(({ error }) => error?.code)).toEqual(Array(8).fill(undefined).with(3, 'out_of_memory'));
  expect([await server.rowsOf('q2'), await server.rowsOf('q4')]).toEqual([[{ n: 9 }], [{ n: 10 }]]);
  expect(server.changes('q1')).toHaveLength(10_000);
});

test('a query that falls behind is left to do so alone, though a checkpoint is waiting for it', async () => {
  const slow = "SELECT COUNT(*) FROM s WINDOW(RANGE 10), UNNEST(CAST('[' || REPEAT('1,', 300 + v) || '1]' AS JSON)) u";
  const server = await serverWith(
    [slow, ...numbers(7).map((k) => `SELECT COUNT(*) AS n FROM s WINDOW(RANGE 100) WHERE k = ${k}`)],
    { checkpointInterval: 200 },
  );
  const { graph, queries } = (await server.status('q0')).sharing;
  expect(queries).toBe(7);
  let time = 0;
  for (; (await server.status('q1')).sharing.queries === 7; time += 20_000)
    await server.send('s', rowsFrom(time, 20_000), time + 20_000).then(() => sleep(50));
  await server.reach(time, ['q1']);
  expect(server.entry('q0').result.watermark).toBeLessThan(time);
  // A restart must not seat it there again, with a result that is older than the graph's checkpoint.
  await until(() => server.service.options.store.get(['query', server.entry('q0').id, 'seat'])?.graph !== graph);
  expect(await server.rowsOf('q1')).toEqual([{ n: 10 }]);
});

/** Streams of 1,000 rows a second, with 1,000 values in each column. */
async function joinsOver(streams, joins, sharing = 'on') {
  const server = await sharingServer();
  const claims = (name) =>
    `ALTER STREAM ${name} SET STATISTICS (rate = 1000);${['k', 'v'].map((column) => `ALTER STREAM ${name} ALTER COLUMN ${column} SET STATISTICS (distinct = 1000);`).join('')}`;
  const sqlOf = ([a, b, c]) =>
    `SELECT ${b}.ts FROM ${[a, b, c].map((name) => `${name} WINDOW(RANGE 100)`)} WHERE ${a}.k = ${b}.k AND ${b}.k = ${c}.k`;
  await server.sql(`${streams.map((name) => streamOf(name) + claims(name)).join('')} SET sharing = ${sharing};
    SET join_strategy = ${sharing === 'on' ? 'auto' : 'multistream'}; SET adaptation = ${sharing}; ${views(joins.map(sqlOf))}`);
  const flow = (names, from, to) =>
    Promise.all(
      names.map((name) => {
        const random = seededRandom(from + 31 * streams.indexOf(name) + 1);
        return server.send(
          name,
          numbers(to - from, from).map((ts) => ({ ts, k: random(1000), v: 0 })),
          to,
        );
      }),
    );
  return Object.assign(server, { flow });
}

test('a join is not held up for long by a stream that only its neighbour reads', async () => {
  const server = await joinsOver([...'rstu'], ['rst', 'stu']);
  await server.flow([...'rstu'], 0, 1000);
  await server.reach(1000);
  expect((await server.sql('EXPLAIN QUERY q0'))[0].text).toMatch(/store s\n {2}-- shared with q1/);
  await server.flow([...'rst'], 1000, 2000);
  await server.reach(2000, ['q0']);
  expect(server.entry('q1').result.watermark).toBe(1000);
});

test('100 random joins of three among ten streams need half the probes together, and give the same', async () => {
  const streams = [...'abcdefghij'];
  const { below } = chooser(seededRandom(4));
  const draw = () =>
    streams
      .map((name) => [below(1000), name])
      .sort(([a], [b]) => a - b)
      .slice(0, 3)
      .map(([, name]) => name)
      .sort();
  const joins = [...new Set(numbers(400).map(() => draw().join('')))].slice(0, 100);
  const figures = [];
  for (const sharing of ['on', 'off']) {
    const server = await joinsOver(streams, joins, sharing);
    await server.flow(streams, 0, 2000);
    await server.reach(2000);
    const runs = server.service.sharer.graphs.all.map(({ supervisor }) => supervisor);
    const probesOf = async (run) =>
      total(
        (await run.stats()).flatMap(({ tasks }) => tasks),
        ({ component, rowsIn }) => (run.plan.components[component - 1].operators[0]?.kind === 'probe' ? rowsIn : 0),
      );
    figures.push({
      probes: total(await Promise.all(runs.map(probesOf)), Number),
      stored: await server.total('rowsStored'),
      changes: numbers(100).map((index) => server.changes(`q${index}`)),
    });
  }
  const [together, apart] = figures;
  expect(together.probes / apart.probes).toBeLessThan(0.5);
  expect(together.stored / apart.stored).toBeLessThan(0.1);
  expect(together.changes).toEqual(apart.changes);
});

const brokers = inject('brokers');

test.skipIf(!brokers)(
  'subscribers of queries on a topic notice nothing as those come to share, nor after a kill',
  async () => {
    const topics = await openTopics(brokers);
    onTestFinished(() => topics.close());
    const topic = await topics.create(topics.name('shared'), 2);
    const handle = await durableServer(['--brokers', brokers]);
    await handle.server.sql(streamOf('s', `connector = 'kafka', topic = '${topic}', `));
    const sqls = [1, 2, 3]
      .flatMap((k) => [
        `SELECT ts, v FROM s WHERE k = ${k}`,
        `SELECT v, COUNT(*) AS n FROM s WINDOW(RANGE ${50 * k}) WHERE k < ${k + 3} GROUP BY v`,
      ])
      .concat('SELECT k, SUM(v) AS total FROM s GROUP BY k');
    let time = 0;
    const flow = async () => {
      const rows = rowsFrom(time, 100);
      time += 100;
      await topics.send(
        topic,
        rows.map((row) => ({ value: JSON.stringify(row), partition: row.ts % 2 })),
      );
      await sleep(50);
    };
    const clients = [];
    for (const [index, sql] of sqls.entries()) {
      for (const sharing of ['on', 'off']) {
        await handle.server.query(sql, { name: `${sharing}${index}`, options: { sharing } });
        clients.push(resumingClient(`${sharing}${index}`));
        await clients.at(-1).connect(handle.server);
      }
      await flow();
    }
    const sharing = async () => (await handle.server.get('/v1/queries/on0')).sharing?.queries;
    while ((await sharing()) !== 5) await flow();
    await flow();
    await handle.crash();
    for (const client of clients) await client.connect(handle.server);
    await flow();
    const all = await Promise.all(clients.map((client) => client.changesThrough(time - 3)));
    for (const [index, sql] of sqls.entries()) expect(all[2 * index], sql).toEqual(all[2 * index + 1]);
    expect([await sharing(), all.every(({ length }) => length > 50)]).toEqual([5, true]);
    const committed = async () =>
      (await topics.admin.fetchOffsets({ groupId: 'weir-on5', topics: [topic] }))[0].partitions;
    await until(async () => total(await committed(), ({ offset }) => Number(offset)) === time, 'lag tools to see it');
    expect(handle.server.log().filter(({ level }) => level === 'error' || level >= 50)).toEqual([]);
  },
);

test('readers at the same offsets fetch once, and each gets its own columns', async () => {
  const columns = ['a', 'b'].map((name) => ({ name, type: { kind: 'int' }, notNull: false }));
  const share = new TopicShare(
    { name: 's', columns, primaryKey: [], connector: {}, format: { format: 'json' } },
    undefined,
  );
  let fetches = 0;
  const fetch = async () => {
    const records = { decoded: [0, 1], columns: ['first', 'second'] };
    return [{ partition: 0, from: 0, nextOffset: 5, answeredAt: Date.now(), bytes: ++fetches, decoded: { records } }];
  };
  const read = async (wanted) =>
    (await share.read(new Map([[0, 0]]), wanted, fetch, () => true))[0].decoded.records.columns;
  for (const wanted of [[0], [1], [0, 1]]) share.join(wanted);
  const together = await Promise.all([read([0]), read([1])]);
  expect([...together, await read([0, 1]), fetches]).toEqual([['first'], ['second'], ['first', 'second'], 1]);
});
