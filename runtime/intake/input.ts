import { setTimeout as sleep } from 'node:timers/promises';
import type { Source, SourceField } from '../../planner/physical/plan.js';
import { type Batch, filled } from '../batch/batch.js';
import { pick } from '../batch/column.js';
import { merge } from '../batch/merging.js';
import { packedBytes, unpackBytes } from '../batch/packing.js';
import { type Decision, Floors, isAhead } from '../checkpoint/decisions.js';
import { type Delivery, NO_NEWS, type Offsets, type Past, type Position, type Reader } from '../connectors/reader.js';
import { TimeBuffer } from '../exchange/time-buffer.js';
import type { Reject } from '../formats/records.js';
import { restoreState, saveState, sizeOf } from '../memory/durable.js';
import type { InputStats } from '../messages/messages.js';
import { type Recent, RecentRows } from '../statistics/recent-rows.js';
import type { Task } from '../tasks/task.js';
import { columnsToDecode, FACTS, factOf, lateMessage } from '../time/admission.js';
import { RemarkLog, type SavedRemarks } from './remark-log.js';
import { RowsByKey } from './rows-by-key.js';

const NO_OFFSETS: Offsets = new Map();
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
  /** The decisions that were recorded after that. */
  readonly later: readonly Decision[];
  /** No row from this time on has entered the query. */
  readonly from: number;
  readonly keepsRecent: boolean;
  /** Its reader gives its rows times that are not their own. */
  readonly isStepped: boolean;
  readonly isTimeless: boolean;
}

export interface SavedInput extends Past {
  readonly counts: Input['counts'];
  readonly held: readonly Uint8Array[];
  readonly ended: boolean;
  readonly notice?: string;
  /** None of these is there before format 6. */
  readonly firstOffsets?: number;
  readonly firstRow?: number;
  readonly remarks?: SavedRemarks;
  readonly rowsByKey?: unknown;
  readonly rows: {
    readonly fields: readonly SourceField[];
    readonly pending: readonly Uint8Array[];
    readonly retained?: { readonly from: number; readonly runs: readonly Uint8Array[] };
  };
}

/** One source of one query: what its reader last said, and the tasks that its rows go to. */
export class Input {
  readonly counts = { rows: 0, late: 0, setAside: 0 };
  readonly isTimeless: boolean;
  readonly remarks: RemarkLog;
  reader: Reader;
  news: Delivery = NO_NEWS;
  position?: Position;
  isReading = false;
  /** It has read all that the source had when this run began. */
  isLoaded = false;
  failures = 0;
  /** No row to come takes effect before this, by the decisions of earlier runs. */
  floor = -Infinity;
  /** When its first row takes effect, until that has been recorded. */
  firstRow? = Infinity;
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
  private decisions: readonly Decision[];
  private floors?: Floors;
  private firstOffsets?: number;
  private wholeFrom = -Infinity;
  private lastLate = -Infinity;
  /** Partitions that had lost rows when they were opened, and have given none yet. */
  private readonly trimmed = new Set<number>();

  constructor(
    readonly index: number,
    readonly source: Source,
    read: readonly SourceField[],
    { open, saved, later, from, keepsRecent, isStepped, isTimeless }: Opening,
  ) {
    this.fields = saved?.rows.fields ?? [...new Set(read)];
    const decoded = columnsToDecode(source, this.fields);
    this.positions = this.fields.map((field) => [...decoded, ...FACTS].indexOf(field));
    const { pending = [], retained } = saved?.rows ?? {};
    this.latest = new RecentRows(retained?.from ?? from, keepsRecent && source.kind === 'stream');
    for (const run of pending) this.pending.add(unpackBytes(run));
    for (const run of retained?.runs ?? []) this.latest.buffer.add(unpackBytes(run));
    this.isStepped = isStepped;
    this.isTimeless = isTimeless && !isStepped;
    this.decisions = [...(saved?.decisions ?? []), ...later.filter((decision) => decision.source === index)];
    this.position = saved?.position ?? this.decisions.find((decision) => decision.kind === 'opened')?.position;
    if (this.position) this.firstOffsets = saved?.position ? (saved.firstOffsets ?? 0) : sumOf(this.offsets);
    if (this.decisions.length > 0) this.floors = new Floors(this.decisions);
    if (saved) {
      Object.assign(this.counts, saved.counts);
      this.held = saved.held.map(unpackBytes);
      this.news = { ...NO_NEWS, ended: saved.ended };
      this.isLoaded = saved.ended;
      this.notice = saved.notice;
      this.firstRow = saved.firstRow ?? Infinity;
    }
    this.remarks = new RemarkLog(index, this.decisions, saved?.remarks);
    if (source.connector.kind === 'kafka' && source.primaryKey.length > 0)
      this.rowsByKey = new RowsByKey(source, decoded, (subject, warning) => this.remarks.warn(subject, warning));
    if (this.rowsByKey && saved?.rowsByKey) restoreState(this.rowsByKey, saved.rowsByKey);
    this.open = () => open(decoded, { position: this.position, decisions: this.decisions });
    this.reader = this.open();
    this.raiseFloor();
  }

