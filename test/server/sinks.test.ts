import { appendFileSync, mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, inject, test } from 'vitest';
import { until } from '../support/engine.js';
import { jsonLines, startWeir, weir } from '../support/server.js';
import { freePort, temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const brokers = inject('brokers');
const directory = temporaryDirectory();
const out = join(directory, 'out');
mkdirSync(out);
writeFileSync(join(out, 'precious.csv'), 'a\n1\n');
symlinkSync(directory, join(out, 'up'));
symlinkSync(join(directory, 'elsewhere.csv'), join(out, 'link.csv'));
const args = [
  'serve',
  '--data-dir',
  join(directory, 'data'),
  '--allow-writes',
  out,
  '--brokers',
  brokers || `127.0.0.1:${await freePort()}`,
];
const DECLARED = `CREATE STREAM s (ts BIGINT, k TEXT, v INT) ORDERED BY ts WITH (idle_timeout = '1 hour');
  CREATE STREAM totals AS SELECT k, SUM(v) AS total FROM s WINDOW(RANGE 10) GROUP BY k;
  INSERT INTO s VALUES (1, 'a', 1), (2, '=b', 2), (3, 'a', 3);`;
let server = await startWeir(args);
await server.sql(DECLARED);
await server.post('/v1/streams/s/watermark', { time: 4 });
const status = (name) => server.get(`/v1/queries/${name}`);
const contents = (name) => readFileSync(join(out, name), 'utf8');

afterAll(async () => {
  await server.stop();
  rmSync(directory, { recursive: true });
});

test('a file sink writes each change once, and cuts off what a crash left half written', async () => {
  await server.sql("CREATE SINK logged FROM totals WITH (path = 'totals.csv')");
  await until(async () => (await status('logged')).sink.written === 4);
  expect((await server.sql('SHOW SINKS'))[0].rows).toEqual([
    { name: 'logged', from: 'totals', connector: 'file', mode: 'changes' },
  ]);
  await server.stop('SIGKILL');
  appendFileSync(join(out, 'totals.csv'), '11,-1,a');
  server = await startWeir(args);
  await server.post('/v1/streams/s/watermark', { time: 12 });
  await until(async () => (await status('logged')).sink.written === 2);
  expect(contents('totals.csv')).toBe(
    "time,diff,k,total\n1,1,a,1\n2,1,'=b,2\n3,-1,a,1\n3,1,a,4\n11,-1,a,4\n11,1,a,3\n",
  );
  await expect(server.sql('DROP STREAM totals')).rejects.toThrow('read by logged');
  await server.sql('DROP SINK logged');
});

test('a sink may have a query of its own, which it keeps across a restart', async () => {
  await server.sql(
    "CREATE SINK doubled FROM (SELECT 2 * v AS w FROM s WHERE k = 'a') WITH (path = 'own.csv', mode = 'rows')",
  );
  await until(async () => (await status('doubled')).sink.written === 2);
  await server.stop();
  server = await startWeir(args);
  expect([(await status('doubled')).status, contents('own.csv')]).toEqual(['running', 'w\n2\n6\n']);
  await expect(server.sql('DROP STREAM s')).rejects.toThrow('doubled');
  await server.sql('DROP SINK doubled');
});

test.each([
  ["FROM totals WITH (path = '../escape.csv')", 'only under --allow-writes'],
  ["FROM totals WITH (path = 'up/escape.csv')", 'only under --allow-writes'],
  ["FROM totals WITH (path = 'link.csv')", 'not a plain file'],
  ["FROM totals WITH (path = 'precious.csv')", 'The file exists'],
  ["FROM totals WITH (path = 'x.parquet')", 'JSON lines or CSV'],
  ["FROM totals WITH (path = 'x.csv', mode = 'rows')", 'come and go'],
  ["FROM totals WITH (topic = 't', mode = 'upserts')", 'Upserts need a key'],
  ["FROM totals WITH (topic = 't', key = 'totl')", 'Did you mean \\"total\\"'],
  ["FROM (SELECT k FROM totals) WITH (topic = 't', key = 'total')", 'the query has no column'],
  ["FROM totals WITH (topic = 't', compression = 'zip')", 'lz4'],
  ["FROM totls WITH (topic = 't')", '"column":20'],
  ["FROM totals WITH (topic = 't', brokers = 'far:9092')", '--brokers'],
])('CREATE SINK x %s is refused', async (rest, message) => {
  await expect(server.sql(`CREATE SINK x ${rest}`)).rejects.toThrow(message);
  expect(contents('precious.csv')).toBe('a\n1\n');
});

test('weir run fills its sinks, and fails if one cannot be written', async () => {
  const input = `${DECLARED} CREATE SINK copy FROM s WITH (path = 'copy.ndjson', mode = 'rows')`;
  writeFileSync(join(out, 'copy.ndjson'), 'from the last run\n'.repeat(50));
  expect(await weir(['run', '-'], { input, cwd: out })).toEqual({
    code: 0,
    stdout: '',
    stderr: 'Wrote 3 changes to copy.\n',
  });
  expect(jsonLines(contents('copy.ndjson')).map(({ v }) => v)).toEqual([1, 2, 3]);
  const unreachable = ['run', '-', '--brokers', `127.0.0.1:${await freePort()}`];
  expect(await weir(unreachable, { input: `${DECLARED} CREATE SINK lost FROM s WITH (topic = 't')` })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('lost: The sink cannot write: no broker answers'),
  });
});

test.skipIf(!brokers)(
  'Kafka sinks write changes, rows and upserts, and upserts can be read back as a table',
  async () => {
    const topics = await openTopics(brokers);
    const names = ['changes', 'rows', 'upserts', 'clash'].map(topics.name);
    await server.post('/v1/streams/s/watermark', { time: 13 });
    await server.sql(`CREATE SINK changes FROM totals WITH (connector = 'kafka', topic = '${names[0]}');
    CREATE SINK plain FROM s WITH (topic = '${names[1]}', mode = 'rows', key = 'k');
    CREATE SINK upserts FROM totals WITH (topic = '${names[2]}', mode = 'upserts', key = 'k');
    CREATE STREAM recent AS SELECT k, v FROM s WINDOW(RANGE 10);
    CREATE SINK clash FROM recent WITH (topic = '${names[3]}', mode = 'upserts', key = 'k');
    CREATE TABLE back (k TEXT PRIMARY KEY, total INT) WITH (topic = '${names[2]}')`);
    for (const [name, written] of Object.entries({ changes: 7, plain: 3, upserts: 7 }))
      await until(async () => (await status(name)).sink.written === written, name);
    const [changes, rows, upserts] = await topics.committed(...names.slice(0, 3));
    await topics.close();
    expect(changes.at(-1)).toEqual({ key: null, value: { time: 12, diff: -1, row: { k: '=b', total: 2 } } });
    expect(rows[1]).toEqual({ key: { k: '=b' }, value: { ts: 2, k: '=b', v: 2 } });
    expect(upserts.map(({ key, value }) => `${key.k} ${value?.total}`)).toEqual([
      'a 1',
      '=b 2',
      'a 4',
      'a 3',
      '=b undefined',
    ]);
    expect((await server.sql('SELECT * FROM back'))[0].rows).toEqual([{ k: 'a', total: 3 }]);
    expect((await status('clash')).error).toEqual({
      code: 'duplicate_key',
      message: expect.stringContaining('{"k":"a"}'),
    });
    await expect(server.sql(`CREATE SINK echo FROM back WITH (topic = '${names[2]}')`)).rejects.toThrow(
      'read back what it writes',
    );
  },
);
