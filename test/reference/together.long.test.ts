/**
 * Everything in one run, on the whole service: any query, strategy and parallelism, with sharing, spilling, a migration and
 * a crash. TOGETHER_CASES and RANDOM_SEED choose a longer or another run, and TOGETHER_CASE repeats the case with that seed.
 */
import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { JOIN_STRATEGIES, MIGRATIONS } from '../../planner/logical/settings.js';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { changeQuery } from '../../server/statements/change-query.js';
import { FUNCTIONS } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { openSharingServer } from '../support/sharing.js';
import { simulatedPool } from '../support/simulated-pool.js';
import { HORIZON } from './evaluator.js';
import { chooser, insertStatement, randomData, randomStatistics } from './random-data.js';
import { randomJoin, randomManyWayJoin } from './random-joins.js';
import { randomQuery } from './random-queries.js';
import { ALWAYS_SPILLING, declarations, scriptOf, sorted, timelineFrom } from './running.js';

const CASES = Number(process.env.TOGETHER_CASES ?? 16);
const SEED = Number(process.env.RANDOM_SEED ?? 1);
const MOST_ROWS = 3000;
const functions = await loadUserModule(FUNCTIONS);

/** Two equal queries, and one that has all their steps and one more. */
function relatives({ sql }, timeline, least) {
  return [
    { name: 'first', sql, timeline },
    { name: 'twin', sql, timeline },
    {
      name: 'filtered',
      sql: `SELECT * FROM (${sql}) whole WHERE v > ${least}`,
      timeline: timeline.map((rows) => rows.filter(({ v }) => v !== null && v > least)),
    },
  ];
}

function disturbances(server, names, { pick, oneIn }, seen, killWorker) {
  const supervisors = () => server.service.sharer.graphs.all.map(({ supervisor }) => supervisor);
  const note = () => {
    for (const { member } of names.map(server.entry)) {
      if (member.graph?.members.all.length > 1) seen.add('sharing');
      if (member.history.entries.some(({ state }) => state === 'done' || state === 'running')) seen.add('a migration');
    }
  };
  const retune = async (mayRefuse = true) => {
    const options = {
      parallelism: pick([1, 2, 3, 5]),
      batch_size: oneIn(5) ? 1 : 4096,
      ...(mayRefuse && {
        join_strategy: oneIn(3) ? 'auto' : pick(JOIN_STRATEGIES),
        local_join: oneIn(4) ? 'merge' : 'auto',
        migration: oneIn(2) ? 'auto' : pick(MIGRATIONS),
      }),
    };
    const entry = server.entry(pick(names));
    await changeQuery(server.service, entry, options).catch((error) => {
      if (!/cannot migrate|No method|strategy|has ended/.test(error.message)) throw error;
      return mayRefuse && retune(false);
    });
    // Now and then the next step comes before the change has been made.
    for (let turns = oneIn(5) ? 0 : 300; turns > 0 && entry.member.adapter?.hasObeyed === false; turns--)
      await setImmediate();
  };
  const checkpoint = () => Promise.all(supervisors().map((each) => each.checkpoint()));
  const crash = async () => {
    if (supervisors().some(({ checkpointer }) => checkpointer.status.time !== null))
      seen.add('a crash after a checkpoint');
    await server.restart({ isClean: false });
  };
  const regroup = () => server.regroup().then(note);
  const unawaited = (work) => () => void work();
  const extras = [unawaited(checkpoint), checkpoint, retune, crash, killWorker, unawaited(server.regroup)];
  const steps = [
    regroup,
    ...pick([
      [retune, checkpoint, crash],
      [checkpoint, retune, crash],
      [checkpoint, crash, retune],
    ]),
  ];
  return { note, steps: steps.flatMap((step) => (oneIn(3) ? [pick(extras), step] : [step])) };
}

