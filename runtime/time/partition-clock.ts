/**
 * One partition's promise that no earlier row will follow: the latest time that it has shown, less the lateness.
 *
 * It never sees the wall clock. The same rows give the same promises again, provided that it is told the same: of each
 * change of its leniency, and which rows to doubt. So only those need to be journalled.
 */
import type { Leniency } from '../checkpoint/decisions.js';
import type { RowTimes } from './progress.js';
import { MINUTE, type Rules, withMargin } from './rules.js';

/** A row that is this much further than the lateness ahead of those before it may have a wrong time. */
export const LEAP = 5000;
/** The lateness grows once the disorder comes within this share of it. */
const CLOSE_CALL = 2 / 3;

export const PROMPT: Leniency = { serial: 0, isPatient: false, learned: 0, extra: 0 };

export interface PartitionState {
  readonly latest: number;
  readonly promised: number;
  readonly learned: number;
  readonly leniency: Leniency;
  /** In a table, whether some row was written at about its own time. */
  readonly isTimely: boolean;
}

/** Says whether a row that leaps so far ahead is to be doubted. */
export type Doubt = (row: number, leap: number) => boolean;

export class PartitionClock {
  latest = -Infinity;
  promised = -Infinity;
  learned = 0;
  leniency = PROMPT;
  private isTimely = false;

  constructor(
    private readonly rules: Pick<Rules, 'lateness' | 'mayLearn'>,
    state?: Partial<PartitionState>,
  ) {
    Object.assign(this, state);
    this.promised = Math.max(this.promised, this.latest - this.lateness);
  }

  get state(): PartitionState {
    const { latest, promised, learned, leniency, isTimely } = this;
    return { latest, promised, learned, leniency, isTimely };
  }

  private get lateness(): number {
    return this.rules.lateness + this.learned + this.leniency.extra;
  }

  /** A promise that has been made is kept. */
  adopt(leniency: Leniency): void {
    if (leniency.serial <= this.leniency.serial) return;
    this.leniency = leniency;
    this.learned = leniency.isPatient ? Math.max(this.learned, leniency.learned) : 0;
    this.promised = Math.max(this.promised, this.latest - this.lateness);
  }

  /** Writes when each of the rows in [from, to) takes effect. A doubted row waits for its own time, and moves nothing. */
  stamp(rows: RowTimes, from: number, to: number, starts: Float64Array, isDoubted: Doubt): void {
    const { times, deleted, writtenAt } = rows;
    const learns = this.rules.mayLearn && this.leniency.isPatient;
    const reach = this.rules.lateness + LEAP;
    let { latest, promised, lateness } = this;
    for (let row = from; row < to; row++) {
      const time = times[row];
      if (deleted && writtenAt) {
        if (isTombstone(rows, row)) {
          // Its time is its record's, which says nothing in a table whose versions are dated otherwise.
          starts[row] = Math.max(this.isTimely || latest === -Infinity ? time : Math.min(time, latest + 1), promised);
          continue;
        }
        this.isTimely ||= Math.abs(writtenAt[row] - time) <= MINUTE;
      }
      if (time > latest) {
        if (time - latest <= reach || !isDoubted(row, time - latest - this.rules.lateness)) {
          latest = time;
          if (time - lateness > promised) promised = time - lateness;
        }
        starts[row] = time;
        continue;
      }
      starts[row] = Math.max(time, promised);
      if (learns && latest - time > CLOSE_CALL * this.learned) {
        this.learned = Math.max(this.learned, withMargin(latest - time));
        lateness = this.lateness;
      }
    }
    [this.latest, this.promised] = [latest, promised];
  }
}

/** A deletion without a value has no time but that of its record. */
export function isTombstone({ deleted, times, writtenAt }: RowTimes, row: number): boolean {
  return deleted?.[row] === 1 && times[row] === writtenAt?.[row];
}
