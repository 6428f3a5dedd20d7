/** The conformance suite for join schemes. JOIN_CASES and RANDOM_SEED choose a longer or another run. */
import { expect, test } from 'vitest';
import { JOIN_STRATEGIES } from '../../planner/logical/settings.js';
import { seededRandom } from '../support/random.js';
import { chooser, randomData } from './random-data.js';
import { randomJoin, serves } from './random-joins.js';
import { runShuffled, scriptOf, sorted, timelineFrom } from './running.js';

const CASES = Number(process.env.JOIN_CASES ?? 80);
const SEED = Number(process.env.RANDOM_SEED ?? 1);
const TASKS = [1, 2, 7, 16];
const FEATURES = [
  'INNER',
  'LEFT',
  'RIGHT',
  'FULL',
  'EXISTS',
  'NOT EXISTS',
  'window',
  'history',
  'retracting',
  'events',
  'self-join',
];

const cases = new Map();

/** Every scheme meets the same cases, so that each is put to PostgreSQL once. */
async function caseNumber(number) {
  if (!cases.has(number)) {
    const choose = chooser(seededRandom(SEED * 1_000_003 + number));
    const data = randomData(choose);
    const query = randomJoin(choose, data);
    cases.set(number, { data, query, expected: (await query.timeline()).map(sorted) });
  }
  return cases.get(number);
}

test.for(JOIN_STRATEGIES)(
  '%s agrees with PostgreSQL at every instant, on 1, 2, 7 and 16 tasks, shuffled and restored',
  { timeout: 2000 * CASES + 60_000 },
  async (strategy) => {
    const seen = { features: new Set(), restoredOn: new Set(), withRows: 0 };
    // Many tasks seldom finish a checkpoint before so few rows end, so it goes on until they have.
    for (let number = 0, run = 0; run < (seen.restoredOn.size < TASKS.length ? 4 : 1) * CASES; number++) {
      const { data, query, expected } = await caseNumber(number);
      if (!serves(strategy, query)) continue;
      const seed = SEED + number;
      const random = seededRandom(seed);
      const settings = {
        join_strategy: strategy,
        parallelism: run++ < CASES ? TASKS[run % TASKS.length] : TASKS.find((tasks) => !seen.restoredOn.has(tasks)),
        batch_size: random(2) ? 1 : 4096,
      };
      try {
        // The plan is made from the rows that are there early, and must hold for those that come after.
        const { plan, changes, restores } = await runShuffled({ seed, data, query, random, settings, early: 20 });
        expect(plan.components.find((component) => component.strategy)).toMatchObject({
          strategy,
          parallelism: settings.parallelism,
        });
        expect(timelineFrom(changes, plan.kind)).toEqual(expected);
        if (restores > 0) seen.restoredOn.add(settings.parallelism);
      } catch (error) {
        error.message = `${scriptOf(data, query)}\n-- ${JSON.stringify([number, settings])}\n${error.message}`;
        throw error;
      }
      for (const feature of query.features) seen.features.add(feature);
      if (expected.some((rows) => rows.length > 0)) seen.withRows++;
    }
    expect([...seen.features]).toEqual(expect.arrayContaining(FEATURES));
    expect([...seen.restoredOn]).toEqual(expect.arrayContaining(TASKS));
    expect(seen.withRows).toBeGreaterThan(0.6 * CASES);
  },
);
