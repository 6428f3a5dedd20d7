/** Whatever order, schemes and placements the optimizer is led to, the result is the same. */
import { expect, test } from 'vitest';
import { seededRandom } from '../support/random.js';
import { chooser, randomData, randomStatistics } from './random-data.js';
import { randomManyWayJoin } from './random-joins.js';
import { runShuffled, scriptOf, sorted, timelineFrom } from './running.js';

const CASES = Number(process.env.JOIN_CASES ?? 120);
const SEED = Number(process.env.RANDOM_SEED ?? 1);

test('joins of three to five inputs agree with PostgreSQL under any statistics', {
  timeout: 2000 * CASES + 60_000,
}, async () => {
  const reasons = [];
  let withRows = 0;
  for (let number = 0; number < CASES; number++) {
    const seed = SEED * 1_000_003 + number;
    const random = seededRandom(seed);
    const choose = chooser(random);
    const data = randomData(choose);
    const query = randomManyWayJoin(choose, data);
    query.statistics = randomStatistics(choose, [...query.used]);
    const expected = (await query.timeline()).map(sorted);
    const settings = { parallelism: choose.pick(['auto', 'auto', 2, 7]), batch_size: choose.pick([1, 4096]) };
    try {
      const { plan, changes } = await runShuffled({ seed, data, query, random, settings });
      expect(timelineFrom(changes, plan.kind)).toEqual(expected);
      reasons.push(...plan.components.flatMap((component) => component.reasons ?? []));
    } catch (error) {
      error.message = `${scriptOf(data, query)}\n-- ${JSON.stringify([number, settings])}\n${error.message}`;
      throw error;
    }
    if (expected.some((rows) => rows.length > 0)) withRows++;
  }
  expect(withRows).toBeGreaterThan(0.5 * CASES);
  expect(reasons.filter((reason) => reason.includes('as written')).length).toBeGreaterThan(0.15 * CASES);
  for (const start of [
    'hash,',
    'key_map,',
    'broadcast,',
    'aggregate in the join',
    'aggregate by an owner',
    'aggregate first in',
  ])
    expect(
      reasons.some((reason) => reason.startsWith(start)),
      start,
    ).toBe(true);
});
