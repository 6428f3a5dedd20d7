/** One source's time, as one query sees it: what the source says, and what earlier runs of the query decided. */
import type { Source } from '../../planner/physical/plan.js';
import { type Decision, Floors, isAhead } from '../checkpoint/decisions.js';
import type { Offsets, Position } from '../checkpoint/position.js';
import type { News, Progress, RowTimes } from './progress.js';
import { dependsOnPatience } from './rules.js';
import type { ClockState } from './stream-clock.js';
import { TableSync } from './table-sync.js';
import { KeptTiming, needsClock, ReadTiming, type Timing } from './timing.js';

const NO_OFFSETS: Offsets = new Map();
const NO_PROGRESS: Progress = { watermark: -Infinity, silent: false, live: false };

/** What a checkpoint has of a source. Before format 6 it had only the first three. */
export interface SavedSource {
  readonly position?: Position;
  readonly decisions: readonly Decision[];
  readonly ended: boolean;
  readonly firstRow?: number;
  readonly timing?: unknown;
  readonly lastChanges?: Offsets;
  readonly isJudged?: boolean;
}

export interface SourceOpening {
  readonly source: Source;
  /** Its rows have no times, and are changes of a table. */
  readonly isTimeless: boolean;
  /** Its reader gives its rows times that are not their own. */
  readonly isStepped: boolean;
  readonly saved?: SavedSource;
}

export class SourceClock {
  readonly source: Source;
  readonly isTimeless: boolean;
  /** For a table that others write to while it is read beside streams. */
  readonly sync?: TableSync;
  /** Those of earlier runs, until it has read past them all. */
  decisions: readonly Decision[];
  position?: Position;
  progress = NO_PROGRESS;
  upstream: News['upstream'];
  /** It has read all that the source had when this run began. */
  isLoaded: boolean;
  hasEnded: boolean;
  /** It has more rows, which are not being read since so many are waiting. */
  isCrowded = false;
  /** No row to come takes effect before this, by the decisions of earlier runs. */
  floor = -Infinity;
  /** The latest floor that this run has recorded. */
  recordedFloor = -Infinity;
  /** When its first row takes effect, until that has been recorded. */
  firstRow?: number;
  lastRow = -Infinity;
  /** Some row was spared by a doubt or after an outage, so reading it afresh might give it another time. */
  isJudged: boolean;
  private readonly timing: Timing;
  private floors?: Floors;
  /** Earlier runs may have given results from rows that it has yet to read. */
  private isReplaying: boolean;
  /** For each partition of a table, the latest time to which a change has been put off. */
  private readonly lastChanges: Map<number, number>;

  constructor(
    readonly index: number,
    { source, isTimeless, isStepped, saved }: SourceOpening,
    later: readonly Decision[],
    { isPatient, isSynced, now }: { readonly isPatient: boolean; readonly isSynced: boolean; readonly now: number },
    private readonly decide: (decision: Decision) => void,
  ) {
    [this.source, this.isTimeless] = [source, isTimeless];
    const decisions = [...(saved?.decisions ?? []), ...later.filter((decision) => decision.source === index)];
    this.decisions = decisions;
    this.position = saved?.position ?? decisions.find((decision) => decision.kind === 'opened')?.position;
    if (decisions.length > 0) this.floors = new Floors(decisions);
    this.isLoaded = this.hasEnded = saved?.ended ?? false;
    this.isReplaying = this.position !== undefined;
    this.firstRow = saved?.firstRow ?? Infinity;
    this.isJudged = saved?.isJudged === true || decisions.some(isJudgement);
    this.lastChanges = new Map(saved?.lastChanges);
    if (isSynced) this.sync = new TableSync(now);
    this.timing =
      needsClock(source) && !isStepped
        ? new ReadTiming(source, isPatient, now, saved && (saved.timing ?? earlierState(saved)), decisions)
        : new KeptTiming(source, isPatient, saved?.timing, decisions);
    if (this.position) this.follow(this.offsets, this.position, now);
    this.raiseFloor();
  }

  get offsets(): Offsets {
    return this.position?.offsets ?? NO_OFFSETS;
  }

