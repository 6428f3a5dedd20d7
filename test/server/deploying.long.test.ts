/** Scripts that change between starts, and replacements under load, with Kafka on both sides. */
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { afterAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { clusterOn } from '../support/cluster.js';
import { ROOT, until } from '../support/engine.js';
import { rowsAt, upserted } from '../support/followers.js';
import { changesThrough, eventually, linesIn, restartableServer, rowsFrom, sorted } from '../support/pipelines.js';
import { fold, resumingClient, weir } from '../support/server.js';
import { openTopics } from '../support/topics.js';
import * as layers from './stored/layers.js';

const brokers = inject('brokers');
const topics = brokers && (await openTopics(brokers));
afterAll(() => topics?.close?.());

const range = (from, to) => Array.from({ length: to - from }, (_, index) => from + index);
const records = (rows) => rows.map((row) => ({ value: JSON.stringify(row) }));
const pairs = (rows) => Object.fromEntries(rows.map((row) => Object.values(row)));

/** A start-up script with a stream, a view `totals` and an upsert sink on it. */
async function shop() {
  const own = restartableServer();
  const [input, output] = [await topics.create(topics.name('orders'), 1), topics.name('totals')];
  const orders = [
    ['a', 5],
    ['b', 20],
    ['test', 7],
    ['a', 6],
  ].map(([k, v], ts) => ({ ts, k, v }));
  await topics.send(input, records(orders));
  const path = join(own.directory, 'shop.sql');
  const script = (filter, { before = '', guard = '' } = {}) => `${before}
    CREATE STREAM ${guard} orders (ts BIGINT, k TEXT, v INT) ORDERED BY ts WITH (topic = '${input}');
    CREATE VIEW ${guard} totals AS SELECT k, SUM(v) AS total FROM orders WHERE ${filter} GROUP BY k;
    CREATE SINK ${guard} out FROM totals WITH (topic = '${output}', mode = 'upserts', key = 'k');`;
  const handle = {
    input,
    path,
    script,
    async serve(...version) {
      await handle.server?.stop();
      writeFileSync(path, script(...version));
      handle.server = await own.start(path, '--brokers', brokers);
      return handle.server;
    },
    written: async () => (await topics.committed(output))[0],
    comesTo: (expected) =>
      expect.poll(async () => pairs(upserted(await handle.written())), { timeout: 30_000 }).toEqual(expected),
    names: async () => (await handle.server.get('/v1/queries')).map(({ name }) => name),
  };
  await handle.serve('v > 0');
  await handle.comesTo({ a: 11, b: 20, test: 7 });
  return handle;
}

describe.skipIf(!brokers)('a start-up script', () => {
  test('whose filter changes replaces the view, and going back to the first runs the first again', async () => {
    const app = await shop();
    const before = await app.written();
    await app.serve('v > 5');
    await app.comesTo({ a: 6, b: 20, test: 7 });
    expect((await app.written()).slice(before.length)).toEqual([{ key: { k: 'a' }, value: { k: 'a', total: 6 } }]);
    await app.serve('v > 0');
    await app.comesTo({ a: 11, b: 20, test: 7 });
  });

  test('with IF NOT EXISTS warns that the running SQL differs', async () => {
    const app = await shop();
    const server = await app.serve('v > 5', { guard: 'IF NOT EXISTS' });
    const warnings = server.log().filter(({ level }) => level === 'warn');
    expect(warnings.map(({ msg }) => msg)).toEqual([
      expect.stringContaining('totals goes on with other SQL than this'),
    ]);
    expect(pairs(await rowsFrom(server, 'totals', 3))).toEqual({ a: 11, b: 20, test: 7 });
  });

  test('that drops the sink and the view first has both afterwards, and drops them only once', async () => {
    const app = await shop();
    const before = 'DROP SINK out; DROP VIEW totals;';
    const idOf = async (server) => (await server.get('/v1/queries/out')).id;
    const id = await idOf(await app.serve('v > 5', { before }));
    expect(await app.names()).toEqual(['totals', 'out']);
    await app.comesTo({ a: 6, b: 20, test: 7 });
    expect(await idOf(await app.serve('v > 5', { before: `-- A comment.\n${before}` }))).toBe(id);
    await app.serve('v > 0');
    expect(await app.names()).toEqual(['totals', 'out']);
    await app.comesTo({ a: 11, b: 20, test: 7 });
  });

  test('that leaves out a key writes a tombstone for it, and needs no history', async () => {
    const app = await shop();
    await topics.admin.deleteTopicRecords({ topic: app.input, partitions: [{ partition: 0, offset: '4' }] });
    await app.serve(`v > 0 AND k <> 'test'`);
    await app.comesTo({ a: 11, b: 20 });
    expect((await app.written()).at(-1)).toEqual({ key: { k: 'test' }, value: null });
  });

  test('that cannot be applied leaves the server running as it was, which says so', async () => {
    const app = await shop();
    await topics.admin.deleteTopicRecords({ topic: app.input, partitions: [{ partition: 0, offset: '2' }] });
    for (const [filter, cause] of [
      ['v > 5', 'the first 2 records of orders'],
      ['nope > 5', 'no column "nope"'],
      ['v >', 'line 3'],
    ]) {
      const server = await app.serve(filter);
      expect(server.log().find(({ level }) => level === 'error').msg).toMatch(new RegExp(`NOT APPLIED.*${cause}`));
      expect((await server.get('/v1/queries/totals')).warnings[0]).toContain('NOT APPLIED');
      expect(pairs(await rowsFrom(server, 'totals', 3))).toEqual({ a: 11, b: 20, test: 7 });
    }
    writeFileSync(app.path, app.script('v > 5'));
    const { code, stdout, stderr } = await weir(['apply', app.path, '--url', app.server.url, '--dry-run']);
    expect([code, stdout, stderr]).toEqual([
      1,
      expect.stringMatching(/CANNOT CHANGE +view totals/),
      expect.stringContaining("history = 'partial'"),
    ]);
    expect((await (await app.serve('v > 0')).get('/v1/queries/totals')).warnings.join()).not.toContain('NOT APPLIED');
  });
});

describe.skipIf(!brokers)('on a running server', () => {
  test('a column that is added to a view of 3,431 alerts sends none of them again', async () => {
    const server = await restartableServer().start('--brokers', brokers);
    const [input, output] = [await topics.create(topics.name('readings'), 1), topics.name('alerts')];
    const readings = (from, to) => records(range(from, to).map((ts) => ({ ts, v: ts % 2, place: `p${ts}` })));
    const alerts = (columns) => `CREATE OR REPLACE VIEW alerts AS SELECT ${columns} FROM readings WHERE v = 1`;
    await topics.send(input, readings(0, 6862));
    await server.sql(`CREATE STREAM readings (ts BIGINT, v INT, place TEXT) ORDERED BY ts WITH (topic = '${input}');
      ${alerts('ts')}; CREATE SINK out FROM alerts WITH (topic = '${output}', mode = 'rows')`);
    const written = async () => (await topics.committed(output))[0].map(({ value }) => value);
    await expect.poll(written, { timeout: 30_000 }).toHaveLength(3431);
    await server.sql(alerts('ts, place'));
    await topics.send(input, readings(7000, 7002));
    await expect
      .poll(async () => (await written()).slice(3430), { timeout: 30_000 })
      .toEqual([{ ts: 6861 }, { ts: 7001, place: 'p7001' }]);
  });

  test('a column is added to a stream that twelve objects read by one statement, and none loses its state', async () => {
    const { start, directory } = restartableServer();
    const server = await start('--brokers', brokers);
    const topic = await topics.create(topics.name('pay'), 1);
    const readers = range(0, 6).map(
      (n) =>
        `CREATE VIEW sum${n} AS SELECT SUM(v + ${n}) AS total FROM pay; CREATE SINK out${n} FROM (SELECT * FROM pay WHERE v > ${n}) WITH (path = '${n}.ndjson', mode = 'rows');`,
    );
    await topics.send(
      topic,
      records([
        { ts: 1, v: 10 },
        { ts: 2, v: 20 },
      ]),
    );
    await server.sql(
      `CREATE STREAM pay (ts BIGINT, v INT) ORDERED BY ts WITH (topic = '${topic}'); ${readers.join('')}`,
    );
    for (const n of range(0, 6)) await Promise.all([`sum${n}`, `out${n}`].map((name) => rowsFrom(server, name, 2)));
    await topics.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: '2' }] });
    await server.sql(`ALTER STREAM pay ADD COLUMN shop TEXT; ALTER STREAM pay SET (lateness = '0')`);
    await server.stop();
    const again = await start('--brokers', brokers);
    await topics.send(topic, records([{ ts: 9, v: 30, shop: 'north' }]));
    for (const n of range(0, 6)) {
      expect(await rowsFrom(again, `sum${n}`, 9)).toEqual([{ total: 60 + 3 * n }]);
      await eventually(() => linesIn(join(directory, `${n}.ndjson`))).toEqual([
        { ts: 1, v: 10 },
        { ts: 2, v: 20 },
        { ts: 9, v: 30 },
      ]);
    }
    expect((await again.sql('SELECT shop FROM pay'))[0].rows).toEqual([{ shop: 'north' }]);
  });
});

