/**
 * The tasks form a cube. A row has a coordinate on some dimensions and is copied along the others, so that any
 * combination meets on one task (Vitorović, 2023, §5.1). A dimension is hashed by an equality, or random for one input.
 */

import { volumeOf } from '../../cost/flows.js';
import { type MultiJoinModel, memberIn } from '../../cost/multi-join-model.js';
import { count } from '../../count.js';
import type { Expr } from '../../logical/expr.js';
import { formatExpr } from '../../logical/format-expr.js';
import { has, isSingle, isWithin, membersOf } from '../../logical/input-sets.js';
import type { Equality } from '../../logical/ties.js';
import { sum } from '../../sum.js';
import type { Routing } from '../plan.js';
import type { MultiProblem, MultiScheme, OneHop } from './scheme.js';

/** The search tries every shape, so it takes no more dimensions than this, those with the most rows first. */
const MOST_DIMENSIONS = 10;
/** A value is heavy if it alone has this much of one task's fair share. */
const HEAVY = 0.25;

interface Dimension {
  /** The inputs that have a coordinate on it. */
  readonly inputs: number;
  readonly equality?: Equality;
  /** The share that no size can divide: for each input, of its rows, and then of the output. */
  readonly heaviest: readonly number[];
}

/** As its authors have it, it is shaped as if every key were even. */
export const hashHypercube: MultiScheme<OneHop> = {
  servesViews: true,
  needs: ({ ties }) => (ties.equalities.length > 0 ? undefined : 'an equality'),
  layout: (problem) => {
    const dimensions = problem.model.ties.equalities.map((equality) =>
      hashed(problem.model, equality, equality.inputs),
    );
    return cubeOf(problem, dimensions, false);
  },
};

export const randomHypercube: MultiScheme<OneHop> = {
  servesViews: true,
  layout: (problem) => cubeOf(problem, randomDimensions(problem.model), true),
};

/** An input whose key is skewed may leave that key's dimension, and be spread at random in one of its own. */
export const hybridHypercube: MultiScheme<OneHop> = {
  servesViews: true,
  layout: (problem) => {
    const { model, tasks } = problem;
    const byKeys = model.ties.equalities.flatMap((equality) => {
      const whole = hashed(model, equality, equality.inputs);
      const even = membersOf(equality.inputs).reduce(
        (set, input) => (whole.heaviest[input] * tasks < HEAVY ? set | (1 << input) : set),
        0,
      );
      return even === equality.inputs || isSingle(even) ? [whole] : [whole, hashed(model, equality, even)];
    });
    return cubeOf(problem, [...byKeys, ...randomDimensions(model)], true);
  },
};

function hashed(model: MultiJoinModel, equality: Equality, inputs: number): Dimension {
  const [first, ...others] = membersOf(inputs);
  const ofRows = equality.members.map((member, input) => (member && has(inputs, input) ? model.heaviestOf(member) : 0));
  const ofOutput = Math.max(...others.map((other) => model.heaviestMatch(equality, first, other)));
  return { inputs, equality, heaviest: [...ofRows, ofOutput] };
}

function randomDimensions({ all }: MultiJoinModel): Dimension[] {
  return membersOf(all).map((input) => ({ inputs: 1 << input, heaviest: [] }));
}

function cubeOf(problem: MultiProblem, candidates: readonly Dimension[], seesSkew: boolean): OneHop {
  const { model, names, output, tasks } = problem;
  const loads = [...model.sides.map((side) => volumeOf(side).rows), output];
  const worthy = worthTrying(
    seesSkew ? candidates : candidates.map((each) => ({ ...each, heaviest: [] })),
    loads,
    tasks,
  );
  const found = cheapestSizes(
    worthy.map(({ dimension }) => dimension),
    loads,
    tasks,
  );
  const cube = worthy
    .map(({ place }, index) => ({ ...candidates[place], size: found[index] }))
    .filter(({ size }) => size > 1);
  const copiesOf = (set: number): number =>
    cube.reduce((copies, { inputs, size }) => copies * (inputs & set ? 1 : size), 1);
  const total = loads.reduce((sum, load, input) => sum + load * (input < names.length ? copiesOf(1 << input) : 1), 0);
  const busiest = cube
    .reduce((left, dimension) => divided(left, dimension, dimension.size), loads)
    .reduce((a, b) => a + b);
  const describe = ({ equality, inputs, size }: Axis): string =>
    `${size} ${equality ? `by ${formatExpr(memberIn(equality, inputs))}` : `at random for ${names[Math.log2(inputs)]}`}`;
  const equalities = cube.flatMap(({ equality }) => equality ?? []);
  return {
    kind: 'oneHop',
    routes: names.map((_, input) => routeOf(cube, input)),
    placedBy:
      equalities.length === cube.length ? { equalities, routing: routingOf(cube, [...cube.keys()], []) } : undefined,
    copiesOf,
    peak: Math.min(1, busiest / Math.max(1, total)),
    text: cube.map(describe).join(' × ') || 'one task has all the rows',
  };
}

