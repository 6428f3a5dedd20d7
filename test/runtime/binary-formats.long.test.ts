import { once } from 'node:events';
import { buffer } from 'node:stream/consumers';
import { crc32c } from '@node-rs/crc32';
import avro from 'avsc';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { KafkaRecords } from '../../runtime/connectors/kafka/records.js';
import { Rewriter } from '../../runtime/connectors/kafka/rewriter.js';
import { AvroInput } from '../../runtime/formats/avro/input.js';
import { compileAvro } from '../../runtime/formats/avro/schema.js';
import { FormatError } from '../../runtime/formats/records.js';
import { reasonOf } from '../../runtime/values/row-error.js';
import { decode, sourceOf } from '../support/decoding.js';

const RUNS = { seed: 1, numRuns: 3000 };
const source = sourceOf('n BIGINT, s TEXT', "path = 'x.avro'");
const field = (name, type) => ({ name, type });
const SCHEMA = {
  type: 'record',
  name: 'tests.Node',
  fields: [
    field('n', 'long'),
    field('s', ['null', 'string']),
    field('x', 'double'),
    field('flag', 'boolean'),
    field('kind', { type: 'enum', name: 'Kind', symbols: ['A', 'B'] }),
    field('counts', { type: 'map', values: 'int' }),
    field('nulls', { type: 'array', items: 'null' }),
    field('children', { type: 'array', items: 'Node' }),
  ],
};
const type = avro.Type.forSchema(SCHEMA);
const toJson = compileAvro([JSON.stringify(SCHEMA)], source);
const { node } = fc.letrec((tie) => ({
  node: fc.record({
    n: fc.integer({ min: -(2 ** 51), max: 2 ** 51 }),
    s: fc.option(fc.string({ unit: 'grapheme' })),
    x: fc.double({ noNaN: true, noDefaultInfinity: true }).map((x) => x + 0),
    flag: fc.boolean(),
    kind: fc.constantFrom('A', 'B'),
    counts: fc.dictionary(fc.stringMatching(/^[a-z"\\]{0,3}$/), fc.integer(), { maxKeys: 3 }),
    nulls: fc.array(fc.constant(null), { maxLength: 3 }),
    children: fc.oneof({ maxDepth: 2 }, fc.constant([]), fc.array(tie('node'), { maxLength: 2 })),
  }),
}));

const damage = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
function damaged(bytes, changes) {
  const copy = Buffer.from(bytes);
  for (const [at, byte] of changes) copy[at % copy.length] = byte;
  return copy;
}

async function container(values, codec) {
  const encoder = new avro.streams.BlockEncoder(SCHEMA, { codec, blockSize: 500 });
  const bytes = buffer(encoder);
  for (const value of values) encoder.write(value);
  await once(encoder.end(), 'end');
  return bytes;
}

test('Avro that another library wrote is read back the same, and damaged Avro gives JSON or a reason', () => {
  const check = (value, changes) => {
    const bytes = type.toBuffer(value);
    expect(JSON.parse(toJson(new AvroInput(bytes)))).toEqual(value);
    try {
      JSON.parse(toJson(new AvroInput(damaged(bytes, changes))));
    } catch (error) {
      expect(reasonOf(error)).toMatch(/Avro|16 MB|nested/);
    }
  };
  fc.assert(fc.property(node, damage, check), { ...RUNS, numRuns: 600 });
});

test.each([
  ['"long"', 'feffffffffffffffff01', '9223372036854775807'],
  ['"long"', 'ffffffffffffffffff01', '-9223372036854775808'],
  ['"float"', 'cdcccc3d', '0.1'],
  ['{"type":"long","logicalType":"timestamp-micros"}', '01', '"1969-12-31T23:59:59.999Z"'],
  ['{"type":"array","items":"int"}', '0304020400', '[1,2]'],
  ['{"type":"fixed","name":"F","size":2,"logicalType":"decimal","scale":3}', 'ffff', '-0.001'],
  ['{"type":"array","items":"null"}', 'feffffffffffffff7f', 'the record is larger than 16 MB'],
  ['{"type":"record","name":"R","fields":[{"name":"r","type":"R"}]}', '', 'the record is nested more than 200 deep'],
  ['{"type":"record","name":"R"}', '', expect.stringContaining('not a valid Avro schema')],
])('the Avro %s in %s is %s', (schema, hex, expected) => {
  let outcome = '';
  try {
    outcome = compileAvro([schema], source)(new AvroInput(Buffer.from(hex, 'hex')));
  } catch (error) {
    outcome = reasonOf(error);
  }
  expect(outcome).toEqual(expected);
});

test.each(['null', 'deflate'])(
  'an Avro file with the codec %s is read, and a damaged one is read or refused',
  async (codec) => {
    const values = fc.sample(node, { seed: 1, numRuns: 40 });
    const bytes = await container(values, codec);
    for (const chunkSize of [7, Infinity])
      expect(await decode(source, bytes, chunkSize)).toEqual({ rows: values.map(({ n, s }) => [n, s]), rejects: [] });
    await expect(decode(source, bytes.subarray(0, -3))).rejects.toThrow('cut short');
    const check = (changes) =>
      decode(source, damaged(bytes, changes)).then(Boolean, (error) => error instanceof FormatError);
    await fc.assert(fc.asyncProperty(damage, check), { ...RUNS, numRuns: 150 });
  },
);

test('a damaged Kafka batch is refused by its checksum, and never read out of bounds even if that fits', () => {
  const one = (offset) => Buffer.from([24, 0, 0, 2 * offset, 2, 107, 2, 118, 2, 2, 104, 2, 120]);
  const batch = Buffer.concat([Buffer.alloc(61), one(0), one(1)]);
  batch.writeUInt32BE(batch.length - 12, 8);
  [batch[16], batch[26], batch[60]] = [2, 1, 2];
  const read = (bytes, isSealed) => {
    if (isSealed) bytes.writeUInt32BE(crc32c(bytes.subarray(21)), 17);
    const records = new KafkaRecords(bytes, 0, []);
    const copy = Buffer.alloc(records.byteLength);
    records.copyTo(copy);
    const all = [];
    for (records.open(copy); records.next(); ) all.push(records.current());
    expect(all.length).toBeLessThanOrEqual(records.count);
    expect(records.count).toBeLessThanOrEqual(copy.length);
    return all.map(({ offset, key, value, headers }) => `${offset} ${key} ${value} ${headers}`);
  };
  expect(read(batch, true)).toEqual(['0 k v h,x', '1 k v h,x']);
  expect(() => read(damaged(batch, [[68, 0]]), false)).toThrow('damaged');
  const check = (changes) => {
    try {
      return read(damaged(batch, changes), true) && true;
    } catch (error) {
      return error.name !== 'AssertionError';
    }
  };
  fc.assert(fc.property(damage, check), { ...RUNS, numRuns: 20_000 });
});

test('any value and key give a Debezium table rows or reasons', () => {
  const table = sourceOf(
    "id INT PRIMARY KEY, at TIMESTAMP, k TEXT METADATA FROM 'key'",
    "topic = 't', envelope = 'debezium'",
    'TABLE',
  );
  const rewriter = new Rewriter(table, undefined);
  const names = [
    'op',
    'before',
    'after',
    'source',
    'payload',
    'schema',
    'fields',
    'field',
    'name',
    'parameters',
    'scale',
    'value',
    'id',
    'at',
    'ts_ms',
  ];
  const words = [
    'c',
    'd',
    'u',
    'after',
    'id',
    'org.apache.kafka.connect.data.Decimal',
    'io.debezium.data.VariableScaleDecimal',
    'date',
  ];
  const { json } = fc.letrec((tie) => ({
    json: fc.oneof(
      { maxDepth: 4 },
      fc.constantFrom(null, 1, 1e21, -1e17, ...words),
      { arbitrary: fc.dictionary(fc.constantFrom(...names), tie('json'), { maxKeys: 8 }), weight: 2 },
      fc.array(tie('json'), { maxLength: 2 }),
    ),
  }));
  const event = fc.record({ op: fc.constantFrom('c', 'u', 'd'), before: json, after: json, source: json });
  const bytes = fc.option(
    fc
      .oneof(json, event, fc.record({ schema: json, payload: event }))
      .map((value) => Buffer.from(JSON.stringify(value))),
  );
  const check = (key, value) =>
    rewriter
      .rewrite({ offset: 0, timestamp: 0, key, value, headers: [] }, 0)
      .every((text) => text.problem ?? typeof JSON.parse(text.json) === 'object') && true;
  fc.assert(fc.property(bytes, bytes, check), RUNS);
});
