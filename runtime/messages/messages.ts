/** What the threads say to one another. Messages between two threads arrive in the order they were sent. */

import type { Handover, Pause, PhysicalPlan, SourceField, Swap } from '../../planner/physical/plan.js';
import type { Block, BlockOrder } from '../checkpoint/blocks.js';
import type { Decision } from '../checkpoint/decisions.js';
import type { Chunks } from '../checkpoint/encoding.js';
import type { Parts } from '../checkpoint/snapshot.js';
import type { FetchOrder } from '../connectors/kafka/read-ahead.js';
import type { KafkaSettings } from '../connectors/kafka/settings.js';
import type { PackedPortion } from '../connectors/kafka/topic-decoder.js';
import type { DecodedRange, Thinning } from '../connectors/line-ranges.js';
import type { Delivery, Offsets, Position, ReadOptions } from '../connectors/reader.js';
import type { WatchedKeys } from '../exchange/key-watch.js';
import type { Reject } from '../formats/records.js';
import type { Miss } from '../operators/operator.js';
import type { Failure } from '../query-failure.js';
import type { Recent } from '../statistics/recent-rows.js';
import type { Following, Outlook } from '../time/progress.js';
import type { StopAfter } from '../time/span.js';
import type { Setting } from '../time/tuning.js';
import type { Parcel, Traffic } from './parcels.js';

/** The address of the main thread. Workers are numbered from 0, with gaps in a cluster. */
export const MAIN = -1;

/** The channel that brings an output to the main thread. Given such a channel, it gives the output. */
export function resultChannel(output: number): number {
  return -1 - output;
}

/** Runs are numbered from 1. */
export const NO_RUN = 0;

export interface RunOptions extends ReadOptions {
  readonly stopAfter?: StopAfter;
  /** It waits longer before it takes silence for the end of a window. */
  readonly isPatient?: boolean;
  /** It runs beside the other such runs that read its first topic, and they fetch and decode once between them. */
  readonly shares?: boolean;
  /** It begins paused, in a plan that only holds state for the next. These are the fields that the next reads of each source. */
  readonly awaitsPlan?: readonly (readonly SourceField[])[];
  /** Without it, elastic windows are at their best. */
  readonly tuning?: readonly Setting[];
}

export interface WorkerSettings extends KafkaSettings {
  readonly workers: number;
  readonly functionsPath?: string;
  /** Bytes of state to keep in memory, of which each worker has an equal share. */
  readonly memoryLimit: number;
  /** Where the rest goes, and how many bytes of it one query may have. Without it, one that outgrows the limit is stopped. */
  readonly spill?: { readonly directory: string; readonly limit: number };
  /** Where checkpoints have their segments. */
  readonly checkpointDirectory?: string;
}

/** Without whatever else the object has, which might not pass to a thread. */
export function forWorkers(given: WorkerSettings): WorkerSettings {
  const { brokers, tls, sasl, schemaRegistry, longBacklog } = given;
  const { workers, functionsPath, memoryLimit, spill, checkpointDirectory } = given;
  const kafka = { brokers, tls, sasl, schemaRegistry, longBacklog };
  return { ...kafka, workers, functionsPath, memoryLimit, spill, checkpointDirectory };
}

export interface TaskStats {
  readonly rowsIn: number;
  readonly rowsOut: number;
  readonly rowsStored: number;
  /** The most rows that it has stored at once. */
  readonly mostStored: number;
  readonly stateBytes: number;
  /** The part of that which is on disk, if any. */
  readonly spilledBytes?: number;
  readonly busyMillis: number;
  /** For a join, the pairs of rows on which it has tried its condition. */
  readonly pairsTested?: number;
  /** For a join of many inputs, the order in which each one's rows now probe the others. */
  readonly probeOrders?: readonly string[];
}

/** A watermark, and when it was reached by `preciseNow`. */
export type Passage = readonly [watermark: number, at: number];

/** Milliseconds on a clock that all threads share. It serves only to measure. */
export function preciseNow(): number {
  return performance.timeOrigin + performance.now();
}

