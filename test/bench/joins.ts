/** The optimizer's choice against every plan that can be forced, and how evenly each scheme spreads a skewed join. */
import { TWO_WAY_STRATEGIES } from '../../planner/logical/settings.js';
import { openEngine } from '../support/engine.js';
import { joinsOf } from '../support/joins.js';
import { cacheDirectory } from '../support/tools.js';
import { fastestOf, forcedPlans, strategiesOf, timed } from './forced-plans.js';
import { datasetX, uniform, writeStreams, zipf } from './join-data.js';
import { median, printHeader, printRow } from './report.js';

const ROWS = 600_000;

const big = {
  rows: ROWS,
  k: uniform(200_000),
  z: zipf(100_000, 1),
  few: uniform(3),
  x: datasetX(ROWS),
  v: uniform(1e6),
  d: uniform(2000),
};
const dimension = (rows) => ({ rows, over: 1, id: (_, row) => row, v: uniform(100) });
const STREAMS = {
  a: big,
  b: big,
  small: dimension(2000),
  large: dimension(200_000),
  sparse: { ...big, rows: 6000, over: ROWS },
};

const windows = (range, on, type = '') => `a WINDOW(RANGE ${range}) ${type} JOIN b WINDOW(RANGE ${range}) ON ${on}`;
const near = (range) => `b.ts BETWEEN a.ts - ${range} AND a.ts + ${range}`;
const history = (name) => `${name} WINDOW(RANGE UNBOUNDED)`;

/** A shape has its FROM, or else the `inputs` that may come in any order and their conditions. */
const SHAPES = {
  'equality, even keys': { from: windows(50_000, 'a.k = b.k') },
  'equality, Zipf keys': { from: `a JOIN b ON a.z = b.z AND ${near(300)}` },
  'equality, three keys': { from: `a JOIN b ON a.few = b.few AND ${near(100)} AND (a.v + b.v) % 1000 = 0` },
  'equality, whole history': { from: 'a JOIN b ON a.v = b.v' },
  'events against a small table': { from: `a JOIN ${history('small')} ON a.d = small.id` },
  'band, even values': { from: windows(50_000, 'ABS(a.v - b.v) <= 2') },
  'band, dataset X': { from: 'a JOIN b ON ABS(a.x - b.x) <= 1' },
  'band of fractions': { from: windows(20_000, 'ABS(a.v * 0.5 - b.v) <= 5.5') },
  'overlap of intervals': { from: windows(500, 'a.v <= b.v + b.d AND b.v <= a.v + a.d') },
  inequality: { from: windows(300, 'a.v > b.v + 950000') },
  'opaque condition, unequal sides': {
    from: 'a WINDOW(RANGE 2000) JOIN sparse WINDOW(RANGE 2000) ON (a.v + sparse.v) % 1000 = 0',
  },
  'left join on a band': { from: windows(20_000, 'ABS(a.v - b.v) <= 2', 'LEFT') },
  'anti join on an inequality': { from: 'a WHERE NOT EXISTS (SELECT 1 FROM b WINDOW(RANGE 1000) WHERE b.v > a.v)' },
  'chain of three': {
    inputs: ['a WINDOW(RANGE 20000)', 'b WINDOW(RANGE 20000)', 'sparse WINDOW(RANGE 20000)'],
    where: 'a.d = b.d AND b.k = sparse.k',
  },
  'star of three, one filtered': {
    inputs: ['a', 'large', 'small'].map(history),
    where: 'a.k = large.id AND a.d = small.id AND small.v < 5',
  },
  'cycle of three': {
    inputs: ['a', 'b', 'a c'].map((name) => `${name} WINDOW(RANGE 10000)`),
    where: 'a.d = b.d AND b.k % 2000 = c.d AND c.k % 2000 = a.k % 2000',
  },
  'chain of three, many to many': {
    inputs: ['a', 'b', 'a c'].map((name) => `${name} WINDOW(RANGE 300)`),
    where: 'a.d % 100 = b.d % 100 AND b.k % 100 = c.k % 100',
  },
  'chain of three bands': {
    inputs: ['a', 'b', 'sparse'].map((name) => `${name} WINDOW(RANGE 5000)`),
    where: 'ABS(a.v - b.v) <= 200 AND ABS(b.k - sparse.k) <= 200',
  },
};

/** As written, and then each way in which it is forced. Inputs are joined two at a time in each order, and all at once. */
function formsOf({ from, inputs, where }) {
  const written = (hint, list) => `SELECT ${hint} COUNT(*) FROM ${list}`;
  if (from) return [{ sql: written('', from) }, { sql: written('', from) }];
  const listed = (last) => `${[...inputs.filter((input) => input !== last), last].join(', ')} WHERE ${where}`;
  const all = listed(inputs.at(-1));
  return [
    { sql: written('', all) },
    ...inputs.map((last) => ({
      sql: written('/*+ ordered, binary */', listed(last)),
      remark: `${last
        .replace(/ WINDOW.*/, '')
        .split(' ')
        .at(-1)} last`,
    })),
    ...['no_views', 'views'].map((hint) => ({
      sql: written(`/*+ flat, ${hint} */`, all),
      remark: hint === 'views' ? 'views' : 'flat',
    })),
  ];
}

