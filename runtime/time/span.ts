/** Where a query's time begins and ends: its first instant, its first and last input rows, and its last watermark. */
import type { Decision } from '../checkpoint/decisions.js';
import type { SourceClock } from './source-clock.js';

/** An instant. `end` is the last input row's, and `present` also covers what silence has added. */
export type StopAfter = number | 'end' | 'present';

export interface SpanListener {
  decide(decision: Decision): void;
  /** Rows that hold for all time start at this instant. */
  begin(time: number): void;
  /** Tells the operators that take these kinds of marker. */
  mark(kinds: readonly string[], time: number): void;
}

export interface SavedSpan {
  readonly firstRow: number;
  readonly lastRow: number;
  readonly hasMarkedFirst: boolean;
  readonly hasMarkedLast?: boolean;
}

export class Span {
  lastRow: number;
  private firstRow: number;
  private hasMarkedFirst: boolean;
  private hasMarkedLast: boolean;

  constructor(
    private readonly sources: readonly SourceClock[],
    private readonly listener: SpanListener,
    private readonly stopAfter: StopAfter | undefined,
    { firstRow = Infinity, lastRow = -Infinity, hasMarkedFirst = false, hasMarkedLast = false }: Partial<SavedSpan>,
  ) {
    [this.firstRow, this.lastRow] = [firstRow, lastRow];
    [this.hasMarkedFirst, this.hasMarkedLast] = [hasMarkedFirst, hasMarkedLast];
  }

  save(): SavedSpan {
    const { firstRow, lastRow, hasMarkedFirst, hasMarkedLast } = this;
    return { firstRow, lastRow, hasMarkedFirst, hasMarkedLast };
  }

  noteRows(source: SourceClock, first: number, last: number): void {
    [this.firstRow, this.lastRow] = [Math.min(this.firstRow, first), Math.max(this.lastRow, last)];
    source.lastRow = Math.max(source.lastRow, last);
    if (source.firstRow !== undefined) source.firstRow = Math.min(source.firstRow, first);
  }

  /** Rows that hold for all time start at 0, or with the first event if that is earlier. Gives whether that is known yet. */
  begin(watermark: number, isLast: boolean): boolean {
    if (watermark < 0 && this.firstRow > watermark && !isLast) return false;
    this.listener.begin(Math.min(0, this.firstRow, isLast ? watermark - 1 : 0));
    return true;
  }

  /** Tells the operators, and those who read the query, of its first and its last input row, as it goes on to `next`. */
  mark(watermark: number, next: number, isSpent: boolean): void {
    const { sources, listener } = this;
    const isSure = (time: number): boolean => time < Infinity && (time <= next || isSpent);
    for (const source of sources) {
      if (source.firstRow === undefined || !isSure(source.firstRow)) continue;
      listener.decide({ kind: 'first row', source: source.index, time: source.firstRow });
      source.firstRow = undefined;
    }
    if (!this.hasMarkedFirst && isSure(this.firstRow)) {
      this.hasMarkedFirst = true;
      listener.mark(['first', 'span'], this.firstRow);
    }
    if (!isSpent || this.hasMarkedLast) return;
    const time = Math.max(watermark, this.lastRow, this.hasMarkedFirst ? -Infinity : 0);
    this.hasMarkedLast = true;
    listener.mark(['span'], time);
    listener.decide({ kind: 'last row', source: 0, time });
  }

  /** It `isSpent` once its last input row is known, though a named query may have more changes to give. */
  lastWatermark(watermark: number, isSpent: boolean): number {
    const { stopAfter } = this;
    if (typeof stopAfter === 'number') return stopAfter + 1;
    if (stopAfter === undefined || !isSpent) return Infinity;
    const timed = stopAfter === 'present' ? this.sources.filter(({ isTimeless }) => !isTimeless) : [];
    const lastRow = timed.some(hasRowAhead) ? Math.max(...timed.map(lastTrustedRow)) : this.lastRow;
    return Math.max(
      lastRow === -Infinity ? 1 : lastRow + 1,
      watermark,
      timed.length > 0 ? Math.min(...timed.map(({ progress }) => progress.watermark)) : -Infinity,
    );
  }
}

function hasRowAhead({ progress: { outlook } }: SourceClock): boolean {
  return outlook?.earliestAhead !== undefined && outlook.stopsAt > -Infinity;
}

/** The present is not moved to a row whose time is in doubt. */
function lastTrustedRow(source: SourceClock): number {
  const { lastRow, progress } = source;
  return hasRowAhead(source) ? Math.min(lastRow, (progress.outlook?.stopsAt as number) - 1) : lastRow;
}
