/** Topics that go away or are too small, and what Weir leaves behind in Kafka. */
import { once } from 'node:events';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { Connection } from '../../runtime/connectors/kafka/protocol/connection.js';
import { fetchRequest } from '../../runtime/connectors/kafka/protocol/fetch.js';
import { metadataRequest } from '../../runtime/connectors/kafka/protocol/metadata.js';
import {
  committedNoteRequest,
  epochEndRequest,
  listOffsetsRequest,
} from '../../runtime/connectors/kafka/protocol/offsets.js';
import { produceRequest } from '../../runtime/connectors/kafka/protocol/produce.js';
import { KafkaReader } from '../../runtime/connectors/kafka/reader.js';
import { KafkaRecords } from '../../runtime/connectors/kafka/records.js';
import { NO_HEADERS, RecordBatchWriter, Span, sign } from '../../runtime/connectors/kafka/write/record-batch.js';
import { durableServer } from '../support/durable-server.js';
import { openEngine, ROOT, until } from '../support/engine.js';
import { kafkaOperator } from '../support/kafka-operator.js';
import { weir } from '../support/server.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const numbers = (count) => [...Array(count).keys()];

describe.skipIf(!brokers)('Kafka topics', () => {
  let [topics, java] = [];
  beforeAll(async () => {
    [topics, java] = [await openTopics(brokers), kafkaOperator(brokers)];
  });
  afterAll(() => Promise.all([topics?.close(), java?.close()]));

  const exists = async (topic) => (await topics.admin.listTopics()).includes(topic);
  async function remove(topic) {
    await topics.admin.deleteTopics({ topics: [topic] });
    await until(async () => !(await exists(topic)));
  }

  test.each([
    ['while Weir runs', 2, 2, false],
    ['while Weir is stopped', 2, 2, true],
    ['with fewer partitions', 3, 1, false],
    ['with fewer partitions, while Weir is stopped', 3, 1, true],
  ])(
    'a topic that is deleted and made again %s is read from its start, with a warning',
    async (_, before, after, stops) => {
      const handle = await durableServer(['--brokers', brokers]);
      const topic = topics.name('remade');
      const fill = async (partitions, values) => {
        // Java's producer would create the topic again by itself, and remembers the old one's partitions.
        await topics.create(topic, partitions);
        const records = values.map((v, at) => ({ partition: at % partitions, value: JSON.stringify({ v }) }));
        await topics.send(topic, [{ partition: 0, value: 'junk' }, ...records]);
      };
      const reach = (n, total) =>
        until(async () => {
          const { rows } = await handle.server.get('/v1/queries/counted/result');
          return rows[0]?.n >= n && expect(rows).toEqual([{ n, total }]) !== false;
        }, `${n} rows`);
      await fill(before, Array(100).fill(1));
      await handle.server.sql(`CREATE STREAM s (v INT) WITH (topic = '${topic}', idle_timeout = '100 milliseconds');
      CREATE STREAM counted AS SELECT COUNT(*) AS n, SUM(v) AS total FROM s`);
      await reach(100, 100);
      // Rows that no checkpoint has would go with their topic at the crash below.
      for (let checkpoints = 0; checkpoints < 2; checkpoints++) {
        const now = Date.now();
        await until(async () => (await handle.server.get('/v1/queries/counted')).checkpoint.time > now, 'a checkpoint');
      }
      if (stops) await handle.server.stop();
      await remove(topic);
      await fill(after, Array(130).fill(1000));
      if (stops) await handle.crash();
      await reach(230, 130_100);
      const { rejects } = await handle.server.get('/v1/streams/s/rejects');
      expect(rejects.map(({ offset }) => offset)).toEqual([0, 0]);

      await handle.crash();
      await topics.send(topic, [{ partition: 0, value: '{"v":1}' }]);
      await reach(231, 130_101);
      expect((await handle.server.get('/v1/queries/counted')).warnings).toContainEqual(
        expect.stringContaining(`topic "${topic}" was deleted and made again`),
      );
    },
  );

  test('a position from format 5, which has no topic id, is gone on from, unless the topic is now shorter', async () => {
    const topic = await java.create(topics.name('earlier'), [[1]]);
    await java.produce(
      topic,
      numbers(5).map((v) => ({ value: `{"v":${v}}` })),
    );
    const engine = await openEngine({ brokers: brokers.split(',') });
    onTestFinished(() => engine.close());
    await engine.execute(`CREATE STREAM s (v INT) WITH (topic = '${topic}')`);
    const [source] = (await engine.plan('SELECT v FROM s')).sources;
    const readFrom = async (offset) => {
      const position = { offsets: new Map([[0, offset]]), state: { clock: {}, shown: new Map(), lost: 0 } };
      const reader = new KafkaReader(
        source,
        source.connector,
        [0],
        { brokers: brokers.split(',') },
        { position, decisions: [] },
        [],
      );
      onTestFinished(() => reader.close());
      const { batches, notice } = await until(() => reader.read(false).then((each) => each.batches.length > 0 && each));
      return [[...batches[0].columns[0].values.subarray(0, batches[0].size)], notice];
    };
    expect(await readFrom(3)).toEqual([[3, 4], undefined]);
    expect(await readFrom(9)).toEqual([numbers(5), expect.stringContaining('made again')]);
  });

  test.each([false, true])(
    'a sink whose topic is deleted makes it again, and warns (while stopped: %s)',
    async (stops) => {
      const [handle, topic] = [await durableServer(['--brokers', brokers]), topics.name('deleted')];
      const status = () => handle.server.get('/v1/queries/out');
      const reach = (count) => until(async () => (await status()).sink.written === count);
      await handle.server.sql(`CREATE STREAM s (v INT); CREATE SINK out FROM s WITH (topic = '${topic}', mode = 'rows', key = 'v');
      INSERT INTO s VALUES (1)`);
      await reach(1);
      if (stops) await handle.server.stop();
      await remove(topic);
      if (stops) await handle.crash();
      await handle.server.sql('INSERT INTO s VALUES (2)');
      await reach(stops ? 1 : 2);
      expect((await java.consume(topic)).map(({ value }) => value)).toEqual(['{"v":2}']);
      await handle.crash();
      await until(async () => (await status()).warnings.some((each) => each.includes('lacks what was written before')));
    },
  );

  test('when its topic gets more partitions, a sink of upserts keeps to its own, and a table that meets moved keys warns', async () => {
    const [handle, topic] = [await durableServer(['--brokers', brokers]), await topics.create(topics.name('grown'), 2)];
    const reach = (count) => until(async () => (await handle.server.get('/v1/queries/out')).sink.written === count);
    const readBack = async () => (await handle.server.sql('SELECT COUNT(*) AS n FROM back'))[0];
    await handle.server.sql(`CREATE TABLE t (id INT PRIMARY KEY); INSERT INTO t VALUES ${numbers(40).map((id) => `(${id})`)};
      CREATE SINK out FROM t WITH (topic = '${topic}', mode = 'upserts', key = 'id');
      CREATE TABLE back (id INT PRIMARY KEY) WITH (topic = '${topic}')`);
    await reach(40);
    await topics.admin.createPartitions({ topicPartitions: [{ topic, count: 5 }] });
    await handle.crash();
    await handle.server.sql(
      numbers(30)
        .map((id) => `DELETE FROM t WHERE id = ${id}`)
        .join(';'),
    );
    await reach(30);
    const records = await java.consume(topic);
    expect([records.length, [...new Set(records.map(({ partition }) => partition))]]).toEqual([70, [0, 1]]);
    const { rows, warnings = [] } = await readBack();
    expect([rows, warnings]).toEqual([[{ n: 10 }], []]);
    await java.produce(topic, [{ partition: 4, key: '{"id":1}', value: '{"id":1}' }]);
    expect((await readBack()).warnings).toEqual([expect.stringContaining('one key in several partitions')]);
  });

  describe('a row that is larger than the topic allows', () => {
    const LIMIT = 2000;
    const NAMED =
      /row \{"ts":2,"id":3,"note":"x+… of time 2: it takes 50\d\d bytes, and max.message.bytes of topic ".*" allows 2000/;
    const ROWS = `INSERT INTO s VALUES (1, 1, 'a'), (2, 2, 'b'), (2, 3, '${'x'.repeat(4950)}'), (3, 4, 'd')`;
    const script = (topic, more) => `CREATE STREAM s (ts BIGINT, id INT, note TEXT) ORDERED BY ts; ${ROWS};
      CREATE SINK out FROM s WITH (topic = '${topic}', mode = 'rows'${more})`;
    const small = () => topics.create(topics.name('small'), 1, { 'max.message.bytes': LIMIT });
    const idsIn = async (topic) => (await java.consume(topic)).map(({ value }) => JSON.parse(value).id);

    async function sink(more = '') {
      const [handle, topic] = [await durableServer(['--brokers', brokers]), await small()];
      await handle.server.sql(script(topic, more));
      const status = (test) =>
        until(async () => {
          const body = await handle.server.get('/v1/queries/out');
          return test(body) && body;
        });
      return { handle, topic, status };
    }

    test('is named with the limit, and the sink waits until it is skipped', async () => {
      const { handle, topic, status } = await sink();
      const waiting = await status(({ status, sink }) => status === 'retrying' && sink.written === 1);
      expect(waiting.message).toMatch(NAMED);
      expect(await idsIn(topic)).toEqual([1]);
      await handle.server.post(/POST (\S+),/.exec(waiting.message)[1]);
      await status(({ sink }) => sink.written === 4);
      expect(await idsIn(topic)).toEqual([1, 2, 4]);
      expect(await handle.server.get('/v1/queries/out/rejects')).toMatchObject({
        rejects: [{ message: expect.stringContaining('allows 2000'), record: expect.stringContaining('"id":3') }],
      });
      expect((await handle.server.request('POST', '/v1/queries/out/skip')).status).toBe(409);
      await handle.crash();
      expect(await status(({ setAside }) => setAside > 0)).toMatchObject({
        setAside: 1,
        warnings: [expect.stringContaining('1 row was too large')],
      });
    });

    test('is written once the limit is raised', async () => {
      const { topic, status } = await sink();
      await status(({ status }) => status === 'retrying');
      const configEntries = [{ name: 'max.message.bytes', value: '6000' }];
      await topics.admin.alterConfigs({ resources: [{ type: 2, name: topic, configEntries }] });
      expect(await status(({ sink }) => sink.written === 4)).toMatchObject({ setAside: 0, warnings: [] });
      expect(await idsIn(topic)).toEqual([1, 2, 3, 4]);
    });

    test("stops a sink with on_error = 'fail', and is left out under 'set_aside'", async () => {
      const { topic, status } = await sink(", on_error = 'fail'");
      expect((await status(({ error }) => error)).error.message).toMatch(NAMED);
      const other = await small();
      const { code, stderr } = await weir(['run', '-', '--brokers', brokers], {
        input: script(other, ", on_error = 'set_aside'"),
      });
      expect([code, stderr]).toEqual([0, expect.stringContaining('1 row was too large')]);
      expect([await idsIn(topic), await idsIn(other)]).toEqual([[1], [1, 2, 4]]);
    });
  });

  test("Java's consumer reads each compression, and finds each key where Java's producer would put it", async () => {
    const codecs = ['none', 'gzip', 'snappy', 'lz4'];
    const names = await Promise.all(codecs.map((codec) => topics.create(topics.name(codec), 5)));
    const rows = numbers(3000).map((ts) => ({ ts, k: `é${ts}`.repeat(1 + (ts % 7)), pad: 'pad'.repeat(ts % 300) }));
    const { server } = await durableServer(['--brokers', brokers]);
    await server.sql('CREATE STREAM s (ts BIGINT, k TEXT, pad TEXT) ORDERED BY ts');
    await server.post('/v1/streams/s/events', rows);
    for (const [at, codec] of codecs.entries()) {
      await server.sql(
        `CREATE SINK ${codec}_out FROM s WITH (topic = '${names[at]}', mode = 'rows', key = 'k', compression = '${codec}')`,
      );
      await until(async () => (await server.get(`/v1/queries/${codec}_out`)).sink.written === rows.length);
      const records = await java.consume(names[at]);
      expect(records.filter(({ partition, home }) => partition !== home)).toEqual([]);
      expect(records.sort((a, b) => a.time - b.time).map(({ value }) => JSON.parse(value))).toEqual(rows);
      expect((await firstBatchOf(names[at]))[22] & 7).toBe(at);
    }
  });

  function connected() {
    const connection = new Connection(brokers.split(',')[0], {});
    onTestFinished(() => connection.close());
    return connection;
  }
  const LIMITS = { waitMillis: 0, bytes: 2 ** 20, bytesEach: 2 ** 20 };
  const FROM_START = [{ partition: 0, offset: 0, leaderEpoch: -1 }];
  const firstBatchOf = async (name) =>
    (await connected().send(fetchRequest({ name }, FROM_START, LIMITS)))[0].recordSet;

  test('every version of the requests that Weir encodes itself is understood', async () => {
    const [connection, name] = [connected(), await topics.create(topics.name('versions'), 1)];
    const inVersions = async (versions, request) => {
      const replies = [];
      for (const maxVersion of versions)
        replies.push(
          await connection.send(() => request(new Proxy({}, { get: () => ({ minVersion: maxVersion, maxVersion }) }))),
        );
      return replies;
    };
    const writer = new RecordBatchWriter(0);
    writer.add(Span.of(null), Span.of(Buffer.from('v')), NO_HEADERS, Infinity);
    const batch = writer.finish();
    sign(batch.bytes, 0);
    expect(await inVersions([3, 7, 8], produceRequest(null, name, [batch]))).toMatchObject(
      [0, 1, 2].map((baseOffset) => [{ errorCode: 0, baseOffset }]),
    );
    const layouts = (await inVersions([4, 9, 10, 12], metadataRequest([name]))).map(({ topics: [layout] }) => layout);
    expect(layouts.map(({ id, leaders }) => [id?.length, leaders[0].epoch, leaders[0].address])).toEqual(
      [
        [undefined, -1],
        [undefined, 0],
        [32, 0],
        [32, 0],
      ].map((each) => [...each, expect.stringMatching(/:\d+$/)]),
    );
    for (const [{ recordSet, endOffset }] of await inVersions(
      [4, 5, 6, 7, 8, 9, 10, 11, 13],
      fetchRequest(layouts[3], FROM_START, LIMITS),
    ))
      expect([
        endOffset,
        new KafkaRecords(recordSet, 0, [])
          .copies()
          .map(({ value }) => value)
          .join(),
      ]).toEqual([3, 'v,v,v']);
    expect(await inVersions([2, 5], listOffsetsRequest(name, new Map([[0, 0]]), 'latest'))).toEqual([
      [[0, 3]],
      [[0, 3]],
    ]);
    expect(await inVersions([2, 3], epochEndRequest(name, 0, 0, 0))).toEqual([3, 3]);
    await topics.admin.setOffsets({ groupId: name, topic: name, partitions: [{ partition: 0, offset: '1' }] });
    expect(await inVersions([3, 7], committedNoteRequest(name, name))).toEqual(['', '']);
  });

  test('the encoder and the producer run on a worker thread', async () => {
    const topic = topics.name('threaded');
    const program = `const { workerData: { root, brokers, topic } } = require('node:worker_threads');
      Promise.all(['connectors/kafka/write/topic-writer', 'batch/batch', 'batch/column'].map((path) => import(root + path + '.js')))
        .then(async ([{ TopicWriter }, { Batch }, { NumberColumn }]) => {
          const format = { columns: [{ name: 'v', type: { kind: 'int' } }], mode: 'rows', key: [], compression: 'lz4' };
          const writer = new TopicWriter({ brokers }, topic, topic, format, {});
          await writer.open();
          await writer.write([new Batch(2, Float64Array.of(5, 6), 'instant', 'once', [new NumberColumn(Float64Array.of(7, 8))])]);
          await writer.close();
        });`;
    const workerData = { root: pathToFileURL(join(ROOT, 'dist/runtime/')).href, brokers: brokers.split(','), topic };
    expect(await once(new Worker(program, { eval: true, workerData }), 'exit')).toEqual([0]);
    expect((await java.consume(topic)).map(({ time, value }) => `${time} ${value}`)).toEqual([
      '5 {"v":7}',
      '6 {"v":8}',
    ]);
  });
});
