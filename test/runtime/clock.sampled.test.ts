/** The contract's rules of time, under a virtual clock. CLOCK_CASES and RANDOM_SEED choose another run, and CLOCK_CASE one case. */
import { setImmediate } from 'node:timers/promises';
import { afterAll, expect, test } from 'vitest';
import { RejectList } from '../../server/catalog/reject-list.js';
import { warningsOfMissed } from '../../server/runs/missed-rows.js';
import { chooser } from '../reference/random-data.js';
import { openEngine } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { caseCount, SEED } from '../support/sampling.js';
import { Simulation, windowOf } from '../support/simulated-intake.js';
import { drawScenario, protectedRows, START } from '../support/simulated-producers.js';

const CASES = caseCount('CLOCK_CASES', 800, 16_000);
const WINDOW = 1000;
/** A minute each of patience, of learned lateness, and of silence that shows a backlog to be live. */
const CLOSING_MILLIS = 200_000;

const engine = await openEngine();
afterAll(() => engine.close());
await engine.execute(
  'CREATE STREAM a (ts BIGINT, id INT) ORDERED BY ts; CREATE STREAM b (ts BIGINT, id INT) ORDERED BY ts',
);
const selects = ['a', 'b'].map((name) => `SELECT ts, id FROM TUMBLE(${name}, ts, ${WINDOW})`);
const plans = [await engine.plan(selects[0]), await engine.plan(selects.join(' UNION ALL '))];
const window = windowOf(plans[0]);

const endOf = ({ time }) => Math.floor(time / WINDOW) * WINDOW + WINDOW;
const isFarAhead = ({ time }) => time > START + 20 * 60_000;

function simulate(scenario, choose, switches) {
  const { isKafka, sources } = scenario;
  const plan = plans[sources.length - 1];
  const declared = plan.sources.map((source, at) => {
    const { lateness, patience } = sources[at];
    return {
      ...source,
      lateness,
      patience,
      connector: isKafka ? { kind: 'kafka', topic: source.name } : source.connector,
    };
  });
  const simulation = new Simulation({ ...plan, sources: declared }, window, scenario, choose);
  const { now } = Date;
  Date.now = () => simulation.now;
  try {
    const last = Math.max(...sources.map(({ rows }) => rows.at(-1).written));
    const due = sources.flatMap(({ rows }) => rows.filter((row) => !isFarAhead(row)).map(endOf));
    const end = Math.max(...due);
    simulation.run(
      () => simulation.announced >= end && simulation.starts.size >= due.length,
      last + CLOSING_MILLIS,
      switches,
    );
  } finally {
    Date.now = now;
  }
  return simulation;
}

function checkCase(seed, seen) {
  const choose = chooser(seededRandom(seed));
  const scenario = drawScenario(choose);
  const switches = choose.oneIn(8);
  // It throws if a replay gives any row another time, or one that the tasks have passed.
  const { starts, missed, inWindow, announced, restores, intake } = simulate(scenario, choose, switches);
  const rows = scenario.sources.flatMap((source) => source.rows);
  const [ahead, due] = [rows.filter(isFarAhead), rows.filter((row) => !isFarAhead(row))];
  expect(
    due.filter((row) => !starts.has(row.id) || endOf(row) > announced),
    'rows whose window has not closed',
  ).toEqual([]);
  expect(
    ahead.filter(({ id }) => starts.has(id)),
    'rows that did not wait for their own time',
  ).toEqual([]);

  const safe = switches || scenario.mayCatchUp ? [] : protectedRows(scenario);
  expect(
    safe.filter(({ id, time }) => starts.get(id) !== time),
    'protected rows that were late',
  ).toEqual([]);
  const lost = due.filter((row) => starts.get(row.id) >= endOf(row));
  expect(inWindow).toBe(due.length - lost.length);
  const described = new Set(missed.map(({ reject }) => reject.record && JSON.parse(reject.record).id));
  expect(
    lost.filter(({ id }) => !described.has(id)),
    'rows that vanished',
  ).toEqual([]);
  const rejects = new RejectList();
  rejects.addMissed(missed.filter(({ where }) => where).map((row, key) => ({ ...row, key })));
  expect(warningsOfMissed(rejects, intake.stats.inputs, plans[0]).join()).toMatch(
    lost.length > 0 ? /lateness = '\d/ : /^$/,
  );
  Object.assign(seen, {
    rows: seen.rows + due.length,
    safe: seen.safe + safe.length,
    lost: seen.lost + lost.length,
    restores: seen.restores + restores,
  });
}

test(`in ${CASES} cases, protected rows are in their windows, others among the rejects, all windows close, and crashes change nothing`, {
  timeout: 60_000 + 100 * CASES,
}, async () => {
  const seen = { rows: 0, safe: 0, lost: 0, restores: 0 };
  const only = process.env.CLOCK_CASE;
  for (const seed of only ? [Number(only)] : Array.from({ length: CASES }, (_, number) => SEED * 1_000_003 + number))
    try {
      checkCase(seed, seen);
      await setImmediate();
    } catch (error) {
      error.message = `seed ${seed}: ${error.message}`;
      throw error;
    }
  if (only) return;
  // The cases must have been worth running.
  expect(seen.safe).toBeGreaterThan(0.5 * seen.rows);
  expect(seen.lost).toBeGreaterThan(CASES);
  expect(seen.restores).toBeGreaterThan(CASES / 5);
});
