/** Joins neighbouring projections into one. */
import { sizeOf, substitute } from '../expr.js';
import { definitionsOf, type Plan, transform } from '../plan.js';

/** The compiler computes a repeated subexpression once, so only the size of the text limits inlining. */
const LARGEST_MERGED = 500;

export function mergeProjections(plan: Plan): Plan {
  return transform(plan, (node) => {
    if (node.kind !== 'project' || node.input.kind !== 'project') return node;
    const definitions = definitionsOf(node.input.assignments);
    const assignments = node.assignments.map(({ column, expr }) => ({ column, expr: substitute(expr, definitions) }));
    const fits = assignments.every(
      ({ expr }, index) => sizeOf(expr) <= Math.max(LARGEST_MERGED, sizeOf(node.assignments[index].expr)),
    );
    return fits ? { ...node.input, assignments } : node;
  });
}
