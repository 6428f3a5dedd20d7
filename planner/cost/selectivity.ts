/** How many of a join's pairs match, and on which keys. */

import type { Band } from '../logical/bands.js';
import { allOf, type Expr } from '../logical/expr.js';
import type { JoinCondition } from '../logical/join-condition.js';
import { sum } from '../sum.js';
import { combined, type Distribution, distributionOf, type KeyValue, rankOf } from './distribution.js';
import { type Amount, overlapOf } from './flows.js';
import { evaluated, passing, type Sampled, type Samples, spread } from './samples.js';
import type { EvaluateOver } from './statistics.js';

/** What is known of the rows on an edge. */
export interface Estimate extends Amount {
  /** Set just after a window whose rows start and end only at steps of this length. */
  readonly grain?: number;
  readonly samples: Samples;
  /** The ids of the columns that follow event time. */
  readonly times: ReadonlySet<number>;
  /** The longest that a row holds, if a window says so. */
  readonly lasts?: number;
}

/** One key, or all the rare ones together: its share of each side's rows, and of the pairs with equal keys. */
export interface KeyShare {
  readonly shares: readonly number[];
  readonly output: number;
}

export interface KeyModel {
  readonly selectivity: number;
  readonly frequent: readonly (KeyShare & { readonly value: KeyValue })[];
  readonly rare: KeyShare & { readonly distinct: number };
}

export interface JoinModel {
  /** Of the pairs that hold together, the share that match. */
  readonly selectivity: number;
  /** And the share that the index leaves to be tested. */
  readonly candidates: number;
  readonly keys: KeyModel;
  /** Those worth indexing: one with two edges, or up to two with one each. */
  readonly indexed: readonly Band[];
  /** Those that are not about event time, the narrowest first. */
  readonly bands: readonly Band[];
}

export interface Surroundings {
  readonly horizon: number;
  readonly evaluateOver: EvaluateOver;
  /** Whether even samples that are too small to judge by are used. */
  readonly trusting?: boolean;
}

/** Without a sample. */
export const GUESSES = { filter: 0.25, band: 0.01, inequality: 1 / 3 };
/** Beyond this, a bound on time says little that the windows do not. */
const WORTH_INDEXING = 0.3;
const [PROBES, PARTNERS, TRIES] = [1024, 4096, 32];

export function sampledOf(expr: Expr, samples: Samples, { evaluateOver, trusting }: Surroundings): Sampled | undefined {
  const sampled = evaluated(expr, samples, evaluateOver);
  return sampled?.isTentative && !trusting ? undefined : sampled;
}

/** Never quite nothing, since a sample can miss a rare row. */
export function shareTrue(test: Sampled): number {
  return Math.max(0.5, passing(test).length) / test.values.length;
}

export function keyDistribution(keys: readonly Expr[], side: Estimate, around: Surroundings): Distribution | undefined {
  const columns = keys.flatMap((key) => sampledOf(key, side.samples, around) ?? []);
  if (columns.length < keys.length || keys.length === 0) return undefined;
  const different = [...new Map(columns.map((column) => [column.values, column])).values()];
  const whole = different.length === columns.length ? combined(columns) : undefined;
  if (whole) return distributionOf(whole);
  const distinct = different.reduce((product, each) => product * distributionOf(each).distinct, 1);
  return { distinct: Math.min(distinct, side.rows), frequent: new Map(), drifts: false, shareOf: (_, guess) => guess };
}

export function modelJoin(condition: JoinCondition, sides: readonly Estimate[], around: Surroundings): JoinModel {
  const keys = modelKeys(condition, sides, around);
  const isOnTime = ({ exprs, scale }: Band): boolean =>
    scale === 1 && exprs.every((expr, side) => expr.kind === 'column' && sides[side].times.has(expr.id));
  const rated = condition.bands
    .map((band) => ({
      band,
      share: isOnTime(band) ? timeShare(band, sides, around) : bandShare([band], sides, around),
    }))
    .sort((a, b) => a.share - b.share);
  const onTime = rated.filter(({ band }) => isOnTime(band));
  const bands = rated.map(({ band }) => band).filter((band) => !isOnTime(band));
  const together = (some: readonly Band[]): number => {
    const [alone, joint] = [
      some.filter((band) => some.length === 1 || isOnTime(band)),
      some.filter((band) => !isOnTime(band)),
    ];
    const shares = rated.filter(({ band }) => alone.includes(band)).map(({ share }) => share);
    return shares.reduce((a, b) => a * b, some.length > 1 && joint.length > 0 ? bandShare(joint, sides, around) : 1);
  };

  const worthy = rated.filter(({ band, share }) => !isOnTime(band) || share < WORTH_INDEXING).map(({ band }) => band);
  const choices = [worthy.filter(hasTwoEdges).slice(0, 1), worthy.filter((band) => !hasTwoEdges(band)).slice(0, 2)]
    .map((indexed) => ({ indexed, share: together(indexed) }))
    .filter(({ indexed }) => indexed.length > 0);
  const [{ indexed, share } = { indexed: [], share: 1 }] = choices.sort((a, b) => a.share - b.share);
  const both: Samples = (column) => sides[0].samples(column) ?? sides[1].samples(column);
  const opaque = condition.opaque.length > 0 ? opaqueShare(allOf(condition.opaque), both, around) : 1;
  return {
    selectivity: keys.selectivity * together([...bands, ...onTime.map(({ band }) => band)]) * opaque,
    candidates: keys.selectivity * share,
    keys,
    indexed,
    bands,
  };
}

