import type { Input } from './input.js';
import { preciseNow } from './messages.js';

const ROWS = { least: 2048, most: 32_768 };
const MILLIS_AHEAD = 60;

/**
 * Keeps the gate of a query that is catching up only a moment ahead of its tasks. A plan can be changed only after the
 * rows that have entered, and when the order of its joins has just turned bad, each of those takes many times as long.
 */
export class Pace {
  private rows = ROWS.least;
  private lastStep = preciseNow();

  /** How far the gate may go from `announced` towards `time`. */
  limit(inputs: readonly Input[], announced: number, time: number): number {
    if (inputs.some(({ inFlight }) => inFlight >= this.rows)) return Math.min(announced, time);
    const step = Math.min(...inputs.map(({ pending }) => pending.timeOfRow(this.rows) + 1));
    if (step >= time) return time;
    const now = preciseNow();
    const change = Math.min(2, MILLIS_AHEAD / (now - this.lastStep));
    this.rows = Math.max(ROWS.least, Math.min(ROWS.most, Math.round(this.rows * Math.sqrt(change))));
    this.lastStep = now;
    return step;
  }
}