/** Leaves out a dimension if an even one divides all that it does. */
function worthTrying(
  candidates: readonly Dimension[],
  loads: readonly number[],
  tasks: number,
): { dimension: Dimension; place: number }[] {
  const rowsOf = ({ inputs }: Dimension): number => sum(membersOf(inputs), (input) => loads[input]);
  const isEven = ({ heaviest }: Dimension): boolean => heaviest.every((share) => share * tasks < HEAVY / 10);
  const ranked = candidates
    .map((dimension, place) => ({ dimension, place }))
    .sort((a, b) => rowsOf(b.dimension) - rowsOf(a.dimension));
  return ranked
    .filter(
      ({ dimension }, rank) =>
        !ranked
          .slice(0, rank)
          .some((other) => isEven(other.dimension) && isWithin(dimension.inputs, other.dimension.inputs)),
    )
    .slice(0, MOST_DIMENSIONS)
    .sort((a, b) => a.place - b.place);
}

/** What is left of each load on the busiest task, once one more dimension has divided it. */
function divided(loads: readonly number[], { inputs, heaviest }: Dimension, size: number): number[] {
  return loads.map((load, input) => {
    const stays = heaviest[input] ?? 0;
    return input === loads.length - 1 || has(inputs, input) ? load * (stays + (1 - stays) / size) : load;
  });
}

/** Whole sizes are tried, since rounding the real optimum would leave 7 tasks in three dimensions as 1 × 1 × 1. */
function cheapestSizes(dimensions: readonly Dimension[], loads: readonly number[], tasks: number): readonly number[] {
  let best = { sizes: dimensions.map(() => 1), load: Infinity };
  const sizes = [...best.sizes];
  const search = (from: number, left: readonly number[], room: number): void => {
    const load = left.reduce((a, b) => a + b);
    if (load < best.load * (1 - 1e-9)) best = { sizes: [...sizes], load };
    for (let index = from; index < dimensions.length; index++) {
      for (let size = room; size > 1; size--) {
        sizes[index] = size;
        search(index + 1, divided(left, dimensions[index], size), Math.floor(room / size));
      }
      sizes[index] = 1;
    }
  };
  search(0, loads, tasks);
  return best.sizes;
}

type Axis = Dimension & { readonly size: number };

/** A row's hashed coordinates give its class, and it may take any coordinate on its random dimension. */
function routeOf(cube: readonly Axis[], input: number): OneHop['routes'][number] {
  const own = [...cube.keys()].filter((axis) => has(cube[axis].inputs, input));
  const [byHash, atRandom] = [own.filter((axis) => cube[axis].equality), own.filter((axis) => !cube[axis].equality)];
  const keys = byHash.map((axis) => cube[axis].equality?.members[input] as Expr);
  return { keys, routing: routingOf(cube, byHash, atRandom) };
}

function routingOf(cube: readonly Axis[], byHash: readonly number[], atRandom: readonly number[]): Routing {
  const cellsIn = (axes: readonly number[]): number => axes.reduce((cells, axis) => cells * cube[axis].size, 1);
  const numberOf = (task: number, axes: readonly number[]): number =>
    axes.reduce(
      (high, axis) => high * cube[axis].size + (Math.floor(task / cellsIn(count(axis))) % cube[axis].size),
      0,
    );
  const classes = count(cellsIn(byHash)).map(() => count(cellsIn(atRandom)).map((): number[] => []));
  for (const task of count(cellsIn([...cube.keys()])))
    classes[numberOf(task, byHash)][numberOf(task, atRandom)].push(task);
  const sizes = byHash.map((axis) => cube[axis].size);
  return { by: byHash.length > 0 ? { kind: 'digits', sizes, seeds: byHash } : undefined, classes };
}
