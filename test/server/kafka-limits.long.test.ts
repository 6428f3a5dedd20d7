/** Brokers of their own, since these tests set quotas, count groups and requests, and leave settings wrong. */
import { randomBytes } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { durableServer } from '../support/durable-server.js';
import { until } from '../support/engine.js';
import { startBroker } from '../support/kafka-broker.js';
import { kafkaOperator } from '../support/kafka-operator.js';
import { hasProgram } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const hasKafka = inject('brokers') && hasProgram('mvn', '--version');

describe.skipIf(!hasKafka)('a broker with limits', () => {
  let [broker, topics, java] = [];
  beforeAll(async () => {
    broker = await startBroker();
    [topics, java] = [await openTopics(broker.brokers), kafkaOperator(broker.brokers)];
  });
  afterAll(async () => {
    await Promise.all([topics?.close(), java?.close()]);
    await broker?.stop();
  });

  const tableOf = (count) => Array.from({ length: count }, (_, id) => ({ id, pad: randomBytes(500).toString('hex') }));

  test('an 8 MB instant arrives once under a quota of 100 kB a second, across a crash', {
    timeout: 360_000,
  }, async () => {
    const [handle, rows] = [await durableServer(['--brokers', broker.brokers]), tableOf(8000)];
    await topics.create('slow', 2);
    await java.quota('producer', 100_000);
    onTestFinished(() => java.quota('producer', null));
    await handle.server.sql('CREATE TABLE big (id INT PRIMARY KEY, pad TEXT)');
    await handle.server.post('/v1/streams/big/events', rows);
    await handle.server.sql("CREATE SINK out FROM big WITH (topic = 'slow', mode = 'upserts', key = 'id')");
    // A new broker's coordinator refuses while it is loading.
    const note = () =>
      topics.admin.fetchOffsets({ groupId, topics: ['slow'] }).then(
        ([{ partitions }]) => partitions.find(({ metadata }) => metadata),
        () => undefined,
      );
    const groupId = `weir-sink-${(await handle.server.get('/v1/queries/out')).id}`;
    const part = await until(note, 'the first part').catch(() => until(note, 'the first part'));
    expect(JSON.parse(part.metadata).through).toBe(-1);
    await handle.crash();
    const isWritten = async () => JSON.parse((await note())?.metadata ?? '{}').through === 0;
    await until(isWritten).catch(() => until(isWritten).catch(() => until(isWritten, 'the rest')));
    const read = (await java.consume('slow')).map(({ value }) => JSON.parse(value));
    expect(read.sort((a, b) => a.id - b.id)).toEqual(rows);
    // Only the transaction that the crash cut short can have been aborted.
    const ends = await topics.admin.fetchTopicOffsets('slow');
    expect(ends.reduce((sum, { offset }) => sum + Number(offset), 0)).toBeLessThan(1.6 * rows.length);
  });

  test('a topic is read whole under a quota, whose pauses are not taken for faults or for silence', async () => {
    await topics.create('throttled', 2);
    const rows = tableOf(12_000).map((row) => ({ partition: row.id % 2, value: JSON.stringify(row) }));
    await java.produce('throttled', rows);
    await java.quota('consumer', 500_000);
    onTestFinished(() => java.quota('consumer', null));
    const { server } = await durableServer(['--brokers', broker.brokers]);
    await server.sql(`CREATE STREAM s (id BIGINT) ORDERED BY id WITH (topic = 'throttled');
      CREATE STREAM counted AS SELECT COUNT(*) AS n FROM s`);
    const statuses = new Set();
    await until(async () => {
      const { status, late } = await server.get('/v1/queries/counted');
      statuses.add(`${status} ${late}`);
      return (await server.get('/v1/queries/counted/result')).rows[0]?.n === rows.length;
    });
    expect([...statuses]).toEqual(['running 0']);
  });

  test('600 queries that are dropped leave no consumer group, and nor does a sink', { timeout: 300_000 }, async () => {
    await topics.create('read', 1);
    await topics.send('read', [{ value: '{"v":1}' }]);
    const groups = async () => (await topics.admin.listGroups()).groups.map(({ groupId }) => groupId);
    const earlier = await groups();
    const own = async () => (await groups()).filter((group) => !earlier.includes(group));
    const { server } = await durableServer(['--brokers', broker.brokers, '--checkpoint-interval', '10s']);
    await server.sql(`CREATE STREAM s (v INT) WITH (topic = 'read'); CREATE STREAM kept AS SELECT v FROM s;
      CREATE SINK out FROM s WITH (topic = 'written')`);
    for (let round = 0; round < 6; round++) {
      const ids = [];
      while (ids.length < 100)
        ids.push((await server.query(`SELECT v FROM s WHERE v > ${ids.length}`, { temporary: true })).id);
      await until(async () => (await own()).includes(`weir-${ids.at(-1)}`), 'a group');
      for (const id of ids) await server.request('DELETE', `/v1/queries/${id}`);
    }
    expect(await own()).toEqual(expect.arrayContaining(['weir-out', expect.stringMatching(/^weir-sink-/)]));
    await server.sql('DROP SINK out');
    await until(async () => String(await own()) === 'weir-kept', 'the groups to go');
  });
});

test.skipIf(!hasKafka)('a lone broker that cannot create its own topics is told which settings to lower', async () => {
  const settings = ['offsets.topic.replication.factor', 'transaction.state.log.replication.factor'];
  const broker = await startBroker({ more: Object.fromEntries(settings.map((name) => [name, 3])) });
  onTestFinished(broker.stop);
  const { server } = await durableServer(['--brokers', broker.brokers]);
  await server.sql("CREATE STREAM s (v INT); CREATE SINK out FROM s WITH (topic = 'out')");
  const said = async () => (await server.get('/v1/queries/out')).message;
  await until(async () => (await said()).includes('__transaction_state'), 'the cause');
  for (const name of [...settings, 'transaction.state.log.min.isr', 'to 1']) expect(await said()).toContain(name);
});
