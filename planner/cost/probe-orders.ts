/** The order in which each input's rows probe the other inputs, and what flows at each step. */
import { has, membersOf } from '../logical/input-sets.js';
import type { MultiJoinModel, StepModel } from './multi-join-model.js';

/** Partial results over `set`, begun by one input, meet the rows of `input`. */
export interface Hop {
  readonly set: number;
  readonly input: number;
  readonly step: StepModel;
  readonly probes: number;
  readonly candidates: number;
  readonly matches: number;
}

export type Path = readonly Hop[];

function hopOf(model: MultiJoinModel, first: number, set: number, input: number): Hop {
  const step = model.step(set, input);
  const matches = model.startedBy(first, set | (1 << input));
  const candidates = (matches * step.candidates) / step.selectivity || 0;
  return { set, input, step, probes: model.startedBy(first, set), candidates: Math.min(candidates, 1e30), matches };
}

/** For each input, its cheapest path, or if it is `ordered`, the inputs as written. One that never probes has none. */
export function cheapestPaths(model: MultiJoinModel, ordered: boolean, costOf: (hop: Hop) => number): Path[] {
  const { starters } = model;
  return membersOf(model.all).map((first) =>
    starters.includes(first) ? cheapestPath(model, first, ordered, costOf) : [],
  );
}

/** By dynamic programming over sets of inputs. It takes a cross join only where no condition leads on. */
function cheapestPath(model: MultiJoinModel, first: number, ordered: boolean, costOf: (hop: Hop) => number): Path {
  const best: ({ readonly path: Path; readonly cost: number } | undefined)[] = [];
  best[1 << first] = { path: [], cost: 0 };
  for (let set = 1 << first; set < model.all; set++) {
    const here = best[set];
    if (!here) continue;
    const left = membersOf(model.all).filter((input) => !has(set, input));
    const tied = left.filter((input) => model.step(set, input).equalities.length + model.step(set, input).tests > 0);
    for (const input of (tied.length > 0 ? tied : left).slice(0, ordered ? 1 : undefined)) {
      const hop = hopOf(model, first, set, input);
      const [cost, next] = [here.cost + costOf(hop), set | (1 << input)];
      const known = best[next];
      if (!known || cost < known.cost) best[next] = { path: [...here.path, hop], cost };
    }
  }
  return best[model.all]?.path ?? [];
}
