import type { Source } from '../../planner/physical/plan.js';
import { type Batch, filled } from '../batch/batch.js';
import { pick } from '../batch/column.js';
import { merge } from '../batch/merging.js';
import { packedBytes, unpackBytes } from '../batch/packing.js';
import { type Decision, Floors, isAhead } from '../checkpoint/decisions.js';
import { type Delivery, NO_NEWS, type Offsets, type Past, type Position, type Reader } from '../connectors/reader.js';
import type { Reject } from '../formats/records.js';
import { factOf, lateMessage } from '../time/admission.js';
import type { InputStats } from './messages.js';
import type { Task } from './task.js';

const NO_OFFSETS: Offsets = new Map();

export interface Scan {
  readonly task: Task;
  readonly columns: readonly number[];
}

export interface SavedInput extends Past {
  readonly counts: Input['counts'];
  readonly held: readonly Uint8Array[];
  readonly ended: boolean;
  readonly notice?: string;
}

/** One source of one query: what its reader last said, and the tasks that its rows go to. */
export class Input {
  readonly counts = { rows: 0, late: 0, setAside: 0 };
  readonly isTimeless: boolean;
  readonly reader: Reader;
  news: Delivery = NO_NEWS;
  position?: Position;
  isReading = false;
  /** It has read all that the source had when this run began. */
  isLoaded = false;
  failures = 0;
  /** No row to come takes effect before this, by the decisions of earlier runs. */
  floor = -Infinity;
  /** A table's first rows, until the query's first instant is known. */
  held: Batch[] = [];
  private notice?: string;
  private decisions: readonly Decision[];
  private floors?: Floors;

  /** `later` are the decisions that were recorded after `saved`. */
  constructor(
    readonly index: number,
    readonly source: Source,
    readonly scans: readonly Scan[],
    open: (past: Past) => Reader,
    saved: SavedInput | undefined,
    later: readonly Decision[],
  ) {
    this.isTimeless = source.kind === 'table' && source.timeColumn === undefined;
    this.decisions = [...(saved?.decisions ?? []), ...later.filter((decision) => decision.source === index)];
    this.position = saved?.position ?? this.decisions.find((decision) => decision.kind === 'opened')?.position;
    if (this.decisions.length > 0) this.floors = new Floors(this.decisions);
    if (saved) {
      Object.assign(this.counts, saved.counts);
      this.held = saved.held.map(unpackBytes);
      this.news = { ...NO_NEWS, ended: saved.ended };
      this.isLoaded = saved.ended;
      this.notice = saved.notice;
    }
    this.reader = open({ position: this.position, decisions: this.decisions });
    this.raiseFloor();
  }

  get offsets(): Offsets {
    return this.position?.offsets ?? NO_OFFSETS;
  }

  get waiting(): number {
    return Math.max(...this.scans.map(({ task }) => task.inbox.rows));
  }

  get stats(): InputStats {
    const { source, counts, news, isLoaded, notice } = this;
    const watermark = news.ended ? Infinity : Math.max(news.watermark, this.floor);
    return {
      name: source.name,
      ...counts,
      watermark,
      caughtUp: isLoaded,
      lag: news.lag,
      share: news.share,
      problem: news.problem,
      notice,
    };
  }

  save(): SavedInput {
    const { index: source, position, offsets, counts, notice, news } = this;
    const time = Math.max(this.floor, this.isTimeless ? -Infinity : news.watermark);
    const floor = { kind: 'floor', source, offsets, time } as const;
    const decisions = [floor, ...this.decisions.filter((decision) => isAhead(decision, offsets))];
    return { position, decisions, counts, held: this.held.map(packedBytes), ended: news.ended, notice };
  }

  /** After the delivery's rows have been placed. */
  update(delivery: Delivery): void {
    this.news = { ...delivery, batches: [], rejects: [] };
    this.position = delivery.position ?? this.position;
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

  feed(batch: Batch): void {
    if (batch.size === 0) return;
    const stays = this.source.kind === 'table' && this.source.primaryKey.length === 0;
    const rows = batch.withTimes(batch.start, stays ? 'never' : 'instant');
    for (const { task, columns } of this.scans)
      task.inbox.add(0, merge([rows.withColumns(pick(rows.columns, columns))]));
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
