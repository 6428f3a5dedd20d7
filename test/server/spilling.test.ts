/** State beyond the memory limit, and checkpoints that write what has changed, on a real server. */

import { existsSync, readdirSync, readFileSync, readlinkSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { collectGarbage } from '../../runtime/memory/collect.js';
import { openEngine, until } from '../support/engine.js';
import { engineWith } from '../support/generated-streams.js';
import { total } from '../support/joins.js';
import { startWeir } from '../support/server.js';
import { CAN_SPILL } from '../support/spilling.js';
import { temporaryDirectory } from '../support/tools.js';

const STREAM = "CREATE STREAM s (ts BIGINT, k INT, note TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour');";
const ALL = 's WINDOW(RANGE UNBOUNDED)';
const KEYS = 50_000;
const noteOf = (ts) => `the note of ${(ts * 7919) % KEYS}`;

async function serverIn(directory, flags) {
  const server = await startWeir(['serve', '--data-dir', directory, '--workers', '2', ...flags]);
  onTestFinished(() => server.stop('SIGKILL'));
  const status = (name) => server.get(`/v1/queries/${name}`);
  const reach = (name, time) => until(async () => (await status(name)).watermark >= time, `${name} to reach ${time}`);
  return {
    ...server,
    status,
    sum: async (name, figure) =>
      total((await status(name)).plan.components, ({ tasks }) => total(tasks, (task) => task[figure] ?? 0)),
    rowsAt: (name, time) => reach(name, time).then(async () => (await server.get(`/v1/queries/${name}/result`)).rows),
    async send(from, to) {
      const rows = Array.from({ length: to - from }, (_, at) => from + at);
      await server.post(
        '/v1/streams/s/events',
        rows.map((ts) => ({ ts, k: (ts * 7919) % KEYS, note: noteOf(ts) })),
      );
      await server.post('/v1/streams/s/watermark', { time: to });
    },
  };
}

function dataDirectory() {
  const directory = temporaryDirectory();
  onTestFinished(() => rmSync(directory, { recursive: true }));
  return directory;
}

const segmentsIn = (directory) =>
  readdirSync(join(directory, 'checkpoints'))
    .filter((name) => name.endsWith('.blocks'))
    .map((name) => join(directory, 'checkpoints', name))
    .sort((a, b) => statSync(b).mtimeMs - statSync(a).mtimeMs);

function diskHeldBy({ pid }) {
  const open = readdirSync(`/proc/${pid}/fd`).map((name) => `/proc/${pid}/fd/${name}`);
  const isSpillFile = (path) => existsSync(path) && readlinkSync(path).includes('weir-spill');
  return total(open.filter(isSpillFile), (path) => 512 * statSync(path).blocks);
}

describe.skipIf(!CAN_SPILL)('under a memory limit', () => {
  test('a service that is closed in a program that goes on gives back the disk of its results', async () => {
    const directory = dataDirectory();
    const mapped = () => readFileSync('/proc/self/maps', 'utf8').includes(directory);
    const spillAndClose = async () => {
      const options = { isScript: false, memoryLimit: 2 ** 16, spill: { directory, limit: 2 ** 30 } };
      const engine = await openEngine(options);
      const rows = Array.from({ length: 5000 }, (_, ts) => `(${ts}, ${ts}, 'a')`);
      await engine.execute(`${STREAM} INSERT INTO s VALUES ${rows}; CREATE STREAM kept AS SELECT * FROM ${ALL}`);
      await until(mapped, 'the result to spill');
      await engine.close();
    };
    await spillAndClose();
    await until(() => {
      collectGarbage();
      return !mapped();
    }, 'the file to be unmapped');
    expect(readdirSync(directory)).toEqual([]);
  });

  test('joins, aggregates, rankings and results of many times the limit are right, also after a kill', async () => {
    const [directory, flags] = [dataDirectory(), ['--memory-limit', '2MB', '--checkpoint-interval', '200ms']];
    let server = await serverIn(directory, flags);
    await server.sql(`${STREAM} SET spill = 'expected';
      CREATE STREAM pairs AS SELECT COUNT(*) AS n FROM s a WINDOW(RANGE UNBOUNDED) JOIN s b WINDOW(RANGE UNBOUNDED) ON a.note = b.note;
      CREATE STREAM kinds AS SELECT COUNT(DISTINCT note) AS n FROM ${ALL};
      CREATE STREAM oldest AS SELECT ts FROM s WINDOW(RANGE 60000) ORDER BY ts LIMIT 1;
      CREATE STREAM counts AS SELECT note, COUNT(*) AS n FROM ${ALL} GROUP BY note`);
    await server.send(0, KEYS);
    await server.rowsAt('pairs', KEYS);
    await until(async () => (await server.status('pairs')).checkpoint.bytes > 1e6, 'a checkpoint');
    await server.send(KEYS, 1.5 * KEYS);
    await server.stop('SIGKILL');

    server = await serverIn(directory, flags);
    await server.send(1.5 * KEYS, 2 * KEYS);
    const names = ['pairs', 'kinds', 'oldest', 'counts'];
    const [pairs, kinds, oldest, counts] = await Promise.all(names.map((name) => server.rowsAt(name, 2 * KEYS)));
    expect([pairs, kinds, oldest]).toEqual([[{ n: 4 * KEYS }], [{ n: KEYS }], [{ ts: 2 * KEYS - 60_000 }]]);
    expect([new Set(counts.map(({ note }) => note)).size, new Set(counts.map(({ n }) => n))]).toEqual([
      KEYS,
      new Set([2]),
    ]);
    const [all, spilled] = await Promise.all(
      ['stateBytes', 'spilledBytes'].map(async (figure) =>
        total(await Promise.all(names.map((name) => server.sum(name, figure))), Number),
      ),
    );
    expect([all > 20e6, all - spilled < 4e6]).toEqual([true, true]);
    expect(await server.metrics()).toMatch(/^weir_query_spilled_bytes\{.*pairs.*\} [1-9]/m);

    expect(diskHeldBy(server)).toBeGreaterThanOrEqual(spilled);
    await server.sql('DROP STREAM pairs; DROP STREAM kinds; DROP STREAM oldest');
    await until(() => diskHeldBy(server) < spilled / 2, 'the room on disk to be given back');
  });

  test('one query that outgrows the spill limit is stopped, and one that is expected to outgrow memory is let in', async () => {
    const server = await serverIn(dataDirectory(), ['--memory-limit', '1MB', '--spill-limit', '2MB']);
    await server.sql(`${STREAM} SET sharing = 'off';
      CREATE STREAM small AS SELECT COUNT(*) AS n FROM ${ALL};
      CREATE STREAM large AS SELECT COUNT(DISTINCT note) AS n, COUNT(DISTINCT ts) AS m FROM ${ALL}`);
    await server.send(0, KEYS);
    const { error } = await until(async () => await server.status('large').then((each) => each.error && each));
    expect(error).toMatchObject({ code: 'out_of_disk', message: expect.stringContaining('--spill-limit') });
    expect(await server.rowsAt('small', KEYS)).toEqual([{ n: KEYS }]);

    const sql = 'SELECT note FROM s WINDOW(RANGE 1 HOUR)';
    await expect(server.query(sql)).rejects.toThrow(/SET spill = 'expected'/);
    await server.query(sql, { options: { spill: 'expected' } });
  });

  test('where nothing can be written, a query goes on until it no longer fits, and is then told why it stops', async () => {
    const spill = { directory: join(dataDirectory(), 'gone'), limit: 2 ** 40 };
    const engine = await engineWith(
      { s: { rows: 600_000, k: (_, row) => row } },
      { workers: 1, memoryLimit: 2 ** 24, spill },
    );
    const kinds = (below) => engine.rows(`SELECT COUNT(DISTINCT k) AS n FROM s WHERE k < ${below}`);
    expect(await kinds(240_000)).toEqual([{ n: 240_000 }]);
    await expect(kinds(600_000)).rejects.toThrow(/could not go to disk: ENOENT.*--spill-dir/);
  });
});

test('a checkpoint writes what has changed, and one with a damaged block gives way to the one before', async () => {
  const [directory, flags] = [dataDirectory(), ['--checkpoint-interval', '100ms']];
  let server = await serverIn(directory, flags);
  await server.sql(
    `${STREAM} CREATE STREAM wide AS SELECT MIN(ts) AS first FROM s WINDOW(ROWS 1000000) WHERE k + LENGTH(note) > 0`,
  );
  const checkpointAfter = async (from, to) => {
    await server.send(from, to);
    await server.rowsAt('wide', to);
    const now = Date.now();
    return until(async () => server.status('wide').then(({ checkpoint }) => checkpoint.time > now && checkpoint));
  };
  for (let part = 0; part < 4; part++) await server.send(part * KEYS, (part + 1) * KEYS);
  const time = 4 * KEYS + 300;
  for (const back of [300, 200]) await checkpointAfter(time - back, time - back + 100);
  const { bytes, written } = await checkpointAfter(time - 100, time);
  expect([bytes > 8e6, written < bytes / 5]).toEqual([true, true]);
  const { id } = await server.status('wide');
  await server.stop();

  const [newest] = segmentsIn(directory).filter((name) => name.includes(id));
  writeFileSync(
    newest,
    readFileSync(newest).map((byte, at) => (at === 40 ? byte ^ 1 : byte)),
  );
  server = await serverIn(directory, flags);
  await server.send(time, time + 1);
  expect(await server.rowsAt('wide', time + 1)).toEqual([{ first: 0 }]);
  expect(await server.sum('wide', 'rowsStored')).toBeGreaterThan(time);
  expect(JSON.stringify(server.log())).toMatch(/a block of \S+ is wrong. The query went on from the one before/);
  await server.sql('DROP STREAM wide');
  await until(() => segmentsIn(directory).length === 0, 'the segments to go');
});
