import { setTimeout as sleep } from 'node:timers/promises';
import type { Source, SourceField } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { pick } from '../batch/column.js';
import { merge } from '../batch/merging.js';
import { packedBytes, unpackBytes } from '../batch/packing.js';
import type { Delivery, Offsets, Past, Reader } from '../connectors/reader.js';
import { TimeBuffer } from '../exchange/time-buffer.js';
import type { Reject } from '../formats/records.js';
import { restoreState, saveState, sizeOf } from '../memory/durable.js';
import type { InputStats } from '../messages/messages.js';
import { type Recent, RecentRows } from '../statistics/recent-rows.js';
import type { Task } from '../tasks/task.js';
import { columnsToDecode, FACTS, factOf } from '../time/admission.js';
import type { SavedSource, SourceClock } from '../time/source-clock.js';
import { LateRows, type SavedLateRows } from './late-rows.js';
import { checkTimes } from './misread-times.js';
import { RemarkLog, type SavedRemarks } from './remark-log.js';
import { RowsByKey } from './rows-by-key.js';

const REREAD_MILLIS = 500;

interface Scan {
  readonly task: Task;
  readonly columns: readonly number[];
  /** The rows that it may have waiting without holding the source back. */
  readonly backlog: number;
}

export interface Opening {
  open(decoded: readonly number[], past: Past): Reader;
  readonly saved?: SavedInput;
  /** No row from this time on has entered the query. */
  readonly from: number;
  readonly keepsRecent: boolean;
  /** Its reader gives its rows times that are not their own. */
  readonly isStepped: boolean;
}

export interface SavedInput extends SavedSource {
  readonly counts: Input['counts'];
  readonly held: readonly Uint8Array[];
  readonly notice?: string;
  /** None of these is there before format 6. */
  readonly firstOffsets?: number;
  readonly latestTimes?: ReadonlyMap<number, number>;
  readonly lateRows?: SavedLateRows;
  readonly remarks?: SavedRemarks;
  readonly rowsByKey?: unknown;
  readonly rows: {
    readonly fields: readonly SourceField[];
    readonly pending: readonly Uint8Array[];
    readonly retained?: { readonly from: number; readonly runs: readonly Uint8Array[] };
  };
}

/** One source of one query: its reader, the rows that wait for their time, and the tasks that they go to. */
export class Input {
  readonly counts = { rows: 0, late: 0, setAside: 0 };
  readonly index: number;
  readonly source: Source;
  /** The declared columns that its batches begin with. */
  readonly decoded: readonly number[];
  readonly remarks: RemarkLog;
  readonly lateRows: LateRows;
  reader: Reader;
  private news: Pick<Delivery, 'lag' | 'share' | 'problem'> = {};
  isReading = false;
  failures = 0;
  /** A table's first rows, until the query's first instant is known. */
  held: Batch[] = [];
  /** Rows whose time has not come. They have the `fields` that some scan reads. */
  readonly pending = new TimeBuffer();
  private readonly fields: readonly SourceField[];
  private readonly isStepped: boolean;
  private readonly positions: readonly number[];
  private readonly latest: RecentRows;
  private readonly rowsByKey?: RowsByKey;
  private readonly open: () => Reader;
  /** Why its reader was opened again, until that gets further than the last. */
  private setback?: string;
  private mustRest = false;
  private scans: readonly Scan[] = [];
  private notice?: string;
  private firstOffsets?: number;
  private readonly trimmed = new Map<number, number>();
  private readonly latestTimes: Map<number, number>;