/** Sends payments to three partitions until it is stopped. Their times are the numbers of their batches. */
async function flowing() {
  const topic = await topics.create(topics.name('flow'), 3);
  const sent = [];
  let isOver = false;
  const send = async (ts) => {
    const rows = range(0, 30).map((n) => ({ ts, k: (7 * ts + n * n) % 41, v: 1 + ((ts + n) % 5) }));
    sent.push(...rows);
    await topics.send(
      topic,
      records(rows).map((record, n) => ({ ...record, partition: n % 3 })),
    );
  };
  const sending = (async () => {
    // The gaps let a cut move time on by one without making a row late.
    for (let ts = 0; !isOver; ts += 3) await send(ts).then(() => sleep(10));
  })();
  onTestFinished(() => {
    isOver = true;
  });
  return {
    topic,
    totalsAt(time, least) {
      const totals = new Map();
      for (const { ts, k, v } of sent) if (ts <= time) totals.set(k, (totals.get(k) ?? 0) + v);
      return sorted([...totals].flatMap(([k, total]) => (total % 7 >= least ? { k, total } : [])));
    },
    async stop() {
      isOver = true;
      await sending;
      return sent.at(-1).ts;
    },
  };
}

describe.skipIf(!brokers).each(['a server', 'a cluster'])('under load, on %s', (kind) => {
  test('a view on a topic that has forgotten is replaced between crashes, and every reader follows', async () => {
    const flags = ['--checkpoint-interval', '300ms'];
    const [alone, cluster] = [
      restartableServer(),
      clusterOn(brokers, topics.name('c').slice(-40).replace(/^-/, ''), [...flags, '--cluster-timeout', '6s']),
    ];
    onTestFinished(cluster.close);
    const isAlone = kind === 'a server';
    let server = isAlone
      ? await alone.start('--brokers', brokers, ...flags)
      : await cluster.add().then(() => cluster.add());
    const crash = async () => {
      if (isAlone) await server.stop('SIGKILL');
      else await cluster.remove((await cluster.settled())[0], 'SIGKILL');
      server = isAlone ? await alone.start('--brokers', brokers, ...flags) : await cluster.add();
      if (!isAlone) await cluster.settled();
    };
    const [flow, output] = [await flowing(), topics.name('out')];
    const view = (least) =>
      `CREATE OR REPLACE VIEW totals AS SELECT k, SUM(v) AS total FROM pay GROUP BY k HAVING SUM(v) % 7 >= ${least}`;
    await server.sql(`CREATE STREAM pay (ts BIGINT, k INT, v INT) ORDERED BY ts WITH (topic = '${flow.topic}', idle_timeout = '1 hour'); ${view(0)};
      CREATE VIEW overall AS SELECT SUM(total) AS total FROM totals; CREATE SINK out FROM totals WITH (topic = '${output}', mode = 'upserts', key = 'k')`);
    const status = () => until(() => server.get('/v1/queries/totals').catch(() => undefined), 'the status');
    await rowsFrom(server, 'totals', 90);
    const since = Date.now();
    await until(async () => (await status()).checkpoint.time > since + 500, 'two checkpoints');
    await topics.admin.deleteTopicRecords({
      topic: flow.topic,
      partitions: range(0, 3).map((partition) => ({ partition, offset: '100' })),
    });

    const client = resumingClient('totals');
    const cuts = [[-Infinity, 0]];
    for (const least of [3, 1, 5, 2]) {
      await client.connect(server);
      const replacing = server.sql(view(least));
      if (least === 1) await Promise.all([replacing.catch(() => undefined), sleep(30).then(crash)]);
      else expect((await replacing)[0].message).toContain('from its state');
      if (least === 3) await crash();
      const { sql, replacedAt } = await status();
      if (sql.endsWith(`>= ${least}`)) cuts.push([replacedAt, least]);
    }
    const end = (await flow.stop()) - 1;
    await client.connect(server);
    const changes = await client.changesThrough(end);
    for (const time of [
      ...range(0, 40).map((step) => Math.floor((end * step) / 39)),
      ...cuts.slice(1).flatMap(([at]) => [at - 1, at]),
    ])
      if (time <= end)
        expect(fold(changes, time), `at ${time}`).toEqual(flow.totalsAt(time, cuts.findLast(([at]) => at <= time)[1]));
    const overall = await changesThrough(server, 'overall', end);
    expect(JSON.parse(fold(overall)[0]).total).toBe(fold(changes).reduce((sum, row) => sum + JSON.parse(row).total, 0));
    const present = async () => sorted((await server.get('/v1/queries/totals/result')).rows);
    await expect
      .poll(async () => sorted(upserted((await topics.committed(output))[0])), { timeout: 30_000 })
      .toEqual(await present());
  });
});