  /** How far earlier runs had come, while it is being read again. */
  get formerWatermark(): number {
    return this.floors?.highest ?? this.floor;
  }

  /** The partitions that its watermark is waiting for, if it can tell. */
  get holding(): readonly number[] | undefined {
    return this.timing.holding;
  }

  /** The streams and tables behind it whose time is moving. */
  get active(): readonly string[] {
    const { silent, live } = this.progress;
    if (this.isTimeless || this.hasEnded) return [];
    return this.upstream?.active ?? (silent && !live ? [] : [this.source.name]);
  }

  save(): SavedSource {
    const { index: source, position, offsets, hasEnded: ended, firstRow, isJudged } = this;
    const time = Math.max(this.floor, this.isTimeless ? -Infinity : this.progress.watermark);
    const decisions = [
      { kind: 'floor', source, offsets, time } as const,
      ...this.decisions.filter((each) => isAhead(each, offsets)),
    ];
    return {
      position,
      decisions,
      ended,
      firstRow,
      isJudged,
      timing: this.timing.state,
      lastChanges: new Map(this.lastChanges),
    };
  }

  setPatient(isPatient: boolean): void {
    this.timing.setPatient(isPatient);
  }

  absent(millis: number, now: number): void {
    this.timing.absent(millis, now, false);
  }

  /** Before a delivery's rows, which lead to `position`. None of them may take effect before `floor`. */
  begin(position: Position | undefined, floor: number, now: number): void {
    const { index: source, offsets: before } = this;
    // Standard input has no position.
    const partitions = position?.offsets ?? (this.source.connector.kind === 'file' ? new Map([[0, 0]]) : before);
    const offsets = this.position
      ? new Map([...partitions.keys()].map((partition) => [partition, before.get(partition) ?? 0]))
      : partitions;
    if (position && !this.position) this.decide({ kind: 'opened', source, position });
    else if (position && offsets.size > before.size) this.recordFloor(floor, offsets);
    this.follow(offsets, position ?? this.position, now);
    // The rows alone may no longer give the watermark that it has.
    if (this.revise(offsets, now) && floor > -Infinity) this.recordFloor(floor, offsets);
  }

  /** When each row takes effect. A stream that was silent may have been led past their times, up to `watermark`. */
  placeEvents(rows: RowTimes, watermark: number, now: number): Float64Array {
    const { size, times } = rows;
    const stamped = this.timing.stamp(rows, now);
    // A log's clock for patient queries may be behind what its other clock has promised.
    const least = Math.max(watermark, this.floor, dependsOnPatience(this.source) ? this.progress.watermark : -Infinity);
    let punctual = 0;
    while (punctual < size && stamped[punctual] >= least) punctual++;
    if (punctual === size && !this.floors) return stamped;
    const starts = stamped === times ? times.slice(0, size) : stamped;
    this.timing.pauses.raise(rows, starts, least);
    return this.raised(rows, starts);
  }

  /** The earliest that each of a table's changes can take effect, which is at `time` or as an earlier run decided. */
  placeChanges(rows: RowTimes, time: number): Float64Array {
    return this.raised(rows, new Float64Array(rows.size).fill(time));
  }

  /**
   * When each takes effect on a key that is there already, if any must wait for that. With `now`, those that no earlier
   * run has placed wait until they were written.
   */
  putOffChanges(rows: RowTimes, earliest: Float64Array, now: number | undefined): Float64Array | undefined {
    const { partition, size, offsets, times, writtenAt = times } = rows;
    const ranges = this.decisions.filter((decision) => decision.kind === 'written');
    const placed = this.decisions.reduce(
      (most, each) => Math.max(most, ('offsets' in each && each.offsets.get(partition)) || 0),
      0,
    );
    let last = this.lastChanges.get(partition) ?? -Infinity;
    if (now === undefined && ranges.length === 0 && last <= earliest[0]) return undefined;
    let fresh: number | undefined;
    const starts = earliest.map((time, row) => {
      const offset = offsets[row];
      const isIn = (range: (typeof ranges)[number]): boolean =>
        offset >= (range.from.get(partition) ?? Infinity) && offset < (range.offsets.get(partition) ?? 0);
      const limit = offset < placed ? ranges.find(isIn)?.now : now;
      if (offset >= placed) fresh ??= offset;
      if (limit !== undefined) last = Math.max(last, Math.min(writtenAt[row], limit));
      return Math.max(time, last);
    });
    this.lastChanges.set(partition, last);
    if (fresh !== undefined && now !== undefined) {
      const [from, to] = [fresh, offsets[size - 1] + 1].map((offset) => new Map([[partition, offset]]));
      this.decide({ kind: 'written', source: this.index, from, offsets: to, now });
    }
    return starts.some((time, row) => time > earliest[row]) ? starts : undefined;
  }

