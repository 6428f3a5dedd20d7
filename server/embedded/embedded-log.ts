/**
 * The durable log behind a stream or table that has no connector.
 *
 * The log keeps the stream's clock. Each row is stored with the time at which it took effect, so a query that
 * starts later, or again after a restart, sees the same rows as late that a running one did.
 */
import type { Retention } from '../../planner/logical/catalog.js';
import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';
import { packBatch } from '../../runtime/batch/packing.js';
import type { Position, Reader } from '../../runtime/connectors/reader.js';
import type { Records, Reject } from '../../runtime/formats/records.js';
import { admit, countLate, FACTS, factOf } from '../../runtime/time/admission.js';
import { type ClockState, type Progress, StreamClock } from '../../runtime/time/stream-clock.js';
import { Signal } from '../signal.js';
import type { Key, Store } from '../storage/store.js';
import { Turns } from '../turns.js';
import { LogEntries } from './log-entries.js';
import { LogReader, type LogState, type ReadableLog } from './log-reader.js';

export interface Receipt {
  readonly accepted: number;
  readonly late: number;
  readonly rejects: readonly Reject[];
}

export class EmbeddedLog implements ReadableLog {
  readonly entries: LogEntries;
  readonly changed = new Signal();
  isSealed = false;
  private clock: StreamClock;
  private readonly turns = new Turns();
  /** While rows are on their way to disk, the watermark must not pass them. */
  private whileWriting?: Progress;

  constructor(
    private readonly source: Source,
    store: Store,
    prefix: Key,
  ) {
    this.entries = new LogEntries(store, prefix, this.clockFrom().state);
    this.clock = this.clockFrom(this.entries.head.clock);
  }

  get counters(): { rows: number; late: number; watermark: number } {
    const { rows, late } = this.entries.head;
    return { rows, late, watermark: this.progress().watermark };
  }

  get isStampedOnArrival(): boolean {
    return this.source.timeColumn === undefined;
  }

  /** `parts` have every declared column. A repeated `key` stores nothing, and gets the first receipt again. */
  append(parts: readonly Records[], key?: string): Promise<Receipt & { readonly isRepeat: boolean }> {
    return this.change(async (watermark) => {
      const earlier = key === undefined ? undefined : (this.entries.receipt(key) as Receipt | undefined);
      if (earlier) return { ...earlier, isRepeat: true };
      const now = this.isStampedOnArrival ? Math.max(Date.now(), watermark) : Date.now();
      const admitted = parts.map((records) => admit(this.source, records, { partition: 0, now }, this.clock));
      const batch = concat(admitted.map((each) => each.batch));
      const rejects = admitted.flatMap((each) => each.rejects).sort((a, b) => (a.offset ?? 0) - (b.offset ?? 0));
      const receipt = { accepted: batch.size, late: batch.size > 0 ? countLate(batch) : 0, rejects };
      await this.write(batch.size > 0 ? batch : undefined, receipt, key);
      return { ...receipt, isRepeat: false };
    });
  }

  promise(time: number): Promise<number> {
    return this.change(async () => {
      this.clock.promise(time);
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

  reader(decoded: readonly number[], bounded: boolean, from?: Position): Reader {
    const columns = [...decoded, ...FACTS.map((_, fact) => this.source.columns.length + fact)];
    return new LogReader(this, columns, bounded, from as Position<LogState> | undefined);
  }

  progress(): Progress {
    if (this.whileWriting) return this.whileWriting;
    const now = Date.now();
    if (this.isStampedOnArrival) this.clock.promise(now);
    this.clock.drained(0, now);
    return this.clock.progress(now);
  }

  private clockFrom(state?: ClockState): StreamClock {
    const clock = new StreamClock(this.source, state);
    clock.addPartition(0, Date.now());
    return clock;
  }

  /** Rows that could not be stored must not make their own retry late, so a failure puts the clock back. */
  private change<Result>(work: (watermark: number) => Promise<Result>): Promise<Result> {
    return this.turns.take(async () => {
      const { watermark, live } = this.progress();
      const before = this.clock.state;
      this.whileWriting = { watermark, live, silent: false };
      try {
        return await work(watermark);
      } catch (error) {
        this.clock = this.clockFrom(before);
        throw error;
      } finally {
        this.whileWriting = undefined;
        this.changed.notify();
      }
    });
  }

  private write(batch?: Batch, receipt?: Receipt, key?: string): Promise<void> {
    const { rows } = this.entries.head;
    // The batch is this log's own, so its offsets can be numbered in place.
    if (batch) factOf(batch, 'offset').set(Float64Array.from({ length: batch.size }, (_, row) => rows + row));
    const storedAt = Date.now();
    const { watermark } = this.clock.progress(storedAt);
    const entry = { batch: batch && Buffer.from(packBatch(batch)), watermark, storedAt, key };
    return this.entries.append(entry, receipt?.late ?? 0, this.clock.state, receipt);
  }
}
