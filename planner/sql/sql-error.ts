export type SqlErrorCode =
  | 'syntax_error'
  | 'unknown_name'
  | 'ambiguous_name'
  | 'type_mismatch'
  | 'invalid_query'
  | 'invalid_option'
  | 'unsupported'
  | 'limit_exceeded'
  | 'already_exists'
  | 'in_use'
  | 'cannot_rebuild'
  | 'forbidden';

/** A fault in a user's SQL. `at` is an offset into the text; `locate` turns it into a line and column. */
export class SqlError extends Error {
  line?: number;
  column?: number;

  constructor(
    readonly code: SqlErrorCode,
    message: string,
    readonly at: number,
    readonly hint?: string,
  ) {
    super(message);
  }

  locate(text: string): this {
    const lines = text.slice(0, this.at).split(/\r\n|\r|\n/);
    this.line ??= lines.length;
    this.column ??= [...lines[lines.length - 1]].length + 1;
    return this;
  }
}

/** Gives nothing if the SQL is refused. */
export function unlessRefused<Result>(work: () => Result): Result | undefined {
  try {
    return work();
  } catch (error) {
    if (error instanceof SqlError) return undefined;
    throw error;
  }
}
