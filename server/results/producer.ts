import type { Batch } from '../../runtime/batch/batch.js';
import type { Following } from '../../runtime/time/progress.js';

/** What the readers of a result may ask of the query that gives it. */
export interface Producer {
  /**
   * Whether running it again from the start of its sources would give the changes that it has published or, if
   * `presentOnly`, at least its present rows. It gives nothing if that cannot be told for now.
   */
  isRepeatable(presentOnly?: boolean): Promise<boolean | undefined>;
  /** Such a run, which goes only as fast as it is read. */
  repeat(): Repetition;
  activity(): Promise<Activity>;
}

export interface Repetition {
  /** Whole instants, and a watermark after them. It waits a little for news, but not for long. Throws if the run fails. */
  next(): Promise<{ readonly batch?: Batch; readonly watermark: number }>;
  close(): void;
}

/** How the sources behind a query stood when it was at `watermark`. */
export interface Activity {
  readonly watermark: number;
  /** It has dealt with all that they had when it started. */
  readonly isCaughtUp: boolean;
  /** Its watermark follows the present. */
  readonly isLive: boolean;
  /** It has dealt with all that they have, and its watermark will stay until they get more. */
  readonly isSilent: boolean;
  /** Set once they have all been silent for long enough that a reader's other inputs may lead it. */
  readonly follows?: Following;
  /** The names of those whose time is moving. */
  readonly active: readonly string[];
}
