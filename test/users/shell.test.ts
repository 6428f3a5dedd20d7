import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, describe, expect, test } from 'vitest';
import { until } from '../support/engine.js';
import { jsonLines, start, startWeir, weir } from '../support/server.js';
import { hasTerminal, openTerminal, WEIR } from '../support/terminal.js';
import { freePort, temporaryDirectory } from '../support/tools.js';

const directory = temporaryDirectory();
const server = await startWeir(['serve', '--data-dir', join(directory, 'data'), '--allow-files', directory]);
await server.sql("CREATE STREAM sales (ts BIGINT, item TEXT, amount INT) ORDERED BY ts WITH (idle_timeout = '1 hour')");
const terminals = [];
afterEach(() => terminals.splice(0).map((terminal) => terminal.kill()));
afterAll(async () => {
  await server.stop();
  rmSync(directory, { recursive: true });
});

function file(name, text) {
  writeFileSync(join(directory, name), text);
  return join(directory, name);
}

describe.skipIf(!hasTerminal)('on a terminal', () => {
  const AT_PROMPT = /weir>$/;
  async function shell() {
    terminals.push(openTerminal(`${WEIR} shell --url ${server.url}`, { env: { XDG_STATE_HOME: directory } }));
    await terminals.at(-1).shows(AT_PROMPT);
    return terminals.at(-1);
  }
  async function send(ts, ...items) {
    await server.post(
      '/v1/streams/sales/events',
      items.map((item) => ({ ts, item, amount: ts })),
    );
    await server.post('/v1/streams/sales/watermark', { time: ts + 1 });
  }

  test('a query over several lines is completed, redrawn in place, stopped by Ctrl-C, and recalled in the next shell', async () => {
    const first = await shell();
    first.type('SELECT item, SUM(amount) AS total -- so far\r');
    await first.shows(/->$/);
    first.type('FROM sal\t');
    await first.shows(/FROM sales$/);
    first.type(' WINDOW(RANGE 10) GROUP BY item;\r');
    await first.shows(/sales has no rows yet/);
    await send(1, 'tea');
    await first.shows(/tea +1\n1 row at time 1/);
    await send(2, 'tea', '\x1b[2Jjam', ...Array.from({ length: 40 }, (_, index) => `z${'界'.repeat(70)}${index}`));
    await first.shows(/\\u001b\[2Jjam +2\ntea +3\n.*The first 15 of 42 rows/s);
    expect(first.text().match(/^item +total|^tea/gm)).toHaveLength(2);
    first.type('\x03');
    await first.shows(AT_PROMPT);
    expect(await server.get('/v1/queries')).toEqual([]);
    first.type('\x04');
    expect(await first.exited).toBe(0);

    const second = await shell();
    second.type('\x1b[A');
    await second.shows(/weir> SELECT item, SUM\(amount\) AS total FROM sales WINDOW\(RANGE 10\) GROUP BY item;$/);
    second.type('\x03');
    await second.shows(AT_PROMPT);
    second.type('exit\r');
    expect(await second.exited).toBe(0);
  });

  test('an error has a caret, SET holds, a query over a file ends by itself, and pasted statements all run', async () => {
    file('numbers.csv', 'n\n1\n2\n');
    const terminal = await shell();
    terminal.type("SELECT ';\r', amont FROM sales;\r");
    await terminal.shows(/line 2, column 4: .*Did you mean "amount"\?\n {2}', amont FROM sales;\n {5}\^\nweir>$/);
    terminal.type(
      "SET parallelism = 5;\rCREATE TABLE numbers WITH (path = 'numbers.csv');\rSELECT SUM(n) AS total FROM numbers;\rEXPLAIN SELECT DISTINCT n FROM numbers;\r",
    );
    await terminal.shows(/Created table numbers \(n BIGINT\).*total\n-+\n +3\n1 row\..*5 tasks.*weir>$/s);
  });

  test('weir run shows its progress through a pipe, and leaves only the result', async () => {
    const script = file(
      'count.sql',
      "CREATE STREAM s (ts BIGINT) ORDERED BY ts WITH (path = '-', format = 'json'); SELECT COUNT(*) AS n FROM s",
    );
    const gate = join(directory, 'gate');
    const feed = `(echo '{"ts": 1}'; echo '{"ts": 2}'; while [ ! -e '${gate}' ]; do sleep 0.1; done)`;
    const terminal = openTerminal(`${feed} | ${WEIR} run '${script}' --at end`);
    terminals.push(terminal);
    await terminal.shows(/^2 rows read, \d+ a second, results follow when the pipe ends/);
    file('gate', '');
    expect([await terminal.exited, terminal.text()]).toEqual([0, 'n\n-\n2']);
  });
});

test('without a terminal, the shell answers each SELECT once, and its exit code says whether all went well', async () => {
  const shell = (input, url = server.url) => weir(['shell', '--url', url], { input });
  expect(await shell('SELECT 9007199254740993 AS n, CAST(1.5 AS DECIMAL(4,2)) AS d')).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/9007199254740993 +1\.50\n1 row/),
  });
  expect(await shell('SELECT x; SELECT 1')).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringContaining('line 1, column 8'),
  });
  expect(await shell('', `127.0.0.1:${await freePort()}`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('weir serve'),
  });
});

test('a pipe gives what the file would, with its columns inferred', async () => {
  const script = file('piped.sql', "CREATE STREAM s ORDERED BY ts WITH (path = '-', format = 'csv'); SELECT v FROM s");
  const input = `ts;v\n${Array.from({ length: 50_000 }, (_, index) => `${50_000 - index};${index},5\n`).join('')}`;
  const { code, stdout, stderr } = await weir(['run', script, '--format', 'ndjson'], { input });
  const changes = jsonLines(stdout);
  expect([code, stderr, changes.length, changes[0]]).toEqual([
    0,
    '',
    50_000,
    { time: 1, diff: 1, row: { v: 49_999.5 } },
  ]);
  expect(
    await weir(['run', '-'], { input: "CREATE STREAM s (v INT) WITH (path = '-', format = 'csv')" }),
  ).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('only when its script is in a file'),
  });
});

test('rows from a pipe that stays open are shown as they come, and Ctrl-C ends the run', async () => {
  const child = start([
    'run',
    file('tail.sql', "CREATE STREAM s WITH (path = '-', format = 'json'); SELECT v FROM s"),
    '--format',
    'ndjson',
  ]);
  let output = '';
  child.stdout.on('data', (chunk) => {
    output += chunk;
  });
  for (const v of [1, 2]) {
    child.stdin.write(`{"v": ${v}}\n`);
    await until(() => output.includes(`{"v":${v}}`));
  }
  child.kill('SIGINT');
  await until(() => child.exitCode !== null);
  expect([child.exitCode, jsonLines(output).length]).toEqual([0, 2]);
});
