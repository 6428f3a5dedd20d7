/** What an aggregate holds, beyond one entry for each group. */
import { idsOf } from '../logical/expr.js';
import { argumentsOf, type PlanOf } from '../logical/plan.js';
import type { Volume } from '../physical/plan.js';
import type { Estimator } from './estimator.js';
import { distinctAmong, volumeOf } from './flows.js';

const KEEP_VALUES = new Set(['percentile_cont', 'percentile_disc', 'string_agg']);
export const EXTREMES = new Set(['min', 'max', 'first']);

/** The partial results of a window that moves in steps: one for each group that has rows in a step. */
export function combinedVolume({ input, keys }: PlanOf<'aggregate'>, estimator: Estimator): Volume | undefined {
  const estimate = estimator.of(input);
  if (estimate.grain === undefined) return undefined;
  const { rows, held } = volumeOf(estimate);
  const inStep = (rows * estimate.grain) / estimator.horizon;
  const share = distinctAmong(inStep, estimator.groupsOf(estimate, keys)) / inStep || 0;
  return { rows: rows * share, held: held * share };
}

/** Where rows leave in order, an extreme keeps only those that no later one beats, whose number grows as a logarithm. */
export function valuesKept(
  { input, keys, aggregates }: PlanOf<'aggregate'>,
  estimator: Estimator,
  leaving: 'never' | 'inOrder' | 'freely',
): number {
  const estimate = estimator.of(input);
  const groups = estimator.groupsHeld(estimate, keys);
  const distinctSets = new Map(
    aggregates.filter(({ distinct }) => distinct).map((each) => [[...idsOf(each.args)].join(), each]),
  );
  const sorted = aggregates.filter(({ fn }) => KEEP_VALUES.has(fn) || (EXTREMES.has(fn) && leaving === 'freely'));
  const sliding = leaving === 'inOrder' ? aggregates.filter(({ fn }) => EXTREMES.has(fn)).length : 0;
  return [...distinctSets.values(), ...sorted].reduce(
    (sum, each) => sum + estimator.groupsHeld(estimate, [...keys, ...argumentsOf(each)]),
    sliding * groups * (1 + Math.log(Math.max(1, volumeOf(estimate).held / groups))),
  );
}
