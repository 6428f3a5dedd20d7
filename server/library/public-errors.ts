import { SqlError } from '../../planner/sql/sql-error.js';
import { WeirError as PublicError } from '../client/error.js';
import { WeirError } from '../weir-error.js';

/** Runs `work`, so that a program gets the same errors from the library as from the client. */
export async function publicly<Result>(closing: AbortSignal | undefined, work: () => Promise<Result>): Promise<Result> {
  if (closing?.aborted) throw new PublicError({ code: 'closed', message: 'This Weir has been closed.' });
  try {
    return await work();
  } catch (error) {
    throw error instanceof SqlError || error instanceof WeirError ? new PublicError(error) : error;
  }
}