async function compareWithForced(engine, { runs, cores, only }) {
  printHeader(
    `Joins: milliseconds, median of ${3 * runs}.`,
    'Join',
    'auto',
    'Time',
    'Best forced',
    'Time',
    'Ratio',
    'Forced plans',
  );
  for (const [name, shape] of Object.entries(SHAPES).filter(
    ([each]) => only?.some((part) => each.includes(part)) ?? true,
  )) {
    const [{ sql }, ...forms] = formsOf(shape);
    const forced = [];
    for (const form of forms) forced.push(...(await forcedPlans(engine, form.sql, cores, form.remark)));
    const raced = await fastestOf(engine, [{ plan: await engine.plan(sql) }, ...forced], 3 * runs);
    const [auto, best] = [raced.find((each) => !each.name), raced.find((each) => each.name)];
    const [own, least] = [auto.millis, best.millis];
    printRow(
      name,
      strategiesOf(auto.plan),
      own.toFixed(0),
      best.name,
      least.toFixed(0),
      (own / least).toFixed(2),
      forced.length,
    );
  }
}

async function showBalance(engine) {
  for (const name of ['equality, Zipf keys', 'band, dataset X']) {
    printHeader(
      `On 16 tasks: ${name}.`,
      'Strategy',
      'Busiest against mean',
      'Busiest, thousand rows',
      'Times sent',
      'Stored, thousand rows',
    );
    for (const join_strategy of ['auto', ...TWO_WAY_STRATEGIES]) {
      if (name.startsWith('band') && ['hash', 'key_map'].includes(join_strategy)) continue;
      const plan = await engine.plan(`SELECT a.ts FROM ${SHAPES[name].from}`, {
        join_strategy,
        parallelism: 16,
        batch_size: 1000,
      });
      const [{ strategy, imbalance, busiest, replicationFactor, stored }] = joinsOf(plan, await engine.measure(plan));
      const label = join_strategy === 'auto' ? `auto (${strategy})` : strategy;
      printRow(
        label,
        imbalance.toFixed(2),
        (busiest / 1000).toFixed(0),
        replicationFactor.toFixed(1),
        (stored / 1000).toFixed(1),
      );
    }
  }
}

async function showWindowGrowth(engine) {
  printHeader(
    'A band join as its window grows, with the matches kept equal: nanoseconds for a row.',
    'Band',
    '2,000 rows',
    '20,000',
    '200,000',
  );
  for (const [name, extra] of [
    ['whole numbers', ''],
    ['fractions', '.5e0'],
  ]) {
    const times = [];
    for (const range of [2000, 20_000, 200_000]) {
      const sql = `SELECT a.ts FROM ${windows(range, `ABS(a.v - b.v) <= ${Math.floor(100_000 / range)}${extra}`)}`;
      const plan = await engine.plan(sql, { parallelism: 1 });
      times.push(median([await timed(engine, plan), await timed(engine, plan), await timed(engine, plan)]));
    }
    printRow(name, ...times.map((millis) => ((1e6 * millis) / (2 * ROWS)).toFixed(0)));
  }
}

async function timePlanning(engine) {
  printHeader('Planning a join of ten inputs, once they are sampled: milliseconds.', 'Shape', 'First', 'Median of 11');
  const inputs = Array.from(
    { length: 10 },
    (_, index) => `${['a', 'b', 'sparse'][index % 3]} t${index} WINDOW(RANGE ${1000 * (index + 1)})`,
  );
  const pairs = inputs.flatMap((_, first) => inputs.slice(first + 1).map((_, gap) => [first, first + 1 + gap]));
  const graphs = { chain: ([a, b]) => b === a + 1, star: ([a]) => a === 0, clique: () => true };
  for (const [name, isEdge] of Object.entries(graphs)) {
    const where = pairs.filter(isEdge).map(([a, b]) => `t${a}.${['k', 'v', 'z'][(a + b) % 3]} = t${b}.k`);
    const times = [];
    for (let run = 0; run < 11; run++) {
      const began = performance.now();
      await engine.plan(
        `SELECT COUNT(*) FROM ${inputs.join(', ')} WHERE ${where.join(' AND ')} AND t1.d < 500 AND t4.few = 1`,
      );
      times.push(performance.now() - began);
    }
    printRow(name, times[0].toFixed(0), median(times).toFixed(0));
  }
}

export async function measureJoins(options) {
  const base = cacheDirectory('joins');
  const engine = await openEngine({ base, workers: options.cores, memoryLimit: 2 ** 34 });
  await engine.execute(writeStreams(base, STREAMS));
  await engine.plan('SELECT 1 FROM a JOIN b USING (k) JOIN sparse USING (k)');
  await timePlanning(engine);
  await compareWithForced(engine, options);
  if (!options.only) {
    await showBalance(engine);
    await showWindowGrowth(engine);
  }
  await engine.close();
}