  constructor(
    readonly clock: SourceClock,
    read: readonly SourceField[],
    { open, saved, from, keepsRecent, isStepped }: Opening,
  ) {
    const { index, source } = clock;
    [this.index, this.source] = [index, source];
    this.fields = saved?.rows.fields ?? [...new Set(read)];
    const decoded = columnsToDecode(source, this.fields);
    this.decoded = decoded;
    this.positions = this.fields.map((field) => [...decoded, ...FACTS].indexOf(field));
    const { pending = [], retained } = saved?.rows ?? {};
    this.latest = new RecentRows(retained?.from ?? from, keepsRecent && source.kind === 'stream');
    for (const run of pending) this.pending.add(unpackBytes(run));
    for (const run of retained?.runs ?? []) this.latest.buffer.add(unpackBytes(run));
    this.isStepped = isStepped;
    this.latestTimes = new Map(saved?.latestTimes);
    if (clock.position) this.firstOffsets = saved?.position ? (saved.firstOffsets ?? 0) : sumOf(clock.offsets);
    if (saved) {
      Object.assign(this.counts, saved.counts);
      this.held = saved.held.map(unpackBytes);
      this.notice = saved.notice;
    }
    this.remarks = new RemarkLog(index, clock.decisions, saved?.remarks);
    this.lateRows = new LateRows(source, decoded, saved?.lateRows);
    if (source.connector.kind === 'kafka' && source.primaryKey.length > 0)
      this.rowsByKey = new RowsByKey(source, decoded, (subject, warning) => this.remarks.warn(subject, warning));
    if (this.rowsByKey && saved?.rowsByKey) restoreState(this.rowsByKey, saved.rowsByKey);
    this.open = () => open(decoded, { position: clock.position, decisions: clock.decisions });
    this.reader = this.open();
  }

  get waiting(): number {
    return this.pending.rows + Math.max(0, ...this.scans.map(({ task, backlog }) => task.inbox.rows - backlog));
  }

  /** Rows that have entered, and that the tasks after its scans have yet to take. */
  get inFlight(): number {
    const own = ({ task: { inbox, outbox }, backlog }: Scan): number =>
      backlog > 0 ? 0 : outbox.unconsumed + (inbox.hasWork ? inbox.rows : 0);
    return Math.max(0, ...this.scans.map(own));
  }

  get isBeingScanned(): boolean {
    return this.scans.some(({ task }) => task.inbox.hasWork);
  }

  get retainedFrom(): number {
    return this.latest.from;
  }

  get stats(): InputStats {
    const { source, counts, news, notice, lateRows, clock } = this;
    const { progress, isTimeless, isJudged, active } = clock;
    return {
      name: source.name,
      ...counts,
      mostLate: lateRows.mostLate,
      watermark: clock.hasEnded ? Infinity : Math.max(progress.watermark, clock.floor),
      caughtUp: clock.isLoaded,
      outlook: progress.outlook,
      extent: {
        offsets: sumOf(clock.offsets),
        firstOffsets: this.firstOffsets,
        wholeFrom: clock.upstream?.wholeFrom ?? -Infinity,
        trimmed: new Map(this.trimmed),
        latest: new Map(this.latestTimes),
        lastLate: lateRows.last,
        isJudged,
        neededLateness: lateRows.neededLateness,
        hasPaused: lateRows.hasPaused,
        follows: progress.follows,
        isSilent: progress.silent,
        isLive: progress.live,
        isTimeless,
        active,
      },
      lag: news.lag,
      share: news.share,
      problem: news.problem ?? this.setback,
      notice: [...(notice ? [notice] : []), ...this.remarks.warnings].join(`. ${source.name}: `) || undefined,
    };
  }

  /** What it keeps itself counts for the first task that scans it. */
  bytesFor(task: Task): number {
    return this.rowsByKey && this.scans[0]?.task === task ? sizeOf(this.rowsByKey).stateBytes : 0;
  }

  /** With `onlyHolding`, just the partitions that its watermark is waiting for. */
  read(onlyHolding: boolean): Promise<Delivery> {
    const { isTimeless, progress } = this.clock;
    const partitions = onlyHolding ? this.clock.holding : undefined;
    const need = { partitions, isStill: isTimeless || (progress.silent && !progress.live) };
    if (!this.mustRest) return this.reader.read(need);
    this.mustRest = false;
    return sleep(REREAD_MILLIS).then(() => this.reader.read(need));
  }

  /** In place of `update`: forgets the delivery, and reads the same again. */
  reread(problem: string): void {
    this.reader.close().catch(() => undefined);
    this.reader = this.open();
    this.setback = problem;
    this.mustRest = true;
    this.isReading = false;
  }

