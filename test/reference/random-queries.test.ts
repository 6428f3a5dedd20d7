/** RANDOM_CASES and RANDOM_SEED choose a longer or another run. */
import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { crashingRun } from '../support/crashing-run.js';
import { FUNCTIONS, openEngine } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { simulatedPool } from '../support/simulated-pool.js';
import { HORIZON, INSTANTS, valuesOf } from './evaluator.js';
import { chooser, insertStatement, randomData } from './random-data.js';
import { randomQuery } from './random-queries.js';

const CASES = Number(process.env.RANDOM_CASES ?? 400);
const SEED = Number(process.env.RANDOM_SEED ?? 1);
const SHAPES = [1, 2, 7].flatMap((parallelism) => [1, 4096].map((batch_size) => ({ parallelism, batch_size })));

const sorted = (rows) => rows.map((row) => JSON.stringify(valuesOf(row))).sort();

/** Also checks the form of the changes: in time order, netted, and for events only positive. */
function timelineFrom(changes, kind) {
  const parsed = changes.map((change) => JSON.parse(change));
  const keys = parsed.map(({ time, row }) => JSON.stringify([time, row]));
  expect(parsed.map(({ time }) => time)).toEqual(parsed.map(({ time }) => time).sort((a, b) => a - b));
  expect(new Set(keys).size).toBe(keys.length);
  expect(parsed.filter(({ diff }) => diff === 0 || (kind === 'events' && diff < 0))).toEqual([]);
  const counts = new Map();
  return INSTANTS.map((instant) => {
    if (kind === 'events') counts.clear();
    for (const { row, diff } of parsed.filter(({ time }) => time === instant))
      counts.set(JSON.stringify(row), (counts.get(JSON.stringify(row)) ?? 0) + diff);
    return [...counts].flatMap(([row, count]) => Array(count).fill(row)).sort();
  });
}

function declarations(data, { used, views }) {
  const sources = [...used].map((name) => `CREATE ${data[name].declaration.replace('$', name)};`);
  return [...sources, ...views.map(([name, sql]) => `CREATE STREAM ${name} AS ${sql};`)];
}

/** Some rows are there before the query starts, and the rest arrive in pieces while it runs. */
async function runCase(engine, { data, query, settings, random, start = engine.start }) {
  const names = [...query.used];
  await engine.execute(declarations(data, query).join('\n'));
  const waiting = Object.fromEntries(names.map((name) => [name, [...data[name].rows]]));
  const send = async (name, count) =>
    waiting[name].length > 0 && count > 0 && engine.execute(insertStatement(name, waiting[name].splice(0, count)));
  for (const name of names) await send(name, name === 't' ? Infinity : random(8));
  const plan = await engine.plan(query.sql, settings);
  const running = start(plan, [query.sql, ...query.views].join().includes('RSTREAM') ? { stopAfter: HORIZON } : {});
  while (names.some((name) => waiting[name].length > 0)) {
    await send(names[random(names.length)], 1 + random(4));
    await new Promise(setImmediate);
  }
  await engine.seal();
  await running.finished();
  expect(running.run.rejects.kept).toEqual([]);
  await engine.execute(
    [...names, ...query.views.map(([name]) => name)]
      .reverse()
      .map((name) => `DROP STREAM ${name};`)
      .join(''),
  );
  return running;
}

const seen = { features: new Set(), restored: new Set(), restores: 0, nonEmpty: 0 };
const threads = await openEngine({ functionsPath: FUNCTIONS });
const functions = await loadUserModule(FUNCTIONS);
afterAll(() => threads.close());

async function checkCase(seed) {
  const random = seededRandom(seed);
  const choose = chooser(random);
  const data = randomData(choose);
  const query = randomQuery(choose, data);
  const expected = (await query.timeline()).map(sorted);
  let crashing = null;
  const simulated = await openEngine({
    workers: 1 + random(3),
    functionsPath: FUNCTIONS,
    createPool: simulatedPool({
      seed,
      functions,
      onTurn: () => crashing?.turn(4 * crashing.plan.components.reduce((sum, { parallelism }) => sum + parallelism, 0)),
    }),
  });
  const [first, second] = [choose.pick(SHAPES), choose.pick(SHAPES)];
  const script = [
    ...declarations(data, query),
    ...[...query.used].map((name) => insertStatement(name, data[name].rows)),
  ];
  try {
    const shuffled = await runCase(simulated, {
      data,
      query,
      random,
      settings: { ...first, join_strategy: choose.pick(['auto', 'auto', 'broadcast']) },
      start: (plan, options) => {
        crashing = crashingRun(simulated.service, plan, options, random);
        return crashing;
      },
    });
    expect(shuffled.replays.filter(([again, before]) => again !== before)).toEqual([]);
    if (shuffled.restores > 0) {
      seen.restores++;
      for (const { kind, method } of shuffled.plan.components.flatMap(({ operators }) => operators))
        seen.restored.add(method ?? kind);
    }
    expect(shuffled.plan.kind).toBe(query.isEvents ? 'events' : 'relation');
    expect(timelineFrom(shuffled.changes, shuffled.plan.kind)).toEqual(expected);
    const threaded = await runCase(threads, { data, query, random, settings: second });
    expect(threaded.changes).toEqual(shuffled.changes);
  } catch (error) {
    error.message = `${script.join('\n')}\n${query.sql};\n-- ${JSON.stringify([seed, first, second])}\n${error.message}`;
    throw error;
  } finally {
    await simulated.close();
  }
  for (const feature of query.features) seen.features.add(feature);
  if (expected.some((rows) => rows.length > 0)) seen.nonEmpty++;
}

test(`${CASES} random queries agree with PostgreSQL at every instant, however they are run`, {
  timeout: 2000 * CASES + 60_000,
}, async () => {
  await fc.assert(fc.asyncProperty(fc.noShrink(fc.noBias(fc.nat())), checkCase), { seed: SEED, numRuns: CASES });
  // The cases must have been worth running.
  expect(seen.nonEmpty).toBeGreaterThan(0.6 * CASES);
  expect(seen.restores).toBeGreaterThan(0.5 * CASES);
  expect(seen.features.size).toBeGreaterThan(65);
  const stateful = [
    'aggregate',
    'combine',
    'counting',
    'expire',
    'hold',
    'lastRows',
    'lookup',
    'net',
    'over',
    'repeat',
    'running',
    'sessions',
    'symmetric',
  ];
  expect([...seen.restored]).toEqual(expect.arrayContaining(stateful));
});
