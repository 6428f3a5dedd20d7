/** The conformance suite for plans that serve many queries. SHARED_CASES and RANDOM_SEED choose a longer or another run. */
import { expect, onTestFinished, test } from 'vitest';
import { bindWholeQuery } from '../../planner/plan-query.js';
import { withVariants } from '../../planner/sharing/amend-plan.js';
import { groupsOf, planOf } from '../../planner/sharing/grouping.js';
import { JointProgram } from '../../planner/sharing/joint/program.js';
import { planKeyOf } from '../../planner/sharing/steps.js';
import { parseScript } from '../../planner/sql/statements.js';
import { loadUserModule } from '../../runtime/expr/user-functions.js';
import { settingsFrom } from '../../server/service/options.js';
import { FUNCTIONS, openEngine } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { arrivals, askAtEachInstant, atInstant, eventsOf, rangeWindow } from './evaluator.js';
import { chooser, randomData } from './random-data.js';
import { randomQuery } from './random-queries.js';
import { declarations, runShuffled, scriptOf, sorted, timelineFrom } from './running.js';

const CASES = Number(process.env.SHARED_CASES ?? 90);
const SEED = Number(process.env.RANDOM_SEED ?? 1);
const COUNT = 'CAST(COUNT(*) AS INT)';
const BODIES = [
  'SELECT k, v, s FROM $',
  `SELECT k, CAST(SUM(v * 2) AS INT) AS v, MAX(s) AS s FROM $ GROUP BY k`,
  `SELECT CAST(COUNT(v) FILTER (WHERE k > 0) AS INT) AS k, ${COUNT} AS v, MIN(s) AS s FROM $`,
  'SELECT CAST(COUNT(DISTINCT k) AS INT) AS k, MIN(v) AS v, s FROM $ GROUP BY s',
  `SELECT ${COUNT} AS k, v % 2 AS v, MIN(s) AS s FROM $ GROUP BY v % 2 HAVING COUNT(*) > 1`,
];

/** Queries over one stream that differ in their constants, their lengths, or both. */
function variants({ pick, between, oneIn, below }, data) {
  const [body, slide] = [pick(BODIES), pick([1, 3, 4])];
  const test = pick(['k = ?', 'v > ?', "? >= k AND s <> 'c'", 'v >= ? AND v < 6']);
  const [constant, odd, varies] = [below(4), below(slide), pick(['constant', 'length', 'length', 'both'])];
  const events = arrivals(data.a.rows, data.a.lateness);
  const first = eventsOf(events)[0]?.t ?? Infinity;
  return Array.from({ length: 5 }, () => {
    const range = odd + slide * (varies === 'constant' ? 2 : between(1, 6));
    const where = test.replace('?', varies === 'length' ? constant : below(4));
    const own = oneIn(6) ? pick(BODIES) : body;
    return {
      sql: own.replace('$', `a WINDOW(RANGE ${range}${slide > 1 ? ` SLIDE ${slide}` : ''}) WHERE ${where}`),
      async timeline() {
        const all = await askAtEachInstant(own.replace('$', `${atInstant(0)} a WHERE ${where}`), [
          rangeWindow(events, range, slide),
        ]);
        return all.map((rows, instant) => (instant < first ? [] : rows));
      },
    };
  });
}

/** Joins of parts of one chain. */
function joins({ pick, between }, data) {
  const ranges = Object.fromEntries(['a', 'b', 'p', 'q'].map((name) => [name, between(8, 25)]));
  return Array.from({ length: 4 }, () => {
    const names = [...pick(['ab', 'bp', 'abp', 'bpq', 'abpq'])];
    const links = names.slice(1).map((name, at) => `${names[at]}.${pick(['k', 'k', 'v'])} = ${name}.k`);
    const where = [...links, pick(['TRUE', 'TRUE', 'b.v > 0', `${names[0]}.v <= ${names[1]}.v`])].join(' AND ');
    const body = pick([
      `SELECT b.k, ${names[0]}.v, ${names.at(-1)}.s FROM $`,
      `SELECT b.k, ${COUNT} AS v, b.s FROM $ GROUP BY b.k, b.s`,
    ]);
    const written = (item) => body.replace('$', `${names.map(item)} WHERE ${where}`);
    return {
      sql: written((name) => `${name} WINDOW(RANGE ${ranges[name]})`),
      timeline: () =>
        askAtEachInstant(
          written((name, at) => `${atInstant(at)} ${name}`),
          names.map((name) => rangeWindow(arrivals(data[name].rows, data[name].lateness), ranges[name])),
        ),
    };
  });
}

