/**
 * Where a query's rows come in, and where its watermark is decided.
 *
 * The query advances to the least watermark of its inputs, and rows wait in the source tasks' inboxes until then.
 * An input that is far ahead is simply not read. A silent input follows the live ones. A table without a time
 * column holds the query only until it is loaded, and its later changes take effect at the query's watermark.
 */
import type { PhysicalPlan, Source, SourceField } from '../../planner/physical/plan.js';
import { Batch, filled } from '../batch/batch.js';
import { pick } from '../batch/column.js';
import { merge } from '../batch/merging.js';
import { type Delivery, NO_NEWS, type Reader } from '../connectors/reader.js';
import type { Reject } from '../formats/records.js';
import { columnsToDecode, countLate, FACTS, factOf, lateMessage } from '../time/admission.js';
import type { InputStats, RunOptions } from './messages.js';
import { QueryFailure } from './query-failure.js';
import type { Task } from './task.js';

/** An input with more rows than this waiting is read only if the query needs it to go on. */
const MOST_WAITING = 65_536;
/** A bounded read gives up on a source after this many failures in a row. */
const MOST_FAILURES = 5;

export interface IntakeHost {
  open(source: number, decoded: readonly number[]): Reader;
  rejected(source: number, rejects: readonly Reject[]): void;
  /** No watermark will follow this one. */
  ended(watermark: number): void;
  /** Runs `work` in a way that fails the query if it throws, and lets the tasks continue. */
  resume(work: () => void): void;
}

class Input {
  news: Delivery = NO_NEWS;
  notice?: string;
  isReading = false;
  isLoaded = false;
  failures = 0;
  rows = 0;
  late = 0;
  setAside = 0;
  /** A table's first rows, until the query's first instant is known. */
  held: Batch[] = [];
  readonly isTimeless: boolean;

  constructor(
    readonly source: Source,
    readonly reader: Reader,
    readonly scans: readonly { readonly task: Task; readonly columns: readonly number[] }[],
  ) {
    this.isTimeless = source.kind === 'table' && source.timeColumn === undefined;
  }

  get waiting(): number {
    return Math.max(...this.scans.map(({ task }) => task.inbox.rows));
  }

  feed(batch: Batch): void {
    if (batch.size === 0) return;
    const stays = this.source.kind === 'table' && this.source.primaryKey.length === 0;
    const rows = batch.withTimes(batch.start, stays ? 'never' : 'instant');
    for (const { task, columns } of this.scans)
      task.inbox.add(0, merge([rows.withColumns(pick(rows.columns, columns))]));
  }
}

export class Intake {
  private readonly inputs: readonly Input[];
  private watermark = -Infinity;
  private firstRow = Infinity;
  private lastRow = -Infinity;
  private hasMarkedFirst = false;
  private isOver = false;

  constructor(
    plan: PhysicalPlan,
    private readonly tasks: readonly Task[],
    private readonly options: RunOptions,
    private readonly host: IntakeHost,
  ) {
    this.inputs = plan.sources.map((source, index) => {
      const scans = tasks.flatMap((task) => {
        const { feed } = task.component;
        return feed?.kind === 'scan' && feed.source === index ? [{ task, fields: feed.fields }] : [];
      });
      const decoded = columnsToDecode(
        source,
        scans.flatMap(({ fields }) => fields),
      );
      const layout: readonly SourceField[] = [...decoded, ...FACTS];
      return new Input(
        source,
        host.open(index, decoded),
        scans.map(({ task, fields }) => ({ task, columns: fields.map((field) => layout.indexOf(field)) })),
      );
    });
    this.advance();
  }

  get stats(): { inputs: InputStats[]; waitingFor: string[] } {
    const inputs = this.inputs.map(({ source, rows, late, setAside, news, notice, isLoaded }) => ({
      name: source.name,
      rows,
      late,
      setAside,
      watermark: news.ended ? Infinity : news.watermark,
      caughtUp: isLoaded,
      problem: news.problem,
      notice,
    }));
    const holding = this.isOver ? [] : this.inputs.filter((input) => this.isHolding(input));
    return { inputs, waitingFor: holding.map(({ source }) => source.name) };
  }

  /** Starts to read from every input that has room. */
  pump(): void {
    for (const [index, input] of this.inputs.entries()) {
      if (this.isOver || input.isReading || input.news.ended) continue;
      const isCrowded = input.waiting >= MOST_WAITING;
      if (isCrowded && (!this.isHolding(input) || input.scans.some(({ task }) => task.inbox.hasWork))) continue;
      input.isReading = true;
      input.reader.read(isCrowded).then(
        (delivery) => this.host.resume(() => this.receive(index, delivery)),
        (error) =>
          this.host.resume(() => {
            throw error;
          }),
      );
    }
  }

  close(): void {
    this.isOver = true;
    for (const { reader } of this.inputs) reader.close().catch(() => undefined);
  }

  private isHolding(input: Input): boolean {
    const own = this.watermarkOf(input);
    return own !== Infinity && this.inputs.every((other) => this.watermarkOf(other) >= own);
  }

  private watermarkOf({ news, isTimeless, isLoaded }: Input): number {
    if (isTimeless) return isLoaded ? Infinity : -Infinity;
    if (news.ended) return Infinity;
    const leaders = news.silent ? this.inputs.filter((other) => other.news.live && !other.isTimeless) : [];
    return Math.max(this.watermark, news.watermark, ...leaders.map((leader) => leader.news.watermark));
  }

