/** examples/three-legs.sql, on the real flights. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { JOIN_STRATEGIES } from '../../planner/logical/settings.js';
import { openEngine, ROOT } from '../support/engine.js';

const EXAMPLES = join(ROOT, 'examples');
const MINUTE = 60_000;

function tripsByLoops() {
  const legs = JSON.parse(readFileSync(join(EXAMPLES, 'data/flights-20k.json'), 'utf8')).map((flight) => {
    const leaves = Date.parse(`${flight.date} UTC`);
    return { ...flight, leaves, lands: leaves + Math.trunc(flight.distance / 8) * MINUTE };
  });
  const leaving = new Map(legs.map(({ origin }) => [origin, []]));
  for (const leg of legs) leaving.get(leg.origin).push(leg);
  const after = ({ destination, lands }) =>
    (leaving.get(destination) ?? []).filter(
      ({ leaves }) => leaves >= lands + 45 * MINUTE && leaves <= lands + 240 * MINUTE,
    );
  return legs.flatMap((a) =>
    after(a).flatMap((b) =>
      after(b)
        .filter((c) => c.destination !== a.origin && c.leaves - a.leaves < 24 * 60 * MINUTE)
        .map((c) => [a.origin, b.origin, c.origin, c.destination, a.leaves, c.lands].join()),
    ),
  );
}

test('the trips of three legs are the same under every strategy as by nested loops', async () => {
  const engine = await openEngine({ base: EXAMPLES });
  onTestFinished(() => engine.close());
  const statements = readFileSync(join(EXAMPLES, 'three-legs.sql'), 'utf8').trim().split(/;\n\n/);
  await engine.execute(statements.slice(0, -1).join(';\n'));
  const expected = tripsByLoops().sort();
  expect(expected.length).toBeGreaterThan(1000);
  for (const join_strategy of ['auto', ...JOIN_STRATEGIES]) {
    const query = await engine.query(statements.at(-1), { settings: { join_strategy, parallelism: 3 } });
    const trips = query.rows().map((row) =>
      Object.values(JSON.parse(row))
        .map((value, place) => (place < 4 ? value : Date.parse(value)))
        .join(),
    );
    expect(trips.sort(), join_strategy).toEqual(expected);
  }
});
