/**
 * Decides which rows have a wrong time, among those that leap far ahead of their partition.
 *
 * One that is also ahead of the wall clock is doubted, until only such rows have come for a while. One that the wall
 * clock has passed is doubted only if most of the next rows are back where the partition was.
 */
import type { Decision } from '../checkpoint/decisions.js';
import { type Doubt, LEAP } from './partition-clock.js';
import type { RowTimes } from './progress.js';
import { MINUTE } from './rules.js';

/** So many rows after one in the past are looked at. It is doubted if there are the `least`, and this `share` are earlier. */
const WITNESSES = { most: 64, least: 8, share: 3 / 4 };
/** A run of future rows is believed once it has so many, or at once with a `flood` on a source that has no others. */
const RUN = { rows: 3, flood: 10_000 };
/** For how long such a run must have been alone: at `least`, for so many of the others' `gaps`, and after it was `refuted`. */
const ALONE = { least: 5000, gaps: 4, refuted: 60 * MINUTE };
const MOST_REMEMBERED = 1000;

export interface WrongClocksState {
  /** The times of the doubted rows that the watermark has yet to pass. */
  readonly waiting: readonly number[];
  /** Future rows that have come in order, with no other between. */
  readonly run?: { readonly rows: number; readonly since: number; readonly latest: number };
  /** Future rows up to about this time have been borne out. */
  readonly believed: number;
  readonly trustedAt: number;
  readonly longestGap: number;
  readonly refutedAt: number;
}

/** What must be journalled of some rows, since the wall clock or the size of their batch had a say. */
export interface Verdicts {
  readonly partition: number;
  /** The offsets of the rows that were doubted. */
  readonly doubted: number[];
}

export class WrongClocks {
  private waiting: number[] = [];
  private run: WrongClocksState['run'];
  believed = -Infinity;
  private trustedAt = -Infinity;
  private longestGap = 0;
  private refutedAt = -Infinity;
  private verdicts: Verdicts[] = [];
  /** For each partition, what earlier runs decided of the rows before an offset. */
  private readonly earlier = new Map<number, { end: number; readonly doubted: Set<number> }>();

  constructor(state: WrongClocksState | undefined, decisions: readonly Decision[]) {
    Object.assign(this, state, { waiting: [...(state?.waiting ?? [])] });
    for (const decision of decisions) {
      if (decision.kind !== 'doubted') continue;
      const { partition, offsets, doubted } = decision;
      const known = this.earlier.get(partition) ?? { end: 0, doubted: new Set() };
      known.end = Math.max(known.end, offsets.get(partition) ?? 0);
      for (const offset of doubted) known.doubted.add(offset);
      this.earlier.set(partition, known);
    }
  }

  get state(): WrongClocksState {
    const { waiting, run, believed, trustedAt, longestGap, refutedAt } = this;
    return { waiting: [...waiting], run, believed, trustedAt, longestGap, refutedAt };
  }

  /** For one batch. It adds the rows that it doubts to `doubted`. */
  judge(rows: RowTimes, now: number, doubted: number[]): Doubt {
    const { partition, offsets, times } = rows;
    const earlier = this.earlier.get(partition);
    let verdicts: Verdicts | undefined;
    return (row, leap) => {
      const [time, offset] = [times[row], offsets[row]];
      const isFuture = time > now + LEAP;
      let isDoubted = false;
      if (earlier && offset < earlier.end) isDoubted = earlier.doubted.has(offset);
      else if (isFuture || leap > MINUTE) {
        isDoubted = isFuture ? time > this.believed + MINUTE : isRefuted(rows, row, leap);
        verdicts ??= this.verdicts[this.verdicts.push({ partition, doubted: [] }) - 1];
        if (isDoubted) verdicts.doubted.push(offset);
      }
      if (!isDoubted) return false;
      if (row > 0 && doubted.at(-1) !== row - 1) this.noteTrusted(now);
      doubted.push(row);
      this.remember(time);
      if (isFuture) this.extendRun(time, now);
      return true;
    };
  }

  /** A row has come that was not doubted. */
  noteTrusted(now: number): void {
    if (this.run) this.refutedAt = now;
    if (this.trustedAt > -Infinity)
      this.longestGap = Math.max(this.longestGap, Math.min(ALONE.refuted / ALONE.gaps, now - this.trustedAt));
    [this.run, this.trustedAt] = [undefined, now];
  }

  takeVerdicts(): Verdicts[] {
    return this.verdicts.splice(0);
  }

  /** Gives whether a run of future rows has just been borne out. The source's silence is worth `wait`. */
  believe(now: number, wait: number, isLive: boolean): boolean {
    const { run } = this;
    if (!run || run.rows < RUN.rows) return false;
    const alone = isLive ? Math.max(wait, ALONE.least, ALONE.gaps * this.longestGap) : Math.min(wait, ALONE.least);
    const isAlone = now - run.since >= alone && (!isLive || now - this.refutedAt >= ALONE.refuted);
    if (!isAlone && (isLive || run.rows < RUN.flood)) return false;
    [this.believed, this.run] = [run.latest, undefined];
    return true;
  }

  /** The latest doubted time that the wall clock has reached. */
  latestDue(now: number): number {
    return Math.max(...this.waiting.filter((time) => time <= now));
  }

  /** Forgets those that the watermark has passed, and gives the earliest of the rest. */
  earliestFrom(watermark: number): number | undefined {
    if (this.waiting.length === 0) return undefined;
    this.waiting = this.waiting.filter((time) => time >= watermark);
    return this.waiting.length > 0 ? Math.min(...this.waiting) : undefined;
  }

  private remember(time: number): void {
    const { waiting } = this;
    waiting.push(waiting.length < MOST_REMEMBERED ? time : Math.max(time, waiting.pop() as number));
  }

  private extendRun(time: number, now: number): void {
    const { run } = this;
    this.run =
      run && time >= run.latest - MINUTE
        ? { rows: run.rows + 1, since: run.since, latest: Math.max(run.latest, time) }
        : { rows: 1, since: now, latest: time };
  }
}

/** Whether the next rows go on from where the partition was, `leap` before this one. */
function isRefuted({ times, size }: RowTimes, row: number, leap: number): boolean {
  const end = Math.min(size, row + 1 + WITNESSES.most);
  const isWitness = (other: number): boolean =>
    times[other] < times[row] - MINUTE && times[other] >= times[row] - leap - MINUTE;
  if (end - row - 1 < WITNESSES.least || !isWitness(end - 1)) return false;
  let witnesses = 0;
  for (let other = row + 1; other < end; other++) witnesses += Number(isWitness(other));
  return witnesses >= WITNESSES.share * (end - row - 1);
}
