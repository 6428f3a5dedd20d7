import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Batch } from '../../runtime/batch/batch.js';
import { bytesIn } from '../../runtime/batch/bytes.js';
import { newColumn, storageOf } from '../../runtime/batch/column.js';
import { KafkaRecords } from '../../runtime/connectors/kafka/records.js';
import { ChangeEncoder } from '../../runtime/connectors/kafka/write/change-encoder.js';
import { committedIn, noteOf } from '../../runtime/connectors/kafka/write/progress-note.js';
import { sign } from '../../runtime/connectors/kafka/write/record-batch.js';
import { JsonRows } from '../../runtime/formats/json-rows.js';
import { RowEncoder } from '../../server/results/row-encoder.js';

const RUNS = { seed: Number(process.env.RANDOM_SEED ?? 1), numRuns: Number(process.env.RANDOM_CASES ?? 500) };

function batchOf(columns, changes) {
  const stored = columns.map(({ type }) => newColumn(storageOf(type), changes.length));
  for (const [row, { values }] of changes.entries())
    for (const [index, column] of stored.entries())
      if (values[index] === null) column.clear(row);
      else column.set(row, values[index]);
  const [start, weights] = ['time', 'diff'].map((name) => Float64Array.from(changes, (change) => change[name]));
  return new Batch(changes.length, start, 'never', weights, stored);
}

const nearPowersOfTen = fc.tuple(
  fc.integer({ min: 0, max: 15 }),
  fc.integer({ min: -1, max: 1 }),
  fc.integer({ min: -9, max: 9 }),
);
const whole = fc.oneof(
  fc.integer(),
  fc.maxSafeInteger(),
  nearPowersOfTen.map(([power, off, times]) => times * 10 ** power + off),
  fc.bigInt({ min: 2n ** 53n, max: 10n ** 90n }),
);
const time = fc.oneof(fc.integer({ min: -8.64e15, max: 8.64e15 }), fc.integer({ min: -130_000, max: 130_000 }));
const text = fc.oneof(
  fc.string({ unit: 'binary' }),
  fc.string({ unit: fc.constantFrom(...'ab"\\\n\0\x1f !#[]\x7féÜ😀'), maxLength: 400, size: 'max' }),
);
const TYPED_VALUES = [
  [{ kind: 'boolean' }, fc.constantFrom(0, 1)],
  [{ kind: 'int' }, fc.integer()],
  [{ kind: 'bigint' }, whole],
  [
    { kind: 'double' },
    fc.oneof(fc.double({ noNaN: true, noDefaultInfinity: true }), fc.maxSafeInteger(), fc.constant(-0)),
  ],
  ...[0, 1, 3, 9, 10, 16].map((scale) => [{ kind: 'decimal', scale }, whole]),
  [{ kind: 'timestamp' }, time],
  [{ kind: 'date' }, fc.integer({ min: -1e6, max: 1e6 }).map((days) => days * 86_400_000)],
  [{ kind: 'interval' }, fc.integer()],
  [{ kind: 'text' }, text],
  [{ kind: 'json' }, fc.json()],
  [{ kind: 'null' }, fc.constant(null)],
];

test('rows written from their columns are the JSON that snapshots and replies have', () => {
  const tables = fc
    .array(fc.tuple(text, fc.constantFrom(...TYPED_VALUES)), { minLength: 1, maxLength: 6 })
    .chain((chosen) => {
      const values = fc.tuple(...chosen.map(([, [, value]]) => fc.option(value)));
      const change = fc.record({ time, diff: fc.integer({ min: -3, max: 3 }), values });
      return fc.tuple(
        fc.constant(chosen.map(([name, [type]]) => ({ name, type }))),
        fc.array(change, { maxLength: 20 }),
      );
    });
  const property = fc.property(tables, fc.integer({ min: 1, max: 2000 }), ([columns, changes], mostBytes) => {
    const [batch, rows, written] = [batchOf(columns, changes), new JsonRows(columns, true), []];
    while (written.length < batch.size) {
      const count = rows.encode(batch, written.length, batch.size, mostBytes) - written.length;
      for (let row = 0; row < count; row++)
        written.push(String(bytesIn(rows.view, rows.bounds[row], rows.bounds[row + 1])));
    }
    expect(written).toEqual(new RowEncoder(columns).changes(batch));
  });
  fc.assert(property, RUNS);
});

