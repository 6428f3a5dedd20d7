/**
 * Random pipelines of named queries, each with its meaning.
 *
 * A view's *history* is `{ timeline, firstInput }`. `view.evaluate(historyOf)` works it out from those of its parents, and
 * `view.whole` is what it is where nothing has been lost: the whole query, written out.
 */
import * as reference from './evaluator.js';
import { expressions, forPostgres, forWeir } from './random-expressions.js';
import { queryMakers } from './random-queries.js';

export const MOST_LAYERS = 4;
const MOST_ROWS = 1500;

/**
 * Each kind draws a query. A `stream` shows its `ts`, and may be `inOrder`. Any window can follow one that is `windowable`,
 * since its timeline has the own times and the order of its events.
 */
function kindsOf(choose, makers, named) {
  const { between, oneIn, pick } = choose;
  const { query, streams, source, derived, groupBy, firstInput } = makers;
  const e = expressions(choose);
  const filtered = (times) => {
    const name = pick(['a', 'a', 'b', 'p', 'q']);
    const input = source(name);
    const rest = `x.k, ${oneIn(3) ? e.number(['x']) : 'x.v'} AS v, x.s FROM $0 x${oneIn(2) ? ` WHERE ${e.condition(['x'])}` : ''}`;
    return {
      sql: `SELECT ${times}${forWeir(rest).replace('$0', input.sql)}`,
      isEvents: true,
      inOrder: input.inOrder ?? (name === 'p' || name === 'q'),
      timeline: async () =>
        reference.ask(`SELECT t, own, seq, ${forPostgres(rest).replace('$0', 'in0')}`, [await input.timeline()]),
    };
  };
  const changes = (input, name, derive) => ({
    ...derived(input, `SELECT * FROM ${name}(${input.sql}) x`, true, derive),
    windowable: true,
  });
  const relation = () => named.any(({ isEvents, timeless }) => !isEvents && !timeless);
  return {
    stream: () => ({ ...filtered('x.ts, '), stream: true }),
    'stream without its time': () => ({ ...filtered(''), windowable: true }),
    table: () => {
      const input = source(
        ...pick([
          ['t', false],
          ['u', false, reference.keyedTable],
          ['l', false, reference.validUntil],
        ]),
      );
      return oneIn(2) ? groupBy(input) : { ...input, sql: `SELECT k, v, s FROM ${input.sql} x` };
    },
    sliding: () => {
      const [input, size, slide] = [streams.events(0), between(2, 9), between(2, 5)];
      const sql = `${input.sql} WINDOW(RANGE ${size} SLIDE ${slide})`;
      return {
        ...groupBy(derived(input, sql, false, (timeline) => reference.rangeWindow(timeline, size, slide))),
        slide,
      };
    },
    ISTREAM: () => changes(relation(), 'ISTREAM', reference.inserted),
    DSTREAM: () => changes(relation(), 'DSTREAM', reference.deleted),
    RSTREAM: () => {
      const input = named.any(({ slide }) => slide);
      return changes(input, 'RSTREAM', (timeline) =>
        timeline.map((rows, t) =>
          (t + 1) % input.slide === 0 && t >= firstInput() ? rows.map(reference.valuesOf) : [],
        ),
      );
    },
    aggregate: () => groupBy(relation()),
    buckets: streams.bucketed,
    'time bounds': streams.intervalJoin,
    join: () => makers.join(0),
    'join again': () => makers.join(0),
    'without a window': () => streams.query(0),
    any: () => query(0),
    'any again': () => query(0),
    nested: () => query(1),
  };
}

const FIRST_KINDS = ['stream', 'stream', 'stream without its time', 'table', 'table', 'sliding', 'any', 'any'];

