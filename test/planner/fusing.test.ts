/** When the optimizer joins many inputs at once, and when through views. */
import { expect, test } from 'vitest';
import { explain } from '../../planner/physical/explain.js';
import { uniform } from '../bench/join-data.js';
import { engineWith } from '../support/generated-streams.js';
import { measureJoins, total } from '../support/joins.js';

const STREAMS = {
  edges: { rows: 10_000, src: uniform(500), dst: uniform(500) },
  names: { rows: 500, over: 1, id: (_, row) => row, kind: uniform(50) },
};
const PATHS = 'edges a JOIN edges b ON a.dst = b.src JOIN edges c ON b.dst = c.src';
const kindsOf = ({ components }) =>
  components.flatMap(({ strategy, operators }) => (strategy ? operators[0].kind : []));

test('a triangle is one join that stores only its inputs, and EXPLAIN gives the price of doing otherwise', async () => {
  const engine = await engineWith(STREAMS);
  const sql = `SELECT a.src FROM ${PATHS} AND c.dst = a.src`;
  const [fused, apart] = [
    await measureJoins(engine, sql),
    await measureJoins(engine, sql.replace('SELECT', 'SELECT /*+ binary */')),
  ];
  expect(fused).toHaveLength(1);
  expect(fused[0].operators[0]).toMatch(/^inner join of a, b, c on .* probing at first a → . → .; b → /);
  expect(fused[0].reasons[0]).toMatch(/^all at once: .*; with the join before it apart: /);
  expect(fused[0].rowsOut).toBe(apart[1].rowsOut);
  expect(total(apart, ({ stored }) => stored) / fused[0].stored).toBeGreaterThan(5);
});

test('a count over many-to-many joins goes through views, and one of distinct values lists the matches', async () => {
  const engine = await engineWith(STREAMS);
  const plan = await engine.plan(`SELECT COUNT(*) FROM ${PATHS}`);
  expect(kindsOf(plan)).toEqual(['views']);
  expect(explain(plan)).toMatch(/-- views: .*; listing the matches: /);
  expect(kindsOf(await engine.plan(`SELECT COUNT(DISTINCT a.src + c.dst) FROM ${PATHS}`))).not.toContain('views');
});

test('one plan mixes a join of three with a join of two', async () => {
  const engine = await engineWith(STREAMS);
  const sql = `SELECT a.src FROM ${PATHS} AND c.dst = a.src JOIN names n ON (a.src + b.src + c.src) % 500 = n.id`;
  expect(kindsOf(await engine.plan(sql))).toEqual(['multiJoin', 'join']);
});

test('a tree of stores keeps a small intermediate result if it fits in memory, and none if not', async () => {
  const engines = [2 ** 30, 2 ** 19].map((memoryLimit) =>
    engineWith(
      {
        r: { rows: 2000, k: uniform(1e6), v: uniform(1e6) },
        s: { rows: 2000, k: uniform(1e6) },
        t: { rows: 200_000, over: 2000, v: uniform(1e6) },
      },
      { memoryLimit },
    ),
  );
  const sql = `SELECT /*+ multistream */ r.ts FROM r WINDOW(RANGE 2000) JOIN s WINDOW(RANGE 2000) ON (r.k + s.k) % 100 = 0
    JOIN t WINDOW(RANGE 1) ON t.v % 1000 = r.v % 1000`;
  const [roomy, tight] = await Promise.all(engines.map(async (engine) => explain(await (await engine).plan(sql))));
  expect(roomy).toContain('store r+s');
  expect(tight).not.toContain('store r+s');
});
