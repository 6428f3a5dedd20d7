import type { Batch } from '../batch/batch.js';
import type { Decision } from '../checkpoint/decisions.js';
import type { Offsets, Position } from '../checkpoint/position.js';
import type { Reject } from '../formats/records.js';
import type { Remarks } from '../time/admission.js';
import type { Progress } from '../time/stream-clock.js';

export type { Offsets, Position };

export interface ReadOptions {
  /** Read only what the sources hold now. */
  readonly bounded?: boolean;
  /** The Kafka consumer groups under which to show how far it has read. A worker changes its copy in place. */
  readonly groups?: string[];
}

/** What a reader is told of the runs before it. */
export interface Past<State = unknown> {
  readonly position?: Position<State>;
  readonly decisions: readonly Decision[];
}

export interface Delivery extends Progress {
  /** As `admit` gives them. No row starts before the previous delivery's watermark. */
  readonly batches: readonly Batch[];
  readonly rejects: readonly Reject[];
  /** Where it is after these rows. A reader that starts afresh gives its position once before any row. */
  readonly position?: Position;
  /** The watermark that the same rows would give at any wall clock, if that is less. */
  readonly certain?: number;
  /** The wall clock, if by it some of the rejects were too far in the future. */
  readonly refusedAt?: number;
  /** As `admit` gives them. */
  readonly remarks?: readonly Remarks[];
  /** How many records the source has beyond these, if that is known. */
  readonly lag?: number;
  /** How much of a file has been read, from 0 to 1. */
  readonly share?: number;
  /** Everything that the source had when it was opened has now been delivered. */
  readonly caughtUp: boolean;
  /** Nothing more will come. */
  readonly ended: boolean;
  /** Why it cannot be read for now. The reader tries again by itself. */
  readonly problem?: string;
  /** Something that its user should know, though it is no error. */
  readonly notice?: string;
  /** Only from a named query. */
  readonly upstream?: Upstream;
}

/** What a named query tells its readers of its own input, so that they keep time as if they read that themselves. */
export interface Upstream {
  /** The time of its first input row, and that of its last once there will be no more. */
  readonly firstRow: number;
  readonly lastRow?: number;
  /** Its changes up to this time are not known. */
  readonly wholeFrom: number;
  /** The streams and tables behind it whose time is moving. */
  readonly active: readonly string[];
}

/** One query's view of one source. Not calling `read` is what holds a source back. */
export interface Reader {
  /**
   * Called once at a time. It may wait a little for rows, but not for long, since silence is news too.
   * With `onlyHolding`, it reads only the partitions that its watermark is waiting for.
   */
  read(onlyHolding: boolean): Promise<Delivery>;
  close(): Promise<void>;
}

export const NO_NEWS: Delivery = {
  batches: [],
  rejects: [],
  watermark: -Infinity,
  silent: false,
  live: false,
  caughtUp: false,
  ended: false,
};

/** How long a reader waits for rows before it reports silence. */
export const POLL_MILLIS = 100;