/** Gives what the case went through. */
async function checkCase(seed) {
  const random = seededRandom(seed);
  const choose = chooser(random);
  const data = randomData(choose);
  const query = choose.pick([randomQuery, randomQuery, randomQuery, randomJoin, randomManyWayJoin])(choose, data);
  if (choose.oneIn(2)) query.statistics = randomStatistics(choose, [...query.used]);
  const timeline = await query.timeline();
  // A view's time begins with the first row of its own sources, which only the test of pipelines takes into account.
  const hasTwoBeginnings = query.views.length > 0 && query.used.size > 1;
  if (timeline.flat().length > MOST_ROWS || hasTwoBeginnings) return checkCase(seed + 2 ** 30);

  const [workers, spills, seen] = [choose.between(1, 3), !choose.oneIn(5), new Set()];
  let killWorker = () => {};
  const server = await openSharingServer({
    workers,
    functionsPath: FUNCTIONS,
    shortHistory: 0,
    createPool: (settings, listener) => {
      killWorker = () => listener.lost(random(workers), 'A worker thread died.');
      // The worker after the sources' has the single tasks. Others may keep their state in memory, beside it.
      const ownSettings = (worker) => (spills && (worker === 1 % workers || choose.oneIn(3)) ? ALWAYS_SPILLING : {});
      return simulatedPool({ seed, functions, ownSettings })({ ...settings, spill: ALWAYS_SPILLING.spill }, listener);
    },
  });
  try {
    const waiting = [...query.used].map((name) => ({ name, rows: [...data[name].rows] }));
    const send = ({ name, rows }, count) =>
      rows.length > 0 && count > 0 && server.sql(insertStatement(name, rows.splice(0, count)));
    const [sources, views] = [
      declarations(data, { ...query, views: [] }),
      declarations(data, { used: [], views: query.views }),
    ];
    await server.sql(sources.join(''));
    for (const source of waiting) await send(source, source.name === 't' ? Infinity : random(4));
    if (views.length > 0) await server.sql(views.join(''));
    const queries = relatives(query, timeline, random(4));
    for (const each of queries) {
      const { result, member } = await server.add(each.name, each.sql);
      // One that is grafted on starts with its result at some instant.
      each.from = member.graph.owner ? 0 : Math.max(0, Math.min(result.watermark, HORIZON));
    }

    const names = queries.map(({ name }) => name);
    const { steps, note } = disturbances(server, names, choose, seen, () => killWorker());
    for (const step of steps) {
      for (const source of waiting) await send(source, random(4));
      for (let turns = choose.pick([0, 10, 100, 100]); turns > 0; turns--) await setImmediate();
      note();
      await step();
    }
    for (const source of waiting) {
      await send(source, Infinity);
      if (source.name !== 't') await server.send(source.name, [], HORIZON + 1);
    }
    await server.reach(HORIZON + 1, names);
    note();
    if (spills && (await server.total('spilledBytes')) !== 0) seen.add('spilling');

    for (const { name, timeline: expected, from } of queries) {
      const { failure, plan } = server.entry(name).result;
      expect(failure, `${name}: ${failure?.message}`).toBeUndefined();
      const changes = server
        .changes(name)
        .filter(({ time }) => time <= HORIZON)
        .map((change) => JSON.stringify(change));
      expect(timelineFrom(changes, plan.kind).slice(from), name).toEqual(expected.map(sorted).slice(from));
    }
    expect(server.errors).toEqual([]);
    return seen;
  } catch (error) {
    error.message = `${scriptOf(data, query)}\n-- seed ${seed}\n${error.message}`;
    throw error;
  } finally {
    await server.close();
  }
}

test('a query agrees with PostgreSQL at every instant while it shares, spills, migrates and crashes', {
  timeout: 120_000 + 3000 * CASES,
}, async () => {
  if (process.env.TOGETHER_CASE) return void (await checkCase(Number(process.env.TOGETHER_CASE)));
  let complete = 0;
  for (let number = 0; number < CASES; number++)
    if ((await checkCase(SEED * 1_000_003 + number)).size === 4) complete++;
  // Not every query can share, has state to spill, or has another plan.
  expect(complete).toBeGreaterThan(CASES / 4);
});
