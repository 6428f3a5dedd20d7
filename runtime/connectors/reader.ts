import type { Batch } from '../batch/batch.js';
import type { Decision } from '../checkpoint/decisions.js';
import type { Offsets, Position } from '../checkpoint/position.js';
import type { Reject } from '../formats/records.js';
import type { Remarks } from '../time/admission.js';
import type { News } from '../time/progress.js';

export type { Offsets, Position };

export interface ReadOptions {
  /** Read only what the sources hold now. */
  readonly bounded?: boolean;
  /** A topic that is read from its end is read from this time instead. */
  readonly latestAt?: number;
  /** The Kafka consumer groups under which to show how far it has read. A worker changes its copy in place. */
  readonly groups?: string[];
}

/** What a reader is told of the runs before it. */
export interface Past<State = unknown> {
  readonly position?: Position<State>;
  readonly decisions: readonly Decision[];
}

export interface Delivery extends News {
  /** As `admit` gives them. If the source keeps its own time, no row starts before the previous delivery's watermark. */
  readonly batches: readonly Batch[];
  readonly rejects: readonly Reject[];
  /** Where it is after these rows. A reader that starts afresh gives its position once before any row. */
  readonly position?: Position;
  /** The wall clock, if by it some of the rejects were too far in the future. */
  readonly refusedAt?: number;
  /** As `admit` gives them. */
  readonly remarks?: readonly Remarks[];
  /** How many records the source has beyond these, if that is known. */
  readonly lag?: number;
  /** How much of a file has been read, from 0 to 1. */
  readonly share?: number;
  /** Why it cannot be read for now. The reader tries again by itself. */
  readonly problem?: string;
  /** Something that its user should know, though it is no error. */
  readonly notice?: string;
}

/** What the query's clock needs of the next read. */
export interface Need {
  /** Only these partitions, since the others have given enough for now. */
  readonly partitions?: readonly number[];
  /** Silence moves nothing, so there is no hurry to hear of it. */
  readonly isStill?: boolean;
}

/** One query's view of one source. Not calling `read` is what holds a source back. */
export interface Reader {
  /** Called once at a time. It may wait a little for rows, but not for long, since silence is news too. */
  read(need?: Need): Promise<Delivery>;
  /** For a source that others write to: the offsets after all that has been acknowledged to them. */
  ends?(): Promise<Offsets>;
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
