/** `weir backup` and `weir restore`, between servers and clusters, while rows flow. */
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, inject, onTestFinished, test } from 'vitest';
import { clusterOn } from '../support/cluster.js';
import { until } from '../support/engine.js';
import { changesThrough, restartableServer, rowsFrom, sorted } from '../support/pipelines.js';
import { weir } from '../support/server.js';

const brokers = inject('brokers');
const FLAGS = ['--checkpoint-interval', '200ms'];
const [KEYS, PER_BATCH] = [40_000, 2000];
const VIEWS = {
  totals: 'SELECT k, SUM(v) AS total, MAX(note) AS note FROM pay GROUP BY k',
  large: 'SELECT COUNT(*) AS n, SUM(total) AS total FROM totals WHERE total > 12',
  recent: 'SELECT v, COUNT(DISTINCT k) AS n FROM pay WINDOW(RANGE 7) GROUP BY v',
  repeats:
    'SELECT x.ts, COUNT(*) AS n FROM pay WINDOW(RANGE 30) x JOIN pay WINDOW(RANGE 3) y ON x.k = y.k GROUP BY x.ts',
  best: 'SELECT k, total FROM totals ORDER BY total DESC, k LIMIT 3',
};
const DECLARED = `CREATE STREAM pay (ts BIGINT, k INT, v INT, note TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour');
  ${Object.entries(VIEWS)
    .map(([name, sql]) => `CREATE VIEW ${name} AS ${sql};`)
    .join('\n')}`;

/** A batch that the server already has is not stored again. */
function send(server, ts) {
  const rows = Array.from({ length: PER_BATCH }, (_, n) => ({
    ts,
    k: ((ts * PER_BATCH + n) * 7919) % KEYS,
    v: 1 + ((ts + n) % 9),
    note: `note ${ts}`,
  }));
  return server.post('/v1/streams/pay/events', rows, { 'idempotency-key': `batch ${ts}` });
}

async function succeed(...args) {
  const { code, stdout, stderr } = await weir(args);
  expect(code, stderr).toBe(0);
  return stdout;
}

/** Gives the number of the next batch. */
async function backUpUnderLoad(server, directory, from) {
  let [next, isDone] = [from, false];
  const backup = succeed('backup', directory, '--url', server.url).finally(() => {
    isDone = true;
  });
  while (!isDone) await send(server, next++);
  await backup;
  return next;
}

/** Sends every batch from `from` on again, as a producer would that cannot know what the backup has. */
async function finish(server, from, end) {
  for (let ts = from; ts < end; ts++) await send(server, ts);
  await server.post('/v1/streams/pay/watermark', { time: end });
  const rows = sorted(await rowsFrom(server, 'totals', end - 1));
  const changes = await Promise.all(
    Object.keys(VIEWS)
      .slice(1)
      .map((name) => changesThrough(server, name, end - 1)),
  );
  return { rows, changes };
}

function newCluster() {
  const name = `restored-${randomBytes(4).toString('hex')}`;
  const cluster = clusterOn(brokers, name, FLAGS);
  onTestFinished(cluster.close);
  return { ...cluster, flags: ['--cluster', name, '--brokers', brokers] };
}

test.skipIf(!brokers)(
  'a backup taken under load goes on exactly in a new directory and in a cluster, as does one of that',
  async () => {
    const [first, second, third] = [restartableServer(), restartableServer(), restartableServer()];
    const [ofServer, ofCluster] = ['of-server', 'of-cluster'].map((name) => join(first.directory, name));
    const original = await first.start(...FLAGS);
    await original.sql(DECLARED);
    for (let ts = 0; ts < 25; ts++) await send(original, ts);
    await rowsFrom(original, 'large', 23);
    await until(
      () => readdirSync(join(first.data, 'checkpoints')).some((name) => !name.endsWith('.checkpoint')),
      'a segment',
    );
    const afterFirst = await backUpUnderLoad(original, ofServer, 25);

    const cluster = newCluster();
    await succeed('restore', ofServer, '--data-dir', second.data);
    await succeed('restore', ofServer, ...cluster.flags);
    const node = await cluster.add().then(() => cluster.add());
    await cluster.settled();
    for (let ts = 25; ts < afterFirst; ts++) await send(node, ts);
    const end = 3 + (await backUpUnderLoad(node, ofCluster, afterFirst));
    await succeed('restore', ofCluster, '--data-dir', third.data);
    expect((await weir(['restore', ofServer, ...cluster.flags])).stderr).toContain('already has streams or queries');

    const expected = await finish(original, afterFirst, end);
    expect([expected.rows.length, expected.changes.every(({ length }) => length > 0)]).toEqual([KEYS, true]);
    expect(await finish(node, afterFirst, end)).toEqual(expected);
    await Promise.all([original.stop(), cluster.close()]);
    for (const { start } of [second, third]) {
      const server = await start('--workers', '3');
      expect(await finish(server, 25, end)).toEqual(expected);
      expect(server.log().filter(({ level }) => level !== 'info')).toEqual([]);
    }
  },
);

test('a backup that is damaged or cut off, and a place that is in use, are refused, and nothing is changed', async () => {
  const [own, other] = [restartableServer(), restartableServer()];
  const server = await own.start();
  await server.sql(`${DECLARED} CREATE SINK out FROM best WITH (path = 'out.ndjson')`);
  await send(server, 0);
  const directory = join(own.directory, 'backup');
  const path = join(directory, 'weir.backup');
  await succeed('backup', directory, '--url', server.url);
  const refusal = async (...args) => {
    const { code, stderr } = await weir(args);
    return code > 0 && stderr;
  };
  expect(await refusal('backup', directory, '--url', server.url)).toContain('already has a backup');
  expect(await refusal('restore', directory, '--cluster', 'c', '--brokers', '127.0.0.1:1')).toContain(
    'cannot use files',
  );
  await server.stop();
  expect(await refusal('backup', other.directory, '--url', server.url)).toContain('does not answer');
  expect(await refusal('restore', directory, '--data-dir', own.data)).toContain('already has streams or queries');
  expect(await refusal('restore', other.directory, '--data-dir', other.data)).toContain('has no weir.backup');
  const whole = readFileSync(path);
  for (const [bytes, reason] of [
    [whole.subarray(0, -5), 'ends too soon'],
    [Buffer.from(whole).fill(7, 2000, 2004), 'is damaged'],
  ]) {
    writeFileSync(path, bytes);
    expect(await refusal('restore', directory, '--data-dir', other.data)).toContain(reason);
  }
  expect(readdirSync(other.directory)).toEqual([]);
});
