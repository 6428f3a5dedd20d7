/** Results in a doubly partitioned index, on a real server, with the checks of Golab, Prahladka and Özsu (2005). */
import { describe, expect, test } from 'vitest';
import { sizeOf } from '../../runtime/memory/durable.js';
import { spillSettings } from '../../server/storage/spill-settings.js';
import { total } from '../support/joins.js';
import { seededRandom } from '../support/random.js';
import { sharingServer } from '../support/sharing.js';
import { CAN_SPILL } from '../support/spilling.js';

const numbers = (count, first = 0) => Array.from({ length: count }, (_, index) => first + index);
const streamOf = (name) =>
  `CREATE STREAM ${name} (ts BIGINT, k INT, note TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour');`;
const touchedIn = ({ entered, searched }) => new Set([...entered, ...searched]).size;

/** With the key 0, each refresh has one result for each later refresh at which one can leave. */
async function refreshing(grids, refreshes, options = {}) {
  const server = await sharingServer({ shortHistory: 0, ...options });
  const window = `WINDOW(RANGE ${2 * refreshes} SLIDE 2)`;
  const sql = `SELECT a.ts, b.ts AS other, a.k, a.note FROM a ${window} JOIN b ${window} ON a.k = b.k AND a.ts >= b.ts`;
  await server.sql(`${streamOf('a')} ${streamOf('b')} SET spill = 'expected';
    ${grids.map((grid, at) => `SET result_partitions = '${grid}'; CREATE VIEW q${at} AS ${sql};`).join('')}`);
  let time = 0;
  return Object.assign(server, {
    async refresh(count = 1, keys = [0], note = '') {
      const rows = numbers(count).flatMap((step) => keys.map((k) => ({ ts: time + 2 * step, k, note })));
      time += 2 * count;
      for (const name of ['a', 'b']) await server.send(name, rows, time);
      await server.reach(time);
      return Promise.all(grids.map(async (_, at) => (await server.status(`q${at}`)).partitions));
    },
  });
}

test('a refresh touches one line and one column of the grid, whose cells stay even', async () => {
  const server = await refreshing(['2x2', '4x4', '2x8', '8x2'], 8);
  const [full] = await server.refresh(8);
  expect(full.rows).toEqual([10, 6, 10, 10]);
  const later = [];
  for (let step = 0; step < 8; step++) later.push(await server.refresh());
  expect(later.slice(0, 2).map(([{ entered, searched }]) => ({ entered, searched }))).toEqual([
    { entered: [0, 1], searched: [0, 2] },
    { entered: [2, 3], searched: [1, 3] },
  ]);
  for (const grids of later) expect(grids.map(touchedIn)).toEqual([3, 7, 9, 9]);
  const deviations = later.map(([{ rows }]) => total(rows, (size) => (size - 9) ** 2));
  expect(total(deviations, Number) / later.length).toBe(12);
});

describe.skipIf(!CAN_SPILL)('on disk', () => {
  test('a refresh leaves over half of a result alone, and a look-up reads a hundredth', async () => {
    const server = await refreshing(['auto'], 36, { memoryLimit: 2 ** 22, spill: spillSettings({}) });
    const { rows: result } = server.entry('q0').result;
    const [keys, note] = [numbers(100), 'x'.repeat(1000)];
    await server.sql('CREATE INDEX ON q0 (k)');
    await server.refresh(40, keys, note);
    const [grid] = await server.refresh(1, keys, note);
    const rows = (100 * 36 * 37) / 2;
    expect([grid.grid, total(grid.rows, Number), touchedIn(grid)]).toEqual([[4, 4], rows, 7]);
    expect(total([...new Set([...grid.entered, ...grid.searched])], (cell) => grid.rows[cell])).toBeLessThan(
      0.47 * rows,
    );
    expect(sizeOf(result.arrays).spilledBytes).toBeGreaterThan(0.8 * result.bytes);

    const [found, scanned, explained] = await server.sql(
      'SELECT COUNT(note) AS n FROM q0 WHERE k = 7; SELECT COUNT(note) AS n FROM q0; EXPLAIN QUERY q0',
    );
    expect([found, scanned].map(({ rows: [{ n }], reads: [{ how, rowsRead }] }) => [how, n, rowsRead])).toEqual([
      ['lookup', rows / 100, rows / 100],
      ['scan', rows, rows],
    ]);
    expect(explained.text).toContain('kept in 4 × 4 partitions, by when a row comes and when it leaves');
  });
});

