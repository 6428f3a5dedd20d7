import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, inject, test } from 'vitest';
import { openEngine, ROOT, until } from '../support/engine.js';
import { startWeir } from '../support/server.js';
import { runProgram, temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const directory = temporaryDirectory();
const engine = await openEngine({ base: directory, brokers: brokers ? [brokers] : [] });
afterAll(async () => {
  await engine.close();
  rmSync(directory, { recursive: true });
});

let made = 0;
async function infer(extension, contents, clauses = '', options = '') {
  const name = `s${made++}`;
  writeFileSync(join(directory, `${name}.${extension}`), contents);
  const [{ warnings }, { rows }] = await engine.execute(
    `CREATE STREAM ${name} ${clauses} WITH (path = '${name}.${extension}'${options}); DESCRIBE ${name}`,
  );
  return { name, warnings, columns: rows.map((row) => `${row.name} ${row.type}`).join(', ') };
}

const CLEAN =
  'at,day,unit_price,n,ok,note\n2024-03-01T12:00:00Z,2024-03-01,1234.5,1,true,a\n2024-03-02T12:00:00Z,2024-03-02,2.25,,false,"b, c"\n';

test.each([
  ['as it is', CLEAN],
  ['in UTF-16, with CRLF', Buffer.from(`\ufeff${CLEAN.replaceAll('\n', '\r\n')}`, 'utf16le')],
  ['under a title, with empty rows', `Sales, March\n\n${CLEAN}\n,,,,,\n`],
  ['under a title that a spreadsheet has padded', `Sales,,,,,\n,,,,,\n${CLEAN}`],
  [
    'from Germany',
    'sep=;\nat;day;unit price;n;ok;note\n01.03.2024 12:00;01.03.2024;1.234,5;1;TRUE;a\n02.03.2024 12:00;02.03.2024;2,25;NA;FALSE;b, c\n',
  ],
  ['with tabs', CLEAN.replace('"b, c"', '@').replaceAll(',', '\t').replace('@', 'b, c')],
])('a CSV file %s gives the same columns and rows', async (_, contents) => {
  const { name, columns, warnings } = await infer('csv', contents, 'ORDERED BY at');
  expect([columns, warnings]).toEqual([
    'at TIMESTAMP, day DATE, unit_price DOUBLE, n BIGINT, ok BOOLEAN, note TEXT',
    [],
  ]);
  expect(await engine.rows(`SELECT * FROM ${name}`)).toEqual([
    { at: '2024-03-01T12:00:00.000Z', day: '2024-03-01', unit_price: 1234.5, n: 1, ok: true, note: 'a' },
    { at: '2024-03-02T12:00:00.000Z', day: '2024-03-02', unit_price: 2.25, n: null, ok: false, note: 'b, c' },
  ]);
});

test.each([
  ['csv', 'a\n1\n2.5\n', 'a DOUBLE', []],
  ['csv', 'a\n02134\n10001\n', 'a TEXT', [/leading zero/]],
  ['csv', 'a\n1\n2\nmany\n', 'a TEXT', [/"many" is not a number/]],
  ['csv', 'a\n99999999999999999999\n', 'a TEXT', [/range/]],
  ['csv', 'a,b\n"1,234",x\n', 'a TEXT, b TEXT', [/decimal_separator/]],
  ['csv', 'a\n01/02/2024\n', 'a TEXT', [/timestamp_format/]],
  ['csv', ',a\n0,x\n1,y\n', 'a TEXT', []],
  ['json', '{"a":"7","b":null}\nbroken\n{"A":"8","c":[1]}\n{"c":2}', 'a TEXT, b TEXT, c JSON', [/b is TEXT.*no value/]],
  [
    'json',
    '[\n{"a": 1e3, "t": "2024-03-01 12:00", "__proto__": true}\n]',
    'a DOUBLE, t TIMESTAMP, __proto__ BOOLEAN',
    [/ORDERED BY t/],
  ],
])('the %s %j has %s', async (extension, contents, columns, warnings) => {
  expect(await infer(extension, contents)).toMatchObject({
    columns,
    warnings: warnings.map((each) => expect.stringMatching(each)),
  });
});

test('timestamp_format settles the time column', async () => {
  expect(
    (await infer('csv', 'a,n\n1700000000,1\n', 'ORDERED BY a', ", timestamp_format = 'epoch_seconds'")).columns,
  ).toBe('a TIMESTAMP, n BIGINT');
  expect((await infer('csv', 'a,n\n01/02/2024,1\n', '', ", timestamp_format = 'DD/MM/YYYY'")).columns).toBe(
    'a DATE, n BIGINT',
  );
});

test.each([
  ['csv', '', '', 'no records yet'],
  ['csv', '1,2\n3,4\n', '', 'no header'],
  ['csv', Buffer.from('a\n\xe9\n', 'latin1'), '', 'windows-1252'],
  ['csv', 'a,A\n1,2\n', '', 'two columns'],
  ['csv', 'a\n01/02/2024\n', 'ORDERED BY a', 'timestamp_format'],
  ['csv', 'a\n1\n', 'ORDERED BY b', 'no column "b"'],
  ['json', '1\n2\n', '', 'must be a JSON object'],
])('the %s %j %s is refused, saying "%s"', async (extension, contents, clauses, message) => {
  await expect(infer(extension, contents, clauses)).rejects.toThrow(message);
});

test('the columns that were chosen stay, whatever the file holds at the next start', async () => {
  const args = ['serve', '--data-dir', join(directory, 'data'), '--allow-files', directory];
  writeFileSync(join(directory, 'kept.csv'), 'a\n1\n');
  const first = await startWeir(args);
  await first.sql("CREATE TABLE kept (PRIMARY KEY (a)) WITH (path = 'kept.csv')");
  await expect(first.sql("CREATE TABLE outside WITH (path = '../x.csv')")).rejects.toThrow('--allow-files');
  await first.stop();
  writeFileSync(join(directory, 'kept.csv'), 'a,b\nx,y\n');
  const second = await startWeir(args);
  const [{ rows }] = await second.sql('DESCRIBE kept').finally(() => second.stop());
  expect(rows).toEqual([{ name: 'a', type: 'BIGINT', role: 'PRIMARY KEY' }]);
});

test.skipIf(!brokers)(
  'a topic is sampled, also through its Debezium envelope, and an empty or missing one is refused',
  async () => {
    const topics = await openTopics(brokers);
    const topic = await topics.create(topics.name('inferred'), 2);
    const create = (name) =>
      engine.execute(`CREATE TABLE people (PRIMARY KEY (id)) WITH (topic = '${name}', format = 'debezium-json')`);
    await expect(create(topic)).rejects.toThrow('no records yet');
    await expect(create(`${topic}-missing`)).rejects.toThrow('does not exist');
    await topics.send(topic, [{ value: '{"op":"c","after":{"id":1,"name":"Ann"}}' }]).finally(topics.close);
    await create(topic);
    expect(await engine.rows('SELECT * FROM people')).toEqual([{ id: 1, name: 'Ann' }]);
  },
);

test.skipIf(!brokers)('the alert example tells its topic each time that an airport gets into trouble', async () => {
  const topics = await openTopics(brokers);
  const [flights, alerts] = ['flights', 'alerts'].map(topics.name);
  runProgram(process.execPath, [join(ROOT, 'examples/produce-flights.js'), brokers, flights]);
  const script = readFileSync(join(ROOT, 'examples/alert.sql'), 'utf8');
  writeFileSync(
    join(directory, 'alert.sql'),
    script.replace("'flights'", `'${flights}'`).replace("'flight-alerts'", `'${alerts}'`),
  );

  const late = JSON.parse(readFileSync(join(ROOT, 'examples/data/flights-20k.json'), 'utf8'))
    .filter(({ delay }) => delay > 60)
    .map(({ origin, date }) => ({ origin, time: Date.parse(`${date} UTC`) }));
  const isTroubled = (origin, at) =>
    late.filter((each) => each.origin === origin && each.time <= at && each.time > at - 3 * 3_600_000).length >= 3;
  const expected = new Set(
    late
      .filter(({ origin, time }) => isTroubled(origin, time) && !isTroubled(origin, time - 1))
      .map(({ origin, time }) => `${time} ${origin}`),
  );

  const server = await startWeir([
    'serve',
    join(directory, 'alert.sql'),
    '--brokers',
    brokers,
    '--data-dir',
    join(directory, 'alerts'),
  ]);
  await until(async () => (await server.get('/v1/queries/alerts')).sink.written >= expected.size).finally(() =>
    server.stop(),
  );
  const [records] = await topics.committed(alerts).finally(topics.close);
  expect(expected.size).toBeGreaterThan(3);
  expect(records.map(({ key, value }) => `${value.time} ${key.origin}`).sort()).toEqual([...expected].sort());
});
