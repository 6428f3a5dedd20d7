/** What can be told of a physical plan by looking at it. */
import type { PhysicalPlan } from './plan.js';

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