test('results with count windows, equal rows and early deletions are the same in partitions, also after a crash', async () => {
  const server = await sharingServer({ shortHistory: 0, checkpointInterval: 50 });
  const queries = [
    'SELECT * FROM a WINDOW(RANGE 90)',
    'SELECT note, ts, k FROM a WINDOW(ROWS 70)',
    'SELECT a.k, b.note FROM a WINDOW(RANGE 40) JOIN b WINDOW(RANGE 100) ON a.k = b.k',
    'SELECT a.k, b.ts FROM a WINDOW(ROWS 30) JOIN b WINDOW(ROWS 50) ON a.k = b.k',
    'SELECT a.k, b.ts FROM a WINDOW(PARTITION BY k ROWS 1) JOIN b WINDOW(RANGE 60) ON a.k = b.k',
    'SELECT ts, k FROM a WINDOW(RANGE 80) WHERE NOT EXISTS (SELECT 1 FROM b WINDOW(RANGE 5) WHERE b.k = a.k)',
    'SELECT k, COUNT(*) AS n FROM a WINDOW(RANGE 50) GROUP BY k ORDER BY MAX(ts) LIMIT 5',
  ];
  const views = (prefix) =>
    queries.map((sql, at) => `CREATE VIEW ${prefix}${at} AS ${sql}; CREATE INDEX ON ${prefix}${at} (k);`).join('');
  await server.sql(`${streamOf('a')} ${streamOf('b')} SET result_partitions = '3x4'; ${views('grid')}
    SET result_partitions = 'none'; ${views('plain').replace('RANGE 90', 'RANGE 30')}`);
  const random = seededRandom(1);
  const reads = [
    'SELECT * FROM $',
    'SELECT * FROM $ WHERE k BETWEEN 3 AND 5 ORDER BY k DESC',
    'SELECT COUNT(DISTINCT k) FROM $',
  ];
  for (let time = 0; time < 400; time += 50) {
    for (const name of ['a', 'b']) {
      // The rate changes, and some rows are late.
      const times = numbers(10 + random(80))
        .map(() => time + random(50))
        .sort((x, y) => x - y);
      const rows = times.map((ts) => ({
        ts: random(9) ? ts : Math.max(0, ts - 20),
        k: random(12),
        note: `n${random(3)}`,
      }));
      await server.send(name, rows, time + 50);
    }
    if (time === 250) await server.restart({ isClean: false });
    await server.reach(time + 50);
    for (const at of numbers(queries.length - 1, 1)) {
      const read = async (name) => (await server.sql(reads[(at + time / 50) % 3].replace('$', name)))[0].rows;
      const snapshot = (name) =>
        [...server.entry(name).result.encoder.rows(server.entry(name).result.rows.rows())].flat();
      expect([at, await read(`grid${at}`), snapshot(`grid${at}`)]).toEqual([
        at,
        await read(`plain${at}`),
        snapshot(`plain${at}`),
      ]);
    }
  }
  const [shorter, alone] = await server.sql('SELECT * FROM a WINDOW(RANGE 31) WHERE ts >= 370; SELECT * FROM plain0');
  expect([shorter.reads[0].query, shorter.rows]).toEqual(['grid0', alone.rows]);
  expect(touchedIn((await server.status('grid1')).partitions)).toBeLessThanOrEqual(4);
  expect(server.errors).toEqual([]);
});
