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

/** `nameOf` is for sources that are about to be renamed. */
export function planEntry(id: string, plan: PhysicalPlan, nameOf = ({ name }: Source): string => name): [Key, unknown] {
  const [sources, versions] = [plan.sources.map(nameOf), plan.sources.map(({ version = 0 }) => version)];
  return [keyOf(id, 'plan'), serialize({ plan: { ...(withoutSources(plan) as object), sources }, versions })];
}

export type SourceNamed = (name: string, version: number) => Source | undefined;

/** Gives nothing if one of its sources is not there. */
export function loadPlan(store: Store, id: string, sourceNamed: SourceNamed): PhysicalPlan | undefined {
  const bytes = store.get(keyOf(id, 'plan')) as Uint8Array | undefined;
  const { plan, versions = [] } = bytes ? deserialize(bytes) : { plan: undefined };
  const sources = plan?.sources.map((name: string, at: number) => sourceNamed(name, versions[at] ?? 0));
  return sources?.every(Boolean) ? withSources(plan, sources) : undefined;
}
