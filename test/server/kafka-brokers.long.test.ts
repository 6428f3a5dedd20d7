/** Three brokers, whose leaders move and which fail one at a time. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { PGlite } from '@electric-sql/pglite';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { clusterOn } from '../support/cluster.js';
import { durableServer } from '../support/durable-server.js';
import { ROOT, until } from '../support/engine.js';
import { API_KEYS, MISHAP_KINDS, SPREAD, startKafkaCluster } from '../support/kafka-cluster.js';
import { answerOf, comparable, inAnyOrder, loadTable } from '../support/postgres.js';
import { hasProgram } from '../support/tools.js';

const numbers = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);

describe.skipIf(!inject('brokers') || !hasProgram('mvn', '--version'))('on three brokers', { timeout: 300_000 }, () => {
  let kafka = null;
  beforeAll(async () => {
    kafka = await startKafkaCluster();
  }, 300_000);
  afterAll(() => kafka?.stop());

  async function serve() {
    const { server } = await durableServer(['--brokers', kafka.brokers, '--checkpoint-interval', '2s']);
    const status = (name, test = () => true) =>
      until(async () => {
        const body = await server.get(`/v1/queries/${name}`);
        return test(body) && body;
      }, name);
    const counts = async (name, n) => {
      await until(async () => (await server.get(`/v1/queries/${name}/result`)).rows[0]?.n >= n, `${n} in ${name}`);
      expect((await server.get(`/v1/queries/${name}/result`)).rows[0].n).toBe(n);
    };
    return { ...server, status, counts };
  }

  /** A keyed sink, and a way to give it rows that are final at once. */
  async function keyedSink(topic) {
    const server = await serve();
    await kafka.create(topic, SPREAD);
    await server.sql(`CREATE STREAM s (id BIGINT) ORDERED BY id;
      CREATE SINK out FROM s WITH (topic = '${topic}', mode = 'rows', key = 'id')`);
    let sent = 0;
    const send = async (count) => {
      await server.post(
        '/v1/streams/s/events',
        numbers(count, sent).map((id) => ({ id })),
      );
      sent += count;
      await server.post('/v1/streams/s/watermark', { time: sent });
    };
    const written = () => server.status('out', ({ sink }) => sink.written >= sent);
    const check = async () => {
      expect((await written()).sink.written).toBe(sent);
      const ids = (await kafka.consume(topic)).map(({ value }) => JSON.parse(value).id);
      expect(ids.sort((a, b) => a - b)).toEqual(numbers(sent));
    };
    return { server, send, written, check };
  }

  test('a keyed sink writes each row once while its leaders move', async () => {
    const { send, written, check } = await keyedSink('moving');
    for (let burst = 0; burst < 8; burst++) {
      await send(100);
      if (burst % 2 === 0) await written();
      expect(await kafka.moveLeader('moving', burst % 3)).toBe(true);
    }
    await check();
  });

  test('a sink writes each row once when any of its requests is cut short, goes unanswered or comes late', async () => {
    const { send, written, check } = await keyedSink('cut');
    const { fetch: _, ...keys } = API_KEYS;
    for (const key of Object.values(keys))
      for (const kind of MISHAP_KINDS) {
        await written();
        const [wasCut] = await Promise.all([kafka.cut(key, kind, 60_000), send(30)]);
        expect(wasCut).toBe(true);
        await send(30);
      }
    await check();
  });

  test('queries that share only their fetches each read every record once, from leaders of different speeds', async () => {
    const EACH = 400_000;
    await kafka.create('paced', SPREAD);
    for (const [partition, pace] of [1, 3, 9].entries())
      for (let from = 0; from < EACH; from += 50_000)
        await kafka.produce(
          'paced',
          numbers(50_000, from).map((n) => ({ partition, value: `{"ts":${n * pace}}` })),
        );
    const server = await serve();
    await server.sql("CREATE STREAM s (ts BIGINT) ORDERED BY ts WITH (topic = 'paced')");
    for (let round = 0; round < 3; round++) {
      const names = numbers(4).map((each) => `count_${round}_${each}`);
      const sql = 'SELECT COUNT(*) AS n FROM s WINDOW(RANGE 1 DAY SLIDE 3599992)';
      await Promise.all(names.map((name) => server.query(sql, { name, options: { on_error: 'fail' } })));
      for (const name of names) {
        const { inputs } = await server.status(name, ({ watermark }) => watermark > 9 * (EACH - 1));
        expect(inputs[0]).toMatchObject({ rows: 3 * EACH, late: 0 });
        await server.counts(name, 3 * EACH);
      }
    }
  });

  test('50 silent topics are each asked only once a second, and a record that then comes is read', async () => {
    const names = numbers(50).map((each) => `silent_${each}`);
    await Promise.all(names.map((topic, at) => kafka.create(topic, [SPREAD[at % 3]])));
    const server = await serve();
    for (const name of names)
      await server.sql(`CREATE STREAM ${name}_in (v INT) WITH (topic = '${name}');
        CREATE STREAM ${name} AS SELECT COUNT(*) AS n FROM ${name}_in`);
    for (const name of names) await server.status(name, ({ inputs }) => inputs[0]?.caughtUp);
    await sleep(2000);
    const [began, before] = [performance.now(), kafka.fetches()];
    await sleep(4000);
    const most = names.length * (1 + Math.ceil((performance.now() - began) / 1000));
    expect(kafka.fetches() - before).toBeLessThanOrEqual(most);
    await kafka.produce(names[7], [{ value: '{"v":1}' }]);
    await server.counts(names[7], 1);
  });

  test('a frozen broker is named in the status of a query and of a sink, and nothing is lost or late', async () => {
    // Its partition has no other replica, so nothing can take its place.
    await Promise.all(
      ['frozen', 'frozen-out'].map((topic) => kafka.create(topic, [[2], [3]], { 'min.insync.replicas': 1 })),
    );
    const server = await serve();
    await server.sql(`CREATE STREAM s (ts BIGINT) ORDERED BY ts WITH (topic = 'frozen');
      CREATE STREAM counted AS SELECT COUNT(*) AS n FROM s; CREATE STREAM other AS SELECT MAX(ts) AS n FROM s;
      CREATE STREAM posted (v INT); CREATE SINK out FROM posted WITH (topic = 'frozen-out'); INSERT INTO posted VALUES (1)`);
    await kafka.produce(
      'frozen',
      [0, 1].map((partition) => ({ partition, value: '{"ts":1}' })),
    );
    await server.counts('counted', 2);
    await server.status('out', ({ sink }) => sink.written === 1);
    const [, frozen] = kafka.nodes;
    frozen.freeze();
    try {
      await server.sql('INSERT INTO posted VALUES (2)');
      for (const name of ['counted', 'other', 'out']) {
        const { message } = await server.status(name, ({ status }) => status === 'retrying');
        expect(message).toMatch(new RegExp(`broker at ${frozen.address} does not answer|partition 0 has no leader`));
      }
      await kafka.produce('frozen', [{ partition: 1, value: '{"ts":9}' }]);
      await server.status('counted', ({ inputs }) => inputs[0].rows === 3);
      await sleep(2000);
      expect((await server.status('counted')).watermark).toBe(2);
    } finally {
      frozen.thaw();
    }
    await server.status('out', ({ sink, status }) => sink.written === 2 && status === 'running');
    // Its producer comes back later than Weir does.
    await server.status('counted', ({ status }) => status === 'running');
    await sleep(3000);
    await kafka.produce('frozen', [{ partition: 0, value: '{"ts":5}' }]);
    await server.counts('counted', 4);
    expect((await server.status('counted')).late).toBe(0);
    await kafka.healed('__transaction_state', '__consumer_offsets');
  });

  test('with the first of --brokers down Weir uses the others, and gives new topics all three replicas', async () => {
    await kafka.create('bootstrap', SPREAD);
    await kafka.produce(
      'bootstrap',
      numbers(30).map((v) => ({ partition: v % 3, value: `{"v":${v}}` })),
    );
    await kafka.nodes[0].halt('SIGTERM');
    onTestFinished(() =>
      kafka.nodes[0].start().then(() => kafka.healed('bootstrap', '__transaction_state', '__consumer_offsets')),
    );
    const [server, cluster] = [await serve(), clusterOn(kafka.brokers, 'outage')];
    onTestFinished(cluster.close);
    await server.sql(
      `CREATE STREAM s WITH (topic = 'bootstrap'); CREATE SINK out FROM s WITH (topic = 'made-in-outage')`,
    );
    await server.status('out', ({ sink }) => sink.written === 30);
    await cluster.add();
    for (const topic of ['made-in-outage', 'weir.outage.state'])
      expect((await kafka.describe(topic))[0].replicas.sort()).toEqual([1, 2, 3]);
  });

  test('after an unclean election the records that replace lost ones are read, with a warning', async () => {
    await kafka.create('unclean', [[2, 3]], { 'min.insync.replicas': 1 });
    const [, leader, follower] = kafka.nodes;
    const produce = (count, v) => kafka.produce('unclean', Array(count).fill({ value: `{"v":${v}}` }));
    const server = await serve();
    await server.sql(
      `CREATE STREAM s (v INT) WITH (topic = 'unclean'); CREATE STREAM summed AS SELECT SUM(v) AS n FROM s`,
    );
    await produce(100, 1);
    await follower.halt('SIGTERM');
    await produce(50, 1000);
    await server.counts('summed', 50_100);
    // Weir is stopped meanwhile, so that the new log is already longer than the old when it next looks.
    process.kill(server.pid, 'SIGSTOP');
    try {
      await leader.halt('SIGKILL');
      await follower.start();
      await until(async () => (await kafka.describe('unclean'))[0].leader === -1, 'the leader to be missed');
      await kafka.elect('unclean', 0, follower.id, 'UNCLEAN');
      await produce(80, 1_000_000);
      await leader.start();
    } finally {
      process.kill(server.pid, 'SIGCONT');
    }
    await server.counts('summed', 80_050_100);
    expect((await server.status('summed')).warnings).toContainEqual(
      expect.stringContaining('truncated: its brokers lost 50 or more'),
    );
    await kafka.healed('unclean', '__transaction_state', '__consumer_offsets');
  });

  test("20,000 flights pass a windowed join and a keyed sink while a broker is killed, and give PostgreSQL's answer", async () => {
    const flights = JSON.parse(readFileSync(join(ROOT, 'examples/data/flights-20k.json'), 'utf8'));
    await Promise.all(['flights', 'connections'].map((topic) => kafka.create(topic, SPREAD)));
    const server = await serve();
    await server.sql(`CREATE STREAM flights (date TIMESTAMP, delay INT, origin TEXT, destination TEXT) ORDERED BY date
        WITH (topic = 'flights', idle_timeout = '1 hour');
      CREATE SINK out FROM (
        SELECT a.origin, a.destination AS via, b.destination, a.date AS first, b.date AS second, b.delay - a.delay AS added
        FROM flights a WINDOW(RANGE 6 HOURS) JOIN flights b WINDOW(RANGE 6 HOURS) ON a.destination = b.origin AND b.delay > a.delay
      ) WITH (topic = 'connections', key = 'via')`);
    const victim = kafka.nodes[(await kafka.describe('connections'))[0].leader - 1];
    for (let from = 0; from < flights.length; from += 500) {
      await kafka.produce(
        'flights',
        flights.slice(from, from + 500).map((each) => ({ key: each.origin, value: JSON.stringify(each) })),
      );
      if (from === 4000) await server.status('out', ({ sink }) => sink.written > 0);
      if (from === 8000) await victim.halt('SIGKILL');
    }
    await kafka.produce(
      'flights',
      numbers(3).map((partition) => ({ partition, value: '{"date":"2002-01-01"}' })),
    );

    const database = await PGlite.create();
    const timed = flights.map((flight) => ({ ...flight, t: Date.parse(`${flight.date} UTC`) }));
    await loadTable(database, 'flights', 't BIGINT, date TIMESTAMP, delay INT, origin TEXT, destination TEXT', timed);
    const expected = await answerOf(
      database,
      `WITH pairs AS (
        SELECT a.origin, a.destination AS via, b.destination, a.date AS first, b.date AS second, b.delay - a.delay AS added,
          GREATEST(a.t, b.t) AS comes, LEAST(a.t, b.t) + 21600000 AS goes
        FROM flights a JOIN flights b ON a.destination = b.origin AND b.delay > a.delay AND ABS(a.t - b.t) < 21600000)
      SELECT time, SUM(diff) AS diff, origin, via, destination, first, second, added
      FROM pairs, LATERAL (VALUES (comes, 1), (goes, -1)) change (time, diff)
      GROUP BY time, origin, via, destination, first, second, added`,
    );
    expect(expected.length).toBeGreaterThan(10_000);
    await server.status('out', ({ sink }) => sink.written >= expected.length);
    const records = (await kafka.consume('connections')).map((record) => ({ ...record, ...JSON.parse(record.value) }));
    expect(inAnyOrder(records.map(({ time, diff, row }) => comparable({ time, diff, ...row })))).toEqual(
      inAnyOrder(expected),
    );
    const isMisplaced = ({ partition, home, time }, at) =>
      partition !== home || (records[at - 1]?.partition === partition && records[at - 1].time > time);
    expect(records.filter(isMisplaced)).toEqual([]);
  });
});
