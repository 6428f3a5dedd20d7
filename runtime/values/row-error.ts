/** Thrown when one row cannot be decoded or computed. It is not an Error, since a stack trace would cost more than the row. */
export class RowError {
  constructor(readonly message: string) {}
}

export function fail(message: string): never {
  throw new RowError(message);
}

const LONGEST_QUOTED = 80;

export function quoted(text: string): string {
  return JSON.stringify(text.length > LONGEST_QUOTED ? `${text.slice(0, LONGEST_QUOTED)}…` : text);
}

/** The message of a row's failure. Anything else that was thrown is a fault in Weir, and is thrown on. */
export function reasonOf(error: unknown): string {
  if (error instanceof RowError) return error.message;
  throw error;
}
