import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { ROOT, until } from '../support/engine.js';
import { jsonLines, startWeir, weir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const directory = temporaryDirectory();
afterAll(() => rmSync(directory, { recursive: true }));

writeFileSync(join(directory, 's.csv'), 'ts,name,v\n20,=2+2,2\n10,"a, b",1\n30,bad,x\n');
const SOURCE =
  "CREATE STREAM s (ts BIGINT, name TEXT, v INT) ORDERED BY ts WITH (connector = 'file', path = 's.csv');\n";
const run = (sql, ...flags) => weir(['run', '-', ...flags], { input: SOURCE + sql, cwd: directory });

test('a file is put in time order, changes go to standard output, and bad rows to standard error', async () => {
  expect(await run('SELECT 1; SHOW STREAMS; SELECT v FROM s WINDOW(RANGE 15)', '--format', 'ndjson')).toEqual({
    code: 0,
    stdout:
      '{"time":10,"diff":1,"row":{"v":1}}\n{"time":20,"diff":1,"row":{"v":2}}\n{"time":25,"diff":-1,"row":{"v":1}}\n{"time":35,"diff":-1,"row":{"v":2}}\n',
    stderr: '{"name":"s","connector":"file"}\n1 row was set aside from s:\n  line 4: v: "x" is not a number\n',
  });
});

test.each([
  ['SELECT v FROM s WINDOW(RANGE 15) ORDER BY ts DESC', 'end', [2, 1]],
  ['SELECT v FROM s WINDOW(RANGE 15)', '25', [2]],
  ['SELECT v FROM s WINDOW(RANGE 15)', '9', []],
  ['SELECT v FROM s', '1970-01-01T00:00:00.019Z', [1]],
  ['SELECT SUM(v) AS v FROM TUMBLE(s, ts, 1000) GROUP BY window_end', 'end', [3]],
])('%s, --at %s', async (sql, at, values) => {
  expect(jsonLines((await run(sql, '--format', 'ndjson', '--at', at)).stdout)).toEqual(values.map((v) => ({ v })));
});

test('CSV is quoted, and text cannot start a formula', async () => {
  expect((await run('SELECT name, -v AS v, NULL AS v FROM s', '--format', 'csv')).stdout).toBe(
    'time,diff,name,v,v_1\n10,1,"a, b",-1,\n20,1,\'=2+2,-2,\n',
  );
});

test('--set reaches the plan, and --stats writes it out', async () => {
  await run(
    'SELECT name, COUNT(*) FROM s GROUP BY name',
    '--set',
    'parallelism=7',
    '--set',
    'batch_size=1',
    '--workers',
    '3',
    '--stats',
    'stats.json',
  );
  const { status, plan, setAside } = JSON.parse(readFileSync(join(directory, 'stats.json'), 'utf8'));
  expect([status, setAside, plan.components.map(({ tasks }) => tasks.length)]).toEqual(['finished', 1, [1, 7, 1]]);
});

test.each([
  [['run', 's.csv'], /This looks like data\. Name it in a script: CREATE STREAM s WITH \(path = 's.csv'\)/],
  [['run', 'SELECT 1'], /pipe it to weir run -/],
  [['script.sql'], /To run a script, write weir run/],
])('weir %s says what was probably meant', async (args, advice) => {
  expect((await weir(args, { cwd: directory })).stderr).toMatch(advice);
});

test('an empty table says that another instant may have rows', async () => {
  expect((await run('SELECT v FROM s WINDOW(RANGE 15)', '--at', '99')).stderr).toMatch(/empty at that instant/);
});

test('a source of which nothing can be read shows its first record', async () => {
  const input = "CREATE STREAM s (name INT) WITH (path = 's.csv'); SELECT * FROM s";
  expect(await weir(['run', '-'], { input, cwd: directory })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('Not one record of s could be read. The first is 20,=2+2,2'),
  });
});

test('a mistake in SQL is shown in place, with exit code 1', async () => {
  expect(await run('SELECT nmae FROM s')).toEqual({
    code: 1,
    stdout: '',
    stderr:
      'standard input: line 2, column 8: s has no column "nmae". Did you mean "name"?\n  SELECT nmae FROM s\n         ^\n',
  });
});

test.each([
  ["SET on_error = 'fail'; SELECT * FROM s", 's, line 4: v: "x" is not a number'],
  ["CREATE STREAM t (name INT) WITH (path = 's.csv'); SELECT * FROM t", 'Not one record of t could be read'],
  ["CREATE STREAM t (other INT) WITH (path = 's.csv'); SELECT * FROM t", 'is a header that names a column (other)'],
])('%s fails', async (sql, message) => {
  expect(await run(sql)).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
});

test.each([
  [[]],
  [['run']],
  [['run', 'missing.sql']],
  [['run', '-', '--format', 'xml']],
  [['run', '-', '--set', 'speed=9']],
  [['serve', '--port', 'x']],
])('weir %j is wrong usage', async (args) => {
  expect(await weir(args)).toMatchObject({ code: 2, stdout: '', stderr: expect.stringMatching(/\S/) });
});

test('the demo prints its URL and live results, and the example client follows a query', async () => {
  const demo = await startWeir(['demo'], { cwd: directory });
  try {
    await until(() => demo.output.stdout.split('The busiest airports').length > 2);
    expect(demo.output.stdout).toMatch(
      /^Weir is ready at http:.*\n[\s\S]*origin +city +flights +mean_delay\n[- ]+\n[A-Z]{3} /,
    );
    expect((await demo.get('/v1/queries')).map(({ name, status }) => `${name} ${status}`)).toEqual([
      'busiest running',
      'very_late running',
      'connections running',
    ]);
    const { watch } = await import('../../examples/watch.js');
    const seen = [];
    const socket = await watch(demo.url, 'SELECT COUNT(*) AS n FROM flights', (rows) => seen.push(rows[0]?.n));
    await until(() => new Set(seen).size > 3);
    socket.close();
    expect(seen.at(-1)).toBeGreaterThan(50);
  } finally {
    expect(await demo.stop('SIGINT')).toBe(0);
  }
});

test("docker-compose.yml gives Weir settings that it starts with, and Kafka's advertised address", async () => {
  const { services } = parse(readFileSync(join(ROOT, 'docker-compose.yml'), 'utf8'), { merge: true });
  const nodes = Object.values(services).filter(({ profiles }) => profiles?.includes('cluster'));
  expect(new Set(nodes.flatMap(({ ports }) => ports)).size).toBe(3);
  const environment = { ...services.weir.environment, ...nodes[0].environment };
  expect(services.kafka.environment.KAFKA_ADVERTISED_LISTENERS).toContain(`://${environment.WEIR_BROKERS}`);
  expect(
    Object.values(services)
      .flatMap(({ ports }) => ports)
      .every((port) => port.startsWith('127.0.0.1:')),
  ).toBe(true);
  const dockerfile = readFileSync(join(ROOT, 'Dockerfile'), 'utf8');
  const variables = [...Object.keys(environment), ...dockerfile.match(/WEIR_\w+/g)].filter(
    (name) => name !== 'WEIR_TOKEN',
  );
  const { stdout } = await weir([...JSON.parse(/^CMD (.*)/m.exec(dockerfile)[1]), '--help']);
  for (const name of variables) expect(stdout).toContain(name);
});