/** Gives nothing if the kind that it drew needs a parent that is not among the `views`. */
function drawView(choose, data, views) {
  const { oneIn, pick } = choose;
  const parents = new Set();
  let historyOf = (view) => view.whole;
  let isPossible = true;
  const among = (fits) => {
    const candidates = views.filter((view) => view.layer < MOST_LAYERS && fits(view));
    if (candidates.length === 0) return undefined;
    const view = pick(candidates);
    parents.add(view);
    const { name, isEvents, timeless, inOrder, slide } = view;
    return { sql: name, isEvents, timeless, inOrder, slide, timeline: async () => historyOf(view).timeline };
  };
  const named = {
    stream: (name) =>
      oneIn(5) ? undefined : among(({ stream, inOrder }) => stream && (inOrder || name === 'a' || name === 'b')),
    events: () => (oneIn(3) ? undefined : among(({ windowable }) => windowable)),
    result: () => (oneIn(3) ? undefined : among(({ stream }) => !stream)),
    any: (fits) => {
      const view = among(fits);
      isPossible &&= view !== undefined;
      return view ?? { sql: '' };
    },
    firstInputs: () => [...parents].map((view) => historyOf(view).firstInput),
  };
  const makers = queryMakers(choose, data, named);
  const kinds = kindsOf(choose, makers, named);
  const kind = pick(views.length === 0 ? FIRST_KINDS : Object.keys(kinds));
  const { timeline, ...query } = kinds[kind]();
  const evaluate = async (given) => {
    historyOf = given;
    return { timeline: await timeline(), firstInput: makers.firstInput() };
  };
  // Only what the kind itself says of these holds for the view. Others come with an item that it is built on.
  const traits = kind === 'sliding' ? {} : { slide: undefined };
  const layer = 1 + Math.max(0, ...[...parents].map((view) => view.layer));
  if (isPossible)
    return { ...query, ...traits, kind, layer, parents: [...parents], sources: [...makers.used], evaluate };
}

/** An equal query, or one that has all its steps and one more. */
export function relativeOf({ between, oneIn }, view, mayFilterKey = false) {
  if (oneIn(2)) return { ...view, kind: 'twin' };
  const [least, column] = [between(0, 3), mayFilterKey && between(0, 1) ? 'k' : 'v'];
  const evaluate = async (historyOf) => {
    const { timeline, firstInput } = await view.evaluate(historyOf);
    return {
      timeline: timeline.map((rows) => rows.filter((row) => row[column] !== null && row[column] > least)),
      firstInput,
    };
  };
  return { ...view, kind: 'relative', sql: `SELECT * FROM (${view.sql}) whole WHERE ${column} > ${least}`, evaluate };
}

const ancestryOf = (view) => [view, ...view.parents.flatMap(ancestryOf)];

/** Whether it reads one named query along two ways. */
export const isDiamond = (view) => new Set(ancestryOf(view)).size < ancestryOf(view).length;

/** Parents come before their readers. */
export async function randomPipeline(choose, data) {
  const { between, oneIn, pick } = choose;
  const views = [];
  const accept = async (view) => {
    const whole = await view.evaluate((parent) => parent.whole);
    const size = whole.timeline.flat().length;
    if (size <= MOST_ROWS && (size > 0 || oneIn(8))) views.push({ ...view, name: `view${views.length}`, whole });
  };
  const firsts = between(1, 3);
  for (const count = firsts + between(4, 6); views.length < count; ) {
    const deepest = Math.max(0, ...views.map(({ layer }) => layer));
    const isFirstLayer = views.length < firsts;
    const wish = pick([
      ({ parents }) => parents.length > 0,
      ({ sources }) => sources.length === 0,
      ({ layer }) => layer > Math.min(deepest, MOST_LAYERS - 1),
      ({ layer }) => layer > Math.min(deepest, MOST_LAYERS - 1),
      isDiamond,
    ]);
    for (let tries = 0; tries < 30; tries++) {
      const view = drawView(choose, data, isFirstLayer ? [] : views);
      // Over tables alone, the wall clock is all the time there is.
      if (!view || !(isFirstLayer || wish(view)) || (view.timeless && /[ID]STREAM/.test(view.sql))) continue;
      await accept(view);
      break;
    }
    if (views.length > 1 && oneIn(4)) await accept(relativeOf(choose, pick(views.slice(-3))));
  }
  return views;
}

const TRAITS = ['isEvents', 'stream', 'inOrder', 'windowable', 'timeless', 'slide'];

/** Another query that the readers of `view` could read in its place, if one is found. It reads only `earlier` views. */
export async function standInFor(choose, data, view, earlier) {
  for (let tries = 0; tries < 60; tries++) {
    const other = drawView(choose, data, choose.oneIn(4) ? [] : earlier);
    if (!other || !TRAITS.every((trait) => (other[trait] || false) === (view[trait] || false))) continue;
    const { timeline } = await other.evaluate((parent) => parent.whole);
    if (timeline.flat().length <= MOST_ROWS) return other;
  }
}
