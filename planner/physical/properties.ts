/** What can be told of a physical plan by looking at it. */
import { columnKeysOf } from '../logical/column-keys.js';
import { isCall } from '../logical/expr.js';
import type { OperatorSpec, PhysicalPlan, Source, SourceField } from './plan.js';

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

/** The fields of a source that its scans read. */
export function fieldsReadBy({ components, sources }: PhysicalPlan, source: Source): SourceField[] {
  const scans = components.flatMap(({ feed }) =>
    feed?.kind === 'scan' && sources[feed.source] === source ? [feed] : [],
  );
  return [...new Set(scans.flatMap(({ fields }) => fields))];
}

/** The keys of the columns among those. */
export function keysReadBy(plan: PhysicalPlan, source: Source): string[] {
  const keys = columnKeysOf(source);
  return fieldsReadBy(plan, source).flatMap((field) => (typeof field === 'number' ? keys[field] : []));
}
