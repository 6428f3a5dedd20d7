import { Signal } from '../signal.js';
import type { Collection } from './collection.js';
import type { Cursor } from './cursor.js';

/**
 * Keeps in step the named queries that one run reads as tables without times. In each round they are all read up to
 * the same watermark, and the run holds its own until they are there. So it never sees one after a change of a common
 * source, and another before.
 */
export class Rounds {
  readonly begun = new Signal();
  /** Those whose run has taken all of this round, and asks for more. */
  private readonly done = new Set<Collection>();
  /** A restored run does not open one that it had read to its end. */
  private readonly opened = new Set<Collection>();
  private limit = -Infinity;

  constructor(private readonly results: readonly Collection[]) {}

  limitFor({ watermark, isStarting, bookmark: { result } }: Cursor): number {
    const { results, opened, done } = this;
    opened.add(result);
    // A checkpoint may have been taken in the middle of a round.
    if (watermark > this.limit) this.begin(watermark);
    if (!isStarting && watermark >= this.limit) done.add(result);
    const next = Math.min(...results.map((each) => each.watermark));
    const isThere = (each: Collection): boolean => done.has(each) || (!opened.has(each) && each.watermark === Infinity);
    if (next > this.limit && results.every(isThere)) this.begin(next);
    return this.limit;
  }

  private begin(limit: number): void {
    this.limit = limit;
    this.done.clear();
    this.begun.notify();
  }
}
