import type { Batch } from '../batch/batch.js';
import { merge } from '../batch/merging.js';

const SMALL_RUN = 256;
const MOST_SMALL_RUNS = 64;

/** Rows waiting for their turn, as runs that are each in time order. */
export class TimeBuffer {
  rows = 0;
  runs: Batch[] = [];
  private smallRuns = 0;

  add(run: Batch): void {
    this.runs.push(run);
    this.rows += run.size;
    if (run.size >= SMALL_RUN || ++this.smallRuns < MOST_SMALL_RUNS) return;
    // A trickle of single rows must not leave a batch's overhead for each.
    const small = this.runs.filter(({ size }) => size < SMALL_RUN);
    this.runs = [...this.runs.filter(({ size }) => size >= SMALL_RUN), merge(small)];
    this.smallRuns = 0;
  }

  dropFirst(): void {
    this.rows -= this.runs.shift()?.size ?? 0;
  }

  get earliest(): number {
    return this.runs.reduce((least, run) => Math.min(least, run.start[0]), Infinity);
  }

  /** The first time through which some run has `count` rows, or all of its own if it is not small. */
  timeToFill(count: number): number {
    return this.runs.reduce(
      (least, run) =>
        run.size >= Math.min(count, SMALL_RUN) ? Math.min(least, run.start[Math.min(count, run.size) - 1]) : least,
      Infinity,
    );
  }

  /** About when that many rows will have started. */
  timeOfRow(count: number): number {
    let left = count;
    for (const run of this.runs) {
      if (left <= run.size) return run.start[left - 1];
      left -= run.size;
    }
    return Infinity;
  }

  /** Removes the rows that start at or before `time`. The batches follow one another in time. */
  take(time: number): Batch[] {
    const taken = this.takeRuns(time);
    const overlap = taken.some((run, index) => index > 0 && run.start[0] < taken[index - 1].lastStart);
    return overlap || taken.filter(({ size }) => size < SMALL_RUN).length > 2 ? [merge(taken)] : taken;
  }

  /** The same rows, in runs that may overlap. */
  takeRuns(time: number): Batch[] {
    const taken: Batch[] = [];
    const left: Batch[] = [];
    for (const run of this.runs) {
      const count = run.start[0] > time ? 0 : run.countThrough(time);
      if (count > 0) taken.push(run.slice(0, count));
      if (count < run.size) left.push(run.slice(count, run.size));
      this.rows -= count;
    }
    this.runs = left;
    this.smallRuns = Math.min(this.smallRuns, left.length);
    return taken;
  }
}