export interface InputStats {
  readonly name: string;
  readonly rows: number;
  readonly late: number;
  /** By how many milliseconds the latest was. */
  readonly mostLate: number;
  readonly setAside: number;
  readonly watermark: number;
  readonly caughtUp: boolean;
  readonly outlook?: Outlook;
  /** Only for telling whether two runs have read the same, and what holds a shared one up. */
  readonly extent: {
    /** The sum of the offsets that it has reached. */
    readonly offsets: number;
    /** The sum of the offsets at which the query began, once the source has been opened. */
    readonly firstOffsets?: number;
    /** Before this time, a named query's changes were no longer known when this run first read it. */
    readonly wholeFrom: number;
    /** Each partition that had lost rows when this run opened it, with when its first row took effect, or Infinity. */
    readonly trimmed: ReadonlyMap<number, number>;
    /** For each partition, the latest time at which a row has taken effect. */
    readonly latest: ReadonlyMap<number, number>;
    /** When this run's last late row took effect. */
    readonly lastLate: number;
    /** Reading the same rows afresh might give them other times, though none was late. */
    readonly isJudged: boolean;
    /** The lateness with which no row would have been late. */
    readonly neededLateness: number;
    /** Some row was late only since its producer had paused. */
    readonly hasPaused: boolean;
    readonly follows?: Following;
    readonly isSilent: boolean;
    readonly isLive: boolean;
    /** Its rows have no times of their own. */
    readonly isTimeless: boolean;
    /** As in a delivery. */
    readonly active: readonly string[];
  };
  readonly lag?: number;
  readonly share?: number;
  readonly problem?: string;
  readonly notice?: string;
}

/** A task's counters when it reached its latest watermark. `matches` are the rows that its first operator has given. */
export interface Settled extends Pick<TaskStats, 'rowsIn' | 'pairsTested'> {
  readonly matches: number;
}

/** Where a row failed, which in a shared plan tells whose it was. */
export interface Whereabouts {
  readonly component: number;
  readonly variant?: number;
}

export interface TaskMiss extends Miss {
  readonly where: Whereabouts;
  /** The values that its operator had. */
  readonly record: string;
}

/**
 * A row that came too late for its window. One without `where` was only late, in a patient query: it may have lost a match
 * or its session, which no operator can tell.
 */
export interface MissedRow {
  readonly source?: number;
  readonly where?: Whereabouts;
  /** Its own. */
  readonly time: number;
  readonly lateBy: number;
  readonly reject: Reject;
}

export interface Counts {
  readonly setAside: number;
  readonly missedWindow: number;
}

export interface WorkerStats extends Counts {
  readonly worker: number;
  /** Which of the run's plans they are about. */
  readonly epoch: number;
  readonly tasks: readonly (TaskStats & {
    readonly component: number;
    readonly task: number;
    readonly reached?: Passage;
    readonly settled: Settled;
    /** For a join of two, the rows that it holds of each. */
    readonly sidesStored?: readonly number[];
    /** The end of the first window that it holds open. */
    readonly nextEnd?: number;
  })[];
  /** Only if they were asked for. */
  readonly keys?: readonly WatchedKeys[];
  /** From the query's home worker only. */
  readonly inputs?: readonly InputStats[];
  readonly waitingFor?: readonly string[];
  /** What its sources allow, which its tasks may have yet to reach. */
  readonly watermark?: number;
  /** The latest that the sources gave, oldest first. */
  readonly announced?: readonly Passage[];
}

export type PackedDelivery = Omit<Delivery, 'batches'> & { readonly batches: readonly ArrayBuffer[] };

/** Some reading that a query's home asks of a worker. The answer has the same number. */
export interface Errand {
  readonly errand: number;
  readonly source: number;
  readonly decoded: readonly number[];
}

type Between =
  | { readonly type: 'rows'; readonly channel: number; readonly batch?: ArrayBuffer; readonly frontier: number }
  /** To the query's home, which knows whose rows they were. */
  | { readonly type: 'misses'; readonly misses: readonly TaskMiss[] }
  | { readonly type: 'barrier'; readonly channel: number }
  | { readonly type: 'credit'; readonly channel: number; readonly amount: number; readonly epoch: number }
  | ({ readonly type: 'decode'; readonly range: number; readonly thinning?: Thinning } & Errand)
  | ({ readonly type: 'fetch'; readonly order: FetchOrder } & Errand)
  | { readonly type: 'decoded'; readonly errand: number; readonly result: DecodedRange }
  | { readonly type: 'fetched'; readonly errand: number; readonly result: readonly PackedPortion[] };

