/** The command and the library on each release line of Node.js that Weir supports. */
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from 'vitest';
import { ROOT, until } from '../support/engine.js';
import { fetchNode } from '../support/node-versions.js';
import { jsonLines, startWeir, weir } from '../support/server.js';
import { CAN_SPILL } from '../support/spilling.js';
import { temporaryDirectory } from '../support/tools.js';
import { openTopics } from '../support/topics.js';

const VERSIONS = ['20.20.2', '22.24.0', '24.23.0'];
const [ROWS, NOTES] = [200_000, 150_000];
const TABLE = "CREATE TABLE notes (note TEXT) WITH (path = 'notes.json')";
const QUERY = 'SELECT COUNT(DISTINCT note) AS n FROM notes';

const brokers = inject('brokers');
const cwd = temporaryDirectory();
const noteOf = (row) => `{"note":"this is note number ${row % NOTES}"}\n`;
writeFileSync(join(cwd, 'notes.json'), Array.from({ length: ROWS }, (_, row) => noteOf(row)).join(''));
afterAll(() => rmSync(cwd, { recursive: true }));

const built = (path) => JSON.stringify(pathToFileURL(join(ROOT, 'dist', path)));
const hasSpilled = ({ plan }) =>
  plan.components.flatMap(({ tasks }) => tasks).some(({ spilledBytes }) => spilledBytes > 0);

/** V8's tag for cached code is a hash of its version and its flags. The pause is for the collection after a spill. */
const libraryProgram = (options) => `
  import { setTimeout as sleep } from 'node:timers/promises';
  import { cachedDataVersionTag } from 'node:v8';
  const before = cachedDataVersionTag();
  const { Weir } = await import(${built('server/library/index.js')});
  const weir = await Weir.open({ workers: 2, memoryLimit: 2 ** 20, ...${JSON.stringify(options)} });
  await weir.sql("${TABLE}; SET spill = 'expected'");
  const query = await weir.query('${QUERY}');
  let last;
  for await (const { row } of query) last = row;
  const status = await query.status();
  await sleep(500);
  await weir.close();
  console.log(JSON.stringify({ last, status, hasSameFlags: cachedDataVersionTag() === before }));`;

const COLLECTING_PROGRAM = `
  import { setTimeout as sleep } from 'node:timers/promises';
  import { collectGarbage } from ${built('runtime/memory/collect.js')};
  const garbage = new WeakRef(new ArrayBuffer(8));
  for (let tries = 0; tries < 20; tries++) {
    await sleep(10);
    collectGarbage();
  }
  console.log(JSON.stringify({ isFreed: garbage.deref() === undefined }));`;

describe.skipIf(!CAN_SPILL).each(VERSIONS)('on Node.js %s, with nothing on standard error', (version) => {
  let node = '';
  beforeAll(() => {
    node = fetchNode(version);
  }, 600_000);

  async function outputOf(args, options) {
    const { code, stdout, stderr } = await weir(args, { node, cwd, ...options });
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
    return jsonLines(stdout);
  }

  async function resultOf(program) {
    const bin = join(cwd, 'program.mjs');
    writeFileSync(bin, program);
    return (await outputOf([], { bin }))[0];
  }

  test('weir run answers a query whose state spills', async () => {
    const flags = ['--format', 'ndjson', '--at', 'end', '--memory-limit', '1MB', '--stats', 'status.json'];
    const input = `${TABLE}; SET spill = 'expected'; ${QUERY}`;
    expect(await outputOf(['run', '-', ...flags], { input })).toEqual([{ n: NOTES }]);
    expect(hasSpilled(JSON.parse(readFileSync(join(cwd, 'status.json'), 'utf8')))).toBe(true);
  });

  test.skipIf(!brokers)('weir serve reads one topic and writes another', async () => {
    const topics = await openTopics(brokers);
    onTestFinished(topics.close);
    const [source, target] = [await topics.create(topics.name('source'), 2), topics.name('target')];
    const rows = Array.from({ length: 100 }, (_, ts) => ({ ts, k: ts % 7 }));
    await topics.send(
      source,
      rows.map((row) => ({ value: JSON.stringify(row) })),
    );
    const flags = ['--data-dir', `data-${version}`, '--brokers', brokers, '--log-level', 'warn'];
    const server = await startWeir(['serve', ...flags], { node, cwd });
    onTestFinished(() => server.stop('SIGKILL'));
    await server.sql(`CREATE STREAM s (ts BIGINT, k INT) ORDERED BY ts WITH (topic = '${source}');
      CREATE STREAM threes AS SELECT * FROM s WHERE k = 3;
      CREATE SINK threes_out FROM threes WITH (topic = '${target}', mode = 'rows', key = 'k')`);
    const expected = rows.filter(({ k }) => k === 3).map((value) => ({ key: { k: 3 }, value }));
    await until(async () => (await server.get('/v1/queries/threes_out')).sink.written >= expected.length, 'the sink');
    expect(await topics.committed(target)).toEqual([expected]);
    expect([await server.stop(), server.output.stderr]).toEqual([0, '']);
  });

  test.for([
    ['leaves the flags of V8 alone', {}, true],
    ['sets the flags of V8 when it is asked to', { tuneV8: true }, false],
  ])('the library answers a query whose state spills, and %s', async ([, options, hasSameFlags]) => {
    const { status, ...result } = await resultOf(libraryProgram(options));
    expect([result, hasSpilled(status)]).toEqual([{ last: { n: NOTES }, hasSameFlags }, true]);
  });

  test('garbage is collected on request without any flag', async () => {
    expect(await resultOf(COLLECTING_PROGRAM)).toEqual({ isFreed: true });
  });
});
