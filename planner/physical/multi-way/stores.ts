/** The schemes in which each input has a store, and partial results travel from one store to the next. */

import { volumeOf } from '../../cost/flows.js';
import { cheapestPaths, type Hop, type Path } from '../../cost/probe-orders.js';
import { NANOS } from '../../cost/unit-costs.js';
import type { Expr } from '../../logical/expr.js';
import { has } from '../../logical/input-sets.js';
import { sum } from '../../sum.js';
import type { MultiProblem, MultiScheme, StoreLayout, Stores } from './scheme.js';

/** A store is not placed by a key whose commonest value is more than this many tasks' fair share. */
const MOST_SKEW = 2;

/** A store is placed by the key that spares the most broadcasts (Dossinger, 2022, §5 and §6.4). */
export const multiStream: MultiScheme<Stores> = {
  layout: (problem) => {
    const { model, ordered, tasks } = problem;
    // Keys follow from paths, and paths from keys. The first paths are found as if every equality spared a broadcast.
    let paths = cheapestPaths(model, ordered, (hop) => nanosOf(hop, hop.step.equalities.length > 0 ? 1 : tasks));
    let stores: StoreLayout[] = [];
    for (let round = 0; round < 2; round++) {
      const placed = keyedStores(problem, paths);
      paths = cheapestPaths(model, ordered, (hop) => nanosOf(hop, copiesOf(hop, placed[hop.input], true)));
      stores = placed;
    }
    return {
      kind: 'stores',
      stores,
      paths,
      usesKeys: true,
      text: 'each row is stored once, and probes the other stores in turn',
    };
  },
};

/** The unmaterialised plan of the micro-batch join. */
export const flatMicroBatch: MultiScheme<Stores> = {
  layout: (problem) => {
    const paths = broadcastPaths(problem);
    const stores = keyedStores(problem, paths).map((store, input) => ({
      ...store,
      tasks: tasksOf(problem, input, true),
    }));
    return {
      kind: 'stores',
      stores,
      paths,
      usesKeys: false,
      text: 'each row is stored once, and each partial result probes every task',
    };
  },
};

/** Every task has an equal slice of each window whatever the values, so each has an equal part in every row's tests. */
export const ring: MultiScheme<Stores> = {
  layout: (problem) => ({
    kind: 'stores',
    stores: problem.names.map((_, input) => ({ tasks: tasksOf(problem, input, true) })),
    paths: broadcastPaths(problem),
    usesKeys: false,
    isRing: true,
    text: 'rows age from each task to the next, and each partial result probes every slice',
  }),
};

export function copiesOf({ step }: Hop, { tasks, key }: StoreLayout, usesKeys: boolean): number {
  return usesKeys && key && step.equalities.includes(key) ? 1 : tasks;
}

export function nanosOf({ probes, candidates, matches, step }: Hop, copies: number): number {
  return probes * copies * (NANOS.send + NANOS.probe) + candidates * step.tests * NANOS.test + matches * NANOS.emit;
}

function broadcastPaths(problem: MultiProblem): Path[] {
  return cheapestPaths(problem.model, problem.ordered, (hop) => nanosOf(hop, tasksOf(problem, hop.input, true)));
}

/** A small store that is broadcast to gets few tasks, since each more costs a copy of every probe. */
function tasksOf({ model, tasks, storeTasks }: MultiProblem, input: number, isBroadcastTo: boolean): number {
  if (typeof storeTasks !== 'string') return storeTasks[input];
  if (storeTasks === 'all' || !isBroadcastTo) return tasks;
  const held = model.sides.map((side) => volumeOf(side).held + 1);
  return Math.ceil((tasks * held[input]) / Math.max(...held));
}

function keyedStores(problem: MultiProblem, paths: readonly Path[]): StoreLayout[] {
  const { model } = problem;
  return problem.names.map((_, input) => {
    const hops = paths.flat().filter((hop) => hop.input === input);
    const most = tasksOf(problem, input, false);
    const [best] = model.ties.equalities
      .filter(
        ({ inputs, members }) => has(inputs, input) && model.heaviestOf(members[input] as Expr) * most <= MOST_SKEW,
      )
      .map((key) => {
        const missing = hops.filter(({ step }) => !step.equalities.includes(key));
        return { key, missing: missing.length, broadcast: sum(missing, ({ probes }) => probes) };
      })
      .sort((a, b) => a.broadcast - b.broadcast);
    const key = best && best.missing < hops.length ? best.key : undefined;
    return { key, tasks: tasksOf(problem, input, !key || best.missing > 0) };
  });
}
