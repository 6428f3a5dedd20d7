import { LONGEST_WAIT } from './rules.js';

/** A writer that was kept waiting gets this on top, for its last retry. */
const RETRY = 1000;

/** After Weir has been away, the wall clock and other inputs move nothing `until` its writers have had time to catch up. */
export interface Grace {
  readonly until: number;
  /** What those writers may be behind by meanwhile. */
  readonly extra: number;
}

export const NO_GRACE: Grace = { until: -Infinity, extra: 0 };

/** For writers that were kept waiting for `millis`. Only a live stream's can be told to be behind. */
export function forWriters(before: Grace, millis: number, now: number, isLive: boolean): Grace {
  const length = Math.min(LONGEST_WAIT, millis + RETRY);
  // In powers of two, since each change is journalled.
  return extended(before, now, length, isLive ? 2 ** Math.ceil(Math.log2(millis + length)) : 0);
}

/** Writers that Weir did not hold up may still have been frozen with it, while they had rows to send. */
export function afterFreeze(before: Grace, millis: number, now: number, wait: number): Grace {
  return extended(before, now, Math.min(LONGEST_WAIT, millis, wait), 0);
}

/** An absence of `millis` does not use up a grace that was running. */
export function postponed(grace: Grace, millis: number, now: number): Grace {
  return grace.until > now - millis ? { ...grace, until: Math.min(grace.until + millis, now + LONGEST_WAIT) } : grace;
}

function extended(before: Grace, now: number, length: number, extra: number): Grace {
  const running = now < before.until ? before : NO_GRACE;
  return { until: Math.max(running.until, now + length), extra: Math.max(running.extra, extra) };
}
