import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import avro from 'avsc';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { record, SECRET, schemaRegistry } from '../support/schema-registry.js';
import { temporaryDirectory } from '../support/tools.js';
import { replayingServer, topicServer } from '../support/topic-server.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const AVRO = ["format = 'avro'"];
const MICROS = { type: 'long', logicalType: 'timestamp-micros' };
const LARGEST_LONG = Buffer.from('feffffffffffffffff01', 'hex');
/** A long that is written in as many bytes, and that the library can be given. */
const STAND_IN = Buffer.alloc(LARGEST_LONG.length - 1, 0x55);

/** Writes a record whose `at` is the largest long, where the library has written the bytes of `STAND_IN`. */
function withLargestLong(bytes) {
  const at = bytes.indexOf(STAND_IN) - 1;
  return Buffer.concat([bytes.subarray(0, at), LARGEST_LONG, bytes.subarray(at + LARGEST_LONG.length)]);
}

describe.skipIf(!brokers)('Avro and its registry', () => {
  const { http, state, register } = schemaRegistry();
  const files = temporaryDirectory();
  let [weir, topics, env] = [];
  const at = (time, value) => ({ timestamp: String(time), value });

  async function valuesThrough(own, id, time) {
    const client = await own.server.subscribe(id, '?after=start');
    await client.reach(time);
    return client.changes().map(({ row }) => row.v);
  }

  beforeAll(async () => {
    await once(http.listen(0, '127.0.0.1'), 'listening');
    topics = await openTopics(brokers);
    env = { WEIR_SCHEMA_REGISTRY: `http://weir:${SECRET}@127.0.0.1:${http.address().port}` };
    weir = await topicServer(topics, brokers, { env, flags: ['--allow-files', files] });
  });

  afterAll(async () => {
    await Promise.all([weir?.stop(), topics?.close(), http.close()]);
    rmSync(files, { recursive: true });
  });

  test('a schema that the registry lacks for a moment costs no record', async () => {
    const [first, second] = ['First', 'Second'].map((name) => register(record(name, { v: 'int' })));
    const send = await weir.declare('STREAM lagging (v INT)', AVRO, [at(1000, first({ v: 1 }))]);
    const { id } = await weir.server.query('SELECT v FROM lagging');
    await valuesThrough(weir, id, 1000);
    let asked = 0;
    state.lacks = (each) => each === second.id && asked++ === 0;
    await send(at(2000, second({ v: 2 })), at(3000, first({ v: 3 })));
    expect(await valuesThrough(weir, id, 3000)).toEqual([1, 2, 3]);
    expect(asked).toBeGreaterThan(1);
  });

  test('a replay reads the same records, whichever schemas the registry has by then', async () => {
    const own = await replayingServer(topics, brokers, env);
    const [early, late] = ['Early', 'Late'].map((name) => register(record(name, { v: 'int' })));
    state.lacks = (id) => id === late.id;
    const send = await own.declare('STREAM s (v INT)', AVRO, [
      at(1000, early({ v: 1 })),
      at(2000, late({ v: 2 })),
      at(3000, early({ v: 3 })),
    ]);
    const { id } = await own.server.query('SELECT v FROM s', { name: 'all_of_s' });
    expect(await valuesThrough(own, id, 3000)).toEqual([1, 3]);
    state.lacks = () => false;
    await send(at(4000, late({ v: 4 })));
    expect(await valuesThrough(own, id, 4000)).toEqual([1, 3, 4]);

    await own.restart('SIGKILL', () => {
      state.lacks = (each) => each === early.id;
    });
    const { message } = await own.status(id, ({ status }) => status === 'retrying');
    expect(message).toContain(`no longer has schema ${early.id}`);
    state.lacks = () => false;
    expect(await valuesThrough(own, id, 4000)).toEqual([1, 3, 4]);
    expect(await own.status(id)).toMatchObject({ status: 'running', setAside: 1 });
  });

  test('junk with ever new schema ids does not hold up the records among it', async () => {
    const write = register(record('Good', { v: 'int' }));
    const junk = (v) => Buffer.from([0, 1, 0, 0, v, 0]);
    const send = await weir.declare('STREAM littered (v INT)', AVRO, [at(1000, write({ v: 0 }))]);
    const { id } = await weir.server.query('SELECT v FROM littered');
    for (let v = 1; v <= 5; v++) {
      await send(at(1000 + v, junk(v)), at(1000 + v, write({ v })));
      await weir.status(id, ({ inputs }) => inputs[0]?.rows === v + 1);
    }
    expect((await weir.status(id)).setAside).toBe(5);
  });

  test('a schema is read though one that it refers to is soft-deleted', async () => {
    register(record('Address', { city: 'string' }));
    const write = register(record('Person', { home: 'Address' }), ['Address']);
    state.softDeleted.add('Address');
    await weir.declare('STREAM people (home JSON)', AVRO, [{ value: write({ home: { city: 'Oslo' } }) }]);
    expect((await weir.select('SELECT * FROM people')).rows).toEqual([{ home: { city: 'Oslo' } }]);
  });

  test('a value that cannot be held matters only if its field is declared, and then only to its record', async () => {
    const fields = (time, note) =>
      record('Odd', { v: 'int', at: time, note, amount: { type: 'bytes', logicalType: 'decimal' } });
    const encoder = new avro.streams.BlockEncoder(fields('bytes', 'bytes'), {
      writeHeader: 'never',
      syncMarker: Buffer.alloc(16),
    });
    const block = buffer(encoder);
    encoder.write({ v: 1, at: STAND_IN, note: Buffer.from([0xff]), amount: Buffer.alloc(100, 1) });
    encoder.end({ v: 2, at: Buffer.alloc(0), note: Buffer.from('a'), amount: Buffer.from([1]) });
    const meta = avro.Type.forSchema({ type: 'map', values: 'string' }).toBuffer({
      'avro.schema': JSON.stringify(fields(MICROS, 'string')),
    });
    writeFileSync(
      join(files, 'odd.avro'),
      Buffer.concat([Buffer.from('Obj\x01'), meta, Buffer.alloc(16), withLargestLong(await block)]),
    );
    await weir.server.sql(
      "CREATE TABLE narrow (v INT) WITH (path = 'odd.avro'); CREATE TABLE wide (v INT, at TIMESTAMP) WITH (path = 'odd.avro')",
    );
    expect(await weir.select('SELECT v FROM narrow ORDER BY v')).toEqual({ rows: [{ v: 1 }, { v: 2 }], warnings: '' });
    expect((await weir.select('SELECT v FROM wide')).rows).toEqual([{ v: 2 }]);
    expect(await weir.reasons('wide')).toEqual([expect.stringContaining('at cannot hold 9223372036854775807')]);
  });

  test('Debezium’s Avro has documents, unchanged values, infinity, and a key that only its records’ keys have', async () => {
    const envelope = (time) =>
      record('Envelope', {
        after: record('Row', {
          v: 'int',
          at: time,
          doc: { type: 'string', 'connect.name': 'io.debezium.data.Json' },
          blob: 'bytes',
        }),
        op: 'string',
      });
    const [key, write, writeBytes] = [record('Key', { id: 'int' }), envelope(MICROS), envelope('bytes')].map((each) =>
      register(each),
    );
    const unchanged = '__debezium_unavailable_value';
    const update = withLargestLong(
      writeBytes({ op: 'u', after: { v: 2, at: STAND_IN, doc: unchanged, blob: Buffer.from(unchanged) } }),
    );
    update.writeUInt32BE(write.id, 1);
    const first = write({ op: 'c', after: { v: 1, at: 1000, doc: '{"a": 7}', blob: Buffer.from([0xff]) } });
    await weir.declare(
      'TABLE changing (id INT PRIMARY KEY, v INT, at TIMESTAMP, doc JSON, blob TEXT)',
      ["format = 'debezium-avro'"],
      [
        { key: key({ id: 1 }), value: first },
        { key: key({ id: 2 }), value: first },
        { key: key({ id: 1 }), value: update },
        { key: key({ id: 2 }), value: null },
      ],
    );
    const { rows, warnings } = await weir.select("SELECT id, v, at, doc->>'a' AS a, blob FROM changing");
    expect(rows).toEqual([{ id: 1, v: 2, at: null, a: '7', blob: '\\xff' }]);
    expect(warnings).toContain('at is NULL where its value was 9223372036854775807');
  });
});
