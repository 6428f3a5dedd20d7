/**
 * Decides a query's time: when each row takes effect, and how far the query may go. It sees offsets and times but no
 * rows, and is given the wall clock, so it can be run through hours of trouble in a millisecond.
 *
 * The query advances to the least watermark of its sources. One that has been silent for long enough follows those whose
 * time is the present. A table without times holds the query only until it is loaded, and for as long as it takes to
 * be sure that an event has its earlier changes. Whatever the rows alone would not give again is a *decision*, which
 * must be journalled before the tasks are told of a later watermark.
 *
 * Two named queries may show the same change of one source at different moments of the wall clock. So neither is led
 * while some input says that a source behind it is moving, and those that are read as tables all move together.
 */
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Decision } from '../checkpoint/decisions.js';
import type { Offsets, Position } from '../checkpoint/position.js';
import { DAY } from '../values/timestamps.js';
import type { News, RowTimes } from './progress.js';
import { SourceClock, type SourceOpening } from './source-clock.js';
import { type SavedSpan, Span, type SpanListener, type StopAfter } from './span.js';

/** Each reader answers more often than this, so a longer gap means that Weir was not listening. */
const LONGEST_GAP = 2500;

export interface ClockListener extends SpanListener {
  /** No watermark will follow this one. */
  ended(watermark: number): void;
}

export interface ClockOptions {
  readonly isPatient: boolean;
  /** It reads only what the sources hold now. */
  readonly bounded?: boolean;
  readonly stopAfter?: StopAfter;
  readonly companions?: PhysicalPlan['companions'];
  /** The time of the last input row, where that does not depend on the rows. */
  readonly lastRow?: number;
}

export interface SavedClock extends SavedSpan {
  readonly watermark: number;
}

/** When a table's changes take effect. */
export interface PlacedChanges {
  readonly earliest: Float64Array;
  /** For a key that is there already, if that is later. */
  readonly ofUpdates?: Float64Array;
}

export class QueryClock {
  readonly sources: readonly SourceClock[];
  watermark: number;
  private readonly span: Span;
  /** With only tables from files, the first instant is known at once. Their rows then need not wait in memory for it. */
  private readonly knownStart: number;
  private seenAt: number;

  constructor(
    openings: readonly SourceOpening[],
    private readonly options: ClockOptions,
    private readonly listener: ClockListener,
    earlier: { readonly saved?: SavedClock; readonly decisions: readonly Decision[] },
    now: number,
  ) {
    const { isPatient, bounded } = options;
    const hasEvents = openings.some(({ source }) => source.kind === 'stream');
    this.sources = openings.map((opening, index) => {
      const { kind, connector } = opening.source;
      const isSynced = hasEvents && !bounded && kind === 'table' && ['kafka', 'embedded'].includes(connector.kind);
      return new SourceClock(index, opening, earlier.decisions, { isPatient, isSynced, now }, (decision) =>
        listener.decide(decision),
      );
    });
    this.watermark = earlier.saved?.watermark ?? -Infinity;
    this.span = new Span(this.sources, listener, options.stopAfter, earlier.saved ?? { lastRow: options.lastRow });
    const isConstant = openings.every(({ isTimeless, source }) => isTimeless && source.connector.kind === 'file');
    this.knownStart = isConstant && this.span.lastWatermark(this.watermark, false) > 0 ? 0 : -Infinity;
    this.seenAt = now;
  }

  save(): SavedClock {
    return { watermark: this.watermark, ...this.span.save() };
  }

  setPatient(isPatient: boolean): void {
    for (const source of this.sources) source.setPatient(isPatient);
  }

  /** No row that a source has yet to give takes effect before its time here, so that the instants before can end. */
  push(times: readonly (number | undefined)[], now: number): void {
    for (const [index, source] of this.sources.entries()) {
      const time = times[index];
      if (time === undefined || source.isTimeless || source.hasEnded || this.watermarkOf(source) >= time) continue;
      source.push(time);
    }
    this.advance(now);
  }

  /** Whether the query waits for this source. */
  isHolding(source: SourceClock): boolean {
    const own = this.watermarkOf(source);
    return own !== Infinity && this.sources.every((other) => other === source || this.watermarkOf(other) >= own);
  }

  /** A delivery begins, whose rows lead to `position`. Each of its batches is then placed, and then it ends. */
  beginDelivery(source: SourceClock, position: Position | undefined, now: number): void {
    const gap = now - this.seenAt;
    if (gap > LONGEST_GAP) for (const each of this.sources) each.absent(gap, now);
    this.seenAt = now;
    source.begin(position, this.floorOf(source), now);
  }

  placeEvents(source: SourceClock, rows: RowTimes, now: number): Float64Array {
    return source.placeEvents(rows, this.watermark, now);
  }

  /** Of the rows that were placed, those that enter the query take effect from `first` to `last`. */
  noteEvents(source: SourceClock, first: number, last: number): void {
    // A named query's changes may come before its first input row, and after its last.
    if (source.source.connector.kind !== 'result') this.span.noteRows(source, Math.max(first, this.watermark), last);
    if (source.source.kind === 'stream') for (const { sync } of this.sources) sync?.noteEvents(first, last);
  }