test.skipIf(!brokers)(
  'a sink that is given a period writes one upsert for each key, when the server stops at the latest',
  async () => {
    const app = await shop();
    const before = await app.written();
    await app.server.sql(`ALTER SINK out SET (every = '1 hour')`);
    const now = Date.now();
    await topics.send(app.input, records(range(0, 50).map((at) => ({ ts: now + at, k: 'a', v: 1 }))));
    await rowsFrom(app.server, 'totals', now + 49);
    await app.server.stop();
    await app.comesTo({ a: 61, b: 20, test: 7 });
    // The hour may have ended in between.
    expect((await app.written()).length - before.length).toBeLessThanOrEqual(2);
  },
);

describe.skipIf(!brokers)('a rebuild', () => {
  test('warns if it sets aside rows that the old query had counted', async () => {
    const server = await restartableServer().start('--brokers', brokers);
    const topic = await topics.create(topics.name('codes'), 1);
    await topics.send(topic, records(range(0, 8).map((ts) => ({ ts, code: ts % 4 ? ts : 'none' }))));
    const count = 'VIEW counted AS SELECT COUNT(*) AS n FROM codes WINDOW(RANGE UNBOUNDED)';
    await server.sql(`CREATE STREAM codes (ts BIGINT) ORDERED BY ts WITH (topic = '${topic}'); CREATE ${count}`);
    expect(await rowsFrom(server, 'counted', 7)).toEqual([{ n: 8 }]);
    await server.sql('ALTER STREAM codes ADD COLUMN code INT');
    const [{ warnings }] = await server.sql(`CREATE OR REPLACE ${count} WHERE ts >= 0`);
    expect(warnings.join()).toContain('set aside rows that it had counted before');
  });

  test("warns that a sink's key may repeat, and a rollback lets the sink go on", async () => {
    const app = await shop();
    const apply = (sql) => app.server.post('/v1/apply', { sql });
    const { warnings } = await apply(app.script('v > 0').replace('GROUP BY k', 'GROUP BY k, v'));
    expect(warnings.join()).toContain('may now have the same key in the sink out');
    await until(async () => (await app.server.get('/v1/queries/out')).error?.code === 'duplicate_key');
    await apply(app.script('v > 5'));
    await app.comesTo({ a: 6, b: 20, test: 7 });
  });
});

