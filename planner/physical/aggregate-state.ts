/** What an aggregate holds, beyond one entry for each group. */

import type { Estimator } from '../cost/estimator.js';
import { distinctAmong, volumeOf } from '../cost/flows.js';
import { BYTES, bytesOf } from '../cost/state-bytes.js';
import { type AggregateCall, argumentsOf } from '../logical/aggregate-calls.js';
import { idsOf } from '../logical/expr.js';
import type { PlanOf } from '../logical/plan.js';
import type { OperatorSpec, Volume } from './plan.js';

const KEEP_VALUES = new Set(['percentile_cont', 'percentile_disc', 'string_agg']);
/** The bytes that a kept value takes beside itself. */
const OVERHEAD = { seen: 12, counted: 28, sorted: 24, unbeaten: 16 };
export const EXTREMES = new Set(['min', 'max', 'first']);

/** The partial results of a window that moves in steps: one for each group that has rows in a step. */
export function combinedVolume({ input, keys }: PlanOf<'aggregate'>, estimator: Estimator): Volume | undefined {
  const { rows, held, inStep } = estimator.volumeAt(input);
  if (inStep === undefined) return undefined;
  const share = distinctAmong(inStep, estimator.groupsOf(estimator.of(input), keys)) / inStep || 0;
  return { rows: rows * share, held: held * share, inStep: inStep * share };
}

/** Where rows leave in order, an extreme keeps only those that no later one beats, whose number grows as a logarithm. */
export function valuesKept(
  { input, keys, aggregates }: PlanOf<'aggregate'>,
  estimator: Estimator,
  leaving: 'never' | 'inOrder' | 'freely',
): OperatorSpec['valuesKept'] {
  const estimate = estimator.of(input);
  const groups = estimator.groupsHeld(estimate, keys);
  const distinctSets = new Map(
    aggregates.filter(({ distinct }) => distinct).map((each) => [[...idsOf(each.args)].join(), each]),
  );
  const sorted = aggregates.filter(({ fn }) => KEEP_VALUES.has(fn) || (EXTREMES.has(fn) && leaving === 'freely'));
  const sliding = leaving === 'inOrder' ? aggregates.filter(({ fn }) => EXTREMES.has(fn)) : [];
  const different = (each: AggregateCall): number => estimator.groupsHeld(estimate, [...keys, ...argumentsOf(each)]);
  const unbeaten = groups * (1 + Math.log(Math.max(1, volumeOf(estimate).held / groups)));
  const kept = { count: 0, bytes: 0 };
  const keep = (each: AggregateCall, count: number, overhead: number): void => {
    const types = argumentsOf(each).map(({ type }) => type);
    kept.count += count;
    kept.bytes += count * bytesOf(types, overhead);
  };
  for (const each of distinctSets.values())
    keep(each, different(each), BYTES.hashed + (leaving === 'never' ? OVERHEAD.seen : OVERHEAD.counted));
  for (const each of sorted) keep(each, different(each), OVERHEAD.sorted);
  for (const each of sliding) keep(each, unbeaten, OVERHEAD.unbeaten);
  return kept;
}
