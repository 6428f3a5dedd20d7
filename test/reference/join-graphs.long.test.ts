/** The conformance suite for joins of many inputs. RANDOM_SEED chooses other cases, and ALL_GRAPHS=1 puts every one to every strategy. */
import { expect, test } from 'vitest';
import { MULTI_WAY_STRATEGIES, TWO_WAY_STRATEGIES } from '../../planner/logical/settings.js';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { FUNCTIONS } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { GRAPHS, randomGraphJoin } from './join-graphs.js';
import { chooser, randomData, randomStatistics } from './random-data.js';
import { serves } from './random-joins.js';
import { runShuffled, scriptOf, sorted, timelineFrom } from './running.js';

const SEED = Number(process.env.RANDOM_SEED ?? 1);
const TASKS = [1, 2, 3, 7, 12];
/** Every fifth graph still has each shape, size, condition and window. */
const STRIDE = 5;
const MOST_ROWS = 3000;
const functions = await loadUserModule(FUNCTIONS);

const WAYS = [
  ...['auto', ...MULTI_WAY_STRATEGIES, ...TWO_WAY_STRATEGIES].map((strategy) => ({ strategy, hint: '' })),
  { strategy: 'micro_batch', hint: 'flat' },
  ...['auto', 'hash_hypercube', 'random_hypercube', 'hybrid_hypercube'].map((strategy) => ({
    strategy,
    hint: 'views',
  })),
];

const cases = new Map();

/** Draws until the join has some rows, and not too many. */
async function caseFor(number, summed) {
  const name = `${number} ${summed}`;
  for (let draw = 0; !cases.has(name); draw++) {
    const choose = chooser(seededRandom(SEED * 1_000_003 + 1009 * number + draw));
    const data = randomData(choose);
    const query = randomGraphJoin(choose, data, GRAPHS[number], summed);
    if (!query.namesWindow) continue;
    const expected = (await query.timeline()).map(sorted);
    const rows = expected.flat().length;
    if (rows >= 5 && rows <= MOST_ROWS) cases.set(name, { data, query, expected });
  }
  return cases.get(name);
}

test.for(WAYS)(
  '$strategy $hint agrees with PostgreSQL on chains, stars, cycles and cliques, shuffled and restored',
  { timeout: 600_000 },
  async ({ strategy, hint }) => {
    const seen = { features: new Set(), restores: 0, runs: 0 };
    // So few rows often end before a checkpoint does, so it goes round again until some have not.
    for (let turn = 0; turn < (seen.restores < 2 ? 6 : 1) * GRAPHS.length; turn++) {
      const number = turn % GRAPHS.length;
      const graph = GRAPHS[number];
      if (number % STRIDE !== SEED % STRIDE && !process.env.ALL_GRAPHS) continue;
      const { data, query: written, expected } = await caseFor(number, hint === 'views');
      if (!serves(strategy, written)) continue;
      const seed = SEED + turn;
      const random = seededRandom(seed);
      const choose = chooser(random);
      const isMeasured = strategy === 'auto' || choose.oneIn(2);
      const statistics = isMeasured ? randomStatistics(choose, [...written.used]) : [];
      const query = { ...written, sql: written.withHint(hint), statistics };
      const settings = {
        join_strategy: strategy,
        parallelism: TASKS[seen.runs++ % TASKS.length],
        batch_size: choose.pick([1, 4096]),
      };
      try {
        const { plan, changes, restores } = await runShuffled({
          seed,
          functions,
          data,
          query,
          random,
          settings,
          early: 20,
        });
        expect(timelineFrom(changes, plan.kind)).toEqual(expected);
        const joins = plan.components.filter((component) => component.strategy);
        if (strategy !== 'auto')
          expect(new Set(joins.map((join) => `${join.strategy} ${join.parallelism}`))).toEqual(
            new Set([`${strategy} ${settings.parallelism}`]),
          );
        if (hint === 'views') expect(joins.map(({ operators }) => operators[0].kind)).toEqual(['views']);
        if (restores > 0) seen.restores++;
      } catch (error) {
        error.message = `${scriptOf(data, query)}\n-- ${JSON.stringify([number, settings])}\n${error.message}`;
        throw error;
      }
      for (const feature of Object.values(graph)) seen.features.add(feature);
    }
    expect([...seen.features]).toEqual(
      expect.arrayContaining(['chain', 'star', 'cycle', 'clique', 3, 4, 5, 6, 'equality', 'time', 'count']),
    );
    expect(seen.restores).toBeGreaterThanOrEqual(2);
    expect(seen.restores).toBeGreaterThan(0.15 * seen.runs);
  },
);
