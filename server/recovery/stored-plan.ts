/** A checkpoint fits only the plan that made it, so a query keeps its plan across restarts and upgrades. */
import { deserialize, serialize } from 'node:v8';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { Key, Store } from '../storage/store.js';
import { keyOf } from './checkpoints.js';

export interface StoredPlan {
  readonly plan: PhysicalPlan;
  /** See RunningQuery. */
  readonly trustedFrom: number;
}

export function planEntry(id: string, { plan, trustedFrom }: StoredPlan): [Key, unknown] {
  return [
    keyOf(id, 'plan'),
    serialize({ plan: { ...plan, sources: plan.sources.map(({ name }) => name) }, trustedFrom }),
  ];
}

export function loadPlan(store: Store, id: string, sourceNamed: (name: string) => Source): StoredPlan | undefined {
  const bytes = store.get(keyOf(id, 'plan')) as Uint8Array | undefined;
  if (!bytes) return undefined;
  const { plan, trustedFrom } = deserialize(bytes);
  return { plan: { ...plan, sources: plan.sources.map(sourceNamed) }, trustedFrom };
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
