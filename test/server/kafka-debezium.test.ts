import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { DiskStore } from '../../server/storage/disk-store.js';
import { until } from '../support/engine.js';
import { fold } from '../support/server.js';
import { replayingServer, topicServer } from '../support/topic-server.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const DEBEZIUM = "format = 'debezium-json'";
const UNCHANGED = '__debezium_unavailable_value';

const event = (op, after, before = null) => ({ value: JSON.stringify({ before, after, op }) });
const described = (fields, op, after) => ({
  value: JSON.stringify({ schema: { fields: [{ field: 'after', fields }] }, payload: { after, op } }),
});

describe.skipIf(!brokers)('the values in Debezium’s events', () => {
  let [weir, topics] = [null, null];
  let tables = 0;

  async function tableOf(columns, messages, options = [DEBEZIUM]) {
    const name = `t${tables++}`;
    await weir.declare(`TABLE ${name} (id INT PRIMARY KEY, ${columns})`, options, messages);
    return { name, ...(await weir.select(`SELECT * FROM ${name} ORDER BY id`)) };
  }

  async function columnOf(type, values, ...options) {
    const messages = values.map((x, id) => event('c', { id, x }));
    const { rows, warnings } = await tableOf(`x ${type}`, messages, [DEBEZIUM, ...options]);
    return { values: rows.map(({ x }) => x), warnings };
  }

  beforeAll(async () => {
    topics = await openTopics(brokers);
    weir = await topicServer(topics, brokers);
  });

  afterAll(() => Promise.all([weir?.stop(), topics?.close()]));

  test('an update keeps a value that it left out, from its "before" or else from the table', async () => {
    const { rows, warnings } = await tableOf('views INT, body TEXT NOT NULL', [
      event('c', { id: 1, views: 0, body: 'a long text' }),
      event('u', { id: 1, views: 1, body: UNCHANGED }),
      event('u', { id: 1, views: 2, body: UNCHANGED }, { id: 1, views: 1, body: UNCHANGED }),
      event('u', { id: 2, views: 1, body: UNCHANGED }, { id: 2, views: 0, body: 'from before' }),
    ]);
    expect(rows).toEqual([
      { id: 1, views: 2, body: 'a long text' },
      { id: 2, views: 1, body: 'from before' },
    ]);
    expect(warnings).toBe('');
  });

  test('a topic that is not Debezium’s keeps the placeholder as the text that it is', async () => {
    const messages = ['a', UNCHANGED].map((body) => ({ value: JSON.stringify({ id: 1, body }) }));
    expect((await tableOf('body TEXT', messages, [])).rows).toEqual([{ id: 1, body: UNCHANGED }]);
  });

  test('earlier values and warnings outlast a restart, on several workers and in queries that share', async () => {
    const own = await replayingServer(topics, brokers, { WEIR_WORKERS: '2' });
    const ids = Array.from({ length: 50 }, (_, id) => id);
    const send = await own.declare(
      'TABLE posts (id INT PRIMARY KEY, views DOUBLE, body TEXT)',
      [DEBEZIUM],
      [
        ...ids.map((id) => event('c', { id, views: 0, body: `text ${id}` })),
        event('u', { id: -1, views: 'NaN', body: UNCHANGED }),
      ],
    );
    const queries = [];
    for (const least of [1, 2])
      queries.push(
        await own.server.query(`SELECT id, body FROM posts WHERE views >= ${least} OR id < 0`, {
          name: `read${least}`,
        }),
      );
    for (const { id } of queries) await own.status(id, ({ warnings }) => warnings.length === 2);
    await own.restart('SIGTERM', () => send(...ids.map((id) => event('u', { id, views: 2, body: UNCHANGED }))));
    for (const { id } of queries) {
      const client = await own.server.subscribe(id, '?after=start');
      await until(() => fold(client.changes()).length > ids.length);
      const rows = [{ id: -1, body: null }, ...ids.map((each) => ({ id: each, body: `text ${each}` }))];
      expect(fold(client.changes())).toEqual(rows.map((row) => JSON.stringify(row)).sort());
      expect((await own.status(id)).warnings).toEqual([
        expect.stringContaining('posts: views is NULL where its value was "NaN"'),
        expect.stringMatching(/^posts: body is NULL .* REPLICA IDENTITY FULL/),
      ]);
    }
  });

  test('a jsonb column is a document, with or without its schema', async () => {
    const doc = '{"a":\n "b"}';
    const { name } = await tableOf('doc JSON', [
      described([{ field: 'doc', type: 'string', name: 'io.debezium.data.Json' }], 'c', { id: 1, doc }),
      event('c', { id: 2, doc }),
    ]);
    expect((await weir.select(`SELECT doc->>'a' AS a FROM ${name}`)).rows).toEqual([{ a: 'b' }, { a: 'b' }]);
  });

  test('an infinite timestamp is NULL and warned of, and the rest of its update applies', async () => {
    const fields = [{ field: 'due', type: 'int64', name: 'io.debezium.time.MicroTimestamp' }];
    const { rows, warnings } = await tableOf('v INT, due TIMESTAMP', [
      described(fields, 'c', { id: 1, v: 1, due: 1000 }),
      described(fields, 'u', { id: 1, v: 2, due: 9223372036825200000 }),
    ]);
    expect(rows).toEqual([{ id: 1, v: 2, due: null }]);
    expect(warnings).toContain('due is NULL where its value was 9223372036825200000');
  });

  test.each([
    [19_000, '2022-01-08T00:00:00.000Z', true],
    [170_812_800_000_000, '1975-06-01T00:00:00.000Z', true],
    [253_402_214_400_000, '9999-12-31T00:00:00.000Z', true],
    [1_700_000_000_123, '2023-11-14T22:13:20.123Z', false],
    [1_700_000_000_123_456, '2023-11-14T22:13:20.123Z', false],
  ])('without a schema, the time %d is %s', async (written, time, isDoubtful) => {
    const { values, warnings } = await columnOf('TIMESTAMP', [written]);
    expect(values).toEqual([time]);
    expect(warnings.includes('timestamp_format')).toBe(isDoubtful);
  });

  test('a table from format 5 keeps the spelling of its keys, and one created since has PostgreSQL’s', async () => {
    const own = await replayingServer(topics, brokers);
    const row = described([{ field: 'id', type: 'bytes' }], 'c', { id: 'AP8=' });
    await own.declare('TABLE earlier (id TEXT PRIMARY KEY)', [DEBEZIUM], [row]);
    await own.restart('SIGTERM', async () => {
      const store = await DiskStore.open(own.directory);
      await store.write({ put: [[['format'], 5]] });
      await store.close();
    });
    await own.declare('TABLE later (id TEXT PRIMARY KEY)', [DEBEZIUM], [row]);
    expect((await own.select('SELECT * FROM earlier')).rows).toEqual([{ id: 'AP8=' }]);
    expect((await own.select('SELECT * FROM later')).rows).toEqual([{ id: '\\x00ff' }]);
  });

  test('timestamp_format names the unit, and leaves dates and ISO times as they are', async () => {
    const row = { id: 1, at: 19_000_000, day: 19_000, zoned: '2023-11-14T22:13:20.123456Z' };
    const options = [DEBEZIUM, "timestamp_format = 'epoch_micros'"];
    const { rows, warnings } = await tableOf('at TIMESTAMP, day DATE, zoned TIMESTAMP', [event('c', row)], options);
    expect(rows).toEqual([
      { id: 1, at: '1970-01-01T00:00:19.000Z', day: '2022-01-08', zoned: '2023-11-14T22:13:20.123Z' },
    ]);
    expect(warnings).toBe('');
  });

  test.each([
    ['DECIMAL(12,2)', 'B88=', [], 19.99, /right only if .* 2 decimal places/],
    ['DECIMAL(12,2)', 'B88=', ["decimal_format = 'base64'"], 19.99, /^$/],
    ['DECIMAL(12,2)', '1234', [], 1234, /decimal_format/],
    ['DECIMAL(12,2)', '1234', ["decimal_format = 'base64'"], -26588.24, /^$/],
    ['DECIMAL(12,2)', '1234', ["decimal_format = 'string'"], 1234, /^$/],
    ['DECIMAL(12,2)', '12.34', [], 12.34, /^$/],
    ['DECIMAL(12,0)', '1234', [], 1234, /decimal_format/],
    ['DECIMAL', '1234', [], 1234, /^$/],
    ['DOUBLE', 'B88=', [], null, /decimal.handling.mode=string/],
  ])('without a schema, a %s written as %s, with %j, is %s', async (type, written, options, value, warning) => {
    const { values, warnings } = await columnOf(type, [written], ...options);
    expect(values).toEqual([value]);
    expect(warnings).toMatch(warning);
  });
});
