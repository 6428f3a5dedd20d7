/** The conformance suite for the merge join. JOIN_CASES and RANDOM_SEED choose a longer or another run. */
import { expect, test } from 'vitest';
import { seededRandom } from '../support/random.js';
import { GRAPHS, randomGraphJoin } from './join-graphs.js';
import { chooser, randomData } from './random-data.js';
import { randomJoin, serves } from './random-joins.js';
import { runShuffled, scriptOf, sorted, timelineFrom } from './running.js';

const CASES = Number(process.env.JOIN_CASES ?? 24);
const SEED = Number(process.env.RANDOM_SEED ?? 1);
const SMALL_GRAPHS = GRAPHS.filter(({ size, kind, window }) => size <= 4 && kind !== 'opaque' && window === 'time');

const WAYS = {
  'two inputs': {
    strategies: ['auto', 'hash', 'broadcast', 'one_bucket', 'equi_weight', 'hilbert'],
    draw(choose, data) {
      const query = randomJoin(choose, data);
      return query.kind !== 'opaque' && query.features.includes('INNER') && query;
    },
  },
  'three and four inputs': {
    strategies: ['random_hypercube', 'hybrid_hypercube', 'hilbert'],
    draw(choose, data) {
      const query = randomGraphJoin(choose, data, choose.pick(SMALL_GRAPHS), false);
      return query.namesWindow && { ...query, sql: query.withHint('no_views') };
    },
  },
};

test.for(Object.keys(WAYS))(
  'merging %s agrees with PostgreSQL at every instant, shuffled and restored',
  { timeout: 5000 * CASES + 60_000 },
  async (way) => {
    const { strategies, draw } = WAYS[way];
    const seen = { merged: 0, kinds: new Set() };
    for (let number = 0; seen.merged < CASES || seen.kinds.size < 4; number++) {
      expect(number, `the cases drawn, with only ${[...seen.kinds]}`).toBeLessThan(200 * CASES);
      const seed = SEED * 1_000_003 + number;
      const random = seededRandom(seed);
      const choose = chooser(random);
      const data = randomData(choose);
      const query = draw(choose, data);
      if (!query || query.used.has('u') || query.sql.includes('ROWS')) continue;
      const expected = (await query.timeline()).map(sorted);
      if (expected.flat().length === 0 || expected.flat().length > 3000) continue;
      const settings = {
        local_join: 'merge',
        join_strategy: choose.pick(strategies.filter((strategy) => serves(strategy, query))),
        parallelism: choose.pick([1, 2, 4]),
        batch_size: choose.pick([1, 4096]),
      };
      const { plan, changes, restores } = await runShuffled({ seed, data, query, random, settings, early: 10 });
      expect(timelineFrom(changes, plan.kind), `${scriptOf(data, query)}\n-- ${JSON.stringify(settings)}`).toEqual(
        expected,
      );
      const { merge, driver } = plan.components.find(({ operators }) => operators[0]?.merge)?.operators[0] ?? {};
      if (!merge) continue;
      seen.merged++;
      const kinds = { hashed: merge.groups[0].length, swept: merge.sweep, events: driver !== undefined, restores };
      for (const [kind, isSo] of Object.entries(kinds)) if (isSo) seen.kinds.add(kind);
    }
  },
);
