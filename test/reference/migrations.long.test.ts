/** The conformance suite for changes of plan. MIGRATION_CASES and RANDOM_SEED choose a longer or another run. */

import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { JOIN_STRATEGIES, MIGRATIONS } from '../../planner/logical/settings.js';
import { finishing, migrationOf } from '../../planner/migration/methods.js';
import { Resizer } from '../../planner/migration/resize.js';
import { parseScript } from '../../planner/sql/statements.js';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { liveStatistics, replanner } from '../../server/adaptation/replanning.js';
import { settingsFrom } from '../../server/service/options.js';
import { FUNCTIONS } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { GRAPHS, randomGraphJoin, SQUARE } from './join-graphs.js';
import { chooser, randomData, randomStatistics } from './random-data.js';
import { randomJoin } from './random-joins.js';
import { randomQuery } from './random-queries.js';
import { runShuffled, scriptOf, sorted, timelineFrom } from './running.js';

const CASES = Number(process.env.MIGRATION_CASES ?? 180);
const SEED = Number(process.env.RANDOM_SEED ?? 1);
const functions = await loadUserModule(FUNCTIONS);

const BLACK_BOX = ['genmig', 'gpt', 'gms', 'ghm'];
const CUBES = ['hash_hypercube', 'hybrid_hypercube', 'random_hypercube'];

const KINDS = [
  { methods: ['moving_state', 'moving_state', 'auto', ...BLACK_BOX], draw: randomQuery },
  { methods: ['moving_state', 'moving_state', 'auto', ...MIGRATIONS], draw: randomJoin },
  {
    methods: ['parallel_track', 'hybmig', 'auto', 'parallel_track', 'hybmig', ...MIGRATIONS],
    draw: joinOfMany(['', '', 'binary']),
  },
  { methods: ['moving_state', 'auto'], draw: joinOfMany(['views']), shows: ['views', 'sums by key'] },
];

function joinOfMany(hints) {
  return (choose, data) => {
    const hint = choose.pick(hints);
    const graph = choose.pick(GRAPHS.filter(({ size, window }) => size <= 4 && (window === 'time' || choose.oneIn(3))));
    const query = randomGraphJoin(choose, data, graph, hint === 'views' || choose.oneIn(6));
    return query.namesWindow && { ...query, sql: query.withHint(hint) };
  };
}

/** Asks for changes at random moments, some of them before the last has been made. */
function changing(choose, query, subject, methods) {
  const settingsOf = () => ({
    parallelism: choose.pick([1, 2, 3, 5, 8]),
    join_strategy: choose.oneIn(3) ? 'auto' : choose.pick(query.sql.includes('views') ? CUBES : JOIN_STRATEGIES),
    batch_size: choose.oneIn(5) ? 1 : 4096,
    local_join: choose.oneIn(4) ? 'merge' : 'auto',
    spill: choose.oneIn(4) ? 'expected' : 'if_needed',
    migration: choose.oneIn(6) ? choose.pick(methods) : subject.settings.migration,
    adaptation: 'off',
  });
  async function change(running, engine) {
    if (choose.oneIn(2)) await engine.execute(randomStatistics(choose, [...query.used]).join(''));
    Object.assign(subject, { settings: settingsFrom(settingsOf()), revision: subject.revision + 1 });
    running.adapter.nudge();
  }
  return async (running, engine) => {
    if (running.run.isOver) return;
    if (choose.oneIn(running.run.plan.transition ? 10 : 3))
      for (let changes = choose.pick([1, 1, 1, 2]); changes > 0; changes--) await change(running, engine);
    for (let turns = choose.pick([1, 10, 60, 60]); turns > 0; turns--) await setImmediate();
    if (running.run.plan.transition?.catchesUp) await sleep(25);
  };
}

const methodOf = (number, methods) => methods[Math.floor(number / KINDS.length) % methods.length];

