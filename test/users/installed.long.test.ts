/** The package as users get it: outside the checkout, with only what it declares. */
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { hasBrowser, openBrowser, openPage } from '../support/browser.js';
import { ROOT } from '../support/engine.js';
import { startWeir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const directory = temporaryDirectory();
const repository = join(directory, 'weir');
afterAll(() => rmSync(directory, { recursive: true }));

async function run(cwd, program, ...args) {
  // What `npm test` has set for this checkout must not reach the other.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(
      ([name]) => !/^npm_(?:package|lifecycle|config_local_prefix)|^NODE_ENV$/.test(name),
    ),
  );
  const { stdout } = await promisify(execFile)(program, args, { cwd, env }).catch((error) => {
    throw new Error(`${error.message}\n${error.stdout}`);
  });
  return stdout;
}

// A repository of the files as they are now, committed or not.
beforeAll(async () => {
  const files = (await run(ROOT, 'git', 'ls-files', '-co', '--exclude-standard', '-z')).split('\0');
  for (const file of files.filter((each) => each && existsSync(join(ROOT, each))))
    cpSync(join(ROOT, file), join(repository, file));
  await run(repository, 'git', 'init', '-q');
  await run(repository, 'git', 'add', '.');
  await run(repository, 'git', '-c', 'user.name=test', '-c', 'user.email=test@example.com', 'commit', '-qm', 'Test');
});

const project = join(directory, 'project');

/** Gives the package's files, with their contents. */
async function install(from) {
  const installed = join(project, 'node_modules/weir-sql');
  rmSync(installed, { recursive: true, force: true });
  mkdirSync(project, { recursive: true });
  writeFileSync(join(project, 'package.json'), '{"type": "module"}');
  await run(project, 'npm', 'install', '--prefer-offline', '--no-audit', from);
  const names = readdirSync(installed, { recursive: true }).filter((name) => statSync(join(installed, name)).isFile());
  // The order within a type may differ between a whole build and an incremental one.
  const contentOf = (name) => (name.endsWith('.d.ts') ? '' : readFileSync(join(installed, name)));
  return names.map((name) => `${name} ${createHash('sha1').update(contentOf(name)).digest('hex')}`);
}

async function tarball() {
  // The git URL is built from nothing, so this need not be.
  symlinkSync(join(ROOT, 'node_modules'), join(repository, 'node_modules'));
  cpSync(join(ROOT, 'dist'), join(repository, 'dist'), { recursive: true });
  return join(repository, (await run(repository, 'npm', 'pack', '--silent')).trim());
}

/** Each block of the page that has its output after it. */
const PROGRAMS = [
  ...readFileSync(join(ROOT, 'docs/programs.md'), 'utf8').matchAll(
    /```ts\n((?:(?!```).)*)```\n\n```text\n([^`]*)```/gs,
  ),
];

const MISTAKES = `import { stream, sum, Weir } from 'weir-sql';
import { Client } from 'weir-sql/client';
const sales = stream<{ item: string; amount: number }>('sales');
// @ts-expect-error
sales.where((sale) => sale.amont.gt(1));
// @ts-expect-error
sales.where((sale) => sale.amount.gt('1'));
// @ts-expect-error
sales.select((sale) => ({ total: sum(sale.item) }));
const totals = sales.groupBy((sale) => ({ item: sale.item }), (sale) => ({ total: sum(sale.amount) }));
for (const query of [await new Client().query(totals), await (await Weir.open()).query(totals)]) {
  for await (const { row } of query) {
    row.total.toFixed();
    // @ts-expect-error
    row.item.toFixed();
  }
}`;

test('a git URL and a tarball install the same files, with which the commands, the console and the programs in the docs work', {
  timeout: 480_000,
}, async () => {
  const fromGit = await install(`git+file://${repository}`);
  const fromTarball = await install(await tarball());
  expect(fromGit.filter((file) => !fromTarball.includes(file))).toEqual([]);
  expect(
    await run(
      project,
      'npx',
      '--no-install',
      'weir',
      'run',
      'node_modules/weir-sql/examples/delays.sql',
      '--at',
      '2001-02-14T18:00',
    ),
  ).toMatch(/ORD +Chicago/);

  expect(PROGRAMS.length).toBeGreaterThan(3);
  const demo = await startWeir(['demo'], { cwd: project, bin: join(project, 'node_modules/.bin/weir') });
  try {
    const names = PROGRAMS.map(([, code], index) => {
      writeFileSync(join(project, `program${index}.ts`), code.replace('http://127.0.0.1:8470', demo.url));
      return `program${index}.ts`;
    });
    writeFileSync(join(project, 'mistakes.ts'), MISTAKES);
    await run(
      project,
      join(ROOT, 'node_modules/.bin/tsc'),
      '--strict',
      '--module',
      'nodenext',
      '--target',
      'es2022',
      'mistakes.ts',
      ...names,
    );
    for (const [index, [, , output]] of PROGRAMS.entries())
      expect(await run(project, process.execPath, `program${index}.js`)).toBe(output);
    const inline =
      "import { Weir } from 'weir-sql'; const w = await Weir.open(); console.log((await w.sql('SELECT 1 AS n'))[0].rows); await w.close()";
    expect(await run(project, process.execPath, '--input-type=module', '-e', inline)).toBe('[ { n: 1 } ]\n');

    if (!hasBrowser) return;
    const browser = await openBrowser();
    try {
      const { page, errors } = await openPage(browser, demo.url);
      await page.getByRole('button', { name: 'Run', exact: true }).click();
      await page.getByRole('cell', { name: 'Chicago' }).waitFor({ timeout: 60_000 });
      expect(errors).toEqual([]);
    } finally {
      await browser.close();
    }
  } finally {
    await demo.stop();
  }
});
