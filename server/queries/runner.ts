import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { WorkerStats } from '../../runtime/workers/messages.js';
import type { Failure } from '../../runtime/workers/query-failure.js';
import type { Adapter } from '../adaptation/adapter.js';
import type { Member } from '../adaptation/governor.js';
import type { Subject } from '../adaptation/replanning.js';
import type { Keeper } from '../recovery/keeper.js';
import type { StoredChanges } from '../recovery/stored-changes.js';
import type { Observed } from './query-status.js';

/** What gives a continuous query its rows: a supervisor of its own, or a seat in a shared graph. */
export interface Runner extends Observed, Member {
  readonly plan: PhysicalPlan;
  readonly subject: Subject;
  readonly keeper?: Keeper;
  readonly storedChanges: StoredChanges;
  /** Only where the plan is the query's alone. */
  readonly adapter?: Adapter;
  stats(withKeys?: boolean): Promise<readonly WorkerStats[]>;
  /** Stops giving it rows. Once this resolves, nothing more is stored for it. */
  stop(reason: Failure): Promise<void>;
}
