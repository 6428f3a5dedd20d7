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

/** Runs `work`, and gives any SqlError that it throws its line and column in `text`. */
export async function locatingErrors<Result>(text: string, work: () => Promise<Result> | Result): Promise<Result> {
  try {
    return await work();
  } catch (error) {
    throw error instanceof SqlError ? error.locate(text) : error;
  }
}