const COLUMNS = [
  { name: 'k', type: { kind: 'int' } },
  { name: 'v', type: { kind: 'text' } },
];

/** What a mode should write, worked out from row objects. */
function expectedRecords(mode, instants) {
  const key = ({ values: [k] }) => JSON.stringify({ k });
  const row = ({ values: [k, v] }) => ({ k, v });
  return instants.flatMap((changes) => {
    const { time } = changes[0];
    if (mode === 'changes')
      return changes.map((each) => [key(each), JSON.stringify({ time, diff: each.diff, row: row(each) })]);
    const gains = changes.filter(({ diff }) => diff > 0);
    const gone = changes.filter((each) => each.diff < 0 && !gains.some((gain) => key(gain) === key(each)));
    return [
      ...gains.flatMap((each) => Array(each.diff).fill([key(each), JSON.stringify(row(each)), `time=${time}`])),
      ...gone.map((each) => [key(each), 'null', `time=${time}`]),
    ];
  });
}

function recordsIn({ bytes }) {
  sign(bytes, 0);
  const records = new KafkaRecords(bytes, 0, []).copies();
  return records.map(({ key, value, headers }) => [
    String(key),
    String(value),
    ...headers.map((each) => each.join('=')),
  ]);
}

test('in each mode, an encoder that goes on from the note of any slice gives each record once, in order for its key', () => {
  const change = fc.record({ diff: fc.constantFrom(-1, 1, 1, 4), values: fc.tuple(fc.nat(6), text) });
  const given = fc.record({
    mode: fc.constantFrom('changes', 'upserts'),
    compression: fc.constantFrom('none', 'gzip', 'snappy', 'lz4'),
    lists: fc.array(fc.array(change, { minLength: 1, maxLength: 12 }), { minLength: 1, maxLength: 8 }),
    sliceBytes: fc.integer({ min: 1, max: 3000 }),
    batchBytes: fc.integer({ min: 1, max: 3000 }),
    stops: fc.infiniteStream(fc.tuple(fc.boolean(), fc.boolean())),
  });
  let resumedWithin = 0;
  const property = fc.property(given, ({ mode, compression, lists, sliceBytes, batchBytes, stops }) => {
    const instants = lists.map((changes, at) => changes.map((each) => ({ ...each, time: ((3 * at) >> 1) - 2 })));
    const batches = [instants.slice(0, 3), instants.slice(3)].map((some) => batchOf(COLUMNS, some.flat()));
    const written = [];
    for (let [note, encoder] = ['', undefined]; !encoder?.isDone; ) {
      const [crashes, endsInstant] = stops.next().value;
      if (crashes || !encoder) {
        const from = committedIn(note);
        const rest = batches.map((batch) => batch.since(from.through + 1)).filter(({ size }) => size > 0);
        encoder = new ChangeEncoder({ columns: COLUMNS, mode, key: [0], compression });
        encoder.start(rest, from, 3);
        if (from.records > 0) resumedWithin++;
      }
      for (const batch of encoder.nextSlice({ sliceBytes, batchBytes, recordBytes: Infinity }, endsInstant)) {
        expect(batch.count === 1 || batch.bytes.length <= batchBytes).toBe(true);
        written.push(...recordsIn(batch));
        batch.release();
      }
      note = noteOf({ ...encoder.progress, skipped: 0 });
    }
    const byKey = (records) => records.toSorted(([a], [b]) => a.localeCompare(b));
    expect(byKey(written)).toEqual(byKey(expectedRecords(mode, instants)));
  });
  const numRuns = Math.ceil(RUNS.numRuns / 5);
  fc.assert(property, { ...RUNS, numRuns });
  expect(resumedWithin).toBeGreaterThan(numRuns);
});

test('a note that is only a time, as format 5 wrote it, means whole instants', () => {
  expect(committedIn('1700000000000')).toEqual({ through: 1_700_000_000_000, records: 0, skipped: 0 });
  expect(() => committedIn('mine')).toThrow('which Weir did not write');
});
