/** What can be told of a physical plan by looking at it. */
import { isCall } from '../logical/expr.js';
import type { OperatorSpec, PhysicalPlan } from './plan.js';

/** Whether it decides something that a late row cannot mend. Such a query is *patient*. */
export function takesFinalDecisions(plan: PhysicalPlan): boolean {
  return (
    hasOperator(
      plan,
      (each) => each.kind === 'retime' && each.timing.before !== undefined && each.timing.end === 'instant',
    ) || givesUpOnRows(plan)
  );
}

/** Whether it closes sessions, or keeps the rows of a join only until a time bound has passed. */
export function givesUpOnRows(plan: PhysicalPlan): boolean {
  return hasOperator(plan, (each) => {
    if (each.kind !== 'retime') return each.kind === 'sessions';
    // As `keptUntil` and `unmatched` in `meet-in-history.ts` write them.
    const { start, end, before } = each.timing;
    const edge = typeof end === 'object' && isCall(end, 'time_plus') ? end.args[0] : before === undefined && start;
    return typeof edge === 'object' && isCall(edge, 'time_max');
  });
}

export function updatesWindows(plan: PhysicalPlan): boolean {
  return hasOperator(plan, (each) => each.kind === 'aggregate' && each.until !== undefined);
}

function hasOperator({ components }: PhysicalPlan, test: (operator: OperatorSpec) => boolean): boolean {
  return components.some(({ operators }) => operators.some(test));
}

export function hasJoin({ components }: PhysicalPlan): boolean {
  return components.some(({ strategy }) => strategy);
}

/** As a scalar function or as an aggregate. */
export function callsUser({ components }: PhysicalPlan): boolean {
  const calls = (part: unknown): boolean =>
    typeof part === 'object' &&
    part !== null &&
    (('fn' in part && part.fn === 'user') || Object.values(part).some(calls));
  return components.some(({ operators }) => calls(operators));
}
