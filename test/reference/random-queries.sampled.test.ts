/** RANDOM_CASES and RANDOM_SEED choose a longer or another run. */

import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { JOIN_STRATEGIES } from '../../planner/logical/settings.js';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { FUNCTIONS, openEngine } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { caseCount, SEED } from '../support/sampling.js';
import { chooser, randomData, randomStatistics } from './random-data.js';
import { randomQuery } from './random-queries.js';
import { runCase, runShuffled, scriptOf, sorted, timelineFrom } from './running.js';

const CASES = caseCount('RANDOM_CASES', 150, 400);
const SHAPES = [1, 2, 7].flatMap((parallelism) => [1, 4096].map((batch_size) => ({ parallelism, batch_size })));

const seen = { features: new Set(), restored: new Set(), restores: 0, nonEmpty: 0 };
const threads = await openEngine({ functionsPath: FUNCTIONS });
const functions = await loadUserModule(FUNCTIONS);
afterAll(() => threads.close());

async function checkCase(seed) {
  const random = seededRandom(seed);
  const choose = chooser(random);
  const data = randomData(choose);
  const query = randomQuery(choose, data);
  if (choose.oneIn(2)) query.statistics = randomStatistics(choose, [...query.used]);
  const expected = (await query.timeline()).map(sorted);
  const first = { ...choose.pick(SHAPES), join_strategy: choose.oneIn(2) ? choose.pick(JOIN_STRATEGIES) : 'auto' };
  const second = choose.pick(SHAPES);
  try {
    const shuffled = await runShuffled({ seed, functions, data, query, random, settings: first, mayRefuse: true });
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
    error.message = `${scriptOf(data, query)}\n-- ${JSON.stringify([seed, first, second])}\n${error.message}`;
    throw error;
  }
  for (const feature of query.features) seen.features.add(feature);
  if (expected.some((rows) => rows.length > 0)) seen.nonEmpty++;
}

const STATEFUL = [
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
  'stores',
  'symmetric',
];

test(`${CASES} random queries agree with PostgreSQL at every instant, however they are run`, {
  timeout: 2000 * CASES + 60_000,
}, async () => {
  await fc.assert(fc.asyncProperty(fc.noShrink(fc.noBias(fc.nat())), checkCase), { seed: SEED, numRuns: CASES });
  // The cases must have been worth running.
  expect(seen.nonEmpty).toBeGreaterThan(0.6 * CASES);
  expect(seen.features.size).toBeGreaterThan(65);
  // How many cases restore is up to the seed, so it goes on until enough have, and every operator among them.
  const hasRestoredEnough = () => seen.restores > 0.5 * CASES && STATEFUL.every((kind) => seen.restored.has(kind));
  for (let more = 0; more < 500 && !hasRestoredEnough(); more++) await checkCase(1000 * SEED + more);
  expect(seen.restores).toBeGreaterThan(0.5 * CASES);
  expect([...seen.restored]).toEqual(expect.arrayContaining(STATEFUL));
});