  placeChanges(table: SourceClock, rows: RowTimes, now: number): PlacedChanges {
    const { sources, watermark } = this;
    const followsClock = table.isLoaded && sources.every(({ isTimeless, hasEnded }) => isTimeless || hasEnded);
    let time = watermark;
    if (followsClock && time > -Infinity) {
      time = Math.max(time, table.recordedFloor, now);
      table.recordFloor(time);
    }
    const earliest = table.placeChanges(rows, time);
    if (!table.sync || table.source.primaryKey.length === 0) return { earliest };
    // After a restart, the streams must first catch up to show that they are live.
    const reached = Math.max(watermark, table.formerWatermark);
    const isPresent = ({ isTimeless, hasEnded, isLoaded, progress }: SourceClock): boolean =>
      !isTimeless &&
      !hasEnded &&
      (progress.live || (isRecent(reached, now) && (!isLoaded || progress.timely === true)));
    const isBesideLive = (table.isLoaded || reached > -Infinity) && sources.some(isPresent);
    return { earliest, ofUpdates: table.putOffChanges(rows, earliest, isBesideLive ? now : undefined) };
  }

  endDelivery(source: SourceClock, news: News, position: Position | undefined, now: number): void {
    const { upstream } = news;
    if (upstream && !source.isTimeless)
      this.span.noteRows(source, Math.max(upstream.firstRow, this.watermark), upstream.lastRow ?? -Infinity);
    source.end(news, position, now);
    this.advance(now);
  }

  /** The tables that are to be asked now where they end. */
  tablesToAsk(now: number): SourceClock[] {
    return this.sources.filter(({ sync, hasEnded }) => !hasEnded && sync?.ask(now));
  }

  /** Without `ends`, the table could not be asked, and will be again. */
  hearEnds({ sync, offsets }: SourceClock, ends: Offsets | undefined, now: number): void {
    sync?.answer(ends);
    sync?.reach(offsets);
    this.advance(now);
  }

  /** Moves the watermark, and records each floor that the rows alone would not give again. */
  advance(now: number): void {
    this.move(now);
    for (const source of this.sources) {
      const { progress, isTimeless, floor, recordedFloor, hasEnded } = source;
      const certain = isTimeless ? -Infinity : (progress.certain ?? progress.watermark);
      const time = this.floorOf(source);
      if (hasEnded || time <= Math.max(certain, floor, recordedFloor)) continue;
      if (time > progress.watermark) source.noteLed();
      source.recordFloor(time);
    }
  }

  private move(now: number): void {
    const { sources, span, options } = this;
    const least = Math.min(...sources.map((source) => this.watermarkOf(source)));
    const hasEnded = sources.every((source) => source.hasEnded);
    const isSpent = sources.every((source) => source.hasEnded || source.upstream?.lastRow !== undefined);
    const last = span.lastWatermark(this.watermark, isSpent);
    // Where only tables are left to change, the wall clock leads.
    const pastEverything = options.bounded ? -Infinity : Math.max(now, span.lastRow + 1);
    const next = Math.min(last, least === Infinity && !hasEnded ? pastEverything : least);
    const hasMoved = next > this.watermark || next === last;
    if (this.watermark === -Infinity && !(hasMoved && span.begin(next, next === last))) return;
    span.mark(this.watermark, Math.max(next, this.watermark), isSpent && last === Infinity);
    if (!hasMoved) return;
    this.watermark = next;
    if (next === last) this.listener.ended(last);
  }

  private watermarkOf(source: SourceClock): number {
    const { progress, isTimeless, isLoaded, hasEnded, floor, sync } = source;
    const limit = hasEnded ? Infinity : Math.max(this.watermark, sync?.limit ?? Infinity);
    if (isTimeless) return isLoaded && !this.trailsItsPeers(source) ? limit : Math.max(this.watermark, this.knownStart);
    if (hasEnded) return Infinity;
    return Math.max(this.watermark, floor, Math.min(limit, Math.max(progress.watermark, this.ledTo(source))));
  }

  /** How far the query's other sources take this one. */
  private ledTo(source: SourceClock): number {
    const { index, progress, sync, isLoaded } = source;
    const follows = progress.follows && !this.isStirring(source) ? progress.follows : undefined;
    let time = -Infinity;
    for (const other of follows || sync ? this.sources : []) {
      if (other === source || other.isTimeless || this.options.companions?.[index].includes(other.index) === false)
        continue;
      const { watermark, live, timely } = other.progress;
      if (live && sync && isLoaded && other.source.kind === 'stream')
        time = Math.max(time, watermark - (source.source.lateness ?? 0));
      // Neither a replay leads, nor a backlog that might be one, unless the query would otherwise stall for good.
      const isNoReplay =
        (timely || (sync && progress.watermark > -Infinity)) && (other.isCrowded || isRecent(watermark, this.seenAt));
      if (follows && (live || isNoReplay)) time = Math.max(time, Math.min(follows.upTo, watermark - follows.behind));
    }
    return time;
  }

  private trailsItsPeers({ upstream, progress }: SourceClock): boolean {
    const isAhead = (other: SourceClock): boolean =>
      other.isTimeless &&
      other.upstream !== undefined &&
      !other.hasEnded &&
      other.progress.watermark > progress.watermark;
    return upstream !== undefined && this.sources.some(isAhead);
  }

  private isStirring({ source: { connector } }: SourceClock): boolean {
    if (connector.kind !== 'result') return false;
    return this.sources.some(({ active }) => active.some((name) => connector.origins.includes(name)));
  }

  /** No row that it has yet to give will take effect before this. */
  private floorOf({ isTimeless, progress, floor }: SourceClock): number {
    return Math.max(this.watermark, floor, isTimeless ? -Infinity : progress.watermark);
  }
}

function isRecent(time: number, now: number): boolean {
  return now - time < DAY;
}
