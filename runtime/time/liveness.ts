import { DAY } from '../values/timestamps.js';
import { MINUTE } from './rules.js';

/** Whether a stream's time is the present. If it is not, it may be a replay, which silence must not move on. */
export interface Liveness {
  readonly live: boolean;
  /** Its latest row was in a backlog, and was written at about its own time. */
  readonly timely: boolean;
  /** How long after its own time that row was written. */
  readonly delay: number;
}

export interface LatestRow {
  readonly time: number;
  readonly writtenAt?: number;
  /** Weir did not see it come. */
  readonly isOfBacklog: boolean;
}

export function afterRow(
  before: Liveness,
  { time, writtenAt = Number.NaN, isOfBacklog }: LatestRow,
  lateness: number,
  now: number,
): Liveness {
  const isNear = (at: number): boolean => Math.abs(time - at) <= MINUTE + lateness;
  const timely = isOfBacklog && isNear(writtenAt);
  return { live: isNear(now) || (before.live && timely), timely, delay: (timely ? writtenAt : now) - time };
}

/** A replay that was still being written would have gone on by now. */
export function afterQuiet(before: Liveness, quiet: number, latest: number, now: number): Liveness {
  return before.timely && !before.live && quiet >= MINUTE && now - latest < DAY ? { ...before, live: true } : before;
}