function hasTwoEdges({ low, high }: Band): boolean {
  return Number.isFinite(high - low);
}

function opaqueShare(test: Expr, both: Samples, around: Surroundings): number {
  const sampled = sampledOf(test, both, around);
  return sampled ? shareTrue(sampled) : GUESSES.filter;
}

/** Frequent keys are matched one by one. Of the others, each on the side with fewer is taken to be on the other too. */
function modelKeys({ keys, nullsMatch }: JoinCondition, sides: readonly Estimate[], around: Surroundings): KeyModel {
  if (nullsMatch.length === 0)
    return { selectivity: 1, frequent: [], rare: { shares: [1, 1], output: 1, distinct: 1 } };
  const found = sides.map((side, index) => keyDistribution(keys[index], side, around));
  const fewerRows = Math.min(sides[0].rows, sides[1].rows);
  const values = [...new Set(found.flatMap((each) => [...(each?.frequent.keys() ?? [])]))];
  const most = Math.max(1, ...found.map((each) => each?.distinct ?? (found.some(Boolean) ? 1 : fewerRows)));
  const guess = 1 / Math.max(most, values.length);
  const frequent = values.map((value) => {
    const shares = found.map((each) => each?.shareOf(value, guess) ?? guess);
    return { value, shares, output: value === null && !nullsMatch[0] ? 0 : shares[0] * shares[1] };
  });
  const shares = [0, 1].map((side) => Math.max(0, 1 - sum(frequent, (key) => key.shares[side])));
  const distinct = Math.max(
    1,
    most - values.length,
    ...found.map((each) => (each ? each.distinct - each.frequent.size : 0)),
  );
  const rare = (shares[0] * shares[1]) / distinct;
  const total = Math.max(
    frequent.reduce((sum, { output }) => sum + output, rare),
    Number.MIN_VALUE,
  );
  // Keys that move with time meet far more often than chance would have them.
  const closeness = found.every((each) => each?.drifts) ? 1 / overlapOf(sides[0], sides[1]) : 1;
  return {
    selectivity: Math.min(1, total * closeness),
    frequent: frequent.map((key) => ({ ...key, output: key.output / total })),
    rare: { shares, output: rare / total, distinct },
  };
}

/** The times of two rows that hold together differ by at most how long they last. */
function timeShare({ low, high }: Band, sides: readonly Estimate[], { horizon }: Surroundings): number {
  const [left, right] = sides.map(
    ({ lasts, cover, stays }) => lasts ?? (stays ? horizon : Math.max(1, cover * horizon)),
  );
  return Math.min(1, Math.max(1, Math.min(high, right) - Math.max(low, -left) + 1) / (left + right));
}

/** Counts partners by the first band, and tries the others on some of them. */
function bandShare(bands: readonly Band[], sides: readonly Estimate[], around: Surroundings): number {
  const sampled = bands.map(({ exprs }) =>
    exprs.map((expr, side) => sampledOf(expr, sides[side].samples, around)?.values),
  );
  if (!sampled.flat().every(Boolean))
    return bands.reduce((share, band) => share * (hasTwoEdges(band) ? GUESSES.band : GUESSES.inequality), 1);
  const [lefts, rights] = [0, 1].map((side) => sampled.map((pair) => pair[side] as Float64Array));
  const [{ scale, low, high }] = bands;
  const tried = spread(rights[0].length, PARTNERS);
  const partners = tried
    .filter((row) => !Number.isNaN(rights[0][row]))
    .sort((a, b) => scale * (rights[0][a] - rights[0][b]));
  const sorted = Float64Array.from(partners, (row) => scale * rights[0][row]);
  // The next row, so that in a self-join a row is not always paired with itself.
  const probes = spread(lefts[0].length, PROBES).map((row) => (row + 1) % lefts[0].length);
  const meets = (left: number, right: number): boolean =>
    bands.every((band, index) => {
      const gap = lefts[index][left % lefts[index].length] - band.scale * rights[index][right % rights[index].length];
      return gap >= band.low && gap <= band.high;
    });
  let matches = 0;
  for (const row of probes) {
    const from = rankOf(sorted, lefts[0][row] - high);
    const count = rankOf(sorted, lefts[0][row] - low, true) - from;
    const tries = bands.length === 1 ? 0 : Math.min(count, TRIES);
    let met = 0;
    for (let each = 0; each < tries; each++)
      if (meets(row, partners[from + Math.floor(((each + (row % 16) / 16) * count) / tries)])) met++;
    matches += tries === 0 ? count : (count * met) / tries;
  }
  return Math.max(0.5, matches) / (probes.length * tried.length);
}
