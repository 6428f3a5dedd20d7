/** Changes of plan and elastic windows, through the real command. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, inject, onTestFinished, test } from 'vitest';
import { JOIN_STRATEGIES, MIGRATIONS } from '../../planner/logical/settings.js';
import { Client } from '../../server/client/index.js';
import { durableServer } from '../support/durable-server.js';
import { until } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { resumingClient } from '../support/server.js';
import { openTopics } from '../support/topics.js';

const STREAM = "CREATE STREAM s (ts BIGINT, k INT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour')";
const JOINED = `SELECT a.k, COUNT(*) AS n, MAX(c.v) AS most
  FROM s a WINDOW(RANGE 300) JOIN s b WINDOW(RANGE 200) ON a.k = b.k JOIN s c WINDOW(RANGE 100) ON b.v = c.v GROUP BY a.k`;

async function send(server, from, to) {
  const random = seededRandom(from + 1);
  const rows = Array.from({ length: to - from }, (_, step) => ({ ts: from + step, k: random(60), v: random(90) }));
  await server.post('/v1/streams/s/events', rows);
  await server.post('/v1/streams/s/watermark', { time: to });
}

const patch = (server, id, options) => server.request('PATCH', `/v1/queries/${id}`, { options });
const statusOf = (server, id) => server.get(`/v1/queries/${id}`);

test('a subscriber gets the same changes on one connection while every method changes the plan under it', async () => {
  const { server } = await durableServer();
  await server.sql(STREAM);
  for (const name of ['calm', 'moved']) await server.query(JOINED, { name, options: { adaptation: 'off' } });
  const [calm, moved] = [
    await server.subscribe('calm', '?after=start'),
    await server.subscribe('moved', '?after=start'),
  ];
  const steps = [
    { migration: 'moving_state', parallelism: 3 },
    { migration: 'genmig', join_strategy: 'hybrid_hypercube' },
    { migration: 'parallel_track', join_strategy: 'multistream' },
    { migration: 'hybmig', join_strategy: 'biclique' },
    { migration: 'gpt', parallelism: 1 },
    { migration: 'gms', join_strategy: 'ring', parallelism: 2 },
    { migration: 'ghm', join_strategy: 'auto', batch_size: 64 },
  ];
  for (const [index, options] of steps.entries()) {
    await send(server, 1000 * index, 1000 * index + 400);
    const { status, body } = await patch(server, 'moved', options);
    expect([status, body.options, body.adaptations.at(-1).method]).toMatchObject([200, options, options.migration]);
    await send(server, 1000 * index + 400, 1000 * (index + 1));
    await until(async () => (await statusOf(server, 'moved')).adaptations.at(-1).state === 'done');
  }
  await Promise.all([calm.reach(6999), moved.reach(6999)]);
  expect(calm.changes().length).toBeGreaterThan(5000);
  expect(moved.changes()).toEqual(calm.changes());
  expect(moved.frames.filter(({ type }) => type !== 'changes' && type !== 'progress')).toMatchObject([
    { type: 'schema' },
  ]);
  expect((await statusOf(server, 'moved')).adaptations[1]).toMatchObject({
    reason: 'It was asked for.',
    from: expect.stringContaining('3 tasks, from #1 by hash'),
    to: expect.stringContaining('hybrid_hypercube'),
    progress: 1,
  });
  expect(await server.metrics()).toContain('weir_query_migrations_total{query="moved"} 7');
});

test('a migration goes on after a kill, and so does one that was only asked for', async () => {
  const handle = await durableServer();
  await handle.server.sql(STREAM);
  const clients = [];
  for (const name of ['calm', 'moved']) {
    await handle.server.query(JOINED, { name, options: { adaptation: 'off' } });
    clients.push(resumingClient(name));
  }
  const crash = async () => {
    for (const client of clients) await client.connect(handle.server);
    await handle.crash();
  };
  await send(handle.server, 0, 500);
  await until(async () => (await statusOf(handle.server, 'moved')).watermark === 500);
  await patch(handle.server, 'moved', { migration: 'genmig', parallelism: 3 });
  await send(handle.server, 500, 650);
  const asked = Date.now();
  await until(async () => (await statusOf(handle.server, 'moved')).checkpoint.time > asked);
  await crash();
  const restored = await until(() => statusOf(handle.server, 'moved').then((each) => each.watermark === 650 && each));
  expect(restored.adaptations).toMatchObject([
    { method: 'genmig', state: 'running', since: 500, until: 800, progress: 0.5 },
  ]);
  expect(new Set(restored.plan.components.map(({ role }) => role))).toEqual(new Set(['warming', 'outgoing']));

  await send(handle.server, 650, 1000);
  await patch(handle.server, 'moved', { migration: 'auto', parallelism: 5 });
  await crash();
  await send(handle.server, 1000, 1500);
  const hasFive = ({ plan }) =>
    plan.components.every(({ strategy, parallelism, role }) => !role && (!strategy || parallelism === 5));
  await until(async () => hasFive(await statusOf(handle.server, 'moved')));
  for (const client of clients) await client.connect(handle.server);
  const [calm, moved] = await Promise.all(clients.map((client) => client.changesThrough(1499)));
  expect(moved).toEqual(calm);
});

const brokers = inject('brokers');
const SHAPES = [
  JOINED,
  'SELECT k, COUNT(*) AS n, COUNT(DISTINCT v) AS kinds FROM s GROUP BY k',
  'SELECT a.k, b.v FROM s a WINDOW(ROWS 40) JOIN s b WINDOW(PARTITION BY k ROWS 1) ON a.v = b.v',
  `SELECT /*+ views */ COUNT(*) AS n FROM s a WINDOW(ROWS 90), s b WINDOW(ROWS 60), s c WINDOW(RANGE 70) WHERE a.k = b.k AND b.v = c.v`,
];

test.skipIf(!brokers)(
  'changes asked for at random moments while a topic flows leave no trace, on one connection and across kills',
  async () => {
    const random = seededRandom(Number(process.env.RANDOM_SEED ?? 1));
    const pick = (items) => items[random(items.length)];
    const topics = await openTopics(brokers);
    onTestFinished(() => topics.close());
    const topic = await topics.create(topics.name('moves'), 1);
    const handle = await durableServer(['--brokers', brokers]);
    await handle.server.sql(STREAM.replace('WITH (', `WITH (connector = 'kafka', topic = '${topic}', `));
    const names = SHAPES.flatMap((_, index) => [`calm${index}`, `moved${index}`]);
    for (const [index, name] of names.entries())
      await handle.server.query(SHAPES[index >> 1], { name, options: { adaptation: 'off' } });
    const clients = names.map(resumingClient);
    const connect = () => Promise.all(clients.map((client) => client.connect(handle.server)));
    let time = 0;
    const flow = (rows) =>
      topics.send(
        topic,
        Array.from({ length: rows }, () => ({ value: JSON.stringify({ ts: time++, k: random(60), v: random(90) }) })),
      );
    const change = (name) =>
      patch(handle.server, name, {
        parallelism: pick([1, 2, 3, 5]),
        join_strategy: pick([pick(JOIN_STRATEGIES), 'auto', 'random_hypercube']),
        migration: pick([pick(MIGRATIONS), 'auto', 'auto']),
      }).catch(() => undefined);
    const disturb = async (steps) => {
      const asked = [];
      for (let step = 0; step < steps; step++) {
        const name = `moved${random(SHAPES.length)}`;
        for (let count = pick([0, 1, 1, 2]); count > 0; count--) asked.push(change(name));
        await flow(1 + random(120));
        await sleep(random(60));
      }
      return asked;
    };
    const expectAlike = async () => {
      await flow(1);
      const all = await Promise.all(clients.map((client) => client.changesThrough(time - 2)));
      for (let index = 0; index < all.length; index += 2) expect(all[index + 1], names[index + 1]).toEqual(all[index]);
      expect(Math.min(...all.map(({ length }) => length))).toBeGreaterThan(500);
    };

    await connect();
    await Promise.all(await disturb(50));
    await expectAlike();
    for (const name of names.filter((each) => each.startsWith('moved')))
      expect((await statusOf(handle.server, name)).adaptations.map(({ state }) => state)).toContain('done');
    for (let kills = 0; kills < 2; kills++) {
      await connect();
      await disturb(4 + random(8));
      await handle.crash();
    }
    await connect();
    await expectAlike();
  },
);

test('a change that would be wrong is refused with the reason, and nothing changes', async () => {
  const { server } = await durableServer();
  await server.sql(STREAM);
  await server.query('SELECT k, COUNT(*) FROM s GROUP BY k', { name: 'history' });
  await server.query('SELECT a.k FROM s a WINDOW(ROWS 5) JOIN s b WINDOW(RANGE 5) ON a.k < b.k', { name: 'counted' });
  for (const [name, options, status, message] of [
    [
      'history',
      { migration: 'genmig' },
      422,
      /genmig method cannot.*"window all history" can depend on rows of any age/,
    ],
    ['history', { migration: 'hybmig' }, 422, /one run of inner joins/],
    ['counted', { migration: 'gpt' }, 422, /"window ROWS 5" can depend/],
    ['counted', { migration: 'parallel_track' }, 422, /only joins of time windows/],
    ['counted', { join_strategy: 'hash' }, 400, /needs an equality/],
    ['counted', { paralelism: 2 }, 400, /no setting "paralelism"/],
    ['counted', { task_memory: 'lots' }, 400, /cannot use "lots"/],
    ['counted', { default_window: 'now' }, 400, /cannot be changed/],
  ]) {
    const reply = await patch(server, name, options);
    expect([reply.status, reply.body.error.message]).toEqual([status, expect.stringMatching(message)]);
    expect(await statusOf(server, name)).toMatchObject({
      options: { migration: 'auto', join_strategy: 'auto' },
      adaptations: [],
    });
  }
  const started = await server.request('POST', '/v1/queries', {
    sql: 'SELECT k FROM s WINDOW(ROWS 5)',
    options: { migration: 'gms' },
  });
  expect([started.status, started.body.error.code]).toEqual([422, 'cannot_migrate']);
  const changed = await (await new Client(server.url).attach('history')).change({ parallelism: 4 });
  expect(changed.plan.components.map(({ parallelism }) => parallelism)).toEqual([1, 4, 1]);
});

test('a query that would not fit is refused with the figures', async () => {
  const { server } = await durableServer(['--memory-limit', '100MB', '--cpu-limit', '0.5']);
  await server.sql(`${STREAM}; ALTER STREAM s SET STATISTICS (rate = 15000)`);
  const start = async (sql) => (await server.request('POST', '/v1/queries', { sql })).body;
  const minute = 'SELECT k, v FROM s WINDOW(RANGE 1 MINUTE)';
  const first = await start(minute);
  await start(minute);
  expect((await start(minute)).error).toMatchObject({
    code: 'insufficient_resources',
    message: expect.stringMatching(
      /need about 3\d MB, and the others need 7\d MB. Together they may use 84 MB, which is 80% of --memory-limit/,
    ),
  });
  await server.request('DELETE', `/v1/queries/${first.id}`);
  expect(await start('SELECT k FROM s WINDOW(RANGE 10 SECONDS)')).toHaveProperty('id');
  expect(
    (await start('SELECT a.k FROM s a WINDOW(RANGE 100) JOIN s b WINDOW(RANGE 100) ON a.k * b.k = 7')).error.message,
  ).toMatch(/cores.*--cpu-limit/);
});

test("the thesis's mean temperature over 12 to 24 hours gives way to other queries, exactly and across a kill", async () => {
  const [MINUTE, HOUR] = [60_000, 3_600_000];
  const handle = await durableServer(['--memory-limit', '1MB']);
  await handle.server.sql(`CREATE STREAM sensor (ts BIGINT, temperature INT) ORDERED BY ts WITH (idle_timeout = '1 hour');
    CREATE STREAM other (ts BIGINT) ORDERED BY ts; ALTER STREAM other SET STATISTICS (rate = 1)`);
  const sql = `SELECT AVG(temperature) AS mean FROM sensor WINDOW(RANGE MIN 12 HOURS, MAX 24 HOURS)
    GRANULARITY(COARSEST 2 HOURS, FINEST 10 SECONDS)`;
  await handle.server.query(sql, { name: 'q11' });
  const readings = [];
  const sendThrough = async (hours) => {
    const from = readings.length;
    while (readings.length * MINUTE < hours * HOUR)
      readings.push({ ts: readings.length * MINUTE, temperature: (readings.length * 7) % 31 });
    await handle.server.post('/v1/streams/sensor/events', readings.slice(from));
    await handle.server.post('/v1/streams/sensor/watermark', { time: hours * HOUR });
    await until(async () => (await statusOf(handle.server, 'q11')).watermark === hours * HOUR);
  };
  const windowsOf = async () => (await statusOf(handle.server, 'q11')).settings.windows.map(({ value }) => value);
  const live = await handle.server.subscribe('q11', '?after=start');
  await sendThrough(30);
  await handle.server.query('SELECT ts FROM other WINDOW(RANGE 21600 SECONDS)', { name: 'large' });
  await until(async () => (await windowsOf())[1] > 10_000);
  await sendThrough(60);
  await live.reach(60 * HOUR - 1);
  await handle.crash();
  await handle.server.request('DELETE', '/v1/queries/large');
  await until(async () => (await windowsOf())[1] === 10_000);
  await sendThrough(90);

  const replayed = await handle.server.subscribe('q11', '?after=start');
  await replayed.reach(90 * HOUR - 1);
  const settings = replayed.frames.filter(({ type }) => type === 'settings');
  expect(live.frames.filter(({ type }) => type === 'settings')).toEqual(settings.slice(0, 2));
  expect(settings.map(({ time }) => time)).toEqual([null, 30 * HOUR, 60 * HOUR]);
  expect(settings[0].windows[0]).toEqual({
    stream: 'sensor',
    kind: 'range',
    value: 24 * HOUR,
    min: 12 * HOUR,
    max: 24 * HOUR,
  });
  expect(replayed.changes().slice(0, live.changes().length)).toEqual(live.changes());
  for (const { time, row } of replayed.changes().filter(({ diff }, index) => diff > 0 && index % 7 === 0)) {
    const held = readings.filter(({ ts }) => {
      const [size, grain] = settings.findLast((each) => (each.time ?? 0) <= ts).windows.map(({ value }) => value);
      return Math.ceil(ts / grain) * grain <= time && time < Math.ceil((ts + size) / grain) * grain;
    });
    expect(row.mean).toBeCloseTo(held.reduce((sum, { temperature }) => sum + temperature, 0) / held.length, 9);
  }
});
