export const LOG_LEVELS = ['debug', 'info', 'warn', 'error', 'silent'] as const;

/** The part of pino that Weir uses. */
export type Log = Record<'debug' | 'info' | 'warn' | 'error', (fields: object, message: string) => void>;

const ignore = (): void => undefined;

/** For `weir run`, which reports all else in its own words. */
export const FAULTS_ONLY: Log = {
  debug: ignore,
  info: ignore,
  warn: ignore,
  error: (fields) => {
    if ('stack' in fields) console.error(fields.stack);
  },
};

/** It takes no more warnings or errors once `isOver`. */
export function faultsUntil(isOver: () => boolean, log: Log): Log {
  return {
    debug: (...line) => log.debug(...line),
    info: (...line) => log.info(...line),
    warn: (...line) => void (isOver() || log.warn(...line)),
    error: (...line) => void (isOver() || log.error(...line)),
  };
}
