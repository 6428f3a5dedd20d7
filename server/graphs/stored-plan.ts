/** A checkpoint fits only the plan that made it. So a query's first plan is stored, and any later one with each checkpoint. */
import { deserialize, serialize } from 'node:v8';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { keyOf } from '../storage/keys.js';
import type { Key, Store } from '../storage/store.js';

/** The catalog has its sources. */
export function withoutSources(plan: PhysicalPlan): unknown {
  const { sources, transition } = plan;
  const target = transition && withoutSources(transition.target);
  return { ...plan, sources: sources.map(({ name }) => name), transition: transition && { ...transition, target } };
}

export function withSources(stored: unknown, sources: readonly Source[]): PhysicalPlan {
  const { transition, ...plan } = stored as PhysicalPlan;
  return {
    ...plan,
    sources,
    transition: transition && { ...transition, target: withSources(transition.target, sources) },
  };
}

export function planEntry(id: string, plan: PhysicalPlan): [Key, unknown] {
  return [keyOf(id, 'plan'), serialize({ plan: withoutSources(plan) })];
}

/** Gives nothing if one of its sources is not there. */
export function loadPlan(
  store: Store,
  id: string,
  sourceNamed: (name: string) => Source | undefined,
): PhysicalPlan | undefined {
  const bytes = store.get(keyOf(id, 'plan')) as Uint8Array | undefined;
  const plan = bytes && deserialize(bytes).plan;
  const sources = plan?.sources.map(sourceNamed);
  return sources?.every(Boolean) ? withSources(plan, sources) : undefined;
}
