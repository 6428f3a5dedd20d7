/** Whatever reads a named query sees what its subscribers saw. `named-queries.long.test.ts` has the slower cases. */
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { FUNCTIONS, until } from '../support/engine.js';
import {
  editDefinitions,
  eventually,
  linesIn,
  PRICED,
  PRICED_ROWS,
  restartableServer,
  rowsFrom,
  sorted,
} from '../support/pipelines.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const topics = brokers && (await openTopics(brokers));
const KAFKA = brokers ? ['--brokers', brokers] : [];
const directory = temporaryDirectory();
const server = await startWeir([
  ...['serve', '--data-dir', join(directory, 'data'), '--checkpoint-interval', '100ms', ...KAFKA],
  ...['--allow-files', directory, '--allow-writes', directory],
]);
const select = async (sql) => (await server.sql(sql))[0].rows;
const result = (name) => server.get(`/v1/queries/${name}/result`);
const records = (rows) => rows.map((row) => ({ value: JSON.stringify(row) }));

afterAll(async () => {
  await Promise.all([server.stop(), topics?.close?.()]);
  rmSync(directory, { recursive: true });
});

/** Each declares the stream `name`, and gives a way to write to it and a way to lose what was written. */
const SOURCES = {
  async deleted(name, count) {
    const topic = await topics.create(topics.name(name), 1);
    await server.sql(`CREATE STREAM ${name} (k TEXT, v INT) WITH (topic = '${topic}')`);
    return {
      write: (rows) => topics.send(topic, records(rows)),
      lose: () => topics.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: `${count - 10}` }] }),
    };
  },
  async expired(name) {
    await server.sql(`CREATE STREAM ${name} (k TEXT, v INT) WITH (retention = '200 milliseconds')`);
    return {
      write: (rows) => server.post(`/v1/streams/${name}/events`, rows),
      lose: () => until(async () => (await select(`SELECT k FROM ${name}`)).length === 0, 'retention'),
    };
  },
  async latest(name) {
    const topic = await topics.create(topics.name(name), 1);
    await server.sql(`CREATE STREAM ${name} (k TEXT, v INT) WITH (topic = '${topic}', start = 'latest')`);
    return { write: (rows) => topics.send(topic, records(rows)), lose: () => undefined };
  },
};

describe.skipIf(!brokers).each([
  ['a topic of 100,000 records that has lost all but ten', 'deleted', 100_000],
  ['a topic of 1,000 records that has lost all but ten', 'deleted', 1000],
  ['an embedded stream past its retention', 'expired', 1000],
  ["a topic with start = 'latest'", 'latest', 1000],
])('over a view of %s', (_, source, count) => {
  const payments = `${source}_${count}`;
  const balance = `${payments}_balance`;
  const totals = ['a', 'b'].map((k) => ({ k, total: count / 2 }));
  let [time, upserts] = [null, null];

  beforeAll(async () => {
    const { write, lose } = await SOURCES[source](payments, count);
    await server.sql(`CREATE VIEW ${balance} AS SELECT k, SUM(v) AS total FROM ${payments} GROUP BY k`);
    await until(async () => (await server.get(`/v1/queries/${balance}`)).inputs[0]?.caughtUp, 'the view to start');
    const thousand = Array.from({ length: 1000 }, (_, index) => ({ k: 'ab'[index % 2], v: 1 }));
    for (let sent = 0; sent < count; sent += thousand.length) await write(thousand);
    await until(async () => `${sorted((await result(balance)).rows)}` === `${sorted(totals)}`, 'the totals');
    await lose();
    ({ time } = await result(balance));
    upserts = topics.name('balance');
    await server.sql(`CREATE VIEW ${balance}_copy AS SELECT * FROM ${balance};
      CREATE VIEW ${balance}_sum AS SELECT SUM(total) AS total FROM ${balance};
      CREATE SINK ${balance}_out FROM ${balance} WITH (topic = '${upserts}', mode = 'upserts', key = 'k')`);
  });

  test('a new view has its rows', async () => {
    expect(sorted(await rowsFrom(server, `${balance}_copy`, time))).toEqual(sorted(totals));
  });

  test('a new view sums its rows', async () => {
    expect(await rowsFrom(server, `${balance}_sum`, time)).toEqual([{ total: count }]);
  });

  test('a new sink writes its rows', async () => {
    await eventually(async () => {
      const [written] = await topics.committed(upserts);
      return sorted([...new Map(written.map(({ key, value }) => [key.k, value])).values()]);
    }).toEqual(sorted(totals));
  });

  test('a one-off SELECT gives its rows', async () => {
    expect(await select(`SELECT * FROM ${balance} ORDER BY k`)).toEqual(totals);
  });

  test('a one-off SELECT that depends on the order of its rows has them too', async () => {
    expect(await select(`SELECT STRING_AGG(CAST(total AS TEXT), ' ') AS totals FROM ${balance}`)).toEqual([
      { totals: `${count / 2} ${count / 2}` },
    ]);
  });
});

