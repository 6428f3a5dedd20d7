export interface Failure {
  readonly code: string;
  readonly message: string;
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
  console.error(error);
  return {
    code: 'internal_error',
    message: `Weir failed unexpectedly: ${(error as Error | undefined)?.message ?? error}`,
  };
}
