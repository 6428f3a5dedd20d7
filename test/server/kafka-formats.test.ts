import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { until } from '../support/engine.js';
import { record, SECRET, schemaRegistry } from '../support/schema-registry.js';
import { fold, startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');

describe.skipIf(!brokers)('what Kafka records hold', () => {
  const directory = temporaryDirectory();
  const { http, state, register } = schemaRegistry();
  let [server, topics] = [null, null];
  const select = async (sql) => (await server.sql(sql))[0].rows;
  const reasons = async (name) =>
    (await server.get(`/v1/streams/${name}/rejects`)).rejects.map(({ message }) => message);

  async function declare(declaration, options, messages) {
    const topic = await topics.create(topics.name('formats'), 1);
    await topics.send(
      topic,
      messages.map((message, index) => ({ timestamp: String(1000 + index), ...message })),
    );
    await server.sql(`CREATE ${declaration} WITH (${[`topic = '${topic}'`, ...options]})`);
    return topic;
  }

  beforeAll(async () => {
    await once(http.listen(0, '127.0.0.1'), 'listening');
    topics = await openTopics(brokers);
    const env = { WEIR_SCHEMA_REGISTRY: `http://weir:${SECRET}@127.0.0.1:${http.address().port}/` };
    server = await startWeir(['serve', '--data-dir', directory, '--brokers', brokers], { env });
  });

  afterAll(async () => {
    await Promise.all([server?.stop(), topics?.close(), http.close()]);
    expect(JSON.stringify(server.output)).not.toContain(SECRET);
    rmSync(directory, { recursive: true });
  });

  test('key, headers, partition, offset and timestamp are columns', async () => {
    await declare(
      `STREAM wrapped (v INT, k TEXT METADATA FROM 'key', id INT METADATA FROM 'key.id', headers JSON METADATA, trace TEXT METADATA FROM 'headers.trace',
        part INT METADATA FROM 'partition', "offset" BIGINT METADATA VIRTUAL, at TIMESTAMP METADATA FROM 'timestamp') ORDERED BY at`,
      [],
      [
        { key: 'plain "key"', value: '{"v":1,"k":"not this"}', headers: { trace: 'é', raw: Buffer.from([0xff, 1]) } },
        { key: '{"id":7}', value: ' { } ' },
        { value: '{"v":' },
        { value: '{"v":3}' },
      ],
    );
    const common = { part: 0, headers: {}, trace: null, id: null };
    expect(await select('SELECT * FROM wrapped')).toEqual([
      {
        ...common,
        v: 1,
        k: 'plain "key"',
        headers: { trace: 'é', raw: '\\xff01' },
        trace: 'é',
        offset: 0,
        at: '1970-01-01T00:00:01.000Z',
      },
      { ...common, v: null, k: '{"id":7}', id: 7, offset: 1, at: '1970-01-01T00:00:01.001Z' },
      { ...common, v: 3, k: null, offset: 3, at: '1970-01-01T00:00:01.003Z' },
    ]);
    expect(await reasons('wrapped')).toEqual([expect.stringContaining('not valid JSON')]);
  });

  test('a table can have its key only in the key, as an integer', async () => {
    const key = (id) => Buffer.from([0, 0, 1, id]);
    await declare(
      "TABLE keyed (id INT METADATA FROM 'key' PRIMARY KEY, v INT)",
      ["key_format = 'integer'"],
      [
        { key: key(1), value: '{"v":1}' },
        { key: key(2), value: '{"v":2}' },
        { key: key(1), value: null },
      ],
    );
    expect(await select('SELECT * FROM keyed')).toEqual([{ id: 258, v: 2 }]);
  });

  test('Avro follows its schemas as they evolve, and waits for a registry that is down', async () => {
    const price = { type: 'bytes', logicalType: 'decimal', precision: 8, scale: 2 };
    const first = register(
      record('Sale', {
        id: 'int',
        amount: price,
        at: { type: 'long', logicalType: 'timestamp-micros' },
        old: 'string',
      }),
    );
    register(record('Place', { city: 'string' }));
    const second = register(
      record('Sale', {
        place: ['null', 'Place'],
        id: 'long',
        total: { type: price, aliases: ['amount'] },
        at: { type: 'long', logicalType: 'timestamp-millis' },
      }),
      ['Place'],
    );
    const whole = first({ id: 1, amount: Buffer.from([0xff, 0x6a]), at: 1_700_000_000_123_456, old: 'x' });
    const topic = await declare(
      'STREAM sales (id BIGINT, amount DECIMAL(8,2), at TIMESTAMP, place JSON)',
      ["format = 'avro'"],
      [
        { value: whole },
        { value: whole.subarray(0, -1) },
        { value: '{"id":2}' },
        { value: Buffer.from([0, 0, 0, 9, 9, 1]) },
      ],
    );
    const { id } = await server.query('SELECT * FROM sales');
    const client = await server.subscribe(id, '?after=start');
    await client.reach(1000);
    state.isDown = true;
    await topics.send(topic, [
      { timestamp: '2000', value: second({ place: { city: 'Oslo' }, id: 2 ** 40, total: Buffer.from([1, 0]), at: 5 }) },
    ]);
    const { message } = await until(async () => {
      const status = await server.get(`/v1/queries/${id}`);
      return status.status === 'retrying' && status;
    });
    expect(message).toMatch(/the schema registry at http:\/\/127.0.0.1:\d+ answers with status 503/);
    state.isDown = false;
    await client.reach(2000);
    expect(client.changes().map(({ row }) => row)).toEqual([
      { id: 1, amount: -1.5, at: '2023-11-14T22:13:20.123Z', place: null },
      { id: 2 ** 40, amount: 2.56, at: '1970-01-01T00:00:00.005Z', place: { city: 'Oslo' } },
    ]);
    expect(await reasons('sales')).toEqual(
      ['cut short', 'not Avro', 'registry does not have it'].map((part) => expect.stringContaining(part)),
    );
    await server.sql(`CREATE STREAM mistaken (id BIGINT) WITH (topic = '${topic}'); SELECT * FROM mistaken`);
    expect((await reasons('mistaken'))[0]).toContain("format = 'avro'");
  });

  const ITEM = {
    id: 'int',
    price: {
      type: 'bytes',
      'connect.name': 'org.apache.kafka.connect.data.Decimal',
      'connect.parameters': { scale: '2' },
    },
    day: { type: 'int', 'connect.name': 'io.debezium.time.Date' },
    seen: { type: 'long', 'connect.name': 'io.debezium.time.MicroTimestamp' },
  };
  const fields = Object.entries(ITEM).map(([field, type]) => ({
    field,
    name: type['connect.name'],
    parameters: type['connect.parameters'],
  }));
  const withSchema = (schema) => (payload) => JSON.stringify({ schema: { type: 'struct', fields: schema }, payload });
  const WRITERS = {
    'plain JSON': () => ["format = 'debezium-json'", JSON.stringify, JSON.stringify, (cents) => String(cents / 100)],
    'JSON with its schema': () => [
      "envelope = 'debezium'",
      withSchema(fields.slice(0, 1)),
      withSchema(['before', 'after'].map((field) => ({ field, fields }))),
      (cents) => Buffer.from([cents]).toString('base64'),
    ],
    Avro: () => [
      "format = 'debezium-avro'",
      register(record('Key', { id: 'int' })),
      register(
        record('Envelope', {
          before: ['null', record('Value', ITEM)],
          after: ['null', 'Value'],
          source: record('Source', { ts_ms: 'long' }),
          op: 'string',
        }),
      ),
      (cents) => Buffer.from([cents]),
    ],
  };

  test.each(Object.keys(WRITERS))("Debezium's events in %s are a changing table", async (form) => {
    const [option, writeKey, writeValue, writePrice] = WRITERS[form]();
    const name = `items_${form.length}`;
    const item = (id, cents) => ({ id, price: writePrice(cents), day: 19_000, seen: 1_700_000_000_123_456 });
    const event = (time, op, before, after) => ({
      key: writeKey({ id: (after ?? before)?.id ?? 0 }),
      value: writeValue({ before, after, source: { ts_ms: time }, op }),
    });
    await declare(
      `TABLE ${name} (id INT PRIMARY KEY, price DECIMAL(6,2), day DATE, seen TIMESTAMP, changed TIMESTAMP METADATA FROM 'source.ts_ms') ORDERED BY changed`,
      [option],
      [
        event(10, 'r', null, item(1, 100)),
        event(20, 'c', null, item(2, 50)),
        event(30, 'u', null, item(1, 125)),
        event(40, 'u', item(1, 125), item(3, 125)),
        event(50, 't', null, null),
        event(60, 'd', item(2, 50), null),
        { key: writeKey({ id: 2 }), value: null },
      ],
    );
    const client = await server.subscribe((await server.query(`SELECT id, price FROM ${name}`)).id, '?after=start');
    await client.reach(60);
    expect(
      [20, 30, 40, 60].map((time) =>
        fold(client.changes(), time).map((row) => Object.values(JSON.parse(row)).join(':')),
      ),
    ).toEqual([['1:1', '2:0.5'], ['1:1.25', '2:0.5'], ['2:0.5', '3:1.25'], ['3:1.25']]);
    expect(await select(`SELECT day, seen FROM ${name}`)).toEqual([
      { day: '2022-01-08', seen: '2023-11-14T22:13:20.123Z' },
    ]);
    expect(await reasons(name)).toEqual([expect.stringContaining('truncated')]);
  });
});
