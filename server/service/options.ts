import { availableParallelism, totalmem } from 'node:os';
import { resolve } from 'node:path';
import type { Retention } from '../../planner/logical/catalog.js';
import { DEFAULT_SETTINGS, type Settings, withSetting } from '../../planner/logical/settings.js';
import type { Demand } from '../../planner/physical/demand.js';
import type { KafkaSettings } from '../../runtime/connectors/kafka/settings.js';
import type { Pipe } from '../../runtime/connectors/pipe.js';
import type { WorkerSettings } from '../../runtime/messages/messages.js';
import type { CreatePool } from '../../runtime/workers/thread-pool.js';
import type { Log } from '../log.js';
import type { ResultSettings } from '../results/collection.js';
import { spillSettings } from '../storage/spill-settings.js';
import { WeirError } from '../weir-error.js';

export const DEFAULT_MOST_WORKERS = 8;

export interface ClusterNodeInfo {
  readonly id: string;
  readonly host: string;
  readonly memoryLimit: number;
  /** Their addresses. */
  readonly workers: readonly number[];
}

export interface ServiceOptions extends ResultSettings {
  /** Under `weir run`, queries start when the script has ended, and nothing is checkpointed. */
  readonly isScript?: boolean;
  readonly log?: Log;
  /** In milliseconds. */
  readonly checkpointInterval?: number;
  /** For embedded streams that do not set their own. */
  readonly retention?: Retention;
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
}

/** As the command line and the library give them. */
export interface EngineOptions {
  readonly workers?: number;
  readonly functions?: string;
  readonly memoryLimit?: number;
  readonly spillDir?: string;
  readonly spillLimit?: number;
  readonly dataDir?: string;
}

export function workerSettings(options: EngineOptions): Omit<WorkerSettings, keyof KafkaSettings> {
  const { workers, functions, memoryLimit } = options;
  return {
    spill: spillSettings(options),
    workers: workers ?? Math.min(availableParallelism(), DEFAULT_MOST_WORKERS),
    functionsPath: functions && resolve(functions),
    memoryLimit: memoryLimit ?? Math.min(totalmem(), process.constrainedMemory() || Infinity) / 4,
  };
}

/** Settings from a request's `options`, the command line or the stored catalog. */
export function settingsFrom(options: Readonly<Record<string, unknown>> = {}): Settings {
  const refuse = (message: string, hint: string): Error => new WeirError(400, 'invalid_option', message, hint);
  return Object.entries(options).reduce(
    (settings, [name, value]) => withSetting(settings, name, value, refuse),
    DEFAULT_SETTINGS,
  );
}
