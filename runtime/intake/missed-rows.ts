/** Rows that came too late for a decision that was final. */
import type { Reject } from '../formats/records.js';
import type { MissedRow, TaskMiss, Whereabouts } from '../messages/messages.js';
import { formatTimestamp } from '../values/timestamps.js';
import type { Input } from './input.js';
import type { LateRow } from './late-rows.js';

/** No more are described each second. The rest are only counted. */
const MOST_DESCRIBED = 1000;

/** Describing a row is slow beside the rest of its work, and only the first and the latest are kept anyway. */
export class Allowance {
  private left = MOST_DESCRIBED;
  private second = 0;

  /** Gives how many of `wanted` may be described now. */
  take(wanted: number): number {
    const second = Math.floor(performance.now() / 1000);
    if (second !== this.second) [this.second, this.left] = [second, MOST_DESCRIBED];
    const granted = Math.min(wanted, this.left);
    this.left -= granted;
    return granted;
  }
}

/** Finds the sources' rows behind what operators have reported. One that cannot be found has the operator's values. */
export function identify(misses: readonly TaskMiss[], inputs: readonly Input[]): MissedRow[] {
  const unknown = new Set(misses);
  const rows = inputs.flatMap(({ index, lateRows }) =>
    lateRows.find(misses, MOST_DESCRIBED).flatMap(([at, row]) => {
      const same = misses.filter(({ time, start }) => time === misses[at].time && start === misses[at].start);
      for (const miss of same) unknown.delete(miss);
      return same.map(({ where }) => missed(row, index, 'it missed its window', where));
    }),
  );
  const others = [...unknown].map(({ time, start, record, where }) =>
    missed({ time, start, place: { record } }, undefined, 'it missed its window', where),
  );
  return [...rows, ...others];
}

export function missed(
  { time, start, place }: LateRow,
  source: number | undefined,
  what: string,
  where?: Whereabouts,
): MissedRow {
  const message = `${what}: its time is ${formatTimestamp(time)}, and time had reached ${formatTimestamp(start)}`;
  return { source, where, time, lateBy: start - time, reject: { message, ...place } satisfies Reject };
}
