import type { Batch } from '../../runtime/batch/batch.js';
import type { Reject } from '../../runtime/formats/records.js';

export interface DestinationListener {
  /** It is still trying, but has been held up for a while. */
  delayed(problem: string): void;
  setAside(reject: Reject): void;
}

export interface Reach {
  readonly through: number;
  /** That of the result's rows at that time, if it is known. */
  readonly digest?: number;
}

/** Its errors say, as a sentence without its full stop, what cannot be written and why. A QueryFailure is final. */
export interface Destination {
  /**
   * Gives how far it has every change. It is called again after a failure and a `close`. `hasWritten`
   * if an earlier run is known to have committed some.
   */
  open(listener: DestinationListener, hasWritten: boolean): Promise<Reach>;
  /** The batches follow one another in time, and none is empty. Together they are whole instants. `digest` is committed with the last. */
  write(batches: Iterable<Batch>, digest?: number): Promise<void>;
  close(): Promise<void>;
  /** Whether it may be closed during a write, which then fails. */
  readonly isInterruptible?: boolean;
  readonly warnings?: readonly string[];
  /** How many rows it has left out. */
  readonly setAside?: number;
  /** Lets it leave out the row at which it waits, and gives whether there is one. */
  skip?(): boolean;
}
