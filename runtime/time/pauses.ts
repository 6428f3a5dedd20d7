import type { RowTimes } from './progress.js';
import { withMargin } from './rules.js';

/** Learns from rows that were in order, and late only because silence or another input had moved time past them. */
export class Pauses {
  /** What had been learned when time was last moved so. */
  private allowed: number;

  constructor(public learned = 0) {
    this.allowed = learned;
  }

  noteMove(): void {
    this.allowed = this.learned;
  }

  /** Moves the starts that are before `watermark` up to it. A row from before `promised` was late for another reason. */
  raise({ size, times }: RowTimes, starts: Float64Array, watermark: number, promised = -Infinity): void {
    for (let row = 0; row < size; row++) {
      if (starts[row] >= watermark) continue;
      if (starts[row] === times[row] && times[row] >= promised)
        this.learned = Math.max(this.learned, withMargin(this.allowed + watermark - times[row]));
      starts[row] = watermark;
    }
  }
}
