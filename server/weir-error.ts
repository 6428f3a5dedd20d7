import { SqlError } from '../planner/sql/sql-error.js';

/** A refusal that is not about a place in SQL text. `status` is the HTTP status that fits it. */
export class WeirError extends Error {
  constructor(
    readonly status: number,
    readonly code: string,
    message: string,
    readonly hint?: string,
  ) {
    super(message);
  }
}

export function storageFailure(cause: unknown): WeirError {
  // LMDB goes on to say which page it was writing.
  const [reason] = (cause as Error).message.split(': Attempting');
  const message = `The data directory cannot be written: ${reason}`;
  return new WeirError(507, 'storage_failed', message, 'Free some disk space, and try again.');
}

/** Runs `work`, and gives any SqlError that it throws its line and column in `text`. */
export async function locatingErrors<Result>(text: string, work: () => Promise<Result> | Result): Promise<Result> {
  try {
    return await work();
  } catch (error) {
    throw error instanceof SqlError ? error.locate(text) : error;
  }
}

export function leadChanged(): WeirError {
  const hint = 'It may or may not have taken effect. Try again, with the same Idempotency-Key if it has events.';
  return new WeirError(503, 'not_ready', "The request was cut off by a change among the cluster's nodes.", hint);
}
