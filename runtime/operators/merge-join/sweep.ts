import type { SlotSearch } from '../../state/join-index.js';
import { NONE } from '../../state/vectors.js';
import type { SortedRuns } from './sorted-runs.js';

/** More than a few sums can be out by, as a share of their terms. */
const ROUNDING = 2 ** -46;

/** The row that the sweep has come to. */
export class Position {
  time = 0;
  group = 0;
  key = 0;
  reach = 0;
}

/**
 * One input's *sweep area*: in each of its runs, the stretch that may match the row at the position. Rows come to it in
 * order, so each stretch only moves on, and leaps over what no new row is near.
 */
export class SweepArea implements SlotSearch {
  /** Slots from this one on came in the present step. */
  private firstNew = 0;
  /** For each run, where its stretch last began. */
  private beginnings: number[] = [];
  private run = 0;
  private highest = 0;

  /**
   * A match's key is at most the position's reach plus `ahead`, and the position's key at most the match's reach plus
   * `behind`. With `seesInstant`, this input's new rows of an instant count as coming before the position's.
   */
  constructor(
    private readonly rows: SortedRuns,
    private readonly position: Position,
    private readonly ahead: number,
    private readonly behind: number,
    private readonly seesInstant: boolean,
  ) {}

  begin(firstNew: number): void {
    this.firstNew = firstNew;
    this.beginnings = this.rows.runs.map(({ from }) => from);
  }

  first(): number {
    const { reach } = this.position;
    this.highest = reach + this.ahead + ROUNDING * Math.abs(reach);
    this.run = 0;
    return this.rows.runs.length > 0 ? this.visibleFrom(this.beginningOf(0)) : NONE;
  }

  after(slot: number): number {
    return this.visibleFrom(slot + 1);
  }

  private visibleFrom(first: number): number {
    const { runs, groups, keys, starts, ends } = this.rows;
    const { time, group } = this.position;
    for (let slot = first; ; slot = this.beginningOf(this.run)) {
      for (const { to } = runs[this.run]; slot < to; slot++) {
        if (groups.values[slot] !== group || keys.values[slot] > this.highest) break;
        const start = starts.values[slot];
        const isEarlier = start < time || (start === time && (this.seesInstant || slot < this.firstNew));
        if (isEarlier && ends.values[slot] > time) return slot;
      }
      if (++this.run === runs.length) return NONE;
    }
  }

  /** By leaps that double, and then halve. */
  private beginningOf(run: number): number {
    const { group, key } = this.position;
    const { to, span } = this.rows.runs[run];
    const lowest = key - this.behind - span - ROUNDING * (Math.abs(key) + Math.abs(span));
    const [groups, keys] = [this.rows.groups.values, this.rows.keys.values];
    let low = this.beginnings[run];
    let high = low;
    for (let leap = 1; high < to && (groups[high] - group || keys[high] - lowest) < 0; leap *= 2) {
      low = high + 1;
      high = Math.min(to, high + leap);
    }
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((groups[middle] - group || keys[middle] - lowest) < 0) low = middle + 1;
      else high = middle;
    }
    this.beginnings[run] = low;
    return low;
  }
}
