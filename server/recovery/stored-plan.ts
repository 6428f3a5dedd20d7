/** A checkpoint fits only the plan that made it. So a query's first plan is stored, and any later one with each checkpoint. */
import { deserialize, serialize } from 'node:v8';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { Key, Store } from '../storage/store.js';
import { keyOf } from './checkpoints.js';

export interface StoredPlan {
  readonly plan: PhysicalPlan;
  /** See RunningQuery. */
  readonly trustedFrom: number;
}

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

export function planEntry(id: string, { plan, trustedFrom }: StoredPlan): [Key, unknown] {
  return [keyOf(id, 'plan'), serialize({ plan: withoutSources(plan), trustedFrom })];
}

export function loadPlan(store: Store, id: string, sourceNamed: (name: string) => Source): StoredPlan | undefined {
  const bytes = store.get(keyOf(id, 'plan')) as Uint8Array | undefined;
  if (!bytes) return undefined;
  const { plan, trustedFrom } = deserialize(bytes);
  return { plan: withSources(plan, plan.sources.map(sourceNamed)), trustedFrom };
}

/**
 * For a query from format 1, which kept no journal. Only a lone embedded log holds every decision that the wall clock
 * had a part in, so any other query may now give another history than its subscribers saw.
 */
export function adoptedPlan(plan: PhysicalPlan): StoredPlan {
  const replaysExactly =
    plan.sources.length <= 1 &&
    plan.sources.every(
      ({ connector, kind, timeColumn }) =>
        connector.kind === 'embedded' && (kind === 'stream' || timeColumn !== undefined),
    );
  return { plan, trustedFrom: replaysExactly ? -Infinity : Date.now() };
}
