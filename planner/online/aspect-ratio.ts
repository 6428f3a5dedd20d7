/**
 * How fast the inputs of a ripple join are read against one another (Haas and Hellerstein, 1999).
 *
 * Where a sampled row seldom meets another, equal numbers of rows are best. Otherwise the input that adds the most noise
 * should go faster. A *pilot* finds out which: it reads one step, and gives the error bars that each of a few ratios would.
 */

import type { PhysicalPlan, Sampling } from '../physical/plan.js';
import { sum } from '../sum.js';
import { SHARES, type Shares, sharesAhead } from './sampling.js';

/** The step at whose cost ratios are compared. */
const MIDDLE = 3;
/** It takes the first step that has this many rows of the largest input. */
const PILOT_ROWS = 4000;
/** A pilot holds the query up, and may have to go through all its files. */
const MOST_ROWS = 20_000_000;
/** Another ratio must leave no more than this share of the variance, since the pilot is noisy too. */
const WORTHWHILE = 0.8;

/** By the number of sampled inputs, the factors on their shares, the largest input's first. There is at most one for each step but the last. */
const TILTS: Readonly<Record<number, readonly (readonly number[])[] | undefined>> = {
  2: [1, 3, 1 / 3, 9, 1 / 9, 27, 1 / 27].map((tilt) => [1, tilt]),
  3: [
    [1, 1, 1],
    ...[5, 1 / 5].flatMap((tilt) => [
      [1, tilt, 1],
      [1, 1, tilt],
      [1, 1 / tilt, 1 / tilt],
    ]),
  ],
};

export interface Pilot {
  readonly sampling: Sampling;
  /** Given the relative variance at each of its steps, what the query should go by, unless its plan will do. */
  choose(variances: readonly number[]): Sampling | undefined;
}

interface Input {
  readonly name: string;
  readonly shares: readonly number[];
  readonly rows: number;
  /** Those that pass its own filters. */
  readonly passing: number;
}

export function pilotFor(plan: PhysicalPlan): Pilot | undefined {
  const { sampling, components } = plan;
  const inputs = sampledInputs(plan);
  const tilts = TILTS[inputs.length];
  if (!sampling || !tilts || sum(inputs, ({ rows }) => rows) > MOST_ROWS) return undefined;
  const joined = components.flatMap(({ strategy, operators }) => (strategy ? (operators[0].volume?.rows ?? 0) : []));
  const matches = inputs.reduce((rows, { shares }) => rows * shares[MIDDLE], Math.max(0, ...joined));
  if (inputs.every(({ passing, shares }) => matches < passing * shares[MIDDLE])) return undefined;

  const byName = <Value>(of: (input: Input, at: number) => Value): Record<string, Value> =>
    Object.fromEntries(inputs.map((input, at) => [input.name, of(input, at)]));
  const size = SHARES.findIndex((share, step) => step === MIDDLE || share * inputs[0].rows >= PILOT_ROWS);
  const trials = tilts.map((tilt) => atEqualCost(inputs, tilt));
  return {
    sampling: {
      ...sampling,
      // With other rows than the query's own, whose estimates would otherwise be biased by the choice.
      seed: -sampling.seed,
      shares: { ...sampling.shares, ...byName(({ shares }) => [shares[size]]) },
      trials: byName((_, at) => SHARES.map((__, step) => (trials[step] ?? trials[0])[at])),
      precision: undefined,
    },
    choose: (variances) => {
      const best = tilts.reduce((least, _, at) => (variances[at] < variances[least] ? at : least), 0);
      if (!(variances[best] < WORTHWHILE * variances[0])) return undefined;
      const shares: Shares = byName(({ rows }, at) => sharesAhead((tilts[best][at] * inputs[0].rows) / rows));
      return { ...sampling, shares: { ...sampling.shares, ...shares } };
    },
  };
}

/** The largest first. */
function sampledInputs({ sampling, sources, components }: PhysicalPlan): Input[] {
  const inputs = Object.entries(sampling?.shares ?? {}).flatMap(([name, shares = [1]]) => {
    const { feed, estimate } =
      components.find((each) => each.feed?.kind === 'scan' && sources[each.feed.source].name === name) ?? {};
    return feed?.volume && estimate && shares[0] < 1
      ? { name, shares, rows: feed.volume.rows, passing: estimate.rowsOut }
      : [];
  });
  return inputs.sort((a, b) => b.rows - a.rows);
}

/** Shares in that ratio, which come to as many rows as the middle step has now. */
function atEqualCost(inputs: readonly Input[], tilt: readonly number[]): number[] {
  const sharesAt = (count: number): number[] => inputs.map(({ rows }, at) => Math.min(1, (count * tilt[at]) / rows));
  const costOf = (shares: readonly number[]): number =>
    inputs.reduce((sum, { rows }, at) => sum + rows * shares[at], 0);
  const budget = costOf(inputs.map(({ shares }) => shares[MIDDLE]));
  let count = 0;
  for (let step = budget; step > 1e-6 * budget; step /= 2) if (costOf(sharesAt(count + step)) <= budget) count += step;
  return sharesAt(count);
}
