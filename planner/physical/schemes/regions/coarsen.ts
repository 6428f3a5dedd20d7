/**
 * The second stage (Vitorović, 2023, §4.3): merges buckets into an uneven grid whose heaviest cell is as light as can
 * be found. One side's cuts are held while the best are found for the other, and then they swap.
 */
import { count } from '../../../count.js';
import { cellsOf, type SampleMatrix, type Staircase, transposed } from './sample-matrix.js';

export interface CoarseMatrix {
  /** For each side, the line or column of each bucket. */
  readonly groups: readonly (readonly number[])[];
  readonly inputs: readonly Float64Array[];
  readonly candidates: Staircase;
  /** By line, and then by column. */
  readonly outputs: readonly Float64Array[];
}

/** The tiling takes time and room by the square of this. */
const MOST_CANDIDATES = 500;
const ROUNDS = 3;

/** `outputWeight` is what a row of output counts for, beside one of input. */
export function coarsen(matrix: SampleMatrix, size: number, outputWeight: number): CoarseMatrix {
  const stairs = [matrix.candidates, transposed(matrix.candidates)];
  const groups = [0, 1].map((side) => evenGroups(matrix, side, size, outputWeight));
  for (let round = 0; round < ROUNDS; round++) {
    const side = round % 2;
    groups[side] = bestGroups(matrix, side, stairs[side], groups[1 - side], size, outputWeight) ?? groups[side];
  }
  const candidates = { first: [] as number[], last: [] as number[] };
  for (const [bucket, line] of groups[0].entries()) {
    candidates.first[line] ??= groups[1][matrix.candidates.first[bucket]];
    candidates.last[line] = groups[1][matrix.candidates.last[bucket]];
  }
  if (cellsOf(candidates) > MOST_CANDIDATES) return coarsen(matrix, Math.floor(0.8 * size), outputWeight);
  const inputs = groups.map((own, side) => totalsOf(matrix.inputs[side], own));
  return { groups, inputs, candidates, outputs: outputsOf(matrix, 0, groups[0], groups[1], 1) };
}

function totalsOf(rows: readonly number[], groups: readonly number[]): Float64Array {
  const totals = new Float64Array(groups[groups.length - 1] + 1);
  for (const [bucket, group] of groups.entries()) totals[group] += rows[bucket];
  return totals;
}

function outputsOf(
  { pairs, pairWeight }: SampleMatrix,
  side: number,
  own: readonly number[],
  other: readonly number[],
  weight: number,
): Float64Array[] {
  const cells = count(own[own.length - 1] + 1).map(() => new Float64Array(other[other.length - 1] + 1));
  for (let pair = 0; pair < pairs[0].length; pair++)
    cells[own[pairs[side][pair]]][other[pairs[1 - side][pair]]] += weight * pairWeight;
  return cells;
}

/** To begin with, groups of equal weight, whatever the other side's are. */
function evenGroups(
  { inputs, pairs, pairWeight }: SampleMatrix,
  side: number,
  size: number,
  outputWeight: number,
): number[] {
  const weights = inputs[side].map((rows) => 2 * rows);
  for (const bucket of pairs[side]) weights[bucket] += outputWeight * pairWeight;
  const each = weights.reduce((sum, weight) => sum + weight, 0) / size;
  let [group, passed, reached] = [0, 0, 0];
  return weights.map((weight) => {
    const due = Math.min(size - 1, Math.floor(passed / each));
    if (due > reached) [group, reached] = [group + 1, due];
    passed += weight;
    return group;
  });
}

/** Bisects on the heaviest cell. For each bound, one sweep makes every group as long as it can be. */
function bestGroups(
  matrix: SampleMatrix,
  side: number,
  { first, last }: Staircase,
  other: readonly number[],
  size: number,
  outputWeight: number,
): number[] | undefined {
  const rows = matrix.inputs[side];
  const across = totalsOf(matrix.inputs[1 - side], other);
  const outputs = outputsOf(matrix, side, count(rows.length), other, outputWeight);
  const sweep = (bound: number): number[] | undefined => {
    const groups: number[] = [];
    const cells = across.slice();
    let [group, start, input] = [0, 0, 0];
    for (let bucket = 0; bucket < rows.length; bucket++) {
      let heaviest = 0;
      for (let cell = other[first[start]]; cell <= other[last[bucket]]; cell++) {
        cells[cell] += outputs[bucket][cell];
        heaviest = Math.max(heaviest, cells[cell]);
      }
      input += rows[bucket];
      if (input + heaviest <= bound || bucket === start) groups.push(group);
      else if (++group === size) return undefined;
      else {
        cells.set(across);
        [start, input] = [bucket--, 0];
      }
    }
    return groups;
  };
  const total = [...rows, ...across].reduce(
    (sum, each) => sum + each,
    outputWeight * matrix.pairWeight * matrix.pairs[0].length,
  );
  return lightest(total / size ** 2, total, sweep);
}

/** What `attempt` gives for the least bound, to within a hundredth, at which it succeeds. */
export function lightest<Result>(
  least: number,
  most: number,
  attempt: (bound: number) => Result | undefined,
): Result | undefined {
  let best: Result | undefined;
  for (let [low, high] = [least, most]; high > 1.01 * low; ) {
    const bound = Math.sqrt(low * high);
    const result = attempt(bound);
    if (result === undefined) low = bound;
    else [best, high] = [result, bound];
  }
  return best;
}
