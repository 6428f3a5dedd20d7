import { preciseNow } from '../messages/messages.js';
import type { Input } from './input.js';

const ROWS = { least: 2048, first: 24_576, most: 32_768 };
/** Steps that take less than the one grow, and those that take more than the other shrink. */
const MILLIS = { quick: 30, slow: 150 };

/**
 * Keeps the gate of a query that is catching up only a moment ahead of its tasks. A plan can be changed only after the
 * rows that have entered, and when the order of its joins has just turned bad, each of those takes many times as long.
 */
export class Pace {
  private rows = ROWS.first;
  private lastStep = preciseNow();
  /** Whether the tasks, and not the sources, have held the gate since then. */
  private wasHeld = false;

  /** How far the gate may go from `announced` towards `time`. */
  limit(inputs: readonly Input[], announced: number, time: number): number {
    if (inputs.some(({ inFlight }) => inFlight >= this.rows)) {
      this.wasHeld = true;
      return Math.min(announced, time);
    }
    const step = Math.min(...inputs.map(({ pending }) => pending.timeOfRow(this.rows) + 1));
    if (step >= time) return time;
    const now = preciseNow();
    const millis = now - this.lastStep;
    const change = millis < MILLIS.quick ? 1.25 : this.wasHeld && millis > MILLIS.slow ? 0.5 : 1;
    this.rows = Math.max(ROWS.least, Math.min(ROWS.most, Math.round(this.rows * change)));
    [this.lastStep, this.wasHeld] = [now, false];
    return step;
  }
}