  private receive(index: number, delivery: Delivery): void {
    if (this.isOver) return;
    const input = this.inputs[index];
    const rejects = [...delivery.rejects];
    for (const batch of delivery.batches) {
      input.rows += batch.size;
      if (!input.isTimeless) input.feed(this.timed(input, batch, rejects));
      else if (this.watermark === -Infinity) input.held.push(batch);
      else input.feed(startingAt(batch, this.hasTimedInput ? this.watermark : Math.max(this.watermark, Date.now())));
    }
    Object.assign(input, {
      news: delivery,
      notice: delivery.notice ?? (delivery.problem ? input.notice : undefined),
      isReading: false,
    });
    input.isLoaded ||= delivery.caughtUp;
    input.setAside += rejects.length;
    if (rejects.length > 0) this.host.rejected(index, rejects);
    input.failures = delivery.problem ? input.failures + 1 : 0;
    if (this.options.bounded && input.failures >= MOST_FAILURES) {
      throw new QueryFailure('unreadable_source', `${input.source.name} cannot be read: ${delivery.problem}.`);
    }
    this.advance();
  }

  private get hasTimedInput(): boolean {
    return this.inputs.some(({ isTimeless, news }) => !isTimeless && !news.ended);
  }

  /** A stream that was silent may have been led past the time of its next rows. */
  private timed(input: Input, arrived: Batch, rejects: Reject[]): Batch {
    const { watermark } = this;
    let batch = arrived;
    let [first, last] = [Infinity, -Infinity];
    for (let row = 0; row < batch.size; row++) {
      first = Math.min(first, batch.start[row]);
      last = Math.max(last, batch.start[row]);
    }
    if (first < watermark && input.source.onLate === 'reject') {
      const [offsets, partitions] = [factOf(batch, 'offset'), factOf(batch, 'partition')];
      batch = arrived.filter((row) => {
        if (arrived.start[row] < watermark)
          rejects.push({
            message: lateMessage(arrived.start[row], watermark),
            offset: offsets[row],
            partition: partitions[row],
          });
        return arrived.start[row] >= watermark;
      });
    } else if (first < watermark) {
      batch = batch.withTimes(
        batch.start.map((start) => Math.max(start, watermark)),
        'instant',
      );
    }
    if (batch.size === 0) return batch;
    this.firstRow = Math.min(this.firstRow, Math.max(first, watermark));
    this.lastRow = Math.max(this.lastRow, last, watermark);
    input.late += countLate(batch);
    return batch;
  }

  private advance(): void {
    const least = Math.min(...this.inputs.map((input) => this.watermarkOf(input)));
    const hasEnded = this.inputs.every(({ news }) => news.ended);
    const last = this.lastWatermark(hasEnded);
    // Where only tables are left to change, the wall clock leads.
    const next = Math.min(last, least === Infinity && !hasEnded ? this.pastEverything() : least);
    if (next <= this.watermark && next !== last) return;
    if (this.watermark === -Infinity && !this.begin(next, next === last)) return;
    if (!this.hasMarkedFirst && this.firstRow <= next) {
      this.hasMarkedFirst = true;
      this.mark(['first', 'span'], this.firstRow);
    }
    if (next === Infinity)
      this.mark(['span'], Math.max(this.watermark, this.lastRow, this.hasMarkedFirst ? -Infinity : 0));
    this.watermark = next;
    for (const { inbox } of this.tasks) inbox.announce(0, next);
    if (next !== last) return;
    this.host.ended(last);
    this.close();
  }

  private pastEverything(): number {
    return this.options.bounded ? -Infinity : Math.max(Date.now(), this.lastRow + 1);
  }

  private lastWatermark(hasEnded: boolean): number {
    const { stopAfter } = this.options;
    if (typeof stopAfter === 'number') return stopAfter + 1;
    if (stopAfter === undefined || !hasEnded) return Infinity;
    const promised =
      stopAfter === 'present'
        ? this.inputs.filter(({ isTimeless }) => !isTimeless).map(({ news }) => news.watermark)
        : [];
    return Math.max(
      this.lastRow === -Infinity ? 1 : this.lastRow + 1,
      this.watermark,
      promised.length > 0 ? Math.min(...promised) : -Infinity,
    );
  }

  /** Rows that hold for all time start at 0, or with the first event if that is earlier. Gives whether that is known yet. */
  private begin(watermark: number, isLast: boolean): boolean {
    if (watermark < 0 && this.firstRow > watermark && !isLast) return false;
    const start = Math.min(0, this.firstRow, isLast ? watermark - 1 : 0);
    for (const input of this.inputs) for (const batch of input.held.splice(0)) input.feed(startingAt(batch, start));
    this.mark(['always'], start);
    return true;
  }

  private mark(kinds: readonly string[], time: number): void {
    for (const { component, inbox } of this.tasks) {
      if (component.feed?.kind !== 'marker' || !kinds.includes(component.feed.from)) continue;
      inbox.add(0, new Batch(1, filled(1, time), 'never', 'once', []));
    }
  }
}

function startingAt(batch: Batch, time: number): Batch {
  return batch.withTimes(filled(batch.size, time), 'instant');
}
