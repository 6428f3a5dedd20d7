/** Readers of a named query whose history is partly gone, who stall or crash, or who run elsewhere than in one server. */
import { randomBytes } from 'node:crypto';
import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as yieldTurn } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { Weir } from '../../server/library/index.js';
import { clusterOn } from '../support/cluster.js';
import { until } from '../support/engine.js';
import {
  changesThrough,
  eventually,
  linesIn,
  PRICED,
  PRICED_ROWS,
  restartableServer,
  rowsFrom,
  sorted,
} from '../support/pipelines.js';
import { fold, jsonLines, startWeir, weir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';
import * as layers from './stored/layers.js';

const brokers = inject('brokers');
const topics = brokers && (await openTopics(brokers));
const KAFKA = brokers ? ['--brokers', brokers] : [];
const FORGETFUL = ['--checkpoint-interval', '100ms', '--result-retention', '100ms'];
const directory = temporaryDirectory();

afterAll(async () => {
  await topics?.close?.();
  rmSync(directory, { recursive: true });
});

const range = (from, to) => Array.from({ length: to - from }, (_, index) => from + index);
const records = (rows) => rows.map((row) => ({ value: JSON.stringify(row) }));

async function write(server, stream, rows) {
  await server.post(`/v1/streams/${stream}/events`, rows);
  await server.post(`/v1/streams/${stream}/watermark`, { time: rows.at(-1).ts + 1 });
}

const logIsTrimmed = (server, name) =>
  until(async () => {
    const { frames, socket } = await server.subscribe(name, '?after=start');
    const { type } = await until(() => frames[1], 'a frame');
    socket.terminate();
    return type === 'snapshot';
  }, `the first changes of ${name} to go`);

const streamIsTrimmed = (server, name, time) =>
  until(
    async () => (await server.sql(`SELECT ts FROM ${name} WHERE ts <= ${time} AND ts % 100 = 0`))[0].rows.length === 0,
  );

describe('once the change log of a view is trimmed', () => {
  const payments = range(1, 201).map((ts) => ({ ts, k: 'ab'[ts % 2], v: 1 }));
  let [server, named] = [null, 0];

  beforeAll(async () => {
    const places = ['--data-dir', join(directory, 'trimmed'), '--allow-writes', directory];
    server = await startWeir(['serve', ...places, ...FORGETFUL, ...KAFKA]);
    await server.sql(`CREATE STREAM payments (ts BIGINT, k TEXT, v INT) ORDERED BY ts
        WITH (retention = '200 milliseconds', idle_timeout = '1 hour');
      CREATE VIEW balance AS SELECT k, SUM(v) AS total FROM payments GROUP BY k;
      CREATE VIEW paid AS SELECT * FROM payments WHERE v > 0`);
    await write(server, 'payments', payments);
    for (const name of ['balance', 'paid']) await rowsFrom(server, name, 200).then(() => logIsTrimmed(server, name));
    await streamIsTrimmed(server, 'payments', 200);
  });

  afterAll(() => server?.stop());

  const told = ({ since, warnings }) => ({ since, isWarned: warnings.some((warning) => warning.includes('before')) });

  test.each([
    ['SELECT * FROM balance', false],
    ['SELECT SUM(total) AS total FROM balance', false],
    ['SELECT * FROM paid', false],
    ['SELECT SUM(v) AS total FROM paid', true],
    ['SELECT COUNT(*) AS n FROM paid WINDOW(RANGE 1000)', true],
  ])('and its source too, %s says since when it reads (with a warning: %s)', async (sql, isWarned) => {
    const posted = await server.query(sql);
    const name = `reader${named++}`;
    const [created, oneOff] = await server.sql(`CREATE VIEW ${name} AS ${sql}; ${sql}`);
    const statuses = await Promise.all([posted.id, name].map((id) => server.get(`/v1/queries/${id}`)));
    const since = expect.toSatisfy((time) => time > 1 && time <= 201, 'an instant after the first');
    expect([posted, created, ...statuses].map(told)).toEqual(Array(4).fill({ since, isWarned }));
    // A one-off SELECT needs only the present rows of a relation, but all the events that there have been.
    expect(told(oneOff)).toEqual(sql.includes('balance') ? { isWarned: false } : { since, isWarned: true });
    expect(statuses.map((status) => status.since)).toEqual([posted.since, created.since]);
  });

  test('and its source too, new readers start from its rows, and follow its changes', async () => {
    const [, sink] = await server.sql(`CREATE VIEW overall AS SELECT SUM(total) AS total FROM balance;
      CREATE SINK balance_out FROM balance WITH (path = 'balance.ndjson')`);
    await write(server, 'payments', [{ ts: 300, k: 'a', v: 5 }]);
    expect(await rowsFrom(server, 'overall', 300)).toEqual([{ total: 205 }]);
    const written = () => linesIn(join(directory, 'balance.ndjson'));
    await eventually(() => written().at(-1)?.time).toBe(300);
    const totals = (a) =>
      sorted([
        { k: 'a', total: a },
        { k: 'b', total: 100 },
      ]);
    expect([fold(written(), 299), fold(written())]).toEqual([totals(100), totals(105)]);
    expect(written()[0].time).toBe(sink.since);
  });

  test.skipIf(!brokers)('but its topic is whole, a new sink gets every event once', async () => {
    const topic = await topics.create(topics.name('whole'), 1);
    const events = range(1, 3001).map((ts) => ({ ts }));
    await topics.send(topic, records(events.slice(0, 1000)));
    await server.sql(`CREATE STREAM whole (ts BIGINT) ORDERED BY ts WITH (topic = '${topic}');
      CREATE VIEW even AS SELECT ts FROM whole WHERE ts % 2 = 0`);
    await rowsFrom(server, 'even', 999);
    await logIsTrimmed(server, 'even');
    const [[created]] = await Promise.all([
      server.sql("CREATE SINK even_out FROM even WITH (path = 'even.ndjson', mode = 'rows')"),
      topics.send(topic, records(events.slice(1000, 2000))),
    ]);
    await topics.send(topic, records(events.slice(2000)));
    const written = () => linesIn(join(directory, 'even.ndjson'));
    await eventually(() => written().at(-1)).toEqual({ ts: 3000 });
    expect(written()).toEqual(events.filter(({ ts }) => ts % 2 === 0));
    for (const said of [created, await server.get('/v1/queries/even_out')])
      expect(told(said)).toEqual({ since: undefined, isWarned: false });
  });
});

test.skipIf(!brokers)('a stalled reader is warned of, and then fails, while its parent goes on', async () => {
  const MEGABYTE = 2 ** 20;
  const flags = ['--checkpoint-interval', '100ms', '--result-retention-size', '64KB', '--reader-backlog', '4MB'];
  const server = await restartableServer().start(...flags, ...KAFKA);
  const status = (name) => server.get(`/v1/queries/${name}`);
  // No row fits this topic, so the sink waits at its first.
  const topic = await topics.create(topics.name('narrow'), 1, { 'max.message.bytes': 2000 });
  await server.sql(`CREATE STREAM s (ts BIGINT, note TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour', retention_size = '1KB');
    CREATE VIEW notes AS SELECT * FROM s WHERE ts > 0;
    CREATE VIEW counted AS SELECT COUNT(*) AS n FROM notes;
    CREATE SINK narrow_out FROM notes WITH (topic = '${topic}');
    SET on_error = 'fail';
    CREATE VIEW faulty AS SELECT 1 / (ts - 1) AS v FROM notes`);
  let sent = 0;
  async function sendMegabyte() {
    const rows = range(sent + 1, sent + 101).map((ts) => ({ ts, note: randomBytes(5000).toString('hex') }));
    sent += rows.length;
    await write(server, 's', rows);
    expect(await rowsFrom(server, 'counted', sent)).toEqual([{ n: sent }]);
  }
  expect((await status('notes')).warnings).not.toContainEqual(expect.stringContaining('narrow_out'));

  await sendMegabyte();
  await eventually(async () => (await status('faulty')).status).toBe('failed');
  await eventually(async () => (await status('narrow_out')).status).toBe('retrying');
  for (const name of ['notes', 'narrow_out'])
    await eventually(async () => (await status(name)).warnings).toContainEqual(expect.stringContaining('narrow_out'));
  const reader = async (wanted) => (await status('notes')).readers.find(({ name }) => name === wanted);
  expect((await reader('narrow_out')).heldBytes).toBeGreaterThan(MEGABYTE / 2);
  await eventually(async () => (await reader('counted')).time).toBeGreaterThanOrEqual(sent);

  for (const _ of range(0, 5)) {
    await sendMegabyte();
    // A reader that keeps up holds nothing once it has taken a checkpoint.
    await eventually(async () => (await reader('counted')).heldBytes).toBeLessThan(MEGABYTE / 2);
  }
  await eventually(() => status('narrow_out')).toMatchObject({ status: 'failed', error: { code: 'fell_behind' } });
  await sendMegabyte();
  expect((await status('notes')).status).toBe('running');
});

test.skipIf(!brokers).each([true, false])(
  'readers that were ahead of their parent at a crash say whether its replay differed (records lost: %s)',
  async (losesRecords) => {
    const { directory: own, start } = restartableServer();
    const [topic, out] = [await topics.create(topics.name('ahead'), 1), topics.name('ahead-out')];
    const send = async (server, from, to) => {
      await topics.send(topic, records(range(from, to).map((ts) => ({ ts }))));
      await eventually(async () => (await server.get('/v1/queries/child/result')).rows).toEqual([{ n: to }]);
    };
    const first = await start(...KAFKA, '--checkpoint-interval', '1h');
    await first.sql(`CREATE STREAM s (ts BIGINT) ORDERED BY ts WITH (topic = '${topic}');
      CREATE VIEW parent AS SELECT COUNT(*) AS n FROM s;
      CREATE VIEW child AS SELECT n FROM parent WHERE n > 0;
      CREATE SINK to_file FROM parent WITH (path = 'parent.ndjson');
      CREATE SINK to_topic FROM parent WITH (topic = '${out}')`);
    await send(first, 0, 10);
    // A change of plan takes a checkpoint, here of the child alone.
    await first.request('PATCH', '/v1/queries/child', { options: { batch_size: 7 } });
    await until(async () => (await first.get('/v1/queries/child')).checkpoint.time, 'a checkpoint');
    for (const name of ['to_file', 'to_topic'])
      await eventually(async () => (await first.get(`/v1/queries/${name}`)).sink.written).toBe(19);
    await first.stop('SIGKILL');
    if (losesRecords) await topics.admin.deleteTopicRecords({ topic, partitions: [{ partition: 0, offset: '4' }] });

    const second = await start(...KAFKA);
    await topics.send(topic, records([{ ts: 20 }]));
    await eventually(() => linesIn(join(own, 'parent.ndjson')).at(-1).time).toBe(20);
    const isWarned = async (name) =>
      (await second.get(`/v1/queries/${name}`)).warnings.some((each) => /did not give the same/.test(each));
    await eventually(async () => (await second.get('/v1/queries/to_topic')).sink.written).toBe(2);
    expect([await isWarned('to_file'), await isWarned('to_topic')]).toEqual([losesRecords, losesRecords]);
    await eventually(() => second.get('/v1/queries/child')).toMatchObject(
      losesRecords ? { error: { code: 'history_changed' } } : { status: 'running', watermark: 21 },
    );
  },
);

test('a sink that is killed while it writes the starting rows of its parent writes each once', async () => {
  const KEYS = 100_000;
  const own = restartableServer();
  const path = join(own.directory, 'keyed.ndjson');
  const first = await own.start(...FORGETFUL);
  await first.sql(`CREATE STREAM s (ts BIGINT, k INT) ORDERED BY ts WITH (retention_size = '1KB', idle_timeout = '1 hour');
    CREATE VIEW keyed AS SELECT k, COUNT(*) AS n FROM s GROUP BY k`);
  const rows = range(0, KEYS).map((k) => ({ ts: 100, k }));
  await write(first, 's', rows);
  await write(first, 's', [{ ts: 200, k: KEYS }]);
  await eventually(async () => (await first.get('/v1/queries/keyed')).watermark).toBe(201);
  await streamIsTrimmed(first, 's', 100);
  await logIsTrimmed(first, 'keyed');

  await first.sql("CREATE SINK keyed_out FROM keyed WITH (path = 'keyed.ndjson')");
  const hasBegun = () => statSync(path, { throwIfNoEntry: false })?.size > 0;
  // It writes for only a moment, which `until` would sleep through.
  for (const end = Date.now() + 60_000; !hasBegun() && Date.now() < end; ) await yieldTurn();
  await first.stop('SIGKILL');

  const second = await own.start(...FORGETFUL);
  await write(second, 's', [{ ts: 300, k: KEYS + 1 }]);
  await until(() => readFileSync(path, 'utf8').includes('"time":300'), 'the last change');
  const written = linesIn(path);
  expect({
    changes: written.length,
    keys: new Set(written.map(({ row }) => row.k)).size,
    others: written.filter(({ diff, row }) => diff !== 1 || row.n !== 1).length,
  }).toEqual({ changes: KEYS + 2, keys: KEYS + 2, others: 0 });
});

test('weir run gives one view of standard input to two sinks and a SELECT', async () => {
  writeFileSync(
    join(directory, 'piped.sql'),
    `CREATE STREAM s (ts BIGINT, k TEXT, v INT) ORDERED BY ts WITH (path = '-', format = 'csv');
    CREATE VIEW totals AS SELECT k, SUM(v) AS total FROM s GROUP BY k;
    CREATE SINK as_json FROM totals WITH (path = 'piped.ndjson');
    CREATE SINK as_csv FROM totals WITH (path = 'piped.csv');
    SELECT SUM(total) AS total FROM totals`,
  );
  const input = 'ts,k,v\n1,a,1\n2,b,2\n3,a,4\n';
  const { code, stdout, stderr } = await weir(['run', 'piped.sql', '--format', 'ndjson', '--at', 'end'], {
    input,
    cwd: directory,
  });
  expect([code, jsonLines(stdout)], stderr).toEqual([0, [{ total: 7 }]]);
  const changes = ['1,1,a,1', '2,1,b,2', '3,-1,a,1', '3,1,a,5'];
  expect(readFileSync(join(directory, 'piped.csv'), 'utf8')).toBe(`time,diff,k,total\n${changes.join('\n')}\n`);
  const written = linesIn(join(directory, 'piped.ndjson'));
  expect(written.map(({ time, diff, row }) => [time, diff, row.k, row.total].join())).toEqual(changes);
});

test('in the library, a loop, a result and a sink have the history of a named query', async () => {
  const library = await Weir.open({ workers: 2, baseDir: directory });
  onTestFinished(() => library.close());
  await library.sql(`${PRICED} CREATE SINK early FROM priced WITH (path = 'early.ndjson', mode = 'rows');
    INSERT INTO orders VALUES (1, 'tea')`);
  const written = (name) => linesIn(join(directory, `${name}.ndjson`));
  await eventually(() => written('early')).toHaveLength(1);
  await library.sql("INSERT INTO prices VALUES ('tea', 99); INSERT INTO orders VALUES (2, 'tea')");
  await eventually(() => written('early')).toEqual(PRICED_ROWS);

  await library.sql("CREATE SINK late FROM priced WITH (path = 'late.ndjson', mode = 'rows')");
  const query = await library.query('SELECT * FROM priced');
  const looped = [];
  for await (const { row } of query) if (looped.push(row) === 2) break;
  await eventually(() => written('late')).toHaveLength(2);
  expect([looped, await query.result(), written('late')]).toEqual([PRICED_ROWS, PRICED_ROWS, PRICED_ROWS]);
});

test.skipIf(!brokers)(
  'in a cluster, a late child and sink get each change once, though the coordinator dies',
  async () => {
    const flags = ['--cluster-timeout', '6s', '--checkpoint-interval', '1s'];
    const cluster = clusterOn(brokers, `layers-${process.pid}-${Date.now()}`, flags);
    onTestFinished(cluster.close);
    const [input, output] = [await topics.create(topics.name('sales'), 1), topics.name('totals')];
    await Promise.all([cluster.add(), cluster.add()]);
    const [coordinator, other] = await cluster.settled();
    // Only the view itself can have seen the first rows, since a later query would start after them.
    await other.sql(`CREATE STREAM sales (ts BIGINT, k INT) ORDERED BY ts WITH (topic = '${input}', start = 'latest');
    SET parallelism = 2; CREATE VIEW totals AS SELECT k, COUNT(*) AS n FROM sales GROUP BY k`);
    const started = (name) => until(async () => (await other.get(`/v1/queries/${name}`)).inputs[0]?.caughtUp, name);
    const send = (from, to) => topics.send(input, records(range(from, to).map((ts) => ({ ts, k: ts % 4 }))));
    await started('totals');
    await send(1, 101);
    await rowsFrom(other, 'totals', 100);
    await other.sql(`SET parallelism = 2; CREATE VIEW overall AS SELECT SUM(n) AS n FROM totals;
    CREATE SINK totals_out FROM totals WITH (topic = '${output}')`);
    await Promise.all(['overall', 'totals_out'].map(started));
    await send(101, 201);
    await rowsFrom(other, 'overall', 150);
    await cluster.remove(coordinator, 'SIGKILL');
    await send(201, 301);
    await cluster.settled();

    expect(await until(() => rowsFrom(other, 'overall', 300).catch(() => undefined), 'the child')).toEqual([
      { n: 300 },
    ]);
    const overall = await changesThrough(other, 'overall', 300);
    expect(overall.filter(({ diff }) => diff > 0).map(({ row }) => row.n)).toEqual(range(1, 301));
    const changes = await changesThrough(other, 'totals', 300);
    expect(changes).toHaveLength(2 * 300 - 4);
    await eventually(async () => sorted((await topics.committed(output))[0].map(({ value }) => value))).toEqual(
      sorted(changes),
    );
  },
);

test('views, their readers and their sinks that were killed in format 5 go on, and take new readers', async () => {
  const { DECLARED, DECLARED_AFTER_CHECKPOINT, CHECKPOINT, KILL, END, sendRows, sinkOn } = layers;
  const [old, fresh] = [restartableServer(), restartableServer()];
  await layers.unpackInto(old);
  const NEW_READERS = `CREATE VIEW least AS SELECT MIN(total) AS least FROM totals;
    CREATE VIEW counted AS SELECT COUNT(*) AS n FROM large;
    CREATE VIEW both_children AS SELECT k, total, n FROM even JOIN busiest USING (k);
    ${['totals', 'large', 'busiest'].map((view) => sinkOn(view, `${view}_anew`)).join('\n')}`;

  let [restored, expected] = await Promise.all([old.start(), fresh.start()]);
  await expected.sql(DECLARED + DECLARED_AFTER_CHECKPOINT + NEW_READERS);
  const stops = [0, CHECKPOINT, KILL, KILL + 10, KILL + 20, END];
  for (const [index, to] of stops.slice(1).entries()) await sendRows(expected, stops[index], to);

  await sendRows(restored, KILL, KILL + 10);
  await restored.sql(NEW_READERS);
  await sendRows(restored, KILL + 10, KILL + 20);
  const complaints = () => restored.log().filter(({ level }) => level !== 'info');
  expect([await restored.stop(), complaints()]).toEqual([0, []]);
  // What it has made of the old directory must open too.
  restored = await old.start();
  await sendRows(restored, KILL + 20, END);

  const queries = await expected.get('/v1/queries');
  expect(queries).toHaveLength(17);
  for (const { name, sink } of queries) {
    const changes = await changesThrough(expected, sink ? name.replace(/_.*/, '') : name, END - 1);
    expect(changes.at(-1).time, name).toBeGreaterThan(KILL);
    const path = join(old.directory, `${name}.ndjson`);
    if (sink) await eventually(() => [name, sorted(linesIn(path))]).toEqual([name, sorted(changes)]);
    else expect(sorted(await changesThrough(restored, name, END - 1)), name).toEqual(sorted(changes));
    expect((await restored.get(`/v1/queries/${name}`)).since, name).toBeUndefined();
  }
  expect(complaints()).toEqual([]);
});