  get offsets(): Offsets {
    return this.position?.offsets ?? NO_OFFSETS;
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

  /** The streams and tables behind it whose time is moving. */
  get active(): readonly string[] {
    const { upstream, ended, silent, live } = this.news;
    return this.isTimeless || ended ? [] : (upstream?.active ?? (silent && !live ? [] : [this.source.name]));
  }

  get retainedFrom(): number {
    return this.latest.from;
  }

  get stats(): InputStats {
    const { source, counts, news, isLoaded, notice, wholeFrom, lastLate, isTimeless, active } = this;
    const watermark = news.ended ? Infinity : Math.max(news.watermark, this.floor);
    return {
      name: source.name,
      ...counts,
      watermark,
      caughtUp: isLoaded,
      extent: {
        offsets: sumOf(this.offsets),
        firstOffsets: this.firstOffsets,
        wholeFrom: news.upstream?.wholeFrom ?? wholeFrom,
        lastLate,
        isSilent: news.silent,
        isLive: news.live,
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

  read(onlyHolding: boolean): Promise<Delivery> {
    if (!this.mustRest) return this.reader.read(onlyHolding);
    this.mustRest = false;
    return sleep(REREAD_MILLIS).then(() => this.reader.read(onlyHolding));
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
    const { rowsByKey } = this;
    return rowsByKey ? batches.map((batch) => rowsByKey.resolve(batch, rejects)) : batches;
  }

  save(): SavedInput {
    const { index: source, position, offsets, counts, notice, news, firstRow, firstOffsets } = this;
    const time = Math.max(this.floor, this.isTimeless ? -Infinity : news.watermark);
    const floor = { kind: 'floor', source, offsets, time } as const;
    const decisions = [floor, ...this.decisions.filter((decision) => isAhead(decision, offsets))];
    const { fields, pending, latest } = this;
    const retained = latest.retains > 0 ? { from: latest.from, runs: latest.buffer.runs.map(packedBytes) } : undefined;
    const rows = { fields, pending: pending.runs.map(packedBytes), retained };
    const [held, remarks, rowsByKey] = [this.held.map(packedBytes), this.remarks.save(), saveState(this.rowsByKey)];
    return {
      position,
      decisions,
      counts,
      held,
      ended: news.ended,
      notice,
      firstRow,
      firstOffsets,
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

  /** After the delivery's rows have been placed. */
  update(delivery: Delivery): void {
    this.news = { ...delivery, batches: [], rejects: [] };
    if (delivery.batches.length > 0) this.setback = undefined;
    for (const [partition, offset] of this.position ? [] : (delivery.position?.offsets ?? []))
      if (offset > 0 && this.source.connector.kind !== 'file') this.trimmed.add(partition);
    this.position = delivery.position ?? this.position;
    if (this.position) this.firstOffsets ??= sumOf(this.offsets);
    this.notice = delivery.notice ?? (delivery.problem ? this.notice : undefined);
    this.isReading = false;
    this.isLoaded ||= delivery.caughtUp;
    this.failures = delivery.problem ? this.failures + 1 : 0;
    this.raiseFloor();
  }

  /** A table's rows take effect at `time`, or as an earlier run decided. */
  placeChanges(batch: Batch, time: number): Batch {
    return batch.withTimes(this.raised(batch, filled(batch.size, time)), 'instant');
  }

  /** A stream that was silent may have been led past the time of its next rows. */
  placeEvents(batch: Batch, watermark: number, rejects: Reject[]): Batch {
    const { size, start: own } = batch;
    const least = Math.max(watermark, this.floor);
    let punctual = 0;
    while (punctual < size && own[punctual] >= least) punctual++;
    if (punctual === size && !this.floors) return batch;
    const start = this.raised(
      batch,
      own.subarray(0, size).map((time) => Math.max(time, least)),
    );
    if (this.source.onLate !== 'reject') return batch.withTimes(start, 'instant');
    const [offsets, partitions] = [factOf(batch, 'offset'), factOf(batch, 'partition')];
    return batch.filter((row) => {
      if (start[row] === own[row]) return true;
      rejects.push({ message: lateMessage(own[row], start[row]), offset: offsets[row], partition: partitions[row] });
      return false;
    });
  }

  /** Of rows that have been placed. */
  count(batch: Batch): void {
    if (this.isStepped) return;
    const { size, start } = batch;
    const times = factOf(batch, 'time');
    for (let row = 0; row < size; row++) {
      if (times[row] >= start[row]) continue;
      this.counts.late++;
      this.lastLate = Math.max(this.lastLate, start[row]);
    }
    if (this.trimmed.delete(factOf(batch, 'partition')[0])) this.wholeFrom = Math.max(this.wholeFrom, start[0] + 1);
  }

  feed(batch: Batch): void {
    if (batch.size === 0) return;
    const stays = this.source.kind === 'table' && this.source.primaryKey.length === 0;
    const rows = batch.withTimes(batch.start, stays ? 'never' : 'instant');
    this.pending.add(merge([rows.withColumns(pick(rows.columns, this.positions))]));
  }

  private raised(batch: Batch, start: Float64Array): Float64Array {
    const { floors, floor } = this;
    const [offsets, partitions] = [factOf(batch, 'offset'), factOf(batch, 'partition')];
    return start.map((time, row) => Math.max(time, floors ? floors.at(partitions[row], offsets[row]) : floor));
  }

  /** Once every decision has been passed, one number says what is left of them. */
  private raiseFloor(): void {
    const { floors, offsets } = this;
    if (!floors || offsets.size === 0) return;
    if (this.decisions.some((decision) => isAhead(decision, offsets))) {
      const partitions = new Set(this.decisions.flatMap((each) => ('offsets' in each ? [...each.offsets.keys()] : [])));
      this.floor = Math.min(...[...partitions].map((partition) => floors.at(partition, offsets.get(partition) ?? 0)));
      return;
    }
    this.floor = floors.highest;
    this.floors = undefined;
    this.decisions = [];
  }
}

function sumOf(offsets: Offsets): number {
  return [...offsets.values()].reduce((sum, each) => sum + each, 0);
}

function give({ task, columns }: Scan, runs: readonly Batch[]): void {
  for (const run of runs) task.inbox.add(0, run.withColumns(pick(run.columns, columns)));
}
