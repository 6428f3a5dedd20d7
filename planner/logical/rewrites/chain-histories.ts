/**
 * A join of whole histories gives events, which the next such join keeps for ever. That is the join itself, and
 * without the two steps between them the optimizer may put the joins in any order.
 */
import { mapInputs, type Plan, transform } from '../plan.js';

export function chainHistories(plan: Plan): Plan {
  return transform(plan, (node) => (node.kind === 'join' && node.type === 'inner' ? mapInputs(node, unwrapped) : node));
}

function unwrapped(side: Plan): Plan {
  if (side.kind !== 'retime' || !onlyGrows(side)) return side;
  const { input } = side;
  const isMatches = input.kind === 'retime' && input.end === 'instant' && !input.start && input.input.kind === 'join';
  return isMatches && onlyGrows(input.input) ? input.input : side;
}

export function onlyGrows(plan: Plan): boolean {
  if (plan.kind === 'project') return onlyGrows(plan.input);
  if (plan.kind === 'join') return plan.type === 'inner' && onlyGrows(plan.left) && onlyGrows(plan.right);
  return plan.kind === 'retime' && plan.end === 'forever' && !plan.start;
}
