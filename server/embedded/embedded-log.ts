/**
 * The durable log behind a stream or table that has no connector.
 *
 * The log keeps the stream's clock. Each row is stored with the time at which it took effect, so a query that
 * starts later, or again after a restart, sees the same rows as late that a running one did.
 */
import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { pick } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { packBatch, unpackBatch } from '../../runtime/batch/packing.js';
import { type Delivery, NO_NEWS, POLL_MILLIS, type Reader } from '../../runtime/connectors/reader.js';
import type { Records, Reject } from '../../runtime/formats/records.js';
import { admit, countLate, FACTS, factOf } from '../../runtime/time/admission.js';
import { type ClockState, type Progress, StreamClock } from '../../runtime/time/stream-clock.js';
import { Signal } from '../signal.js';
import type { Key, Store } from '../storage/store.js';
import { Turns } from '../turns.js';

const ROWS_PER_READ = 4096;

interface Head {
  readonly entries: number;
  readonly rows: number;
  readonly late: number;
  readonly clock: ClockState;
}

interface Entry {
  readonly batch?: Uint8Array;
  readonly watermark: number;
}

export interface Receipt {
  readonly accepted: number;
  readonly late: number;
  readonly rejects: readonly Reject[];
}

export class EmbeddedLog {
  /** What is on disk. */
  private head: Head;
  private readonly clock: StreamClock;
  private readonly changed = new Signal();
  private readonly turns = new Turns();
  private isWriting = false;
  private isSealed = false;

  constructor(
    private readonly source: Source,
    private readonly store: Store,
    private readonly prefix: Key,
  ) {
    const stored = store.get([...prefix, 'head']) as Head | undefined;
    this.clock = new StreamClock(source, stored?.clock);
    this.clock.addPartition(0, Date.now());
    this.head = stored ?? { entries: 0, rows: 0, late: 0, clock: this.clock.state };
  }

  get counters(): { rows: number; late: number; watermark: number } {
    return { rows: this.head.rows, late: this.head.late, watermark: this.progress().watermark };
  }

  /** `parts` have every declared column. A repeated `key` stores nothing, and gets the first receipt again. */
  append(parts: readonly Records[], key?: string): Promise<Receipt & { readonly isRepeat: boolean }> {
    return this.turns.take(async () => {
      const receiptKey = key === undefined ? undefined : [...this.prefix, 'receipt', key];
      const earlier = receiptKey && (this.store.get(receiptKey) as Receipt | undefined);
      if (earlier) return { ...earlier, isRepeat: true };
      const { watermark } = this.progress();
      const now = this.isStampedOnArrival ? Math.max(Date.now(), watermark) : Date.now();
      const admitted = parts.map((records) => admit(this.source, records, { partition: 0, now }, this.clock));
      const batch = concat(admitted.map((each) => each.batch));
      const rejects = admitted.flatMap((each) => each.rejects).sort((a, b) => (a.offset ?? 0) - (b.offset ?? 0));
      const receipt = { accepted: batch.size, late: batch.size > 0 ? countLate(batch) : 0, rejects };
      await this.write(batch, receipt.late, receiptKey ? [[receiptKey, receipt]] : []);
      return { ...receipt, isRepeat: false };
    });
  }

  promise(time: number): Promise<number> {
    return this.turns.take(async () => {
      this.clock.promise(time);
      await this.write(undefined, 0, []);
      return this.head.clock.watermark;
    });
  }

  /** Nothing more will be written, so readers end when they have read everything. */
  async seal(): Promise<void> {
    await this.turns.take(async () => {
      this.isSealed = true;
    });
    this.changed.notify();
  }

  reader(decoded: readonly number[], bounded: boolean): Reader {
    const columns = [...decoded, ...FACTS.map((_, fact) => this.source.columns.length + fact)];
    const initialEnd = this.head.entries;
    const end = (): number => (bounded ? initialEnd : this.head.entries);
    const presentAtStart = this.progress();
    let next = 0;
    let patience = 0;
    const read = async (): Promise<Delivery> => {
      if (next === end() && !bounded && !this.isSealed) await this.changed.wait(patience);
      const batches: Batch[] = [];
      let watermark = -Infinity;
      for (let rows = 0; next < end() && rows < ROWS_PER_READ; ) {
        const entry = this.store.get([...this.prefix, 'entry', next++]) as Entry | undefined;
        // The stream has been dropped.
        if (!entry) return NO_NEWS;
        watermark = entry.watermark;
        if (entry.batch) batches.push(unpackBatch(new Uint8Array(entry.batch).buffer));
        rows += batches.at(-1)?.size ?? 1;
      }
      // Rows stamped on arrival are final a millisecond later.
      patience = batches.length > 0 && this.isStampedOnArrival ? 1 : POLL_MILLIS;
      const isAtEnd = next === end();
      return {
        ...NO_NEWS,
        ...(!isAtEnd || this.isSealed ? { watermark } : bounded ? presentAtStart : this.progress()),
        batches:
          batches.length > 0 ? [concat(batches.map((batch) => batch.withColumns(pick(batch.columns, columns))))] : [],
        caughtUp: next >= initialEnd,
        ended: isAtEnd && (bounded || this.isSealed),
      };
    };
    return { read, close: async () => undefined };
  }

  private get isStampedOnArrival(): boolean {
    return this.source.timeColumn === undefined;
  }

  /** While rows are on their way to disk, the watermark must not pass them. */
  private progress(): Progress {
    if (this.isWriting) return { watermark: this.head.clock.watermark, silent: false, live: this.head.clock.live };
    const now = Date.now();
    if (this.isStampedOnArrival) this.clock.promise(now);
    this.clock.drained(0, now);
    return this.clock.progress(now);
  }

  private async write(
    batch: Batch | undefined,
    late: number,
    alsoPut: readonly (readonly [Key, unknown])[],
  ): Promise<void> {
    const { entries, rows } = this.head;
    const size = batch?.size ?? 0;
    // The batch is this log's own, so its offsets can be numbered in place.
    if (batch && size > 0) factOf(batch, 'offset').set(Float64Array.from({ length: size }, (_, row) => rows + row));
    const { watermark } = this.clock.progress(Date.now());
    const entry: Entry = { batch: batch && size > 0 ? Buffer.from(packBatch(batch)) : undefined, watermark };
    const head: Head = {
      entries: entries + 1,
      rows: rows + size,
      late: this.head.late + late,
      clock: this.clock.state,
    };
    this.isWriting = true;
    try {
      await this.store.write({
        put: [[[...this.prefix, 'entry', entries], entry], [[...this.prefix, 'head'], head], ...alsoPut],
      });
      this.head = head;
    } finally {
      this.isWriting = false;
    }
    this.changed.notify();
  }
}