describe('over a join with a table that has changed', () => {
  beforeAll(async () => {
    const shown = (count) => until(async () => (await result('priced')).rows.length === count, 'the order');
    await server.sql(`${PRICED} INSERT INTO orders VALUES (1, 'tea')`);
    await shown(1);
    await server.sql("INSERT INTO prices VALUES ('tea', 99); INSERT INTO orders VALUES (2, 'tea')");
    await shown(2);
    expect((await result('priced')).rows).toEqual(PRICED_ROWS);
  });

  test('a new view has the price that each order had', async () => {
    await server.sql('CREATE VIEW priced_copy AS SELECT * FROM priced');
    expect(await rowsFrom(server, 'priced_copy', (await result('priced')).time)).toEqual(PRICED_ROWS);
  });

  test('a new sink writes the price that each order had', async () => {
    await server.sql("CREATE SINK priced_out FROM priced WITH (path = 'priced.ndjson', mode = 'rows')");
    const written = () => linesIn(join(directory, 'priced.ndjson'));
    await eventually(written).toHaveLength(2);
    expect(written()).toEqual(PRICED_ROWS);
  });

  test('a one-off SELECT gives the price that each order had', async () => {
    expect(await select('SELECT * FROM priced')).toEqual(PRICED_ROWS);
  });
});

test.skipIf(!brokers)('just after a crash, no answer is older than one that was given before it', async () => {
  const { start } = restartableServer();
  const flags = [...KAFKA, '--checkpoint-interval', '1h'];
  const topic = await topics.create(topics.name('counted'), 1);
  const send = async (running, from, to) => {
    await topics.send(topic, records(Array.from({ length: to - from }, (_, index) => ({ ts: from + index + 1 }))));
    expect(await rowsFrom(running, 'counted', to)).toEqual([{ n: to }]);
  };
  const first = await start(...flags);
  await first.sql(`CREATE STREAM s (ts BIGINT) ORDERED BY ts WITH (topic = '${topic}');
    CREATE VIEW counted AS SELECT COUNT(*) AS n FROM s`);
  await send(first, 0, 9000);
  // The only checkpoint is taken at this stop.
  await first.stop();
  const second = await start(...flags);
  await send(second, 9000, 12_000);
  await second.stop('SIGKILL');

  const third = await start(...flags);
  const status = () => third.get('/v1/queries/counted');
  const reads = {
    result: async () => (await third.get('/v1/queries/counted/result')).rows,
    oneOff: async () => (await third.sql('SELECT n FROM counted'))[0].rows,
    async snapshot() {
      const { frames } = await third.subscribe('counted');
      return (await until(() => frames.find(({ type }) => type === 'snapshot'), 'the snapshot')).rows;
    },
    async watermarkWhenReady() {
      await until(async () => (await fetch(`${third.url}/readyz`)).ok, 'readiness');
      return (await status()).watermark;
    },
    // A query that has caught up may also say that it waits for its source.
    watermarkWhenUpToDate: () =>
      until(async () => {
        const { message, watermark } = await status();
        return (message === 'Up to date.' || watermark > 12_000) && { watermark };
      }).then(({ watermark }) => watermark),
  };
  const answers = await Promise.all(Object.entries(reads).map(async ([name, read]) => [name, await read()]));
  expect(Object.fromEntries(answers)).toEqual({
    result: [{ n: 12_000 }],
    oneOff: [{ n: 12_000 }],
    snapshot: [{ n: 12_000 }],
    watermarkWhenReady: 12_001,
    watermarkWhenUpToDate: 12_001,
  });
});

