/** The published figures for the schemes that join many inputs in one hop, read from the counters of real tasks. */
import { expect, test } from 'vitest';
import { uniform, zipf } from '../bench/join-data.js';
import { engineWith } from '../support/generated-streams.js';
import { measureJoins } from '../support/joins.js';

/** Windows of one instant keep the matches few, and change nothing about where rows go. */
const joining = (inputs, where) =>
  `SELECT ${inputs[0]}.ts FROM ${inputs.map((name) => `${name} WINDOW(RANGE 1)`)} ${where ? `WHERE ${where}` : ''}`;

const between = (low, high) => expect.toSatisfy((value) => value > low && value < high);
const near = (figure) => between(0.96 * figure, 1.04 * figure);

function loadsOf(engine, sql, parallelism, unit) {
  return async (join_strategy) => {
    const [{ tasks, rowsIn, reasons }] = await measureJoins(engine, sql, { join_strategy, parallelism });
    const sizes = [...reasons.at(-1).matchAll(/(\d+) (?:by|at random)/g)].map(([, size]) => Number(size));
    return { sizes, most: Math.max(...tasks.map((task) => task.rowsIn)) / unit, all: rowsIn / unit };
  };
}

test('a chain of three on 64 tasks is 8 × 8 by hash, 4 × 4 × 4 at random, and 9 × 7 as a hybrid under skew', async () => {
  const H = 32_000;
  const [even, skewed] = [uniform(1e9), (random) => (random(2) === 0 ? 0 : random(1e9))];
  const engine = await engineWith({
    r: { rows: H, y: even },
    s: { rows: H, y: even, z: even, hot: skewed },
    t: { rows: H, z: even, hot: skewed },
  });
  const uniformly = loadsOf(engine, joining(['r', 's', 't'], 'r.y = s.y AND s.z = t.z'), 64, H);
  const withSkew = loadsOf(engine, joining(['r', 's', 't'], 'r.y = s.y AND s.hot = t.hot'), 64, H);

  expect(await uniformly('hash_hypercube')).toEqual({ sizes: [8, 8], most: near(0.266), all: 17 });
  // The 0.69 in print leaves out the busiest task's share of the other keys, which is 0.07.
  expect(await withSkew('hash_hypercube')).toEqual({ sizes: [8, 8], most: near(0.69 + 0.07), all: 17 });
  expect(await withSkew('random_hypercube')).toEqual({ sizes: [4, 4, 4], most: near(0.75), all: 48 });
  expect(await withSkew('hybrid_hypercube')).toEqual({ sizes: [9, 7], most: near(0.365), all: 23 });
});

test('on lineitem, partsupp and part with Zipf keys and 8 tasks, rows are copied 1, 1.83 and 1.01 times', async () => {
  const [million, skewed] = [2000, zipf(4000, 2)];
  const supplierOf = (part, which) => (part + 251 * which) % 1000;
  let part = 0;
  const engine = await engineWith({
    lineitem: {
      rows: 60 * million,
      part: (random) => (part = skewed(random)),
      supplier: (random) => supplierOf(part, random(4)),
    },
    partsupp: {
      rows: 8 * million,
      over: 60 * million,
      part: (_, row) => row >> 2,
      supplier: (_, row) => supplierOf(row >> 2, row % 4),
    },
    part: { rows: 0.108 * million, over: 60 * million, part: (_, row) => 18 * row },
  });
  const where = 'lineitem.part = partsupp.part AND lineitem.supplier = partsupp.supplier AND part.part = partsupp.part';
  const loads = loadsOf(engine, joining(['lineitem', 'partsupp', 'part'], where), 8, million);
  const figures = async (strategy) => {
    const { all, most } = await loads(strategy);
    return { copies: (all / 68.108).toFixed(2), mean: (all / 8).toFixed(1), most };
  };
  // Which frequent keys share a task is the hash's luck. The commonest alone is 61% of lineitem.
  expect(await figures('hash_hypercube')).toEqual({ copies: '1.00', mean: '8.5', most: between(37.5, 55) });
  expect(await figures('random_hypercube')).toEqual({ copies: '1.83', mean: '15.6', most: near(15.6) });
  // Weir sees that the suppliers of frequent parts are frequent too. The published run took them to be even.
  expect((await figures('hybrid_hypercube')).most).toBeLessThan(16);
  await engine.execute(
    'ALTER STREAM lineitem ALTER COLUMN supplier SET STATISTICS (distinct = 1000, histogram = (0, 1000))',
  );
  expect(await figures('hybrid_hypercube')).toEqual({ copies: '1.01', mean: '8.6', most: between(10, 25) });
});

test.for([
  [2, 7, 3.125],
  [2, 9, 3.6875],
  [2, 16, 4],
  [3, 8, 4],
  [3, 13, 6.917],
  [3, 27, 11.208],
  [3, 64, 16],
])('a Hilbert curve through %i inputs on %i tasks copies a row %f times', async ([size, parallelism, copies]) => {
  const inputs = ['a', 'b', 'c'].slice(0, size);
  const engine = await engineWith(Object.fromEntries(inputs.map((name) => [name, { rows: 160 }])));
  const [{ rowsIn, rowsOut }] = await measureJoins(engine, joining(inputs), { join_strategy: 'hilbert', parallelism });
  expect(rowsIn / (160 * size)).toBeCloseTo(copies, 3);
  expect(rowsOut).toBe(160);
});

test('7 tasks on a Hilbert curve meet 352 of 16 × 16 combinations, and give each once', async () => {
  const engine = await engineWith({ a: { rows: 16, over: 1 }, b: { rows: 16, over: 1 } });
  const [{ tested, rowsOut }] = await measureJoins(engine, joining(['a', 'b']), {
    join_strategy: 'hilbert',
    parallelism: 7,
  });
  expect([tested, rowsOut]).toEqual([352, 256]);
});
