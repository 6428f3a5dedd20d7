export interface Problem {
  readonly code: string;
  readonly message: string;
  readonly line?: number;
  readonly column?: number;
  readonly hint?: string;
}

/** A refusal or a failure. One that is about SQL has its `line` and `column`. */
export class WeirError extends Error {
  override readonly name = 'WeirError';
  readonly code: string;
  readonly line?: number;
  readonly column?: number;
  readonly hint?: string;

  /** `results` are those of the statements that ran before the one that failed. */
  constructor(
    { code, message, line, column, hint }: Problem,
    public results?: readonly object[],
  ) {
    super(message);
    this.code = code;
    this.line = line;
    this.column = column;
    this.hint = hint;
  }
}