test('a view from format 5 is replaced, together with the readers that ran its SQL for themselves', async () => {
  const old = restartableServer();
  await layers.unpackInto(old);
  const server = await old.start();
  const client = await server.subscribe('totals', '?after=start');
  const [{ message, warnings }] = await server.sql(
    "CREATE OR REPLACE VIEW totals AS SELECT k, SUM(v) AS total FROM s GROUP BY k HAVING k <> 'k0'",
  );
  expect([message, warnings.join()]).toEqual([
    expect.stringContaining('from its state'),
    expect.stringContaining('overall was replaced too'),
  ]);
  await layers.sendRows(server, layers.KILL + 1, layers.END);
  await client.reach(layers.END - 1);
  await server.stop('SIGKILL');
  const again = await old.start();
  const totals = await rowsFrom(again, 'totals', layers.END - 1);
  expect(totals.map(({ k }) => k)).toEqual(['k1', 'k2', 'k3', 'k4']);
  expect(sorted(rowsAt(client))).toEqual(sorted(totals));
  expect(await rowsFrom(again, 'overall', layers.END - 1)).toEqual([
    { total: totals.reduce((sum, { total }) => sum + total, 0) },
  ]);
  for (const [name, rows] of [
    ['totals', totals],
    ['even', totals.filter(({ total }) => total % 2 === 0)],
  ])
    await eventually(() => fold(linesIn(join(old.directory, `${name}_out.ndjson`)))).toEqual(sorted(rows));
});

