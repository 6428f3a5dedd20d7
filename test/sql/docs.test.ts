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

test.each(examples)('docs/sql.md: %s', async (sql, output) => {
  expect(await weir(['run', '-', '--functions', FUNCTIONS], { input: setup + sql })).toEqual({
    code: 0,
    stdout: output,
    stderr: '',
  });
});

test.each(['README.md', 'docs/sources.md', 'docs/sinks.md', 'docs/joins.md', 'docs/reads.md', 'docs/online.md'])(
  'the statements in %s are accepted',
  async (page) => {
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
  },
);

test("the tutorial's commands print what it says", async () => {
  const { server } = await durableServer();
  const commands = blocksOf('docs/tutorial.md', 'sh').filter(([, output]) => output);
  expect(commands).toHaveLength(4);
  for (const [command, output] of commands) {
    const script = `weir() { node bin/weir.js "$@"; }\n${command.replaceAll('8470', server.port)}`;
    const printed = async () => (await promisify(execFile)('bash', ['-c', script], { cwd: ROOT })).stdout.trimEnd();
    await expect.poll(printed, { timeout: 60_000, interval: 500 }).toBe(output.trimEnd());
  }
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
