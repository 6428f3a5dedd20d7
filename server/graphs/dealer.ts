import type { Batch } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';

/** So that dealing takes about one part in this many of the main thread's time, but rows never wait for long. */
const [PARTS, LONGEST_WAIT_MILLIS] = [5, 150];
const MOST_ROWS = 1_000_000;

/**
 * Handing rows to a query costs much the same for one as for a hundred. So while that keeps the thread busy, the rows of
 * a graph are gathered for a moment first. Otherwise they go at once.
 */
export class Dealer {
  private readonly waiting = new Map<number, { batches: Batch[]; watermark: number }>();
  private rows = 0;
  private notBefore = 0;
  private timer?: NodeJS.Timeout;

  constructor(private readonly deal: (output: number, rows: Batch, watermark: number) => void) {}

  add(output: number, batch: Batch): void {
    this.of(output).batches.push(batch);
    this.rows += batch.size;
  }

  advance(output: number, watermark: number): void {
    const own = this.of(output);
    own.watermark = Math.max(own.watermark, watermark);
    const millis = this.notBefore - performance.now();
    if (millis < 1 || this.rows >= MOST_ROWS || watermark === Infinity) this.flush();
    else this.timer ??= setTimeout(() => this.flush(), millis);
  }

  flush(): void {
    const began = performance.now();
    const waiting = [...this.waiting];
    clearTimeout(this.timer);
    this.waiting.clear();
    [this.timer, this.rows] = [undefined, 0];
    for (const [output, { batches, watermark }] of waiting) this.deal(output, concat(batches), watermark);
    const now = performance.now();
    this.notBefore = now + Math.min(LONGEST_WAIT_MILLIS, (PARTS - 1) * (now - began));
  }

  private of(output: number): { batches: Batch[]; watermark: number } {
    const own = this.waiting.get(output) ?? { batches: [], watermark: -Infinity };
    this.waiting.set(output, own);
    return own;
  }
}
