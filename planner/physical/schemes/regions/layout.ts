/** Gives each task one region of the join matrix. A row goes to every region that crosses its line or column. */
import { outputOf, replicated } from '../../../cost/join-cost.js';
import { formatExpr } from '../../../logical/format-expr.js';
import { oneBucket } from '../one-bucket.js';
import type { Axis, JoinProblem, Layout, Route } from '../scheme.js';
import { coarsen } from './coarsen.js';
import { type Bucket, sampleMatrix } from './sample-matrix.js';
import { tile } from './tiles.js';

/** The paper has two lines for each task. More cost time, but leave the regions more even. */
const LINES_PER_TASK = 4;
const [FEWEST_LINES, MOST_LINES] = [16, 160];

export function regionLayout(join: JoinProblem, { weighsOutput }: { readonly weighsOutput: boolean }): Layout {
  const axes = join.axes().filter(({ sorted }) => sorted.every(({ length }) => length > 0));
  const [best] = axes
    .map((axis) => alongAxis(join, axis, Number(weighsOutput)))
    .sort((a, b) => a.load.busiest - b.load.busiest);
  if (best) return best;
  const grid = oneBucket.layout(join);
  return { ...grid, text: `${grid.text}, for want of a sample to draw regions from` };
}

function alongAxis({ work, tasks }: JoinProblem, axis: Axis, outputWeight: number): Layout {
  const fine = sampleMatrix(
    axis,
    work.rows.map((rows) => Math.max(1, rows)),
    outputOf(work),
    tasks,
  );
  const coarse = coarsen(fine, Math.max(FEWEST_LINES, Math.min(MOST_LINES, LINES_PER_TASK * tasks)), outputWeight);
  const regions = tile(coarse, tasks, outputWeight);
  const crossing = coarse.inputs.map((lines, side) =>
    Array.from(lines, (_, line) =>
      regions.flatMap(({ top, bottom, left, right }, task) =>
        (side === 0 ? top <= line && line <= bottom : left <= line && line <= right) ? [task] : [],
      ),
    ),
  );
  const copies = coarse.inputs.map(
    (lines, side) =>
      lines.reduce((sum, rows, line) => sum + rows * crossing[side][line].length, 0) / Math.max(1, work.rows[side]),
  );
  const weights = regions.map(
    ({ input, output }) => input + output + (fine.pairs[0].length === 0 ? outputOf(work) / regions.length : 0),
  );
  const busiest = axis.drifts ? weights.reduce((sum, weight) => sum + weight) : Math.max(...weights);
  return {
    routes: [0, 1].map((side) =>
      routeOf(
        axis,
        side,
        fine.buckets[side],
        coarse.groups[side].map((line) => crossing[side][line]),
      ),
    ),
    load: replicated(work, copies, busiest),
    text: `${regions.length} region${regions.length === 1 ? '' : 's'} by ${axis.exprs.map((expr) => formatExpr(expr)).join(' and ')}`,
  };
}

/** Buckets of one value are the choices of one class. Neighbours that go to the same tasks need no cut between them. */
function routeOf(axis: Axis, side: number, buckets: readonly Bucket[], targets: readonly (readonly number[])[]): Route {
  const choices = new Map<number, (readonly number[])[]>();
  for (const [index, { from }] of buckets.entries()) choices.set(from, [...(choices.get(from) ?? []), targets[index]]);
  const all = [...choices].map(([from, own]) => ({ from, own, key: own.join(' ') }));
  const classes = all.filter(({ key }, index) => key !== all[index - 1]?.key);
  const cuts = classes.slice(1).map(({ from }) => from);
  const by = { kind: 'range', scale: side === 0 ? 1 : axis.scale, cuts, keepsNulls: axis.nullsMatch } as const;
  return { kind: 'table', keys: [axis.exprs[side]], routing: { by, classes: classes.map(({ own }) => own) } };
}
