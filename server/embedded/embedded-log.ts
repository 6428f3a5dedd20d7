/**
 * The durable log behind a stream or table that has no connector.
 *
 * The log keeps the stream's clocks. Each row is stored with the times at which it took effect, so a query that
 * starts later, or again after a restart, sees the same rows as late that a running one did.
 */
import type { Retention } from '../../planner/logical/catalog.js';
import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';
import { packBatch } from '../../runtime/batch/packing.js';
import type { Position, Reader } from '../../runtime/connectors/reader.js';
import { describeRow } from '../../runtime/formats/described-rows.js';
import type { Records, Reject } from '../../runtime/formats/records.js';
import { admit, countLate, FACTS, factOf, lateMessage, timesOf } from '../../runtime/time/admission.js';
import type { Progress } from '../../runtime/time/progress.js';
import { Signal } from '../signal.js';
import type { Key, Store } from '../storage/store.js';
import { Turns } from '../turns.js';
import { type BothProgress, LogClocks } from './log-clocks.js';
import { LogEntries } from './log-entries.js';
import { LogReader, type LogState, type ReadableLog } from './log-reader.js';
import { LONGEST_GAP, type Presence } from './presence.js';

export interface Receipt {
  readonly accepted: number;
  readonly late: number;
  readonly rejects: readonly Reject[];
}

export class EmbeddedLog implements ReadableLog {
  readonly entries: LogEntries;
  readonly changed = new Signal();
  isSealed = false;
  private clocks: LogClocks;
  private readonly turns = new Turns();
  /** While rows are on their way to disk, the watermark must not pass them. */
  private whileWriting?: BothProgress;
  /** Since when its writers have been turned away. */
  private failingSince = Infinity;

  /** Weir was last known to run at `aliveAt`, if it has run before. */
  constructor(
    versions: readonly Source[],
    store: Store,
    prefix: Key,
    private readonly presence: Presence,
    aliveAt?: number,
  ) {
    const now = Date.now();
    const source = versions[versions.length - 1];
    this.entries = new LogEntries(store, prefix, versions, new LogClocks(source, now).state);
    this.clocks = new LogClocks(source, now, this.entries.head);
    this.clocks.resume(now, aliveAt);
  }

  private get source(): Source {
    return this.entries.versions.at(-1) as Source;
  }

  get counters(): { rows: number; late: number; watermark: number } {
    const { rows, late } = this.entries.head;
    return { rows, late, watermark: this.progress().watermark };
  }

  get isStampedOnArrival(): boolean {
    return this.source.timeColumn === undefined;
  }

  /** `parts` have every column of `source`, which is one of its versions. A repeated `key` stores nothing, and gets the first receipt again. */
  append(
    parts: readonly Records[],
    key?: string,
    source = this.source,
  ): Promise<Receipt & { readonly isRepeat: boolean }> {
    return this.change(async (watermark) => {
      const earlier = key === undefined ? undefined : (this.entries.receipt(key) as Receipt | undefined);
      if (earlier) return { ...earlier, isRepeat: true };
      const now = this.isStampedOnArrival ? Math.max(Date.now(), watermark) : Date.now();
      const admitted = parts.map((records) => admit(source, records, { partition: 0, now }));
      const rejects = admitted.flatMap((each) => each.rejects);
      const batch = this.stamp(source, concat(admitted.map((each) => each.batch)), now, parts, rejects);
      rejects.sort((a, b) => (a.offset ?? 0) - (b.offset ?? 0));
      const receipt = { accepted: batch.size, late: batch.size > 0 ? countLate(batch) : 0, rejects };
      await this.write(batch.size > 0 ? batch : undefined, receipt, key, source.version);
      return { ...receipt, isRepeat: false };
    });
  }

  promise(time: number): Promise<number> {
    return this.change(async () => {
      this.clocks.promise(time);
      await this.write();
      return this.entries.head.clock.watermark;
    });
  }

  /** Nothing more will be written, so readers end when they have read everything. */
  seal(): Promise<void> {
    return this.change(async () => {
      this.isSealed = true;
    });
  }

  /** Entries from `needed` on stay, however old. */
  async trim(retention: Retention, needed: () => number): Promise<void> {
    while (await this.turns.take(() => this.entries.trim(retention, needed())));
  }

  /** After its source's options have changed. */
  renewClocks(): Promise<void> {
    return this.change(async () => {
      this.clocks = new LogClocks(this.source, Date.now(), this.clocks.state);
      // The new options may allow less than the old have promised.
      await this.write();
    });
  }

