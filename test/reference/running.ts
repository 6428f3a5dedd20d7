/** Runs one random case on Weir, and puts its changes in the form that the reference evaluator gives. */

import { expect } from 'vitest';
import { spillSettings } from '../../server/storage/spill-settings.js';
import { crashingRun } from '../support/crashing-run.js';
import { FUNCTIONS, openEngine } from '../support/engine.js';
import { simulatedPool } from '../support/simulated-pool.js';
import { HORIZON, INSTANTS, valuesOf } from './evaluator.js';
import { insertStatement } from './random-data.js';

/** One shuffled run in so many has all its state on disk. */
const SPILLS_EVERY = Number(process.env.SPILLS_EVERY ?? 4);
export const ALWAYS_SPILLING = { memoryLimit: 1, spill: spillSettings({}) };

export const sorted = (rows) => rows.map((row) => JSON.stringify(valuesOf(row))).sort();

/** Also checks the form of the changes: in time order, netted, and for events only positive. */
export function timelineFrom(changes, kind) {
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

export function declarations(data, { used, views, statistics = [] }) {
  const sources = [...used].map((name) => `CREATE ${data[name].declaration.replace('$', name)};`);
  return [...sources, ...statistics, ...views.map(([name, sql]) => `CREATE STREAM ${name} AS ${sql};`)];
}

/** Some rows are there before the query starts, and the rest arrive in pieces while it runs. */
export async function runCase(
  engine,
  {
    data,
    query,
    settings,
    random,
    start = engine.start,
    early = 8,
    mayRefuse = false,
    between = async (_running) => {},
    share = undefined,
  },
) {
  const names = [...query.used];
  await engine.execute(declarations(data, query).join('\n'));
  const waiting = Object.fromEntries(names.map((name) => [name, [...data[name].rows]]));
  const send = async (name, count) =>
    waiting[name].length > 0 && count > 0 && engine.execute(insertStatement(name, waiting[name].splice(0, count)));
  for (const name of names) await send(name, name === 't' ? Infinity : random(early));
  const plan = await engine.plan(query.sql, settings).catch((error) => {
    if (!mayRefuse || !/strategy needs/.test(error.message)) throw error;
    return engine.plan(query.sql, { ...settings, join_strategy: 'one_bucket' });
  });
  const options = [query.sql, ...query.views].join().includes('RSTREAM') ? { stopAfter: HORIZON } : {};
  const running = start(plan, options, await share?.(engine));
  while (names.some((name) => waiting[name].length > 0)) {
    await send(names[random(names.length)], 1 + random(4));
    await new Promise(setImmediate);
    await between(running, engine);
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

/** Under a scheduler that shuffles the channels, and that checkpoints, crashes and restores at random turns. */
export async function runShuffled({ seed, functions, subject = undefined, calm = 4, ...given }) {
  const { random } = given;
  let crashing = null;
  const onTurn = () =>
    crashing?.turn(calm * crashing.plan.components.reduce((sum, { parallelism }) => sum + parallelism, 0));
  const engine = await openEngine({
    workers: 1 + random(3),
    functionsPath: FUNCTIONS,
    log: given.log,
    // Only the workers are told, so that the optimizer chooses as it otherwise would.
    createPool: (settings, listener) =>
      simulatedPool({ seed, functions, onTurn })(
        { ...settings, ...(seed % SPILLS_EVERY === 0 && ALWAYS_SPILLING) },
        listener,
      ),
  });
  const start = (plan, options, shared) => {
    crashing = crashingRun(engine.service, plan, options, random, subject, shared);
    return crashing;
  };
  const run = await runCase(engine, { ...given, start }).finally(() => engine.close());
  expect(run.replays.filter(([again, before]) => again !== before)).toEqual([]);
  return run;
}

export function scriptOf(data, query) {
  const inserts = [...query.used].map((name) => insertStatement(name, data[name].rows));
  return [...declarations(data, query), ...inserts, `${query.sql};`].join('\n');
}
