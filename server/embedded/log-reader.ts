import type { Source } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { pick } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import {
  type Delivery,
  NO_NEWS,
  type Offsets,
  POLL_MILLIS,
  type Position,
  type Reader,
} from '../../runtime/connectors/reader.js';
import type { Progress } from '../../runtime/time/progress.js';
import type { Signal } from '../signal.js';
import type { BothProgress } from './log-clocks.js';
import type { LogEntries } from './log-entries.js';

const ROWS_PER_READ = 4096;

export interface LogState {
  readonly entry: number;
  /** Rows that retention removed before they were read. */
  readonly lost: number;
}

/** What a reader sees of its log. */
export interface ReadableLog {
  readonly entries: LogEntries;
  readonly changed: Signal;
  readonly isSealed: boolean;
  readonly isStampedOnArrival: boolean;
  progress(): BothProgress;
}

export class LogReader implements Reader {
  private entry: number;
  private row: number;
  private lost: number;
  /** The watermarks that were stored with the last entry read. */
  private certain = { prompt: -Infinity, patient: -Infinity };
  private waitMillis = 0;
  private isFresh: boolean;
  private readonly initialEnd: number;
  private readonly presentAtStart: BothProgress;

  constructor(
    private readonly log: ReadableLog,
    private readonly source: Source,
    private readonly columns: readonly number[],
    private readonly bounded: boolean,
    from?: Position<LogState>,
  ) {
    const { head } = log.entries;
    this.entry = from?.state.entry ?? head.firstEntry;
    this.row = from?.offsets.get(0) ?? head.firstRow;
    this.lost = from?.state.lost ?? 0;
    this.isFresh = !from;
    this.initialEnd = head.entries;
    this.presentAtStart = log.progress();
  }

  async read(): Promise<Delivery> {
    const { log, bounded } = this;
    if (this.isFresh) {
      this.isFresh = false;
      return { ...NO_NEWS, position: this.position };
    }
    if (this.entry === this.end && !bounded && !log.isSealed) await log.changed.wait(this.waitMillis);
    const batches = this.take();
    // Rows stamped on arrival are final a millisecond later.
    this.waitMillis = batches.length > 0 && log.isStampedOnArrival ? 1 : POLL_MILLIS;
    const { certain, lost } = this;
    const isAtEnd = this.entry >= this.end;
    const present = bounded ? this.presentAtStart : log.progress();
    const seen = (progress: Progress, stored: number): Progress =>
      isAtEnd && !log.isSealed
        ? { ...progress, certain: stored }
        : { watermark: stored, silent: false, live: progress.live && !log.isSealed, outlook: progress.outlook };
    return {
      ...NO_NEWS,
      ...seen(present, certain.prompt),
      patient: present.patient && seen(present.patient, certain.patient),
      batches: batches.length > 0 ? [concat(withPatientTimes(batches))] : [],
      position: this.position,
      lag: log.entries.head.rows - this.row,
      caughtUp: this.entry >= this.initialEnd,
      ended: isAtEnd && (bounded || log.isSealed),
      notice: lost > 0 ? `${lost} of its rows were deleted by retention before they could be read` : undefined,
    };
  }

  async ends(): Promise<Offsets> {
    return new Map([[0, this.log.entries.head.rows]]);
  }

  /** It holds nothing. */
  close(): Promise<void> {
    return Promise.resolve();
  }

  private get end(): number {
    return this.bounded ? this.initialEnd : this.log.entries.head.entries;
  }

  private get position(): Position<LogState> {
    return { offsets: new Map([[0, this.row]]), state: { entry: this.entry, lost: this.lost } };
  }

  private take(): Batch[] {
    const { entries } = this.log;
    const { firstEntry, firstRow } = entries.head;
    if (this.entry < firstEntry) {
      this.lost += firstRow - this.row;
      [this.entry, this.row] = [firstEntry, firstRow];
    }
    const batches: Batch[] = [];
    for (let work = 0; this.entry < this.end && work < ROWS_PER_READ; this.entry++) {
      const entry = entries.entry(this.entry);
      // The stream has been dropped, or is being trimmed.
      if (!entry) break;
      this.certain = { prompt: entry.watermark, patient: entry.patientWatermark ?? entry.watermark };
      const batch = entries.rowsOf(entry, this.source);
      if (batch)
        batches.push(
          batch
            .withTimes(batch.start, entry.hasPatientTimes ? batch.ends : 'instant')
            .withColumns(pick(batch.columns, this.columns)),
        );
      this.row += batch?.size ?? 0;
      work += batch?.size ?? 1;
    }
    return batches;
  }
}

/** If any batch has times for patient queries in place of its ends, all must. */
function withPatientTimes(batches: readonly Batch[]): readonly Batch[] {
  if (batches.every(({ ends }) => ends === 'instant')) return batches;
  return batches.map((batch) => (batch.ends === 'instant' ? batch.withTimes(batch.start, batch.start) : batch));
}