  reader(source: Source, decoded: readonly number[], bounded: boolean, from?: Position): Reader {
    const columns = [...decoded, ...FACTS.map((_, fact) => source.columns.length + fact)];
    return new LogReader(this, source, columns, bounded, from as Position<LogState> | undefined);
  }

  /** Weir has not been taking rows for so long. */
  absent(millis: number, now: number): void {
    this.clocks.absent(millis, now);
  }

  progress(): BothProgress {
    const now = Date.now();
    this.presence.check(now);
    if (this.whileWriting) return this.whileWriting;
    if (this.isStampedOnArrival) this.clocks.promise(now);
    return this.clocks.progress(now, true);
  }

  /** As a query sees it that is patient, or is not. */
  progressFor(isPatient: boolean): Progress {
    const progress = this.progress();
    return (isPatient && progress.patient) || progress;
  }

  /** The rows start when they take effect for a prompt query. Where that is not so for a patient one, its times are their ends. */
  private stamp(source: Source, given: Batch, now: number, parts: readonly Records[], rejects: Reject[]): Batch {
    const { clocks } = this;
    if (given.size === 0 || (source.kind === 'table' && this.isStampedOnArrival)) return given;
    const start = clocks.stamp(timesOf(source, given), now, false) as Float64Array;
    let batch = given.withTimes(start, 'instant');
    if (source.onLate === 'reject') {
      const offsets = factOf(given, 'offset');
      const lines = new Map(
        parts.flatMap((part) =>
          Array.from({ length: part.size }, (_, row) => [part.offsets[row], part.lines[row]] as const),
        ),
      );
      batch = batch.filter((row) => {
        if (given.start[row] === start[row]) return true;
        const record = describeRow(source, [...source.columns.keys()], given.columns, row);
        rejects.push({
          message: lateMessage(given.start[row], start[row]),
          offset: offsets[row],
          line: lines.get(offsets[row]) || undefined,
          record,
        });
        return false;
      });
    }
    const own = batch.withTimes(factOf(batch, 'time'), 'instant');
    const patient = clocks.stamp(timesOf(source, own), now, true);
    return patient?.some((time, row) => time !== batch.start[row]) ? batch.withTimes(batch.start, patient) : batch;
  }

  /** Rows that could not be stored must not make their own retry late, so a failure puts the clocks back. */
  private change<Result>(work: (watermark: number) => Promise<Result>): Promise<Result> {
    return this.turns.take(async () => {
      const { patient, ...prompt } = this.progress();
      const [before, began] = [this.clocks.state, Date.now()];
      const busy = (progress: Progress): Progress => ({ ...progress, silent: false, follows: undefined });
      this.whileWriting = { ...busy(prompt), patient: patient && busy(patient) };
      try {
        const result = await work(prompt.watermark);
        this.excuse(Math.min(began, this.failingSince));
        this.failingSince = Infinity;
        return result;
      } catch (error) {
        this.clocks = new LogClocks(this.source, Date.now(), before);
        this.failingSince = Math.min(this.failingSince, began);
        this.absent(Math.max(1, Date.now() - this.failingSince), Date.now());
        throw error;
      } finally {
        this.whileWriting = undefined;
        this.changed.notify();
      }
    });
  }

  /** A writer has been waiting for the store since then. */
  private excuse(since: number): void {
    const now = Date.now();
    if (now - since > LONGEST_GAP) this.absent(now - since, now);
  }

  private write(batch?: Batch, receipt?: Receipt, key?: string, version?: number): Promise<void> {
    const { rows } = this.entries.head;
    // The batch is this log's own, so its offsets can be numbered in place.
    if (batch) factOf(batch, 'offset').set(Float64Array.from({ length: batch.size }, (_, row) => rows + row));
    const storedAt = Date.now();
    const { watermark, patient } = this.clocks.progress(storedAt, false);
    const patientWatermark = patient?.watermark === watermark ? undefined : patient?.watermark;
    const hasPatientTimes = typeof batch?.ends === 'object' || undefined;
    const entry = {
      batch: batch && Buffer.from(packBatch(batch)),
      watermark,
      patientWatermark,
      hasPatientTimes,
      storedAt,
      version,
      key,
    };
    return this.entries.append(entry, receipt?.late ?? 0, this.clocks.state, receipt);
  }
}
