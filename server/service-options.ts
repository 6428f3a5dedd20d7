import type { Demand } from '../planner/cost/demand.js';
import type { Retention } from '../planner/logical/catalog.js';
import type { Pipe } from '../runtime/connectors/pipe.js';
import type { SpillFile } from '../runtime/spill/spill-file.js';
import type { WorkerSettings } from '../runtime/workers/messages.js';
import type { CreatePool } from '../runtime/workers/thread-pool.js';
import type { Log } from './log.js';
import type { Store } from './storage/store.js';

/** Fewer rows than this are read again in a moment. */
export const SHORT_HISTORY = 50_000;

export interface ClusterNodeInfo {
  readonly id: string;
  readonly host: string;
  readonly memoryLimit: number;
  /** Their addresses. */
  readonly workers: readonly number[];
}

export interface ServiceOptions extends WorkerSettings {
  readonly store: Store;
  /** Under `weir run`, a named query is only a view. */
  readonly runsNamedQueries: boolean;
  readonly log?: Log;
  /** In milliseconds. */
  readonly checkpointInterval?: number;
  /** For embedded streams that do not set their own. */
  readonly retention?: Retention;
  /** For each query's changes. */
  readonly resultRetention?: Retention;
  /** How long a temporary query outlives its last subscriber. */
  readonly temporaryMillis?: number;
  /** With fewer rows than this, sources are read again where that tells more than the rows that are held. */
  readonly shortHistory?: number;
  readonly subWindowRows?: number;
  /** The memory and the cores that the operator has allowed all queries together. */
  readonly limits?: Partial<Demand>;
  /** What a source with `path = '-'` reads. */
  readonly pipe?: Pipe;
  readonly createPool?: CreatePool;
  /** If it is a cluster's service. Its own node is the first. */
  readonly cluster?: { readonly name: string; nodes(): readonly ClusterNodeInfo[] };
  /** Where results spill. The service opens it. */
  readonly resultSpill?: SpillFile;
}