  /** A delivery's rows, with each tombstone turned into the rows that it deletes. */
  resolve(batches: readonly Batch[], rejects: Reject[]): readonly Batch[] {
    const { rowsByKey, source, decoded, remarks } = this;
    for (const batch of this.isStepped ? [] : batches)
      checkTimes(source, decoded, batch, (subject, warning) => remarks.warn(subject, warning));
    return (rowsByKey ? batches.map((batch) => rowsByKey.resolve(batch, rejects)) : batches).filter(
      ({ size }) => size > 0,
    );
  }

  save(): SavedInput {
    const { counts, notice, firstOffsets, latestTimes, fields, pending, latest } = this;
    const retained = latest.retains > 0 ? { from: latest.from, runs: latest.buffer.runs.map(packedBytes) } : undefined;
    const rows = { fields, pending: pending.runs.map(packedBytes), retained };
    const [held, remarks, rowsByKey] = [this.held.map(packedBytes), this.remarks.save(), saveState(this.rowsByKey)];
    const lateRows = this.lateRows.save();
    return {
      ...this.clock.save(),
      counts,
      held,
      notice,
      firstOffsets,
      latestTimes,
      lateRows,
      remarks,
      rowsByKey,
      rows,
    };
  }

  recent(time: number): Recent | undefined {
    return this.latest.sample(this.fields, time);
  }

  /** Those of the tasks that are `replayedTo` are first given the rows that have been retained. */
  connect(tasks: readonly Task[], retains: number, replayedTo: readonly Task[]): void {
    const { buffer } = this.latest;
    this.latest.retains = retains;
    this.scans = tasks.flatMap((task) => {
      const { feed } = task.component;
      if (feed?.kind !== 'scan' || feed.source !== this.index) return [];
      const columns = feed.fields.map((field) => this.fields.indexOf(field));
      const scan = { task, columns, backlog: replayedTo.includes(task) ? buffer.rows : 0 };
      if (replayedTo.includes(task)) give(scan, buffer.runs);
      return scan;
    });
  }

  /** Lets the rows that start at or before `through` into the query, which is at `time`. */
  release(through: number, time: number): void {
    const runs = this.pending.takeRuns(through);
    for (const scan of this.scans) give(scan, runs);
    this.latest.add(runs, time);
  }

  update(delivery: Delivery): void {
    const { position, batches, notice, problem, lag, share } = delivery;
    this.news = { lag, share, problem };
    if (batches.length > 0) this.setback = undefined;
    if (position && this.firstOffsets === undefined) {
      this.firstOffsets = sumOf(position.offsets);
      for (const [partition, offset] of position.offsets)
        if (offset > 0 && this.source.connector.kind !== 'file') this.trimmed.set(partition, Infinity);
    }
    this.notice = notice ?? (problem ? this.notice : undefined);
    this.isReading = false;
    this.failures = problem ? this.failures + 1 : 0;
  }

  /** Takes events that have been placed, and gives those that were late, if any. */
  count(batch: Batch): Batch | undefined {
    if (this.isStepped) return undefined;
    const [partition] = factOf(batch, 'partition');
    if (this.trimmed.get(partition) === Infinity) this.trimmed.set(partition, batch.start[0]);
    let latest = this.latestTimes.get(partition) ?? -Infinity;
    for (let row = 0; row < batch.size; row++) if (batch.start[row] > latest) latest = batch.start[row];
    this.latestTimes.set(partition, latest);
    const late = this.lateRows.add(batch, this.clock.progress.outlook?.lateness ?? this.source.lateness ?? 0);
    if (!late) return undefined;
    // A named query has counted those that it passed on.
    const times = factOf(late, 'time');
    for (let row = 0; row < late.size; row++) if (times[row] < late.start[row]) this.counts.late++;
    return late;
  }

  feed(batch: Batch): void {
    if (batch.size === 0) return;
    const stays = this.source.kind === 'table' && this.source.primaryKey.length === 0;
    const rows = batch.withTimes(batch.start, stays ? 'never' : 'instant');
    this.pending.add(merge([rows.withColumns(pick(rows.columns, this.positions))]));
  }
}

function sumOf(offsets: Offsets): number {
  return [...offsets.values()].reduce((sum, each) => sum + each, 0);
}

function give({ task, columns }: Scan, runs: readonly Batch[]): void {
  for (const run of runs) task.inbox.add(0, run.withColumns(pick(run.columns, columns)));
}