async function planTogether(queries, isJoint, service, settings) {
  const planned = (sql, guidance, statistics = new Map()) =>
    bindWholeQuery(parseScript(sql)[0].query, service.environment, settingsFrom(settings)).plan(statistics, guidance);
  const { workers } = service.environment;
  const profiles = queries.map(({ sql }, number) => {
    const [family, panes] = ['constants', 'panes']
      .map((forFamily) => [planned(sql, { forFamily }).plan, planned(sql).variant(forFamily)?.constants])
      .map(([plan, constants]) => constants && { key: planKeyOf(plan), plan, constants });
    return { number, key: sql, plan: planned(sql).plan, family, panes };
  });
  let group = groupsOf(profiles).flat();
  if (isJoint) {
    const shapes = queries.map(({ sql }) => planned(sql).joinShape());
    const layout = new JointProgram(shapes, workers).layout(new Set());
    group = profiles.map((each, query) => ({
      queries: [each],
      plan: planned(each.key, { joint: { layout, query } }).plan,
    }));
  }
  const { plan, places } = planOf(group);
  return { plan, place: places.get(profiles[0]) };
}

test('a query agrees with PostgreSQL at every instant in a plan that it shares, and across crashes', {
  timeout: 2000 * CASES,
}, async () => {
  const restored = new Set();
  for (let number = 0; number < CASES; number++) {
    const seed = SEED * 1_000_003 + number;
    const random = seededRandom(seed);
    const choose = chooser(random);
    const data = randomData(choose);
    const isJoin = number % 3 === 2;
    const queries = (isJoin ? joins : variants)(choose, data);
    const query = { ...queries[0], used: new Set(isJoin ? 'abpq' : 'a'), views: [] };
    const settings = { parallelism: choose.pick([1, 2, 5]), batch_size: choose.pick([1, 4096]) };
    const share = ({ service }) => planTogether(queries, isJoin && number % 4 > 0, service, settings);
    const run = await runShuffled({ seed, data, query, random, settings, share });
    const expected = (await query.timeline()).map(sorted);
    const script = [scriptOf(data, query), ...queries.map(({ sql }) => sql), JSON.stringify([seed, settings])];
    expect(timelineFrom(run.changes, 'relation'), script.join('\n')).toEqual(expected);
    if (run.restores === 0 || expected.flat().length === 0) continue;
    for (const { text } of run.plan.components.flatMap(({ operators }) => operators)) restored.add(text);
  }
  for (const wanted of [/index on k = /, /index on v >/, /each row once/, /each pane once/, /^store/])
    expect([...restored]).toContainEqual(expect.stringMatching(wanted));
});

test('any query that has a family agrees with PostgreSQL as a member of it', { timeout: 2000 * CASES }, async () => {
  const engine = await openEngine({ functionsPath: FUNCTIONS });
  onTestFinished(() => engine.close());
  const functions = await loadUserModule(FUNCTIONS);
  const familiesOf = (sql, { environment }, settings = {}) =>
    ['constants', 'panes']
      .map((forFamily) => {
        const bound = bindWholeQuery(parseScript(sql)[0].query, environment, settingsFrom(settings));
        const { plan, variant } = bound.plan(new Map(), { forFamily });
        return { plan, constants: variant(forFamily)?.constants };
      })
      .filter(({ constants }) => constants);
  const streams = { used: ['a', 'b', 'p', 'q', 'l', 't', 'u'], views: [] };
  await engine.execute(declarations(randomData(chooser(seededRandom(SEED))), streams).join(''));
  for (let number = 0, found = 0; found < CASES / 3; number++) {
    const seed = SEED * 1_000_003 + number;
    const random = seededRandom(seed);
    const choose = chooser(random);
    const data = randomData(choose);
    const query = randomQuery(choose, data);
    if (query.used.size > 1 || query.views.length > 0 || familiesOf(query.sql, engine.service).length === 0) continue;
    found++;
    const settings = { parallelism: choose.pick([1, 2, 5]), batch_size: choose.pick([1, 4096]) };
    const share = ({ service }) => {
      const { plan, constants } = choose.pick(familiesOf(query.sql, service, settings));
      const members = [3, 7].map((id) => ({ ...constants, id }));
      return { plan: withVariants(plan, 0, members), place: { output: 0, variant: 7 } };
    };
    const run = await runShuffled({ seed, functions, data, query, random, settings, share });
    expect(timelineFrom(run.changes, run.plan.kind), `${scriptOf(data, query)}\n${seed}`).toEqual(
      (await query.timeline()).map(sorted),
    );
  }
});
