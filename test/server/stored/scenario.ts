/** What the stored directories hold: queries with every kind of state, checkpointed part way through their input. */
import { seededRandom } from '../../support/random.js';

const THREE = 's a WINDOW(RANGE 9) JOIN s b WINDOW(ROWS 9) ON a.k = b.k JOIN s c WINDOW(RANGE 5) ON b.v = c.v';

export const QUERIES = [
  `SELECT k, COUNT(*) AS n, SUM(big) AS big, SUM(v * 0.1e0) AS x, MIN(v) AS least, MEDIAN(v) AS middle, COUNT(DISTINCT v) AS kinds,
     STDDEV(v) AS spread, STRING_AGG(k, ',') AS keys FROM s WINDOW(RANGE 30) GROUP BY k`,
  'SELECT k, MAX(v) AS most FROM s WINDOW(RANGE 30 SLIDE 7) GROUP BY k',
  'SELECT k, SUM(v) AS total FROM HOP(s, ts, 7, 21) GROUP BY k, window_end',
  'SELECT k, COUNT(*) AS n FROM SESSION(s PARTITION BY k, ts, 4) GROUP BY k, window_end',
  'SELECT DISTINCT v FROM s WINDOW(RANGE 9) GRANULARITY(7)',
  'SELECT a.k, b.v FROM s a WINDOW(RANGE 9) JOIN s b WINDOW(PARTITION BY k ROWS 2) ON a.k = b.k',
  'SELECT a.k, b.k AS other FROM s a WINDOW(RANGE 9) JOIN s b WINDOW(RANGE 9) ON b.v BETWEEN a.v + 1 AND a.v + 2',
  'SELECT a.k, b.v FROM s a WINDOW(RANGE 9) FULL JOIN s b WINDOW(RANGE 3) ON a.k = b.k AND a.v < b.v',
  'SELECT a.k, b.v FROM s a LEFT JOIN s b ON a.k = b.k AND b.ts BETWEEN a.ts + 1 AND a.ts + 8',
  'SELECT k, v FROM s WINDOW(RANGE 30) ORDER BY v, k LIMIT 3',
  'SELECT k, v FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY k ORDER BY big DESC) AS place FROM s) WHERE place <= 2',
  'SELECT k, SUM(v) OVER (PARTITION BY k ORDER BY ts RANGE 20 PRECEDING) AS total FROM s',
  'RSTREAM(SELECT k FROM s WINDOW(RANGE 14 SLIDE 7))',
  ...['key_map', 'one_bucket', 'equi_weight', 'biclique', 'contrand', 'micro_batch'].map(
    (strategy) =>
      `SELECT /*+ ${strategy} */ a.v, b.k FROM s a WINDOW(RANGE 9) JOIN s b WINDOW(ROWS 9) ON a.k = b.k AND a.v < b.v`,
  ),
  ...['hash_hypercube', 'hybrid_hypercube', 'hilbert', 'multistream', 'ring', 'micro_batch'].map(
    (strategy) => `SELECT /*+ ${strategy} */ a.v, c.k FROM ${THREE}`,
  ),
  `SELECT /*+ hash_hypercube, views */ a.k, COUNT(*) AS n, SUM(c.v) AS total, MAX(b.v) AS most FROM ${THREE} GROUP BY a.k`,
  'SELECT k, MAX(v) AS most FROM s WINDOW(RANGE MIN 5, MAX 30) GRANULARITY(COARSEST 8, FINEST 2) GROUP BY k',
  // Its state is large enough to be saved in blocks.
  'SELECT /*+ no_views */ MAX(a.v * b.v + c.v) AS most FROM s a WINDOW(RANGE 50), s b WINDOW(RANGE 50), s c WINDOW(RANGE 3)',
  ...Array(4).fill('SELECT a.v, b.k FROM s a WINDOW(RANGE 9) JOIN s b WINDOW(RANGE 20) ON a.k = b.k'),
];

/** For the last queries, so that these are stored with a later plan, or on their way to one. */
export const CHANGES = ['moving_state', 'genmig', 'parallel_track', 'ghm'].map((migration) => ({
  migration,
  parallelism: 2,
}));

/** Families, equal queries, a common sub-plan and a joint plan. */
const SHARED = [
  ...[9, 20].map(
    (length) => `SELECT COUNT(*) AS n, MAX(k) AS k FROM s WINDOW(RANGE ${length}) WHERE v > ${length % 7}`,
  ),
  ...[1, 2, 2].map((key) => `SELECT SUM(v) AS total FROM TUMBLE(s, ts, 7) WHERE k = 'é${key}' GROUP BY window_end`),
  ...['n + 1', '-n'].map(
    (shown) => `SELECT k, ${shown} AS n FROM (SELECT k, COUNT(*) AS n FROM s WINDOW(ROWS 9) GROUP BY k) x`,
  ),
  ...['a.v', 'b.k', 'c.big'].map(
    (shown) =>
      `SELECT ${shown} FROM s a WINDOW(RANGE 3), s b WINDOW(RANGE 4), s c WINDOW(RANGE 5) WHERE a.k = b.k AND b.v = c.v`,
  ),
];

export const DECLARED = `
  CREATE STREAM s (ts BIGINT, k TEXT, v INT, big DECIMAL(30)) ORDERED BY ts WITH (lateness = '3', idle_timeout = '10000 weeks');
  ALTER STREAM s ALTER COLUMN k SET STATISTICS (frequent = ('é1' 0.6, 'é2' 0.2));
  ALTER STREAM s SET STATISTICS (rate = 2000);
  ${SHARED.map((sql, index) => `CREATE STREAM shared${index} AS ${sql};`).join('\n')}
  CREATE INDEX ON shared5 (k);
  SET parallelism = 3;
  ${QUERIES.map((sql, index) => `CREATE STREAM q${index} AS ${sql};`).join('\n')}
  CREATE STREAM child AS SELECT k, SUM(v) AS total FROM q9 GROUP BY k;
  CREATE STREAM grandchild AS SELECT c.k, c.total, m.most FROM child c JOIN q1 m USING (k);
  SET local_join = 'merge';
  SET result_partitions = '2x3';
  CREATE STREAM merged AS SELECT a.k, b.big FROM s a WINDOW(RANGE 9) JOIN s b WINDOW(RANGE 20) ON a.k = b.k AND ABS(a.v - b.v) < 3;`;

export const [HALF, END] = [52, 100];

export async function sendRows(server, from, to) {
  const random = seededRandom(from + 1);
  const rows = Array.from({ length: 2 * (to - from) }, (_, index) => {
    const ts = from + (index >> 1);
    return { ts, k: `é${random(6)}`, v: random(10) || null, big: `${1 + random(999)}${'0'.repeat(17)}1` };
  });
  await server.post('/v1/streams/s/events', rows);
  await server.post('/v1/streams/s/watermark', { time: to - 2 });
}
