import { SqlError, type SqlErrorCode } from '../../planner/sql/sql-error.js';
import type { Log } from '../log.js';
import { WeirError } from '../weir-error.js';

export const MAX_BODY_BYTES = 32 * 1024 * 1024;

export interface ErrorReply {
  readonly status: number;
  readonly error: { code: string; message: string; line?: number; column?: number; hint?: string };
}

const SQL_STATUS: Partial<Record<SqlErrorCode, number>> = {
  already_exists: 409,
  in_use: 409,
  cannot_rebuild: 422,
  forbidden: 403,
};

export function errorReply(error: unknown, log: Log): ErrorReply {
  if (error instanceof SqlError) {
    const { code, message, line, column, hint } = error;
    return { status: SQL_STATUS[code] ?? 400, error: { code, message, line, column, hint } };
  }
  if (error instanceof WeirError)
    return { status: error.status, error: { code: error.code, message: error.message, hint: error.hint } };
  const { statusCode = 500, message } = error as { statusCode?: number; message: string };
  if (statusCode === 413) {
    return {
      status: 413,
      error: {
        code: 'limit_exceeded',
        message: `A body has at most ${MAX_BODY_BYTES / 2 ** 20} MB.`,
        hint: 'Send it in several requests.',
      },
    };
  }
  if (statusCode < 500) return { status: statusCode, error: { code: 'invalid_request', message } };
  log.error({ stack: (error as Error).stack }, message);
  return {
    status: 500,
    error: { code: 'internal_error', message: 'Weir failed unexpectedly.', hint: "The server's log has the details." },
  };
}
