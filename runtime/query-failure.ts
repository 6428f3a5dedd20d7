export interface Failure {
  readonly code: string;
  readonly message: string;
  /** Of a fault in Weir itself. It is for the log, and not for users. */
  readonly stack?: string;
}

/** Stops one query, for a reason that its user can act on. */
export class QueryFailure extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
  }
}

export function failureOf(error: unknown): Failure {
  if (error instanceof QueryFailure) return { code: error.code, message: error.message };
  if (error instanceof RangeError)
    return { code: 'limit_exceeded', message: `The query outgrew what one task can hold: ${error.message}.` };
  return {
    code: 'internal_error',
    message: `Weir failed unexpectedly: ${(error as Error | undefined)?.message ?? error}`,
    stack: (error as Error | undefined)?.stack,
  };
}
