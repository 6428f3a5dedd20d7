/** Each operator that holds state writes it as a savepoint, which other tasks load. SAVEPOINT_CASES and RANDOM_SEED choose a longer or another run. */
import { setImmediate } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { parseScript } from '../../planner/sql/statements.js';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { restoreState, saveState } from '../../runtime/memory/durable.js';
import { Aggregate } from '../../runtime/operators/aggregate.js';
import { Combine } from '../../runtime/operators/combine.js';
import { Expire } from '../../runtime/operators/expire.js';
import { Hold } from '../../runtime/operators/hold.js';
import { LastRows } from '../../runtime/operators/last-rows.js';
import { Views } from '../../runtime/operators/multi-joins/views.js';
import { BestRows } from '../../runtime/operators/over/best-rows.js';
import * as running from '../../runtime/operators/over/running-functions.js';
import { SortedPartitions } from '../../runtime/operators/over/sorted-partitions.js';
import { Repeat } from '../../runtime/operators/repeat.js';
import { Sessions } from '../../runtime/operators/sessions.js';
import { RowBag } from '../../runtime/state/row-bag.js';
import { settingsFrom } from '../../server/service/options.js';
import { FUNCTIONS } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { SEED } from '../support/sampling.js';
import { GRAPHS, randomGraphJoin } from './join-graphs.js';
import { chooser, randomData } from './random-data.js';
import { randomQuery } from './random-queries.js';
import { runShuffled, scriptOf, sorted, timelineFrom } from './running.js';

const CASES = Number(process.env.SAVEPOINT_CASES ?? 120);
const functions = await loadUserModule(FUNCTIONS);
const CLASSES = {
  Aggregate,
  Combine,
  Expire,
  Hold,
  LastRows,
  Views,
  BestRows,
  SortedPartitions,
  Repeat,
  Sessions,
  ...running,
};

/** Few random queries have these, so some are drawn for them. */
const RARE = {
  RunningRange: /PARTITION BY x.k ORDER BY x.ts( RANGE[^)]*)?\)/,
  RunningRows: /PARTITION BY x.k ORDER BY x.ts ROWS/,
  BestRows: /ROW_NUMBER.*PARTITION BY x.k.*UNBOUNDED/,
  Repeat: /RSTREAM/,
  Sessions: /SESSION/,
  Hold: /SLIDE|HOP|TUMBLE/,
  Combine: /SUM.*SLIDE.*GROUP BY|COUNT.*TUMBLE/,
};

/** The names of the classes that have loaded some entry. The simulated workers run in this thread. */
function watchLoads() {
  const seen = new Set();
  for (const [name, { prototype }] of Object.entries(CLASSES)) {
    const [own, { loadPiece }] = [Object.getOwnPropertyDescriptor(prototype, 'loadPiece'), prototype];
    prototype.loadPiece = function (piece, names) {
      if (piece.get('entries').size > 0) seen.add(name);
      loadPiece.call(this, piece, names);
    };
    onTestFinished(() => void (own ? Object.defineProperty(prototype, 'loadPiece', own) : delete prototype.loadPiece));
  }
  return seen;
}

function viewsOf(choose, data) {
  const query = randomGraphJoin(
    choose,
    data,
    choose.pick(GRAPHS.filter(({ size, window }) => size <= 4 && window === 'time')),
    true,
  );
  return query.namesWindow && { ...query, sql: query.withHint('views') };
}

const like = (pattern) => (choose, data) => {
  for (;;) {
    const query = randomQuery(choose, data);
    if (pattern.test(query.sql)) return query;
  }
};

async function checkCase(seed, draw) {
  const random = seededRandom(seed);
  const choose = chooser(random);
  const data = randomData(choose);
  const query = draw(choose, data);
  const expected = query && (await query.timeline()).map(sorted);
  if (!expected || expected.flat().length > 3000) return;
  const settings = { parallelism: choose.pick([1, 2, 5]), migration: 'moving_state', adaptation: 'off' };
  const subject = { syntax: parseScript(query.sql)[0].query, settings: settingsFrom(settings), revision: 0 };
  const between = async ({ run, adapter }) => {
    const { parallelism: before } = subject.settings;
    const parallelism = choose.pick([1, 2, 3, 5].filter((each) => each !== before));
    if (run.isOver || choose.oneIn(2)) return;
    Object.assign(subject, { settings: settingsFrom({ ...settings, parallelism }), revision: subject.revision + 1 });
    adapter.nudge();
    for (let turn = 0; turn < 60; turn++) await setImmediate();
  };
  try {
    const { changes, plan } = await runShuffled({
      seed,
      functions,
      data,
      query,
      random,
      settings,
      subject,
      between,
      early: 4,
      calm: 30,
    });
    expect(timelineFrom(changes, plan.kind)).toEqual(expected);
  } catch (error) {
    error.message = `${scriptOf(data, query)}\n-- seed ${seed}\n${error.message}`;
    throw error;
  }
}

test('every operator goes through a savepoint to another parallelism, and still agrees with PostgreSQL', {
  timeout: 10_000 * CASES,
}, async () => {
  const seen = watchLoads();
  const wanted = Object.keys(CLASSES).sort();
  for (let number = 0; number < CASES; number++)
    await checkCase(SEED * 1_000_003 + number, number % 10 === 0 ? viewsOf : randomQuery);
  for (const [name, pattern] of Object.entries(RARE))
    for (let number = CASES; number < 3 * CASES && !seen.has(name); number++)
      await checkCase(SEED * 1_000_003 + number, like(pattern));
  expect([...seen].sort()).toEqual(wanted);
});

test('a checkpoint that lacks a field is an error', () => {
  const { table: _, ...rest } = saveState(new RowBag(['number']));
  expect(() => restoreState(new RowBag(['number']), rest)).toThrow(
    'The saved state of RowBag lacks its field "table".',
  );
});
