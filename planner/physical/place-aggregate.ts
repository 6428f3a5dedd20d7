/**
 * Where an aggregate runs. After a join, Squall's three places are weighed (Vitorović, 2023, §3.1): in the join's own
 * tasks, in an owner for each group, or first in the join's tasks and then in a task that merges their parts.
 */
import { formatNanos } from '../cost/figures.js';
import { volumeOf } from '../cost/flows.js';
import { fixedBudget, timeOf } from '../cost/join-cost.js';
import { keyDistribution } from '../cost/selectivity.js';
import { NANOS } from '../cost/unit-costs.js';
import { isDecomposable } from '../logical/aggregate-calls.js';
import type { PlanOf } from '../logical/plan.js';
import type { BuildContext } from './context.js';
import type { Flow } from './flow.js';
import { digest } from './labels.js';

export interface Placement {
  /** Whether partial results are made before the rows travel. */
  readonly combines: boolean;
  readonly tasks?: number;
  readonly reason?: string;
}

interface Option extends Placement {
  readonly name: string;
  readonly nanos: number;
}

export function placeAggregate(input: Flow, node: PlanOf<'aggregate'>, context: BuildContext): Placement {
  const { running, keepsState } = context.guidance;
  const mayCombine = !input.retracts && node.aggregates.every(isDecomposable);
  const best = bestPlacement(input, node, mayCombine, context);
  if (!keepsState) return best;
  const combines = mayCombine && running?.firstSteps?.[digest(input.origin.leaves)] === 'combine';
  return combines === best.combines ? best : { combines, tasks: best.tasks };
}

function bestPlacement(input: Flow, node: PlanOf<'aggregate'>, mayCombine: boolean, context: BuildContext): Placement {
  const { graph, estimator } = context;
  if (!input.strategy || !input.estimate || input.early || !estimator.isMeasured(node))
    return {
      combines: mayCombine && (input.early || !graph.isPartitioned(input, node.keys, node.tasks)),
      tasks: node.tasks,
    };

  const [best, ...others] = optionsFor(input, node, mayCombine, context).sort((a, b) => a.nanos - b.nanos);
  const priced = ({ name, nanos }: Option): string => `${name}, ${formatNanos(nanos)}`;
  return { ...best, reason: [`aggregate ${priced(best)}`, ...others.map((each) => `or ${priced(each)}`)].join('; ') };
}

function optionsFor(input: Flow, node: PlanOf<'aggregate'>, mayCombine: boolean, context: BuildContext): Option[] {
  const { graph, estimator } = context;
  const budget = node.tasks ? fixedBudget(node.tasks) : context.budget;
  const estimate = estimator.of(node.input);
  const { rows } = volumeOf(estimate);
  const each = input.ends === 'known' ? 2 * NANOS.aggregate + NANOS.expire : NANOS.aggregate;
  const groups = estimator.groupsOf(estimate, node.keys);
  const [heaviest = 1 / groups] = keyDistribution(node.keys, estimate, estimator)?.frequent.values() ?? [];
  const counts = node.keys.length === 0 ? [1] : budget.choices;
  const owned = (moved: number, tasks: number, before: number): number => {
    const total = moved * (NANOS.send + each);
    return timeOf(
      before + total,
      Math.max(before / input.parallelism, total * (heaviest + (1 - heaviest) / tasks)),
      tasks,
      budget,
    );
  };

  const { parallelism, estimate: join } = input;
  const lag = (nanos: number): number => timeOf(0, (1e6 * (join?.busyMillis ?? 0) + nanos) / parallelism, 0, budget);
  const isFusable = counts.includes(parallelism) && graph.isPartitioned(input, node.keys, parallelism);
  const idles = parallelism < budget.processors;
  const fused = { name: "in the join's tasks", combines: false, tasks: parallelism };
  const options: Option[] = isFusable
    ? [{ ...fused, nanos: (rows * each) / budget.processors + (idles ? lag(rows * each) - lag(0) : 0) }]
    : [];

  // Only rows of one group, instant and end can be merged, and there are no more instants than rows that arrive.
  const instants = Math.min(estimator.horizon, join?.rowsIn ?? Infinity);
  const merged = input.ends === 'known' ? rows : Math.min(rows, instants * groups * parallelism);
  const moves = counts.filter((tasks) => !graph.isPartitioned(input, node.keys, tasks));
  const cheapest = (name: string, combines: boolean, moved: number, before: number): Option[] =>
    moves
      .map((tasks) => ({ name, combines, tasks, nanos: owned(moved, tasks, before) }))
      .sort((a, b) => a.nanos - b.nanos)
      .slice(0, 1);
  return [
    ...options,
    ...cheapest('by an owner for each group', false, rows, 0),
    ...(mayCombine ? cheapest("first in the join's tasks, then merged", true, merged, rows * NANOS.combine) : []),
  ];
}