type FromMain =
  | {
      readonly type: 'prepare';
      readonly plan: PhysicalPlan;
      readonly roster: readonly number[];
      readonly options: RunOptions;
      readonly parts: Parts;
    }
  /** Sent to the home worker once all are prepared, so that no rows reach a worker that does not know the query. */
  | { readonly type: 'begin'; readonly decisions?: readonly Decision[] }
  | { readonly type: 'recorded' }
  | { readonly type: 'patience'; readonly isPatient: boolean }
  /** For each source, a time to which its own is to be moved on, if any. */
  | { readonly type: 'push'; readonly times: readonly (number | undefined)[] }
  | { readonly type: 'logEnds'; readonly errand: number; readonly result: Offsets }
  | { readonly type: 'groups'; readonly groups: readonly string[] }
  | { readonly type: 'blocks'; readonly order: BlockOrder }
  | { readonly type: 'savepoints'; readonly areWanted: boolean }
  | { readonly type: 'checkpoint' }
  | { readonly type: 'stop' }
  | { readonly type: 'askStats'; readonly withKeys?: boolean }
  | { readonly type: 'askRecent' }
  | { readonly type: 'logDelivery'; readonly source: number; readonly delivery: PackedDelivery };

type ToMain =
  | { readonly type: 'prepared' }
  | { readonly type: 'readLog'; readonly source: number; readonly decoded: readonly number[]; readonly from?: Position }
  | { readonly type: 'askLogEnds'; readonly errand: number; readonly source: number }
  | { readonly type: 'missed'; readonly rows: readonly MissedRow[] }
  | { readonly type: 'record'; readonly decisions: readonly Decision[] }
  /** The intake's part comes with each source's position. */
  | {
      readonly type: 'saved';
      readonly part: string;
      readonly chunks: Chunks;
      readonly blocks?: readonly Block[];
      readonly problem?: string;
      readonly positions?: readonly (Position | undefined)[];
    }
  /** Without a source, the rows failed in an expression. */
  | {
      readonly type: 'rejects';
      readonly source?: number;
      readonly where?: Whereabouts;
      readonly rejects: readonly Reject[];
      readonly count: number;
    }
  /** The sources have ended, so there will be no more checkpoints. */
  | { readonly type: 'unsaved' }
  | { readonly type: 'recent'; readonly inputs: readonly (Recent | undefined)[] }
  | { readonly type: 'lastWatermark'; readonly watermark: number }
  | { readonly type: 'stats'; readonly stats: WorkerStats }
  | { readonly type: 'failed'; readonly failure: Failure };

/** In the order of a swap: what the main thread asks, and what it is answered. */
type Swapping =
  | { readonly type: 'pause'; readonly id: number; readonly at: number }
  | ({ readonly type: 'paused'; readonly id: number } & Omit<Pause, 'latestEnds'>)
  | { readonly type: 'abandon'; readonly components: readonly number[] }
  | { readonly type: 'drain'; readonly time: number; readonly withEnds: boolean }
  | { readonly type: 'drained'; readonly latestEnds: readonly (readonly [name: string, end: number])[] }
  | { readonly type: 'unload'; readonly swap: Swap; readonly time: number; readonly epoch: number }
  | { readonly type: 'unloadMore'; readonly parcels: readonly Parcel[] }
  | {
      readonly type: 'unloaded';
      readonly parcels: readonly Parcel[];
      /** It has no more to send. */
      readonly isDone: boolean;
      readonly traffic: Traffic;
      /** Those of the tasks that end here. */
      readonly retired: Counts;
      readonly problem?: string;
    }
  | {
      readonly type: 'load';
      readonly warmed: Handover['warmed'];
      readonly retired: Counts;
      readonly tuning?: readonly Setting[];
    }
  | { readonly type: 'loaded' }
  | { readonly type: 'resume'; readonly staysPaused: boolean };

export type MessageBody = Between | FromMain | ToMain | Swapping;
export type Message = MessageBody & { readonly run: number };

export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>;

export type Post = (to: number, message: Message) => void;

export function transferablesOf(message: Message): readonly ArrayBuffer[] {
  if (message.type === 'saved') return message.chunks;
  if (message.type === 'prepare') return [...message.parts.values()].flat();
  if (message.type === 'unloaded' || message.type === 'unloadMore')
    return message.parcels.flatMap(({ chunks }) => chunks);
  if (message.type === 'decoded') return [message.result.buffer];
  if (message.type === 'fetched') return message.result.flatMap(({ decoded }) => decoded?.records.buffer ?? []);
  if (message.type === 'logDelivery') return message.delivery.batches;
  return message.type === 'rows' && message.batch ? [message.batch] : [];
}

export function inputsIn(workers: readonly WorkerStats[]): InputStats[] {
  return workers.flatMap(({ inputs = [] }) => inputs);
}
