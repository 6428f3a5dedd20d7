/** Overlapping queries come and go while rows flow. SHARING_CASES and RANDOM_SEED choose a longer or another run. */
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { changeQuery } from '../../server/statements/change-query.js';
import { seededRandom } from '../support/random.js';
import { fold } from '../support/server.js';
import { sharingServer } from '../support/sharing.js';
import { chooser } from './random-data.js';

const CASES = Number(process.env.SHARING_CASES ?? 6);
const SEED = Number(process.env.RANDOM_SEED ?? 1);
const STREAMS = ['a', 'b', 'c', 'd'];
/** Joins are planned together only if something is known of their streams. */
const CLAIMS = `ALTER STREAM $ SET STATISTICS (rate = 100000);
  ALTER STREAM $ ALTER COLUMN k SET STATISTICS (distinct = 5000); ALTER STREAM $ ALTER COLUMN v SET STATISTICS (distinct = 5000);`;

function randomSql({ pick, below }, shapes, filters) {
  const where = [
    () => `k = ${below(4)}`,
    () => `v > ${below(8)}`,
    () => `s = '${pick(['x', 'y'])}' AND ${below(9)} >= v`,
    () => `v >= ${below(4)} AND v < ${4 + below(5)} AND k <> 1`,
    () => `k = ${below(3)} AND 12 / v > 1`,
    () => `s < '${pick(['x', 'y', 'z'])}'`,
    () => 'TRUE',
  ][pick(filters)]();
  const range = `WINDOW(RANGE ${pick([1, 5, 20, 20, 45])})`;
  const chain = (names, selected) =>
    `SELECT ${selected} FROM ${names.map((name) => `${name} WINDOW(RANGE 9)`)}
      WHERE ${names
        .slice(1)
        .map((name, at) => `${names[at]}.v = ${name}.k`)
        .join(' AND ')}`;
  const neighbours = () => pick([STREAMS.slice(0, 3), STREAMS.slice(1), STREAMS.slice(1, 3), STREAMS]);
  return [
    () => `SELECT k, v FROM a ${range} WHERE ${where}`,
    () => `SELECT COUNT(*) AS n, SUM(v) AS total, MAX(s) AS last FROM a ${range} WHERE ${where}`,
    () =>
      `SELECT s, AVG(v) AS mean, COUNT(DISTINCT k) AS n FROM a ${range} WHERE ${where} GROUP BY s HAVING COUNT(*) > 1`,
    () => `SELECT s, v FROM a ${range} WHERE ${where} ORDER BY v DESC, k LIMIT 2`,
    () => `SELECT ts, 10 / v AS part FROM a WHERE ${where}`,
    () =>
      `SELECT window_end, COUNT(*) AS n FROM TUMBLE(a, ts, INTERVAL '10' MILLISECOND) WHERE ${where} GROUP BY window_end`,
    () =>
      `SELECT window_end, SUM(v) AS n FROM HOP(a, ts, INTERVAL '5' MILLISECOND, INTERVAL '15' MILLISECOND) WHERE ${where} GROUP BY window_end`,
    () => `SELECT k, MIN(v) AS least FROM a WHERE ${where} GROUP BY k`,
    () => {
      const rows = `FROM a WINDOW(RANGE ${pick([7, 10, 20, 30, 13, 33])} SLIDE 10) WHERE ${where}`;
      return pick([
        `SELECT COUNT(v) AS n, MIN(s) AS s ${rows}`,
        `SELECT k, SUM(v + 1) AS total, COUNT(*) FILTER (WHERE s = 'x') AS n ${rows} GROUP BY k`,
        `SELECT COUNT(DISTINCT v) AS n ${rows}`,
      ]);
    },
    () => `SELECT SUM(v) AS total FROM (SELECT * FROM a WHERE ${where}) x WINDOW(PARTITION BY s ROWS 2)`,
    () => `ISTREAM(SELECT DISTINCT v FROM a ${range} WHERE ${where})`,
    () => `SELECT k, SUM(v) OVER (ORDER BY ts ROWS 2 PRECEDING) AS total FROM a WHERE ${where}`,
    () =>
      `SELECT s, ${pick(['n', 'n + 1 AS n', '-n AS n'])} FROM (SELECT s, COUNT(*) AS n FROM a WINDOW(ROWS 9) GROUP BY s) x WHERE n > ${below(3)}`,
    () =>
      `SELECT a.k, COUNT(*) AS n FROM a WINDOW(RANGE 9) JOIN b WINDOW(RANGE 6) ON a.v = b.v GROUP BY a.k HAVING COUNT(*) > ${below(3)}`,
    () =>
      `${chain(neighbours(), pick(['b.s, c.ts', 'b.k', 'c.s']))} AND ${pick(['TRUE', 'TRUE', `b.k < ${below(4)}`, "c.s = 'x'"])}`,
    () => `${chain(neighbours(), 'b.s, COUNT(*) AS n')} GROUP BY b.s`,
    () => {
      const counted = `(SELECT k, s, COUNT(*) AS n FROM a ${pick(['WINDOW(RANGE 20)', 'WINDOW(ROWS 9 SLIDE 2)'])} GROUP BY k, s)`;
      return pick([
        `SELECT * FROM ${counted} x WHERE n > ${below(3)}`,
        `SELECT * FROM ${counted} x ORDER BY n DESC, k, s LIMIT ${1 + below(3)}`,
        `SELECT MAX(n) AS most, COUNT(k) AS ks, MIN(s) AS s FROM ${counted} x WHERE n < ${2 + below(3)}`,
        `SELECT k, s, n FROM ${counted} x WHERE n = (SELECT MAX(n) FROM ${counted} y)`,
        `SELECT v + ${below(3)} AS v FROM a WINDOW(ROWS 7 SLIDE 3)`,
        `SELECT DISTINCT v FROM a WINDOW(RANGE 12)`,
        `SELECT v FROM a WINDOW(RANGE 12)`,
      ]);
    },
  ][pick(shapes)]();
}