async function checkCase(number, { methods, draw }, seen) {
  const seed = SEED * 1_000_003 + number;
  const random = seededRandom(seed);
  const choose = chooser(random);
  const data = randomData(choose);
  const query = draw(choose, data);
  const expected = query && (await query.timeline()).map(sorted);
  if (!expected || expected.flat().length > 3000) return;
  const settings = {
    parallelism: choose.pick([1, 2, 7]),
    migration: methodOf(number, methods),
    adaptation: 'off',
  };
  const subject = { syntax: parseScript(query.sql)[0].query, settings: settingsFrom(settings), revision: 0 };
  const problems = [];
  let running = null;
  const log = {
    debug() {},
    info() {},
    warn: (_, text) => problems.push(text),
    error: ({ stack }) => console.error(stack),
  };
  const change = changing(chooser(seededRandom(seed + 1)), query, subject, methods);
  const between = (run, engine) => {
    running = run;
    return change(run, engine);
  };
  try {
    const run = await runShuffled({
      seed,
      functions,
      data,
      query,
      random,
      settings,
      subject,
      between,
      log,
      early: 4,
      calm: 30,
    });
    expect(timelineFrom(run.changes, run.plan.kind)).toEqual(expected);
    // Some changes must be refused, but none may fail.
    expect(problems.filter((text) => !/plan: (the |it |one of|some of|"|The \w+ strategy)/.test(text))).toEqual([]);
    for (const { method, state, reason, since, until, rowsMoved, to } of run.adaptations()) {
      if (state === 'done' && (rowsMoved > 0 || since !== until || /gms|ghm/.test(method))) seen.add(method);
      if (state === 'done' && rowsMoved > 0 && query.sql.includes('views')) seen.add('views');
      if (state === 'done' && rowsMoved > 0 && to.includes('each key to one place')) seen.add('sums by key');
      if (/checkpoint/.test(reason)) seen.add('restored on the way');
    }
  } catch (error) {
    error.message = `${scriptOf(data, query)}\n-- ${JSON.stringify([seed, settings, running?.adaptations().map(({ from: _, ...each }) => each)])}\n${error.message}`;
    throw error;
  }
}

test('queries agree with PostgreSQL at every instant while their plans change, back to back and across crashes', {
  timeout: 10_000 * CASES,
}, async () => {
  const seen = new Set();
  const wanted = [...MIGRATIONS, 'views', 'sums by key', 'restored on the way'];
  // Timers have a part in which changes get as far as their end, so it goes on until each kind has.
  const isMissing = (each) => wanted.includes(each) && !seen.has(each);
  for (let number = 0; number < (seen.size < wanted.length ? 10 : 1) * CASES; number++) {
    const kind = KINDS[number % KINDS.length];
    const { methods, shows = [] } = kind;
    const mayHelp = [methodOf(number, methods), ...shows, 'restored on the way'].some(isMissing);
    if (number < CASES || mayHelp) await checkCase(number, kind, seen);
  }
  expect([...seen].sort()).toEqual(wanted.sort());
});

test('a grid agrees with PostgreSQL while it changes its shape slice by slice, and across crashes', {
  timeout: 10_000 * CASES,
}, async () => {
  const withMoves = new Set();
  // Timers have a part in when a slice goes, so it goes on until enough cases have had rows to move.
  for (let number = 0; withMoves.size < CASES / 8; number++) {
    expect(number, 'the cases drawn').toBeLessThan(200 * CASES);
    const seed = SEED * 1_000_003 + number;
    const random = seededRandom(seed);
    const choose = chooser(random);
    const data = randomData(choose);
    const query = randomJoin(choose, data);
    const isLasting = query.sql.match(/RANGE (\d\d|[4-9]|UNBOUNDED)|ROWS \d/g)?.length === 2;
    if (!query.features.includes('INNER') || !isLasting) continue;
    const settings = { join_strategy: 'adaptive_grid', parallelism: choose.pick([1, 4, 7]), adaptation: 'off' };
    let busy = null;
    // It goes on from whatever plan the last crash has left.
    const swapOnce = async ({ run }) => {
      const sizes = [1000 * (1 + random(30)), 1000 * (1 + random(30))];
      const first = run.plan.transition || new Resizer().poll(run.plan, () => sizes, choose.pick([1e6, 1e9]));
      const decide = async (pause) =>
        run.plan.transition ? finishing(run.plan, false) : first.migration.begin(pause, false);
      if (first)
        busy ??= run.swap({ at: -Infinity, decide }).then((swapped) => {
          busy = null;
          if (swapped?.moved > 0) withMoves.add(number);
        });
      for (let turns = 40; busy && turns > 0; turns--) await setImmediate();
    };
    const between = async (running) => {
      for (let swaps = 1 + random(3); swaps > 0; swaps--) await swapOnce(running);
    };
    const run = await runShuffled({ seed, data, query, random, settings, between, early: 8, calm: 30 });
    expect(timelineFrom(run.changes, run.plan.kind), scriptOf(data, query)).toEqual(
      (await query.timeline()).map(sorted),
    );
  }
});

test('HybMig agrees with PostgreSQL where the new plan lacks two results, and across crashes', {
  timeout: 5000 * CASES,
}, async () => {
  const believing = ({ used }, many, few) =>
    [...used].flatMap((name) => [
      `ALTER STREAM ${name} SET STATISTICS (rate = 100000);`,
      `ALTER STREAM ${name} ALTER COLUMN ${many} SET STATISTICS (distinct = 10000);`,
      `ALTER STREAM ${name} ALTER COLUMN ${few} SET STATISTICS (distinct = 3);`,
    ]);
  let marked = 0;
  for (let number = 0; marked < CASES / 6; number++) {
    expect(number, 'the cases drawn').toBeLessThan(10 * CASES);
    const seed = SEED * 1_000_003 + number;
    const random = seededRandom(seed);
    const choose = chooser(random);
    const data = randomData(choose);
    const written = randomGraphJoin(choose, data, SQUARE, false);
    const query = { ...written, sql: written.withHint('binary'), statistics: believing(written, 'k', 's') };
    if (query.sql.match(/RANGE \d/g)?.length !== 4) continue;
    const expected = (await query.timeline()).map(sorted);
    if (expected.flat().length < 10) continue;
    const join_strategy = choose.pick(['hash', 'one_bucket', 'biclique', 'broadcast']);
    const settings = { join_strategy, parallelism: choose.pick([1, 2, 3]), adaptation: 'off' };
    const subject = { syntax: parseScript(query.sql)[0].query, settings: settingsFrom(settings), revision: 0 };
    let [isBegun, steps] = [false, 2 + random(4)];
    const between = async ({ run }, { service, execute }) => {
      for (let turns = 60; turns > 0; turns--) await setImmediate();
      if (isBegun || steps-- > 0) return;
      await execute(believing(query, 's', 'k').join(''));
      const { begin } = migrationOf(
        run.plan,
        replanner(service, subject, await liveStatistics(service, run)),
        'hybmig',
      );
      isBegun = true;
      void run.swap({ at: -Infinity, withEnds: true, decide: async (pause) => begin(pause, false) }).then((swapped) => {
        const { transition, components } = run.plan;
        isBegun = swapped !== undefined;
        if (transition?.until > transition?.since && JSON.stringify(components).includes('cannot find')) marked++;
      });
    };
    const run = await runShuffled({ seed, data, query, random, settings, subject, between, early: 4, calm: 30 });
    expect(timelineFrom(run.changes, run.plan.kind), scriptOf(data, query)).toEqual(expected);
  }
});