  /** After the delivery's rows. */
  end(news: News, position: Position | undefined, now: number): void {
    const { timing, index: source } = this;
    this.position = position ?? this.position;
    const { offsets } = this;
    if (position) this.follow(offsets, position, now);
    for (const verdicts of timing.takeVerdicts()) this.judge({ kind: 'doubted', source, offsets, ...verdicts });
    this.isLoaded ||= news.caughtUp;
    this.isReplaying &&= !news.caughtUp;
    [this.hasEnded, this.upstream] = [news.ended, news.upstream];
    this.revise(offsets, now);
    this.progress = timing.hear(news, now);
    this.sync?.reach(offsets);
    this.raiseFloor();
  }

  /** Nothing happens while it has decisions of earlier runs to follow. */
  push(time: number): void {
    if (this.floors) return;
    this.floor = time;
    this.noteLed();
    this.recordFloor(time);
  }

  /** Something other than its rows has moved its time. */
  noteLed(): void {
    this.timing.pauses.noteMove();
  }

  recordFloor(time: number, offsets = this.offsets): void {
    this.recordedFloor = Math.max(this.recordedFloor, time);
    this.decide({ kind: 'floor', source: this.index, offsets, time });
  }

  private follow(offsets: Offsets, position: Position | undefined, now: number): void {
    const gone = position?.gone;
    this.timing.follow(gone ? new Map([...offsets].filter(([partition]) => !gone.includes(partition))) : offsets, now);
  }

  /** Gives whether its leniency has changed. */
  private revise(offsets: Offsets, now: number): boolean {
    const leniency = this.isReplaying || this.isTimeless ? undefined : this.timing.revise(now);
    if (leniency) this.judge({ kind: 'leniency', source: this.index, offsets, leniency });
    return leniency !== undefined;
  }

  private judge(decision: Decision): void {
    this.isJudged ||= isJudgement(decision);
    this.decide(decision);
  }

  private raised({ partition, offsets }: RowTimes, starts: Float64Array): Float64Array {
    const { floors, floor } = this;
    return starts.map((time, row) => Math.max(time, floors ? floors.at(partition, offsets[row]) : floor));
  }

  /** Once every decision has been passed, one number says what is left of them. */
  private raiseFloor(): void {
    const { floors, offsets, decisions } = this;
    if (!floors || offsets.size === 0) return;
    if (decisions.some((decision) => isAhead(decision, offsets))) {
      const partitions = new Set(decisions.flatMap((each) => ('offsets' in each ? [...each.offsets.keys()] : [])));
      this.floor = Math.min(...[...partitions].map((partition) => floors.at(partition, offsets.get(partition) ?? 0)));
      return;
    }
    this.floor = floors.highest;
    this.floors = undefined;
    this.decisions = [];
  }
}

function isJudgement(decision: Decision): boolean {
  return decision.kind === 'doubted'
    ? decision.doubted.length > 0
    : decision.kind === 'leniency' && decision.leniency.extra > 0;
}

/** Before format 6, a topic's reader had the clock in its position, and a file's had none but its floor. */
function earlierState({ position, decisions }: SavedSource): ClockState {
  const { clock, shown = [] } = (position?.state ?? {}) as { clock?: ClockState; shown?: Offsets };
  if (clock) return { ...clock, partitions: [...shown].map(([id, latest]) => [id, { latest }]) };
  const watermark = decisions[0]?.kind === 'floor' ? decisions[0].time : -Infinity;
  return { watermark, latest: watermark, wakeFrom: watermark, lastRowAt: -Infinity, live: false };
}
