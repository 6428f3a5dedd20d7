import { readFileSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { parse } from 'csv-parse/sync';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { ROOT, until } from '../support/engine.js';
import { answerOf, comparable, inAnyOrder, loadTable } from '../support/postgres.js';
import { seededRandom } from '../support/random.js';
import { fold, jsonLines, start, startWeir, weir } from '../support/server.js';
import { freePort, runProgram, temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const DATA = join(ROOT, 'examples/data');

describe.skipIf(!brokers)('with a real Kafka broker', () => {
  const directory = temporaryDirectory();
  let [server, topics] = [null, null];
  const create = (...args) => topics.create(...args);
  const send = (...args) => topics.send(...args);
  const topicNamed = (label) => topics.name(label);

  beforeAll(async () => {
    topics = await openTopics(brokers);
    server = await startWeir([
      'serve',
      '--data-dir',
      join(directory, 'main'),
      '--brokers',
      brokers,
      '--allow-files',
      DATA,
      '--workers',
      '2',
    ]);
  });

  afterAll(async () => {
    await Promise.all([server?.stop(), topics?.close()]);
    rmSync(directory, { recursive: true });
  });

  test("20,000 real flights give a SQL database's answers over WebSocket, and the same changes as weir run", {
    timeout: 240_000,
  }, async () => {
    const flights = JSON.parse(readFileSync(join(DATA, 'flights-20k.json'), 'utf8'));
    const timeOf = ({ date }) => Date.parse(`${date} UTC`);
    const topic = await create(topicNamed('flights'), 3);
    const produce = (from, to) =>
      send(
        topic,
        flights.slice(from, to).map((flight) => ({ key: flight.origin, value: JSON.stringify(flight) })),
      );
    for (let from = 0; from < 10_000; from += 2000) await produce(from, from + 2000);

    // A pause in this test's producer must not count as a partition falling silent.
    await server.sql(`
      CREATE STREAM flights (date TIMESTAMP, delay INT, distance INT, origin TEXT, destination TEXT) ORDERED BY date
        WITH (connector = 'kafka', topic = '${topic}', format = 'json', idle_timeout = '10 seconds');
      CREATE TABLE airports (iata TEXT PRIMARY KEY, name TEXT, city TEXT) WITH (connector = 'file', path = 'airports.csv')`);
    const examples = ['delays', 'connections'].map((name) => join(ROOT, 'examples', `${name}.sql`));
    const clients = [];
    for (const example of examples) {
      const { id } = await server.query(/^SELECT.*/ms.exec(readFileSync(example, 'utf8'))[0], {
        options: { parallelism: 4 },
      });
      clients.push({ id, ...(await server.subscribe(id, '?after=start')) });
    }
    await clients[0].reach(timeOf(flights[9000]));
    for (let from = 10_000; from < flights.length; from += 500) await produce(from, from + 500);
    const last = timeOf(flights.at(-1));

    const database = await PGlite.create();
    await loadTable(
      database,
      'flights',
      't BIGINT, delay INT, origin TEXT, destination TEXT',
      flights.map((flight) => ({ ...flight, t: timeOf(flight) })),
    );
    await loadTable(
      database,
      'airports',
      'iata TEXT, city TEXT',
      parse(readFileSync(join(DATA, 'airports.csv')), { columns: true }),
    );
    await database.exec('CREATE INDEX ON flights (t); ANALYZE');
    const recent = (instant, hours) =>
      `(SELECT * FROM flights WHERE t <= ${instant} AND t > ${instant - hours * 3_600_000})`;
    const questions = [
      (instant) =>
        `SELECT origin, city, COUNT(*), AVG(delay) FROM ${recent(instant, 3)} f JOIN airports ON origin = iata GROUP BY origin, city`,
      (instant) => `SELECT a.origin, a.destination AS via, b.destination, a.delay AS first, b.delay AS second
        FROM ${recent(instant, 2)} a JOIN ${recent(instant, 2)} b ON a.destination = b.origin AND b.delay > a.delay`,
    ];
    // On the edges of windows: as a flight comes, just before that, and as and just before it leaves.
    const random = seededRandom(5);
    const edges = [0, -1, 2 * 3_600_000, 2 * 3_600_000 - 1, 3 * 3_600_000, 3 * 3_600_000 - 1];
    const instants = Array.from({ length: 200 }, (_, index) =>
      Math.min(last, timeOf(flights[random(flights.length)]) + edges[index % edges.length]),
    );

    for (const [index, client] of clients.entries()) {
      await client.reach(last);
      const changes = client.changes();
      let rowsCompared = 0;
      for (const instant of instants) {
        const expected = await answerOf(database, questions[index](instant));
        expect(inAnyOrder(fold(changes, instant).map((row) => comparable(JSON.parse(row))))).toEqual(
          inAnyOrder(expected),
        );
        rowsCompared += expected.length;
      }
      expect(rowsCompared).toBeGreaterThan(1000);
      // The file ends, so its windows go on to empty; the topic might still get more.
      const { stdout } = await weir(['run', examples[index], '--format', 'ndjson']);
      expect(jsonLines(stdout).filter(({ time }) => time <= last)).toEqual(changes);

      const status = await server.get(`/v1/queries/${client.id}`);
      expect(status).toMatchObject({ status: 'running', late: 0, setAside: 0, watermark: last + 1 });
      const joining = status.plan.components.find(({ strategy }) => strategy);
      expect(joining.tasks.map(({ rowsIn }) => rowsIn > 1000)).toEqual([true, true, true, true]);
    }
  });

  test('a topic is sampled at its newest records, and a join on it is planned by them', async () => {
    const topic = await create(topicNamed('sampled'), 2);
    for (let from = 0; from < 60_000; from += 5000) {
      const rows = Array.from({ length: 5000 }, (_, index) => from + index).map((n) => ({
        ts: 2 * n,
        k: n > 20_000 && n % 4 === 0 ? 0 : n,
      }));
      await send(
        topic,
        rows.map((row, index) => ({ partition: index % 2, value: JSON.stringify(row) })),
      );
    }
    const [, { rows }, , { plan }] =
      await server.sql(`CREATE STREAM sampled (ts BIGINT, k INT) ORDERED BY ts WITH (topic = '${topic}');
      SHOW STATISTICS FOR sampled; SET parallelism = 16;
      EXPLAIN SELECT a.k FROM sampled a JOIN sampled b ON a.k = b.k AND b.ts BETWEEN a.ts AND a.ts + 20`);
    const figures = Object.fromEntries(rows.map(({ of, statistic, value }) => [`${of} ${statistic}`, value]));
    expect(figures).toMatchObject({ 'sampled rows': '60000', 'sampled rate': '500', 'sampled.k frequent': '0 0.25' });
    expect(plan.components.find(({ strategy }) => strategy).strategy).toBe('key_map');
  });

  test('the Kafka example ends on the result of the file example', async () => {
    const topic = topicNamed('example');
    runProgram(process.execPath, [join(ROOT, 'examples/produce-flights.js'), brokers, topic]);
    const script = readFileSync(join(ROOT, 'examples/kafka.sql'), 'utf8').replace(
      "topic = 'flights'",
      `topic = '${topic}'`,
    );
    const flags = ['--at', 'end', '--format', 'ndjson'];
    const fromKafka = await weir(['run', '-', '--brokers', brokers, ...flags], {
      input: `${script} SELECT * FROM delays`,
      cwd: join(ROOT, 'examples'),
    });
    expect(jsonLines(fromKafka.stdout).length).toBeGreaterThan(5);
    expect(fromKafka).toEqual(await weir(['run', 'examples/delays.sql', ...flags]));
  });

  test('weir run says why a topic gives nothing, while it waits', async () => {
    const topic = await create(topicNamed('quiet'), 1);
    await send(topic, [{ value: '{"ts": 1, "amount": 5}' }]);
    const child = start(['run', '-', '--brokers', brokers]);
    onTestFinished(() => void child.kill());
    let said = '';
    child.stderr.on('data', (text) => {
      said += text;
    });
    child.stdin.end(
      `CREATE STREAM s (ts BIGINT, v INT) ORDERED BY ts WITH (topic = '${topic}'); SELECT v FROM s WHERE v > 0`,
    );
    await until(() => said.includes('Ctrl-C'));
    expect(said).toBe(
      'Warning: s: no record so far has a field for v, so that column is NULL.\n' +
        'No result yet from the rows so far: 1 of s. Weir waits for more, until Ctrl-C.\n',
    );
  });

  test('a missing topic shows in the status, and is read once it exists; bad records are set aside', async () => {
    const topic = topicNamed('later');
    await server.sql(`CREATE STREAM later (v INT) WITH (topic = '${topic}')`);
    const { id } = await server.query('SELECT v, rowtime FROM later');
    const client = await server.subscribe(id);
    const status = () => server.get(`/v1/queries/${id}`);
    expect(await until(async () => (await status()).status === 'retrying' && status())).toMatchObject({
      message: expect.stringContaining(`topic "${topic}" does not exist`),
    });

    await create(topic, 2);
    const values = ['{"v":1}', '{"v":', '{"v":"many"}', null, '{"V":2}'];
    await send(
      topic,
      values.map((value, index) => ({ value, partition: 1, timestamp: String(1000 + index) })),
    );
    await client.reach(1004);
    expect(client.changes().map(({ time, row }) => [time, row.v])).toEqual([
      [1000, 1],
      [1004, 2],
    ]);
    expect(await status()).toMatchObject({ status: 'running', setAside: 3 });
    const { rejects } = await server.get('/v1/streams/later/rejects');
    expect(rejects.map(({ partition, offset }) => [partition, offset])).toEqual([
      [1, 1],
      [1, 2],
      [1, 3],
    ]);
    expect(rejects[1]).toMatchObject({ message: 'v: "many" is not a number', record: '{"v":"many"}' });
  });

  test('an unreachable broker shows in the status, and is read once it answers', async () => {
    const topic = await create(topicNamed('far'), 1);
    await send(topic, [{ value: '{"v":7}', timestamp: '5' }]);
    const port = await freePort();
    const other = await startWeir(['serve', '--data-dir', join(directory, 'other'), '--brokers', `127.0.0.1:${port}`]);
    const [host, realPort] = brokers.split(',')[0].split(':');
    const relay = createServer((socket) => {
      const onward = connect(Number(realPort), host);
      for (const [from, to] of [
        [socket, onward],
        [onward, socket],
      ])
        from.on('error', () => to.destroy()).pipe(to);
    });
    try {
      await other.sql(`CREATE STREAM far (v INT) WITH (topic = '${topic}')`);
      const { id } = await other.query('SELECT v FROM far');
      await until(async () =>
        (await other.get(`/v1/queries/${id}`)).message.includes(`no broker answers at 127.0.0.1:${port}`),
      );
      expect(await other.request('POST', '/v1/sql', { sql: 'SELECT * FROM far' })).toMatchObject({
        status: 422,
        body: { error: { code: 'unreadable_source' } },
      });
      relay.listen(port, '127.0.0.1');
      await until(async () => (await other.get(`/v1/queries/${id}/result`)).time === 5);
      expect((await other.get(`/v1/queries/${id}/result`)).rows).toEqual([{ v: 7 }]);
    } finally {
      await other.stop();
      relay.close();
    }
  });

  test('a table follows upserts and tombstones', async () => {
    const topic = await create(topicNamed('prices'), 2);
    const price = (item, cents) => ({ key: item, value: JSON.stringify({ item, cents }) });
    await send(topic, [
      price('tea', 1),
      price('tea', 2),
      price('jam', 3),
      { key: 'jam', value: null },
      price('egg', 4),
    ]);
    await server.sql(`CREATE TABLE prices (item TEXT PRIMARY KEY, cents INT) WITH (topic = '${topic}')`);
    const client = await server.subscribe((await server.query('SELECT * FROM prices')).id, '?after=start');
    await client.reach(0);
    expect(client.changes()).toEqual([
      { time: 0, diff: 1, row: { item: 'egg', cents: 4 } },
      { time: 0, diff: 1, row: { item: 'tea', cents: 2 } },
    ]);
    await send(topic, [{ key: 'egg', value: null }, price('tea', 5)]);
    await until(() => fold(client.changes()).join() === '{"item":"tea","cents":5}');
    expect(client.changes().at(-1).time).toBeGreaterThan(Date.now() - 60_000);
  });

  test('a stream can start at a time or at the end, and aborted records are not read', async () => {
    const topic = await create(topicNamed('start'), 1);
    await send(
      topic,
      [1, 2, 3].map((v) => ({ value: `{"v":${v}}`, timestamp: String(v * 1000) })),
    );
    const transactional = topics.kafka.producer({ transactionalId: topic, retry: { retries: 10 } });
    await transactional.connect();
    for (const [v, ending] of [
      [4, 'abort'],
      [5, 'commit'],
    ]) {
      const transaction = await transactional.transaction();
      await transaction.send({ topic, messages: [{ value: `{"v":${v}}`, timestamp: String(v * 1000) }] });
      await transaction[ending]();
    }
    await transactional.disconnect();
    const from = async (start) => {
      const input = `CREATE STREAM s (v INT) WITH (topic = '${topic}', start = '${start}'); SELECT v FROM s`;
      return jsonLines(
        (await weir(['run', '-', '--brokers', brokers, '--at', 'end', '--format', 'ndjson'], { input })).stdout,
      ).map(({ v }) => v);
    };
    await until(async () => (await from('earliest')).includes(5));
    expect([await from('earliest'), await from('1970-01-01T00:00:02Z'), await from('latest')]).toEqual([
      [1, 2, 3, 5],
      [2, 3, 5],
      [],
    ]);
  });
});
