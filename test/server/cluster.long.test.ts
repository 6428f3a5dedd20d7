/** A broker of its own, since these tests cut nodes off from it and restart it. CLUSTER_ROUNDS and CLUSTER_SEED choose a longer or another run. */
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, inject, onTestFailed, onTestFinished, test } from 'vitest';
import { JOIN_STRATEGIES, MULTI_WAY_STRATEGIES } from '../../planner/logical/settings.js';
import { brokerWithLine, clusterOn } from '../support/cluster.js';
import { durableServer } from '../support/durable-server.js';
import { FUNCTIONS, until } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { resumingClient, startWeir, weir } from '../support/server.js';
import { hasProgram, missingTool } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const ROUNDS = Number(process.env.CLUSTER_ROUNDS ?? 1);
const SEED = Number(process.env.CLUSTER_SEED ?? 1);
const [TICK, ROWS_PER_TICK, MESSAGE_BYTES] = [100, 6, 40_000];
const FLAGS = ['--cluster-timeout', '3s', '--checkpoint-interval', '1s'];

const QUERIES = {
  totals: {
    sql: 'SELECT customer, COUNT(*) AS n, SUM(amount) AS total FROM orders WINDOW(RANGE 4000) GROUP BY customer',
    options: { parallelism: 4, sharing: 'off' },
  },
  cube: {
    sql: `SELECT o.id, p.paid, n.id AS other FROM orders o WINDOW(RANGE 200), payments p WINDOW(RANGE 200), orders n WINDOW(RANGE 100)
      WHERE o.customer = p.customer AND p.paid % 10 = n.amount % 10`,
    options: { parallelism: 4, join_strategy: 'hash_hypercube' },
  },
  clique: {
    sql: 'SELECT o.id, p.paid FROM orders o WINDOW(RANGE 300) JOIN payments p WINDOW(RANGE 200) ON ABS(o.amount - p.paid) < 2',
    options: { parallelism: 4, join_strategy: 'biclique' },
  },
  over10: {
    sql: 'SELECT customer, MAX(amount) AS most FROM orders WINDOW(RANGE 900) WHERE amount > 10 GROUP BY customer',
  },
  over60: {
    sql: 'SELECT customer, MAX(amount) AS most FROM orders WINDOW(RANGE 900) WHERE amount > 60 GROUP BY customer',
  },
};
const NAMES = Object.keys(QUERIES);
/** The last two run as one graph. */
const SPREAD = NAMES.slice(0, 3);

const SOURCES = `CREATE STREAM orders (ts BIGINT, id INT, customer INT, amount INT) ORDERED BY ts
    WITH (topic = 'orders', lateness = '50', idle_timeout = '1 hour');
  CREATE STREAM payments (ts BIGINT, customer INT, paid INT) ORDERED BY ts WITH (lateness = '50', idle_timeout = '1 hour');`;

const inOrder = (changes) => changes.map((change) => JSON.stringify([change.time, change.diff, change.row])).sort();

const hasMaven = hasProgram('mvn', '--version');
if (!hasMaven) missingTool('cluster', 'they need Maven, to fetch a broker of their own.');