test('a query that cannot be restored still keeps what it reads from being dropped', async () => {
  const { start } = restartableServer();
  const first = await start('--functions', FUNCTIONS);
  await first.sql(`CREATE STREAM s (v DOUBLE); CREATE VIEW on_stream AS SELECT doltoeuro(v) AS v FROM s;
    CREATE STREAM t (v DOUBLE); CREATE VIEW parent AS SELECT v FROM t;
    CREATE VIEW on_view AS SELECT doltoeuro(v) AS v FROM parent`);
  await first.stop();
  const second = await start();
  for (const [read, reader] of Object.entries({ s: 'on_stream', parent: 'on_view' })) {
    expect((await second.get(`/v1/queries/${reader}`)).status).toBe('failed');
    await expect(second.sql(`DROP STREAM ${read}`)).rejects.toThrow(reader);
    await second.sql(`DROP VIEW ${reader}; DROP STREAM ${read}`);
  }
});

test('a stored definition that no longer parses is a failed query, which can be dropped', async () => {
  const { data, start } = restartableServer();
  const first = await start();
  await first.sql(`CREATE STREAM s (v INT); CREATE VIEW broken AS SELECT v + 1 AS w FROM s;
    CREATE VIEW sound AS SELECT SUM(v) AS total FROM s`);
  await first.stop();
  await editDefinitions(data, (definition) => ({ ...definition, sql: definition.sql.replace('v + 1', 'v + ) 1') }));
  const second = await start();
  expect(await second.get('/v1/queries/broken')).toMatchObject({ name: 'broken', status: 'failed' });
  await second.sql('INSERT INTO s VALUES (7)');
  await eventually(async () => (await second.get('/v1/queries/sound/result')).rows).toEqual([{ total: 7 }]);
  await second.sql('DROP VIEW broken');
  await second.stop();
  const third = await start();
  expect((await third.get('/v1/queries')).map(({ name }) => name)).toEqual(['sound']);
});

test.skipIf(!brokers)('after a restart, the rejects are still those that the status counts', async () => {
  const { start } = restartableServer();
  const topic = await topics.create(topics.name('dirty'), 1);
  const fiveThousand = (v) => [...Array(5000).fill({ v }), { v: 1 }];
  await topics.send(topic, records(fiveThousand('x')));
  const first = await start(...KAFKA);
  await first.sql(`CREATE STREAM topical (v INT) WITH (topic = '${topic}'); CREATE VIEW decoded AS SELECT v FROM topical;
    CREATE STREAM embedded (v INT); CREATE VIEW divided AS SELECT 1 / v AS v FROM embedded`);
  for (const v of ['x', 0]) await first.post('/v1/streams/embedded/events', fiveThousand(v));

  const counts = async (running, counted, kept = counted) => {
    const [{ setAside }, { count, rejects }] = await Promise.all([
      running.get(counted),
      running.get(`${kept}/rejects`),
    ]);
    return { setAside, count, hasExamples: rejects.length > 0 };
  };
  const all = async (running) => ({
    inTopic: await counts(running, '/v1/queries/decoded', '/v1/streams/topical'),
    inWrites: await counts(running, '/v1/streams/embedded'),
    inExpression: await counts(running, '/v1/queries/divided'),
  });
  const each = { setAside: 5000, count: 5000, hasExamples: true };
  const expected = { inTopic: each, inWrites: each, inExpression: each };
  await eventually(() => all(first)).toEqual(expected);
  await first.stop();
  const second = await start(...KAFKA);
  await eventually(() => all(second)).toEqual(expected);
});

test('a one-off TUMBLE over a file closes its last window, since the file has ended', async () => {
  writeFileSync(join(directory, 'times.csv'), 'ts\n1000\n2000\n61000\n');
  await server.sql("CREATE STREAM times (ts BIGINT) ORDERED BY ts WITH (path = 'times.csv')");
  expect(await select("SELECT COUNT(*) AS n FROM TUMBLE(times, ts, INTERVAL '1' MINUTE) GROUP BY window_end")).toEqual([
    { n: 2 },
    { n: 1 },
  ]);
});
