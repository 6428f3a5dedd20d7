/**
 * The first stage of the equi-weight histogram (Vitorović, 2023, §4.3): the join matrix at the grain of two equi-depth
 * histograms, with the cells that can match, and a sample of the output.
 */
import { rankOf } from '../../../cost/distribution.js';
import { fractionOf, GOLDEN } from '../../../cost/samples.js';
import type { Axis } from '../scheme.js';

/** The values from `from` up to `to`. A value too frequent for one bucket has several that are alike, and picks any. */
export interface Bucket {
  readonly from: number;
  readonly to: number;
  /** Where it ends in the sorted sample. */
  readonly end: number;
}

/** For each line of a matrix, its first and last cell that can match. Neither ever moves left. */
export interface Staircase {
  readonly first: readonly number[];
  readonly last: readonly number[];
}

export interface SampleMatrix {
  readonly buckets: readonly (readonly Bucket[])[];
  /** For each side, the rows of each bucket. */
  readonly inputs: readonly (readonly number[])[];
  readonly candidates: Staircase;
  /** For each side, the bucket of each sampled pair. Each stands for `pairWeight` rows of output. */
  readonly pairs: readonly Int32Array[];
  readonly pairWeight: number;
}

const MOST_BUCKETS = 1024;
const [PAIRS_PER_TASK, ENOUGH_PAIRS, MOST_PAIRS] = [1024, 16_384, 65_536];

/** Far more than the comparison itself can be off by, near these values. */
export function roundingOf({ magnitude }: Axis, ...values: number[]): number {
  return values.reduce((sum, value) => sum + Math.abs(value), magnitude) * 2 ** -43 + 1e-250;
}

export function sampleMatrix(axis: Axis, rows: readonly number[], output: number, tasks: number): SampleMatrix {
  const wanted = Math.min(MOST_BUCKETS, Math.max(8 * tasks, Math.sqrt(2 * Math.max(...rows) * tasks)));
  const buckets = axis.sorted.map((sorted) => equiDepth(sorted, Math.max(1, Math.floor(sorted.length / wanted))));
  const inputs = buckets.map((own, side) =>
    own.map(({ end }, index) => (rows[side] * (end - (own[index - 1]?.end ?? 0))) / axis.sorted[side].length),
  );
  const candidates = candidatesOf(axis, buckets);
  const fewest = Math.min(ENOUGH_PAIRS, PAIRS_PER_TASK * tasks);
  const pairs = streamSample(axis, buckets, Math.max(fewest, Math.min(MOST_PAIRS, 2 * cellsOf(candidates))));
  return { buckets, inputs, candidates, pairs, pairWeight: output / Math.max(1, pairs[0].length) };
}

export function cellsOf({ first, last }: Staircase): number {
  return first.reduce((sum, column, line) => sum + last[line] - column + 1, 0);
}

export function transposed({ first, last }: Staircase): Staircase {
  const turned = { first: [] as number[], last: [] as number[] };
  for (const [line, from] of first.entries()) {
    for (let column = from; column <= last[line]; column++) {
      turned.first[column] ??= line;
      turned.last[column] = line;
    }
  }
  return turned;
}

/** The buckets leave out no value, since rows will come that the sample did not have. */
function equiDepth(sorted: Float64Array, depth: number): Bucket[] {
  const buckets: Bucket[] = [];
  let [at, from] = [0, -Infinity];
  const close = (to: number): void => {
    if (to > from) buckets.push({ from, to, end: at });
    from = to;
  };
  while (at < sorted.length) {
    const value = sorted[Math.min(at + depth, sorted.length) - 1];
    const [first, end] = [rankOf(sorted, value), rankOf(sorted, value, true)];
    const parts = Math.floor((end - first) / depth);
    at = parts < 2 ? end : first;
    close(sorted[at] ?? Infinity);
    if (parts < 2) continue;
    from = value + Math.max(Math.abs(value) * Number.EPSILON, Number.MIN_VALUE);
    for (let part = 1; part <= parts; part++)
      buckets.push({ from: value, to: from, end: first + Math.floor(((end - first) * part) / parts) });
    at = end;
  }
  close(Infinity);
  return buckets;
}

/** By the buckets' bounds, and never by the sample: a cell in which it has no match may still have one. */
function candidatesOf(axis: Axis, [lefts, rights]: readonly (readonly Bucket[])[]): Staircase {
  const [first, last]: number[][] = [[], []];
  let [low, high] = [0, 0];
  for (const { from, to } of lefts) {
    while (from - rights[low].to > axis.high + roundingOf(axis, from, rights[low].to)) low++;
    while (
      high + 1 < rights.length &&
      to - rights[high + 1].from >= axis.low - roundingOf(axis, to, rights[high + 1].from)
    )
      high++;
    first.push(low);
    last.push(high);
  }
  return { first, last };
}

/**
 * Stream-Sample. Left rows are drawn in proportion to their number of partners, and then one partner of each, which
 * gives every matching pair the same chance. The draws are evenly spaced, which is steadier than chance.
 */
function streamSample(
  { sorted: [lefts, rights], low, high }: Axis,
  buckets: readonly (readonly Bucket[])[],
  wanted: number,
): Int32Array[] {
  const firsts = new Int32Array(lefts.length);
  const partners = new Int32Array(lefts.length);
  let total = 0;
  for (let row = 0, from = 0, to = 0; row < lefts.length; row++) {
    while (from < rights.length && rights[from] < lefts[row] - high) from++;
    while (to < rights.length && rights[to] <= lefts[row] - low) to++;
    firsts[row] = from;
    partners[row] = Math.max(0, to - from);
    total += partners[row];
  }
  const draws = Math.min(wanted, total);
  const pairs = [new Int32Array(draws), new Int32Array(draws)];
  const [ofLeft, ofRight] = buckets.map(bucketsByRow);
  for (let draw = 0, row = 0, passed = partners[0]; draw < draws; draw++) {
    while (passed <= ((draw + 0.5) * total) / draws) passed += partners[++row];
    pairs[0][draw] = ofLeft[row];
    pairs[1][draw] = ofRight[firsts[row] + Math.floor(fractionOf(draw * GOLDEN) * partners[row])];
  }
  return pairs;
}

function bucketsByRow(buckets: readonly Bucket[]): Int32Array {
  const found = new Int32Array(buckets[buckets.length - 1].end);
  for (const [index, { end }] of buckets.entries()) found.fill(index, buckets[index - 1]?.end ?? 0, end);
  return found;
}
