/**
 * A biclique whose sides are divided into subgroups by key (Lin and others, 2015, §3.2.2). A row is stored on any task
 * of its subgroup, and probes only the subgroups that can hold its matches.
 */
import { histogramOf, rankOf } from '../../cost/distribution.js';
import { hashedPeak } from '../../cost/join-cost.js';
import { count } from '../../count.js';
import { biclique, storeLoad, unitsOf } from './biclique.js';
import { roundingOf } from './regions/sample-matrix.js';
import { type Axis, type JoinProblem, type Layout, needsOrder, type Route, type Scheme, singly } from './scheme.js';

/** For each side, the tasks of each subgroup. */
type Subgroups = readonly (readonly (readonly number[])[])[];

const RANGES_PER_SUBGROUP = 8;

export const contRand: Scheme = {
  isElaborate: true,
  needs: needsOrder,
  layout: (join) => {
    const units = unitsOf(join);
    const most = Math.min(...units.map(({ length }) => length || Infinity));
    const sizes = join.subgroups
      ? [Math.min(join.subgroups, most)]
      : count(most, 1).filter((groups) => most % groups === 0);
    const layouts = sizes.map((groups) => {
      const subgroups = units.map((tasks) =>
        count(groups).map((group) => tasks.filter((_, index) => index % groups === group)),
      );
      return join.keys[0].length > 0 ? byKey(join, subgroups) : byRange(join, join.axes()[0], subgroups);
    });
    return layouts.sort((a, b) => a.load.busiest - b.load.busiest)[0];
  },
};

function byKey(join: JoinProblem, subgroups: Subgroups): Layout {
  const groups = subgroups[0].length;
  const route = (side: number, classes: readonly (readonly (readonly number[])[])[]): Route => ({
    kind: 'table',
    keys: join.keys[side],
    routing: { by: { kind: 'key', known: [] }, classes },
  });
  return {
    routes: [0, 1].map((side) =>
      route(
        side,
        subgroups[1 - side].map((tasks) => [tasks]),
      ),
    ),
    storeRoutes: [0, 1].map((side) => route(side, subgroups[side].map(singly))),
    isChained: true,
    load: storeLoad(join, unitsOf(join), groups, (rows, output) => hashedPeak(join.keyModel, rows, output, groups)),
    text: `${groups} subgroups on each side`,
  };
}

/** Narrow ranges are dealt to the subgroups in turn, so that each has some of every dense stretch. */
function byRange(join: JoinProblem, axis: Axis, subgroups: Subgroups): Layout {
  if (axis.sorted.some(({ length }) => length === 0)) return biclique.layout(join);
  const groups = subgroups[0].length;
  const cuts = axis.sorted.map((values) => [
    ...new Set(histogramOf(values, RANGES_PER_SUBGROUP * groups).slice(1, -1)),
  ]);
  const route = (
    side: number,
    own: readonly number[],
    classes: readonly (readonly (readonly number[])[])[],
  ): Route => ({
    kind: 'table',
    keys: [axis.exprs[side]],
    routing: { by: { kind: 'range', scale: side === 0 ? 1 : axis.scale, cuts: own, keepsNulls: false }, classes },
  });
  const probes = [0, 1].map((side) => {
    const [low, high] = side === 0 ? [axis.low, axis.high] : [-axis.high, -axis.low];
    // From where a probe reaches the range after each cut, and from where it no longer reaches the one before.
    const [reaches, passes] = [
      Float64Array.from(cuts[1 - side], (cut) => cut + low - roundingOf(axis, cut)),
      Float64Array.from(cuts[1 - side], (cut) => cut + high + roundingOf(axis, cut)),
    ];
    const own = [...new Set([...reaches, ...passes])].filter(Number.isFinite).sort((a, b) => a - b);
    const visited = [-Infinity, ...own].map((from) => {
      const [first, last] = [rankOf(passes, from, true), rankOf(reaches, from, true)];
      return count(Math.min(groups, last - first + 1), first).map((range) => range % groups);
    });
    const [sample, edges] = [axis.sorted[side], Float64Array.from(own)];
    const mean = sample.reduce((sum, value) => sum + visited[rankOf(edges, value, true)].length, 0) / sample.length;
    return {
      mean,
      route: route(
        side,
        own,
        visited.map((some) => [some.flatMap((group) => subgroups[1 - side][group])]),
      ),
    };
  });
  const visits = (probes[0].mean + probes[1].mean) / 2;
  const crowding = axis.drifts
    ? groups
    : Math.max(1, (RANGES_PER_SUBGROUP * groups) / (Math.min(cuts[0].length, cuts[1].length) + 1));
  const reach = groups / visits;
  return {
    routes: probes.map((probe) => probe.route),
    storeRoutes: [0, 1].map((side) =>
      route(
        side,
        cuts[side],
        count(cuts[side].length + 1).map((range) => singly(subgroups[side][range % groups])),
      ),
    ),
    isChained: true,
    load: storeLoad(
      join,
      unitsOf(join),
      reach,
      (rows, output) => (rows[0] + rows[1] + output) * Math.min(1, crowding / reach),
    ),
    text: `${groups} subgroups on each side, by range`,
  };
}
