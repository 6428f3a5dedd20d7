import type { Batch } from '../batch/batch.js';
import type { Reject } from '../formats/records.js';
import type { Progress } from '../time/stream-clock.js';

export interface Delivery extends Progress {
  /** As `admit` gives them. No row starts before the previous delivery's watermark. */
  readonly batches: readonly Batch[];
  readonly rejects: readonly Reject[];
  /** Everything that the source had when it was opened has now been delivered. */
  readonly caughtUp: boolean;
  /** Nothing more will come. */
  readonly ended: boolean;
  /** Why it cannot be read for now. The reader tries again by itself. */
  readonly problem?: string;
  /** Something that its user should know, though it is no error. */
  readonly notice?: string;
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