async function checkCase(number, seen) {
  const choose = chooser(seededRandom(SEED * 1_000_003 + number));
  const { pick, below, oneIn } = choose;
  const server = await sharingServer({
    shortHistory: 0,
    checkpointInterval: pick([30, 10_000]),
    workers: 1 + below(2),
  });
  for (const name of STREAMS)
    await server.sql(
      `CREATE STREAM ${name} (ts BIGINT, k INT, v INT, s TEXT) ORDERED BY ts WITH (idle_timeout = '1 hour')`,
    );
  if (number % 3 > 0) await server.sql(STREAMS.map((name) => CLAIMS.replaceAll('$', name)).join(''));
  const shapes = [0, 1, 2].map((each) => (3 * number + each) % 16).concat(1 + below(3), 14 + below(2), 16);
  const filters = [below(7), below(7)];
  /** What a subscriber of each has been sent, and up to when. */
  const followed = new Map();
  const ended = [];
  let time = 0;

  const follow = () => {
    for (const [name, own] of followed) {
      const { result, member } = server.entry(name);
      expect(result.failure, own.sql).toBeUndefined();
      own.changes.push(...server.changes(name, own.through));
      own.through = Math.max(own.through, result.watermark - 1);
      if (member.place?.variant !== undefined) seen.add('family');
      if (member.plan.components.some(({ operators, sharedWith }) => sharedWith && operators[0]?.kind === 'store'))
        seen.add('stores');
      if (member.graph?.plan.outputs?.length > 1) seen.add('branches');
    }
  };
  const flow = async () => {
    const from = time;
    time += 1 + below(12);
    const rowAt = (ts) => ({
      ts: oneIn(8) ? Math.max(0, ts - below(25)) : ts,
      k: oneIn(9) ? null : below(4),
      v: oneIn(9) ? null : below(9),
      s: pick(['x', 'y', 'y', null]),
    });
    const times = () => Array.from({ length: below(8) }, () => from + below(time - from)).sort((a, b) => a - b);
    await Promise.all(STREAMS.map((name) => server.send(name, times().map(rowAt), time)));
  };
  const add = async (name) => {
    const sql = randomSql(choose, shapes, filters);
    const { result, member } = await server.add(name, sql);
    const isGrafted = !member.graph.owner;
    // One that is grafted on starts with its result at some instant.
    const since = isGrafted ? result.watermark - 1 : -Infinity;
    if (isGrafted) seen.add(['variant', 'graft'].find((way) => member.place[way] === member.number) ?? 'twin');
    followed.set(name, { sql, since, through: -Infinity, changes: [] });
  };

  for (let step = 0; step < 90; step++) {
    const name = pick([...followed.keys()]);
    if (oneIn(2)) await flow();
    if (oneIn(2)) await add(`q${step}`);
    follow();
    if (name && oneIn(9)) {
      ended.push(followed.get(name));
      followed.delete(name);
      await server.sql(`DROP QUERY ${name}`);
    } else if (name && oneIn(25)) await changeQuery(server.service, server.entry(name), { parallelism: 1 + below(3) });
    if (oneIn(8)) void server.regroup();
    else if (oneIn(7)) await server.regroup();
    if (oneIn(4)) await sleep(below(30));
    follow();
    if (oneIn(30)) await server.restart({ isClean: oneIn(3) });
  }
  await server.reach(time);
  follow();

  const alone = new Map();
  for (const { sql, since, through, changes } of [...ended, ...followed.values()]) {
    if (!alone.has(sql))
      alone.set(
        sql,
        (await server.engine.query(sql, { at: time - 1 })).changes.map((each) => JSON.parse(each)),
      );
    const between = (all) => all.filter((change) => change.time > since && change.time <= through);
    expect(between(changes), `case ${number}: ${sql}`).toEqual(between(alone.get(sql)));
    if (since <= through) expect(fold(changes, since), `case ${number}: ${sql}`).toEqual(fold(alone.get(sql), since));
  }
  for (const name of followed.keys()) await server.sql(`DROP QUERY ${name}`);
  await server.regroup();
  expect([server.service.sharer.graphs.all, server.errors]).toEqual([[], []]);
}

const seen = new Set();

test.for([...Array(CASES).keys()])('each of many overlapping queries gives what it would alone, case %i', (number) =>
  checkCase(number, seen),
);

test('those cases have shared in every way', () => {
  expect([...seen].sort()).toEqual(['branches', 'family', 'graft', 'stores', 'twin', 'variant']);
});
