import { Signal } from '../signal.js';
import type { Bookmark } from './bookmark.js';
import type { Cursor } from './cursor.js';

/**
 * Keeps in step the named queries that one run reads as tables without times. In each round they are all read up to
 * the same watermark, and the run holds its own until they are there. So it never sees one after a change of a common
 * source, and another before.
 */
export class Rounds {
  readonly begun = new Signal();
  /** Those whose run has taken all of this round, and asks for more. */
  private readonly done = new Set<Bookmark>();
  /** A restored run does not open one that it had read to its end. */
  private readonly opened = new Set<Bookmark>();
  private limit = -Infinity;

  constructor(private readonly bookmarks: readonly Bookmark[]) {}

  limitFor({ watermark, isStarting, bookmark }: Cursor): number {
    const { bookmarks, opened, done } = this;
    opened.add(bookmark);
    // A checkpoint may have been taken in the middle of a round.
    if (watermark > this.limit) this.begin(watermark);
    if (!isStarting && watermark >= this.limit) done.add(bookmark);
    const next = Math.min(...bookmarks.map(({ result }) => result.watermark));
    const isThere = (each: Bookmark): boolean =>
      done.has(each) || (!opened.has(each) && each.result.watermark === Infinity);
    if (next > this.limit && bookmarks.every(isThere)) this.begin(next);
    return this.limit;
  }

  private begin(limit: number): void {
    this.limit = limit;
    this.done.clear();
    this.begun.notify();
  }
}