test('docs/deploying.md: each command prints what the page says', async () => {
  const { start, directory } = restartableServer();
  const blocks = readFileSync(join(ROOT, 'docs/deploying.md'), 'utf8').matchAll(
    /```(sql|sh)\n([^`]*)```(?:\n\n```text\n([^`]*)```)?/g,
  );
  let [server, printed] = [null, 0];
  for (const [, language, code, output] of blocks) {
    const [, file] = /^-- (\S+\.sql)/.exec(code) ?? [];
    if (file) writeFileSync(join(directory, file), code);
    else if (language === 'sql') await server.sql(code);
    else if (code.startsWith('weir serve v1.sql')) server = await start(join(directory, 'v1.sql'));
    else {
      const run = () => shellOutput(code, server, directory);
      const expected = output?.trimEnd().replace(/\d{4}-\S+Z|\(\d+ .?B\)|\/\S*weir\.backup/g, '…');
      if (code.includes('/result')) await expect.poll(run, { timeout: 30_000 }).toBe(expected);
      else expect(await run()).toBe(expected);
      printed++;
    }
  }
  expect(printed).toBeGreaterThan(7);
});

async function shellOutput(command, { url }, cwd) {
  const script = `weir() { node ${join(ROOT, 'bin/weir.js')} "$@"; }\n${command.replaceAll('localhost:8470', url)}`;
  const { stdout } = await promisify(execFile)('bash', ['-c', `{ ${script}\n} 2>&1`], {
    cwd,
    env: { ...process.env, WEIR_URL: url },
  }).catch((error) => error);
  return stdout.trimEnd().replace(/\d{4}-\S+Z|\(\d+ .?B\)|\/\S*weir\.backup/g, '…');
}