describe.skipIf(!inject('brokers') || !hasMaven)('a cluster', () => {
  let [broker, topics, cluster, farNode] = [null, null, null, null];
  const random = seededRandom(SEED);
  const anyOf = (nodes) => nodes[random(nodes.length)];
  const internalTopics = async () =>
    (await topics.admin.listTopics()).filter((name) => name.startsWith('weir.')).sort();

  beforeAll(async () => {
    broker = await brokerWithLine({ 'message.max.bytes': MESSAGE_BYTES });
    topics = await openTopics(broker.brokers);
    await topics.create('orders', 2);
    cluster = clusterOn(broker.brokers, 'test', FLAGS);
    [farNode] = await Promise.all([cluster.add('--brokers', broker.line.address), cluster.add(), cluster.add()]);
    await cluster.settled();
  });

  afterAll(async () => {
    await cluster?.close();
    await topics?.close();
    broker?.line.close();
    await broker?.stop();
  });

  test('of the nodes that create one name at once, one wins, and all show its stream', async () => {
    const create = (node, at) => node.request('POST', '/v1/sql', { sql: `CREATE STREAM contested (c${at} INT)` });
    const statuses = (await Promise.all(cluster.nodes.map(create))).map(({ status }) => status);
    expect(statuses.toSorted()).toEqual([200, 409, 409]);
    for (const node of cluster.nodes)
      expect((await node.get('/v1/streams/contested')).columns).toMatchObject([{ name: `c${statuses.indexOf(200)}` }]);
  });

  test('rows, state and results far larger than a Kafka message pass between nodes', async () => {
    const [, second, third] = await cluster.settled();
    const rows = Array.from({ length: 6 }, (_, k) => ({ k, note: `${k}`.repeat(8 * MESSAGE_BYTES) }));
    await second.sql(`CREATE STREAM notes (k INT, note TEXT); SET parallelism = 3;
      CREATE STREAM longest AS SELECT k, MAX(note) AS note FROM notes GROUP BY k ORDER BY k`);
    await second.post('/v1/streams/notes/events', rows);
    await until(async () => (await third.get('/v1/queries/longest/result')).rows.length === rows.length, 'the rows');
    expect((await third.get('/v1/queries/longest/result')).rows).toEqual(rows);
  });

  test('under every strategy a join has tasks on every node, and finds the pairs that a loop finds', async () => {
    const [first, second, third] = cluster.nodes;
    const rows = Array.from({ length: 300 }, (_, ts) => ({ ts, k: random(30) }));
    await first.sql('CREATE STREAM keys (ts BIGINT, k INT) ORDERED BY ts');
    await second.post('/v1/streams/keys/events', rows);
    await second.post('/v1/streams/keys/watermark', { time: 1000 });
    const pairs = rows.flatMap((a) =>
      rows.filter((b) => a.k === b.k && Math.abs(a.ts - b.ts) < 50).map((b) => `${a.ts} ${b.ts}`),
    );
    const two = 'SELECT a.ts, b.ts AS other FROM keys a WINDOW(RANGE 50) JOIN keys b WINDOW(RANGE 50) ON a.k = b.k';
    const three = `${two} JOIN keys c WINDOW(RANGE 50) ON b.ts = c.ts`;
    for (const join_strategy of JOIN_STRATEGIES) {
      const sql = MULTI_WAY_STRATEGIES.includes(join_strategy) ? three : two;
      const { id, name } = await second.query(sql, { options: { join_strategy, parallelism: 6, sharing: 'off' } });
      const client = await third.subscribe(id, '?after=start');
      await client.reach(999);
      const found = client
        .changes()
        .flatMap(({ diff, row }) => Array(Math.max(0, diff)).fill(`${row.ts} ${row.other}`));
      expect(found.sort(), join_strategy).toEqual(pairs.sort());
      for (const { tasks } of (await cluster.status()).nodes)
        expect(
          tasks.map(({ query }) => query),
          join_strategy,
        ).toContain(name);
      await first.request('DELETE', `/v1/queries/${id}`);
    }
  });

  test('a node checks its tokens before it passes a request on, and has metrics of its own', async () => {
    const env = { WEIR_TOKEN: 'may-write-it', WEIR_READ_TOKEN: 'may-read-it' };
    const node = await startWeir(
      ['serve', '--cluster', 'test', '--brokers', broker.brokers, '--workers', '1', ...FLAGS],
      { env },
    );
    onTestFinished(() => node.stop());
    const as = (token) => ({ authorization: `Bearer ${token}` });
    const status = async (token, sql) => (await node.request('POST', '/v1/sql', { sql }, as(token))).status;
    const create = 'CREATE STREAM guarded (v INT)';
    // The first two are the names of the roles between nodes.
    for (const token of ['write', 'read', 'other']) expect(await status(token, 'SHOW STREAMS')).toBe(401);
    expect(await status(env.WEIR_READ_TOKEN, 'SHOW STREAMS')).toBe(200);
    expect(await status(env.WEIR_READ_TOKEN, create)).toBe(403);
    expect(await status(env.WEIR_TOKEN, create)).toBe(200);
    expect((await node.request('POST', '/nodes/script', create, as(env.WEIR_TOKEN))).status).toBe(404);
    const metrics = await (await fetch(`${node.url}/metrics`, { headers: as(env.WEIR_READ_TOKEN) })).text();
    expect(metrics).toMatch(/^weir_cluster_sent_bytes_total [1-9]/m);
  });

  test('what needs a shared disk is refused, and a node with other functions runs no tasks', async () => {
    for (const sql of [
      "CREATE TABLE f (v INT) WITH (path = 'f.csv')",
      "CREATE SINK f FROM longest WITH (path = 'f.ndjson')",
    ])
      expect((await cluster.nodes[1].request('POST', '/v1/sql', { sql })).body.error).toMatchObject({
        message: expect.stringContaining('share no disk'),
        line: 1,
      });
    expect(await weir(['serve', '--cluster', 'test'])).toMatchObject({
      code: 2,
      stderr: expect.stringContaining('--brokers'),
    });
    const odd = await cluster.add('--functions', FUNCTIONS);
    expect((await cluster.status(odd)).nodes.find(({ id }) => id === odd.id)).toMatchObject({ workers: 0, tasks: [] });
    expect(odd.output.stderr).toContain('--functions differ');
    expect(await cluster.remove(odd)).toBe(0);
  });

  test('its nodes share each query, and through every fault give the changes of a single node', {
    timeout: 400_000 * ROUNDS,
  }, async () => {
    onTestFailed(() =>
      console.log(cluster.nodes.map(({ id, output }) => `${id}\n${output.stderr.slice(-6000)}`).join('\n')),
    );
    await cluster.settled();
    await anyOf(cluster.nodes).sql(SOURCES);
    for (const [name, { sql, options }] of Object.entries(QUERIES)) {
      await anyOf(cluster.nodes).query(sql, { name, options });
      await anyOf(cluster.nodes).sql(`CREATE SINK ${name}_out FROM ${name} WITH (topic = '${name}')`);
    }

    const [data, clients, payments] = [seededRandom(SEED + 1), NAMES.map(resumingClient), []];
    let [isLoading, reachable] = [true, [...cluster.nodes]];
    // A frozen node keeps its requests until it wakes, when they must do no harm.
    const patiently = (work) =>
      until(() => Promise.race([work(anyOf(reachable)), sleep(4000)]).catch(() => undefined), 'an answer');
    const load = (async () => {
      for (let tick = 0; isLoading; tick++) {
        const rows = (more) =>
          Array.from({ length: ROWS_PER_TICK }, (_, at) => ({
            ts: 1000 + tick * TICK + data(2 * TICK),
            customer: data(40),
            ...more(tick * ROWS_PER_TICK + at),
          }));
        const orders = rows((id) => ({ id, amount: data(100) })).map((order) => ({
          partition: data(2),
          value: JSON.stringify(order),
        }));
        payments.push(rows(() => ({ paid: data(100) })));
        await Promise.all([
          until(() => topics.send('orders', orders).catch(() => undefined), 'an answer'),
          patiently((node) =>
            node.post('/v1/streams/payments/events', payments.at(-1), { 'idempotency-key': `${tick}` }),
          ),
          sleep(50),
        ]);
      }
    })();

    /** Each node does a share of each query, and each query gets past the rows that were sent before. */
    async function worksOn(nodes) {
      reachable = await cluster.settled(nodes);
      for (const client of clients) await client.connect(anyOf(nodes));
      const sent = 1000 + payments.length * TICK;
      await until(async () => {
        const shares = (await cluster.status(nodes[0])).nodes.map(({ tasks }) =>
          tasks.filter(({ rowsIn }) => rowsIn > 0),
        );
        return shares.every((tasks) => SPREAD.every((name) => tasks.some(({ query }) => query === name)));
      }, 'a share for every node');
      for (const name of NAMES)
        await until(
          async () => (await patiently((node) => node.get(`/v1/queries/${name}`))).watermark > sent,
          `${name} to go on`,
        );
      return reachable;
    }
    const without = (node) => {
      reachable = cluster.nodes.filter((other) => other !== node);
      return reachable;
    };
    const retune = (name, options) => anyOf(reachable).request('PATCH', `/v1/queries/${name}`, { options });
    const components = async (name) => (await patiently((node) => node.get(`/v1/queries/${name}`))).plan.components;

    let [coordinator] = await worksOn(cluster.nodes);
    await until(
      async () => (await cluster.status()).nodes.some(({ tasks }) => tasks.some(({ sharedWith }) => sharedWith > 0)),
      'a graph',
    );
    expect((await components('cube')).map(({ strategy }) => strategy)).toContain('hash_hypercube');
    expect((await components('clique')).map(({ strategy }) => strategy)).toContain('biclique');
    for (let round = 0; round < ROUNDS; round++) {
      broker.line.cut();
      await worksOn(without(farNode));
      broker.line.mend();
      [coordinator] = await worksOn(cluster.nodes);

      const frozen = round % 2 === 0 ? coordinator : reachable[1];
      process.kill(frozen.pid, 'SIGSTOP');
      await worksOn(without(frozen)).finally(() => process.kill(frozen.pid, 'SIGCONT'));
      const seated = await worksOn(cluster.nodes);

      const [first, last] = [seated.find((node) => node !== farNode), seated.findLast((node) => node !== farNode)];
      const killed = round % 2 === 0 ? last : first;
      without(killed);
      await cluster.remove(killed, 'SIGKILL');
      await worksOn(cluster.nodes);

      await cluster.add();
      await worksOn(cluster.nodes);

      const [parallelism, join_strategy] = round % 2 === 0 ? [6, 'one_bucket'] : [4, 'biclique'];
      expect([await retune('totals', { parallelism }), await retune('clique', { join_strategy })]).toMatchObject([
        { status: 200 },
        { status: 200 },
      ]);
      await until(
        async () => (await components('totals')).some((each) => each.parallelism === parallelism),
        'more tasks',
      );
      await until(
        async () => (await components('clique')).some(({ strategy }) => strategy === join_strategy),
        'another join',
      );

      await broker.halt(round % 2 === 0 ? 'SIGKILL' : 'SIGTERM');
      await broker.start();
      await worksOn(cluster.nodes);
    }
    const drained = reachable[0];
    without(drained);
    expect(await cluster.remove(drained)).toBe(0);
    await worksOn(cluster.nodes);
    isLoading = false;
    await load;

    const end = 1000 + payments.length * TICK + 10_000;
    const closing = JSON.stringify({ ts: end + 51, id: -1, customer: -1, amount: 0 });
    await topics.send(
      'orders',
      [0, 1].map((partition) => ({ partition, value: closing })),
    );
    const { server: single } = await durableServer(['--brokers', broker.brokers]);
    await single.sql(SOURCES);
    for (const rows of payments) await single.post('/v1/streams/payments/events', rows);
    for (const server of [single, reachable[0]])
      await until(() => server.post('/v1/streams/payments/watermark', { time: end + 1 }).catch(() => undefined));
    const expected = [];
    for (const [at, name] of NAMES.entries()) {
      const alone = await single.subscribe((await single.query(QUERIES[name].sql)).id, '?after=start');
      await alone.reach(end);
      expected.push(inOrder(alone.changes().filter(({ time }) => time <= end)));
      expect(expected[at].length).toBeGreaterThan(payments.length);
      await clients[at].connect(anyOf(reachable));
      expect(inOrder(await clients[at].changesThrough(end))).toEqual(expected[at]);
    }
    const written = async () =>
      (await topics.committed(...NAMES)).map((records) =>
        inOrder(records.map(({ value }) => value).filter(({ time }) => time <= end)),
      );
    const inSinks = await until(async () => {
      const all = await written();
      return all.every((changes, at) => changes.length >= expected[at].length) && all;
    }, 'the sinks');
    expect(inSinks).toEqual(expected);
    expect((await reachable[1].get('/v1/queries/longest/result')).rows).toHaveLength(6);
  });

  test('it keeps a topic for each node that there is, and trims it', async () => {
    const exchanges = async () => (await internalTopics()).filter((name) => name.includes('.exchange.'));
    await until(async () => (await exchanges()).length === cluster.nodes.length, 'the topics of old seats to go');
    const earliest = async (topic) => Number((await topics.admin.fetchTopicOffsets(topic))[0].low);
    for (const topic of await exchanges())
      await until(async () => (await earliest(topic)) > 0, `${topic} to be trimmed`);
    expect((await internalTopics()).filter((name) => !name.includes('.exchange.'))).toEqual([
      'weir.test.catalog',
      'weir.test.state',
      'weir.test.streams',
    ]);
  });
});
