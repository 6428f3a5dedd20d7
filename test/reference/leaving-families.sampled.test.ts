/**
 * A view that shares a family's plan is replaced from its state, once its stream has lost its rows.
 *
 * From the cut on it must equal the new SQL on a stream that has lost none, which the other random tests hold to the
 * reference evaluator. FAMILY_CASES and RANDOM_SEED choose a longer or another run.
 */
import { expect, test } from 'vitest';
import { trimLogs } from '../../server/service/housekeeping.js';
import { until } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { caseCount, SEED } from '../support/sampling.js';
import { openSharingServer } from '../support/sharing.js';
import { simulatedPool } from '../support/simulated-pool.js';
import { chooser } from './random-data.js';

const CASES = caseCount('FAMILY_CASES', 1, 8);
const RANGE = '$ WINDOW(RANGE #) WHERE ?';
const SLIDING = '$ WINDOW(RANGE 24 SLIDE 4) WHERE ?';
const BUCKETS = "TABLE(TUMBLE(TABLE $, DESCRIPTOR(ts), INTERVAL '0.016' SECOND)) WHERE ?";
const BY_BUCKET = 'GROUP BY k, window_start, window_end';
/** `$` is the stream, `?` a condition, and `#` a length. Without a second text, it is paused and resumed. */
const CHANGES = [
  [
    `SELECT k, SUM(v) AS n FROM ${RANGE} GROUP BY k`,
    `SELECT k, SUM(v) AS n FROM ${RANGE} GROUP BY k HAVING SUM(v) > 9`,
  ],
  [`SELECT k, MAX(v) AS n FROM ${RANGE} GROUP BY k`, `SELECT k, MIN(v) + MAX(v) AS n FROM ${RANGE} GROUP BY k`],
  [`SELECT COUNT(v) AS n FROM ${RANGE}`, `SELECT COUNT(v) AS n FROM ${RANGE} AND v > 3`],
  [`SELECT k, v FROM ${RANGE} ORDER BY v, k LIMIT 2`, `SELECT k, v FROM ${RANGE} ORDER BY v, k LIMIT 5`],
  [`SELECT k, v FROM ${RANGE}`, `SELECT k, v * f AS v FROM $ WINDOW(RANGE #) JOIN factors USING (k) WHERE ?`],
  [`SELECT k, SUM(v) AS n FROM ${SLIDING} GROUP BY k`, `SELECT k, SUM(v) + 1 AS n FROM ${SLIDING} GROUP BY k`],
  [`SELECT k, MAX(v) AS n FROM ${SLIDING} GROUP BY k`, `SELECT k, MAX(v) AS n FROM ${SLIDING} GROUP BY k HAVING k > 0`],
  [`SELECT k, SUM(v) AS n FROM ${BUCKETS} ${BY_BUCKET}`, `SELECT k, -SUM(v) AS n FROM ${BUCKETS} ${BY_BUCKET}`],
  [`SELECT k, COUNT(DISTINCT v) AS n FROM ${RANGE} GROUP BY k`],
  [`SELECT k, SUM(v) AS n FROM ${SLIDING} GROUP BY k`],
];

function resultAt(changes, time, isEvents) {
  const counts = new Map();
  for (const change of changes.filter((each) => (isEvents ? each.time === time : each.time <= time))) {
    const row = JSON.stringify(change.row);
    counts.set(row, (counts.get(row) ?? 0) + change.diff);
  }
  return [...counts].filter(([, count]) => count !== 0).sort();
}

async function checkCase(seed, [before, after]) {
  const { between, below, oneIn, pick } = chooser(seededRandom(seed));
  const server = await openSharingServer({ workers: between(1, 3), createPool: simulatedPool({ seed }) });
  const condition = pick(['w > !', '! >= w', 'w = !', 'COALESCE(w, k) = !', 'w >= ! AND w <> 4']);
  const lengths = [0, 1, 2].map(() => pick([20, 20, 31, 45]));
  const own = below(3);
  const textOf = (sql, stream, at = own) =>
    sql.replace('$', stream).replace('?', condition.replace('!', at)).replace('#', lengths[at]);
  let now = 0;
  const advance = async (by) => {
    const rows = Array.from({ length: 3 * by }, (_, at) => ({
      ts: now + 1 + Math.floor(at / 3) - (oneIn(8) ? below(30) : 0),
      k: oneIn(9) ? null : below(4),
      v: oneIn(9) ? null : below(9),
      w: below(6),
    }));
    now += by + 1;
    for (const stream of ['forgets', 'keeps']) await server.send(stream, rows, now);
    await server.reach(now);
  };
  try {
    await server.sql(`CREATE TABLE factors (k INT, f INT); INSERT INTO factors VALUES (0, 2), (1, 3), (1, 4);
      ${['forgets', 'keeps'].map((name) => `CREATE STREAM ${name} (ts TIMESTAMP, k INT, v INT, w INT) ORDERED BY ts;`).join('')}
      ${[0, 1, 2].map((at) => `CREATE VIEW view${at} AS ${textOf(before, 'forgets', at)};`).join('')}
      SET sharing = 'off'; CREATE VIEW wanted AS ${textOf(after ?? before, 'keeps')};
      CREATE VIEW sibling AS ${textOf(before, 'keeps', (own + 1) % 3)}`);
    await advance(between(10, 60));
    await server.regroup();
    const [name, { graphs }] = [`view${own}`, server.service.sharer];
    expect(server.entry(name).member.place.variant).toBeDefined();
    await until(async () => {
      await Promise.all(graphs.all.map(({ supervisor }) => supervisor.checkpoint()));
      await trimLogs({ sources: [server.entry('forgets')] }, graphs, { bytes: 1 });
      return server.entry('forgets').log.entries.head.firstRow > 0;
    });
    const statement = after
      ? `CREATE OR REPLACE VIEW ${name} AS ${textOf(after, 'forgets')}`
      : `ALTER QUERY ${name} PAUSE; ALTER QUERY ${name} RESUME`;
    await server.sql(statement);
    const { at: cut } = server.entry(name).definition.replaced;
    // The cut has ended its instant for one stream, so the other must follow before late rows come.
    await advance(0);
    await advance(between(3, 20));
    if (oneIn(2)) await server.restart({ isClean: false });
    await advance(50);
    const isEvents = server.entry(name).result.plan.kind === 'events';
    for (const [got, wanted] of [
      [name, 'wanted'],
      [`view${(own + 1) % 3}`, 'sibling'],
    ]) {
      const timelineOf = (changes) =>
        Array.from({ length: now - cut }, (_, at) => resultAt(changes, cut + at, isEvents));
      expect(timelineOf(server.changes(got)), `${statement}, seed ${seed}`).toEqual(timelineOf(server.changes(wanted)));
    }
    expect(server.changes('wanted')).not.toEqual([]);
    expect(server.errors).toEqual([]);
  } finally {
    await server.close();
  }
}

test.each(CHANGES.map((change) => [change.at(-1), change]))(
  'a variant goes on from its share of the state as %s',
  { timeout: 60_000 + 5000 * CASES },
  async (_, change) => {
    for (let number = 0; number < CASES; number++)
      await checkCase(SEED * 1_000_003 + 100 * number + CHANGES.indexOf(change), change);
  },
);
