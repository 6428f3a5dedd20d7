/**
 * The third stage (Vitorović, 2023, §4.4): covers the cells that can match with rectangles, by the best sequence of
 * cuts right across. As in MonotonicBSP, a rectangle is first shrunk until two of its corners can match, and is then
 * known by those two cells.
 */
import { type CoarseMatrix, lightest } from './coarsen.js';
import { transposed } from './sample-matrix.js';

/** Lines and columns, each from the first through the last. */
export interface Region {
  readonly top: number;
  readonly bottom: number;
  readonly left: number;
  readonly right: number;
  readonly input: number;
  readonly output: number;
}

/** At most `tasks` regions, the heaviest as light as can be. */
export function tile(matrix: CoarseMatrix, tasks: number, outputWeight: number): Region[] {
  const tiler = new Tiler(matrix, outputWeight);
  const { whole } = tiler;
  const total = whole.input + outputWeight * whole.output;
  return lightest(total / tasks, total, (bound) => tiler.cover(bound, tasks)) ?? [whole];
}

class Tiler {
  readonly whole: Region;
  private readonly lines: CoarseMatrix['candidates'];
  private readonly columns: CoarseMatrix['candidates'];
  /** Running totals of each side's input, and of the output above and to the left of each cell. */
  private readonly inputs: readonly Float64Array[];
  private readonly outputs: readonly Float64Array[];
  /** The candidates are numbered line by line. */
  private readonly lineStarts: number[] = [];
  private readonly lineOf: number[] = [];
  private readonly columnOf: number[] = [];
  /** For each box, the fewest regions that it needs, and the two boxes that it is cut into. */
  private readonly fewest: Int32Array;
  private readonly halves: Int32Array;
  private readonly weights: Float64Array;
  private bound = 0;
  private tooMany = 0;

  constructor(
    { candidates, inputs, outputs }: CoarseMatrix,
    private readonly outputWeight: number,
  ) {
    [this.lines, this.columns] = [candidates, transposed(candidates)];
    this.inputs = inputs.map(runningTotals);
    let above = new Float64Array(inputs[1].length + 1);
    this.outputs = [
      above,
      ...outputs.map((line) => (above = runningTotals(line).map((sum, column) => sum + above[column]))),
    ];
    for (const [line, first] of candidates.first.entries()) {
      this.lineStarts.push(this.lineOf.length - first);
      for (let column = first; column <= candidates.last[line]; column++) {
        this.lineOf.push(line);
        this.columnOf.push(column);
      }
    }
    const boxes = this.lineOf.length ** 2;
    [this.fewest, this.halves, this.weights] = [
      new Int32Array(boxes),
      new Int32Array(2 * boxes),
      new Float64Array(boxes),
    ];
    this.whole = this.regionOf(this.lineOf.length - 1);
  }

  cover(bound: number, most: number): Region[] | undefined {
    [this.bound, this.tooMany] = [bound, most + 1];
    this.fewest.fill(0);
    const regionsOf = (box: number): Region[] =>
      this.fewest[box] === 1
        ? [this.regionOf(box)]
        : [...regionsOf(this.halves[2 * box]), ...regionsOf(this.halves[2 * box + 1])];
    const all = this.lineOf.length - 1;
    return this.needed(all) <= most ? regionsOf(all) : undefined;
  }

  private needed(box: number): number {
    if (this.fewest[box] > 0) return this.fewest[box];
    const least = this.atLeast(box);
    let best = least === 1 ? 1 : this.tooMany;
    const { top, bottom, left, right } = this.regionOf(box);
    const lines = bottom - top;
    for (let cut = 0; cut < lines + right - left && best > least; cut++) {
      const column = left + cut - lines;
      const a = cut < lines ? this.boxOf(top, top + cut, left, right) : this.boxOf(top, bottom, left, column);
      const b =
        cut < lines ? this.boxOf(top + cut + 1, bottom, left, right) : this.boxOf(top, bottom, column + 1, right);
      if (this.atLeast(a) + this.atLeast(b) >= best || this.needed(a) + this.atLeast(b) >= best) continue;
      if (this.fewest[a] + this.needed(b) >= best) continue;
      best = this.fewest[a] + this.fewest[b];
      this.halves[2 * box] = a;
      this.halves[2 * box + 1] = b;
    }
    this.fewest[box] = best;
    return best;
  }

  private atLeast(box: number): number {
    if (this.fewest[box] > 0) return this.fewest[box];
    if (this.weights[box] === 0) {
      const { input, output } = this.regionOf(box);
      this.weights[box] = input + this.outputWeight * output;
    }
    return Math.max(1, Math.ceil(this.weights[box] / this.bound));
  }

  /** The rectangle has a candidate, since every line and column of a box has one. */
  private boxOf(top: number, bottom: number, left: number, right: number): number {
    const first = Math.max(top, this.columns.first[left]);
    const last = Math.min(bottom, this.columns.last[right]);
    const from = this.lineStarts[first] + Math.max(left, this.lines.first[first]);
    return from * this.lineOf.length + this.lineStarts[last] + Math.min(right, this.lines.last[last]);
  }

  private regionOf(box: number): Region {
    const from = Math.floor(box / this.lineOf.length);
    const to = box % this.lineOf.length;
    const top = this.lineOf[from];
    const left = this.columnOf[from];
    const bottom = this.lineOf[to];
    const right = this.columnOf[to];
    const { inputs, outputs } = this;
    return {
      top,
      bottom,
      left,
      right,
      input: inputs[0][bottom + 1] - inputs[0][top] + inputs[1][right + 1] - inputs[1][left],
      output: outputs[bottom + 1][right + 1] - outputs[top][right + 1] - outputs[bottom + 1][left] + outputs[top][left],
    };
  }
}

function runningTotals(values: Float64Array): Float64Array<ArrayBuffer> {
  const totals = new Float64Array(values.length + 1);
  for (const [index, value] of values.entries()) totals[index + 1] = totals[index] + value;
  return totals;
}
