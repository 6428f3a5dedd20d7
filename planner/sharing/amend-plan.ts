/** Changes whom a shared plan serves. Every component that stays goes on with the state that it has. */
import { NO_HANDOVER } from '../migration/handover.js';
import type { Component, PhysicalPlan, SpecOf, Swap } from '../physical/plan.js';
import type { Constants, Variant } from '../physical/sharing-plan.js';

/** The ids of the components that an output needs, in order. */
export function componentsFor({ components, outputs }: PhysicalPlan, output: number): number[] {
  if (!outputs) return components.map(({ id }) => id);
  const needed = new Set([outputs[output]]);
  for (const id of needed) for (const { from } of components[id - 1]?.inputs ?? []) needed.add(from);
  return [...needed].filter(Boolean).sort((a, b) => a - b);
}

/** That of the family which gives an output, if one does. */
export function fanOutOf(plan: PhysicalPlan, output: number): SpecOf<'fanOut'> | undefined {
  return componentsFor(plan, output)
    .flatMap((id) => plan.components[id - 1].operators)
    .find((operator): operator is SpecOf<'fanOut'> => operator.kind === 'fanOut' && operator.holds !== 'forever');
}

/** No two families of one plan have a fan-out in common, since their variants' ids differ. */
export function withVariants(plan: PhysicalPlan, output: number, variants: readonly Variant[]): PhysicalPlan {
  const own = new Set(componentsFor(plan, output));
  const amended = (component: Component): Component => ({
    ...component,
    operators: component.operators.map((each) => (each.kind === 'fanOut' ? { ...each, variants } : each)),
  });
  return { ...plan, components: plan.components.map((each) => (own.has(each.id) ? amended(each) : each)) };
}

/** Leaves out whatever only the other outputs need. */
export function keepingOutputs(plan: PhysicalPlan, wanted: ReadonlySet<number>): Swap {
  const kept = [...new Set([...wanted].flatMap((output) => componentsFor(plan, output)))].sort((a, b) => a - b);
  const ids = new Map(kept.map((old, index) => [old, index + 1]));
  const components = kept.map((old, index) => {
    const component = plan.components[old - 1];
    const inputs = component.inputs.map((input) => ({ ...input, from: ids.get(input.from) as number }));
    return { ...component, id: index + 1, inputs };
  });
  const outputs = plan.outputs?.map((id, output) => (wanted.has(output) && ids.get(id)) || 0);
  return {
    plan: { ...plan, components, outputs },
    handover: { ...NO_HANDOVER, kept: kept.map((old, index) => [index + 1, old]) },
  };
}

/** Whether the fan-out holds every row that is now in the window of one more variant. */
export function holdsRowsFor({ holds, tests, variants }: SpecOf<'fanOut'>, { values, length = 0 }: Constants): boolean {
  const isNoStricter = (value: number | string, at: number): boolean => {
    const [{ fn }, wanted] = [tests[at], values[at]];
    if (fn === 'eq' || typeof value === 'string') return value === wanted;
    return fn === 'lt' || fn === 'le' ? value >= Number(wanted) : value <= Number(wanted);
  };
  return holds === 'window' && variants.some((each) => (each.length ?? 0) >= length && each.values.every(isNoStricter));
}
