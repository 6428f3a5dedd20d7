import { execFile } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { durableServer } from '../support/durable-server.js';
import { FUNCTIONS, openEngine, ROOT } from '../support/engine.js';
import { weir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const textOf = (page) => readFileSync(join(ROOT, page), 'utf8');
const blocksOf = (page, language = 'sql') =>
  [...textOf(page).matchAll(/```(\w+)\n([^`]*)```(?:\n\n```text\n([^`]*)```)?/g)].flatMap(([, own, code, output]) =>
    own === language ? [[code, output]] : [],
  );
const [[setup], ...examples] = blocksOf('docs/sql.md');

async function printedBy(command, server) {
  const script = `weir() { node bin/weir.js "$@"; }\n${command.replaceAll('8470', server.port)}`;
  return (await promisify(execFile)('bash', ['-c', script], { cwd: ROOT })).stdout.trimEnd();
}

test.each(examples)('docs/sql.md: %s', async (sql, output) => {
  expect(await weir(['run', '-', '--functions', FUNCTIONS], { input: setup + sql })).toEqual({
    code: 0,
    stdout: output,
    stderr: '',
  });
});

test.each([
  'README.md',
  'docs/sources.md',
  'docs/sinks.md',
  'docs/views.md',
  'docs/joins.md',
  'docs/reads.md',
  'docs/online.md',
])('the statements in %s are accepted', async (page) => {
  // Declaring a topic reads nothing, so no broker is asked.
  const base = temporaryDirectory();
  cpSync(join(ROOT, 'examples/data'), base, { recursive: true });
  const engine = await openEngine({ base, brokers: ['127.0.0.1:1'], schemaRegistry: 'http://127.0.0.1:1' });
  const results = await engine.execute(
    blocksOf(page)
      .map(([sql]) => sql)
      .join('\n'),
  );
  await engine.close();
  rmSync(base, { recursive: true });
  expect(results.length).toBeGreaterThan(1);
});

test("the tutorial's commands print what it says", async () => {
  const { server } = await durableServer();
  const commands = blocksOf('docs/tutorial.md', 'sh').filter(([, output]) => output);
  expect(commands).toHaveLength(4);
  for (const [command, output] of commands)
    await expect.poll(() => printedBy(command, server), { timeout: 60_000, interval: 500 }).toBe(output.trimEnd());
});

test("docs/api.md's error is the server's, and its commands store two events", async () => {
  const { server } = await durableServer();
  await server.sql('CREATE STREAM flights (origin TEXT)');
  const [[error]] = blocksOf('docs/api.md', 'json');
  const { body } = await server.request('POST', '/v1/queries', { sql: 'SELECT orgin FROM flights' });
  expect(body).toEqual(JSON.parse(error));
  const [[commands]] = blocksOf('docs/api.md', 'sh');
  expect(await printedBy(commands, server)).toContain('{"accepted":2,"late":0,"rejected":[]}');
});

test("docs/adaptation.md's command rescales a query, and its elastic window gives a mean", async () => {
  const { server } = await durableServer();
  await server.sql(`CREATE STREAM flights (ts TIMESTAMP, origin TEXT, delay INT) ORDERED BY ts; SET parallelism = 1;
    CREATE STREAM delays AS SELECT origin, AVG(delay) AS mean FROM flights WINDOW(RANGE 3 HOURS) GROUP BY origin`);
  const [[command]] = blocksOf('docs/adaptation.md', 'sh');
  const tasks = async () => (await server.get('/v1/queries/delays')).plan.components.map((each) => each.parallelism);
  expect(await tasks()).toEqual([1]);
  await printedBy(command, server);
  await expect.poll(tasks, { timeout: 60_000 }).toEqual([1, 4, 1]);

  const [[elastic]] = blocksOf('docs/adaptation.md');
  const input = `CREATE STREAM sensor (ts TIMESTAMP, temperature DOUBLE) ORDERED BY ts;
    INSERT INTO sensor VALUES ('2001-01-01 08:00', 10), ('2001-01-01 09:00', 15); ${elastic}`;
  expect((await weir(['run', '-', '--at', '2001-01-01T12:00'], { input })).stdout).toBe(' avg\n----\n12.5\n');
});

test('every link and every path of source in the docs leads somewhere', () => {
  const pages = [
    'README.md',
    'CONTRIBUTING.md',
    'examples/README.md',
    ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`),
  ];
  const anchorsOf = (page) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const targets = pages
    .filter((page) => page.endsWith('.md'))
    .flatMap((page) => [
      ...[...textOf(page).matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g)].map(([, path, anchor]) => [
        path ? join(dirname(page), path) : page,
        anchor,
      ]),
      ...[...textOf(page).matchAll(/`((?:planner|runtime|server|test)\/[\w./-]*)`/g)].map(([, path]) => [path]),
    ]);
  expect(targets.length).toBeGreaterThan(200);
  expect(
    targets.filter(([path, anchor]) => !existsSync(join(ROOT, path)) || (anchor && !anchorsOf(path).includes(anchor))),
  ).toEqual([]);
});
