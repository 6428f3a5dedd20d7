/**
 * Where a query's rows come in, and where its watermark is decided.
 *
 * The query advances to the least watermark of its inputs, and rows wait in the source tasks' inboxes until then.
 * An input that is far ahead is simply not read. A silent input follows the live ones. A table without a time
 * column holds the query only until it is loaded, and its later changes take effect at the query's watermark.
 */
import type { PhysicalPlan, SourceField } from '../../planner/physical/plan.js';
import { Batch, filled } from '../batch/batch.js';
import { type Decision, Recorder } from '../checkpoint/decisions.js';
import { type Chunks, decodeState } from '../checkpoint/encoding.js';
import type { Delivery, Offsets, Past, Position, Reader } from '../connectors/reader.js';
import type { Reject } from '../formats/records.js';
import { columnsToDecode, countLate, FACTS } from '../time/admission.js';
import { Input, type SavedInput } from './input.js';
import { type Passage, preciseNow, type RunOptions, type WorkerStats } from './messages.js';
import { QueryFailure } from './query-failure.js';
import type { Task } from './task.js';

/** An input with more rows than this waiting is read only if the query needs it to go on. */
const MOST_WAITING = 65_536;
/** A bounded read gives up on a source after this many failures in a row. */
const MOST_FAILURES = 5;
const PASSAGES_KEPT = 128;

export interface IntakeHost {
  open(source: number, decoded: readonly number[], past: Past): Reader;
  /** Each call is answered by one of `recorded`. Without it, the run cannot be replayed. */
  record?(decisions: readonly Decision[]): void;
  saved(state: unknown, positions: readonly (Position | undefined)[]): void;
  rejected(source: number, rejects: readonly Reject[]): void;
  /** No watermark will follow this one. */
  ended(watermark: number): void;
  /** Runs `work` in a way that fails the query if it throws, and lets the tasks continue. */
  resume(work: () => void): void;
}

interface SavedIntake {
  readonly times: { watermark: number; firstRow: number; lastRow: number; hasMarkedFirst: boolean };
  readonly inputs: readonly SavedInput[];
}

export class Intake {
  private readonly inputs: readonly Input[];
  private readonly recorder?: Recorder;
  /** For each input, the latest floor that has been recorded. */
  private readonly floors: number[];
  /** The tasks are told of it only when the decisions behind it are on disk. */
  private watermark = -Infinity;
  private announced = -Infinity;
  private readonly passages: Passage[] = [];
  private firstRow = Infinity;
  private lastRow = -Infinity;
  private hasMarkedFirst = false;
  private isOver = false;

  constructor(
    plan: PhysicalPlan,
    private readonly tasks: readonly Task[],
    private readonly options: RunOptions,
    private readonly host: IntakeHost,
    earlier: { readonly chunks?: Chunks; readonly decisions: readonly Decision[] },
  ) {
    const saved = earlier.chunks && (decodeState(earlier.chunks) as SavedIntake);
    Object.assign(this, saved?.times);
    this.recorder = host.record && new Recorder(host.record);
    this.floors = plan.sources.map(() => -Infinity);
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
        index,
        source,
        scans.map(({ task, fields }) => ({ task, columns: fields.map((field) => layout.indexOf(field)) })),
        (past) => host.open(index, decoded, past),
        saved?.inputs[index],
        earlier.decisions,
      );
    });
    this.advance();
    this.announce();
  }

  get stats(): Pick<WorkerStats, 'inputs' | 'waitingFor' | 'announced'> {
    const inputs = this.inputs.map(({ stats }) => stats);
    const holding = this.isOver ? [] : this.inputs.filter((input) => this.isHolding(input));
    return { inputs, waitingFor: holding.map(({ source }) => source.name), announced: [...this.passages] };
  }

  /** Starts to read from every input that has room. */
  pump(): void {
    const isGated = (this.recorder?.limit ?? Infinity) < this.watermark;
    for (const input of this.inputs) {
      if (this.isOver || input.isReading || input.news.ended) continue;
      const isCrowded = input.waiting >= MOST_WAITING;
      if (isCrowded && (isGated || !this.isHolding(input) || input.scans.some(({ task }) => task.inbox.hasWork)))
        continue;
      input.isReading = true;
      input.reader.read(isCrowded).then(
        (delivery) => this.host.resume(() => this.receive(input, delivery)),
        (error) =>
          this.host.resume(() => {
            throw error;
          }),
      );
    }
  }

  recorded(): void {
    this.recorder?.recorded();
    this.announce();
  }

  /** Starts a checkpoint. */
  cut(): void {
    if (this.isOver) return;
    this.recorder?.flush(true);
    const { watermark, firstRow, lastRow, hasMarkedFirst, inputs } = this;
    const times = { watermark, firstRow, lastRow, hasMarkedFirst };
    const state: SavedIntake = { times, inputs: inputs.map((input) => input.save()) };
    this.host.saved(
      state,
      inputs.map(({ position }) => position),
    );
    for (const { inbox } of this.tasks) inbox.barrier(0);
  }

  close(): void {
    this.isOver = true;
    for (const { reader } of this.inputs) reader.close().catch(() => undefined);
  }

  private isHolding(input: Input): boolean {
    const own = this.watermarkOf(input);
    return own !== Infinity && this.inputs.every((other) => this.watermarkOf(other) >= own);
  }

  private watermarkOf({ news, isTimeless, isLoaded, floor }: Input): number {
    if (isTimeless) return isLoaded ? Infinity : this.watermark;
    if (news.ended) return Infinity;
    const leaders = news.silent ? this.inputs.filter((other) => other.news.live && !other.isTimeless) : [];
    return Math.max(this.watermark, floor, news.watermark, ...leaders.map((leader) => leader.news.watermark));
  }

  private receive(input: Input, delivery: Delivery): void {
    if (this.isOver) return;
    const { index: source, offsets: before } = input;
    const { position, refusedAt: now } = delivery;
    if (position && !input.position) this.record({ kind: 'opened', source, position });
    else if (position && position.offsets.size > before.size) {
      const withNew = new Map([...position.offsets.keys()].map((partition) => [partition, before.get(partition) ?? 0]));
      this.recordFloor(input, this.floorOf(input), withNew);
    }
    if (position && now !== undefined) this.record({ kind: 'refused', source, offsets: position.offsets, now });
    const rejects = [...delivery.rejects];
    if (input.isTimeless) this.takeChanges(input, delivery.batches);
    else
      for (const batch of delivery.batches) this.takeEvents(input, input.placeEvents(batch, this.watermark, rejects));
    for (const { size } of delivery.batches) input.counts.rows += size;
    input.counts.setAside += rejects.length;
    input.update(delivery);
    if (rejects.length > 0) this.host.rejected(source, rejects);
    if (this.options.bounded && input.failures >= MOST_FAILURES) {
      throw new QueryFailure('unreadable_source', `${input.source.name} cannot be read: ${delivery.problem}.`);
    }
    this.advance();
    this.announce();
  }

  private takeChanges(input: Input, batches: readonly Batch[]): void {
    const followsClock = input.isLoaded && this.inputs.every(({ isTimeless, news }) => isTimeless || news.ended);
    let time = this.watermark;
    if (followsClock && time > -Infinity && batches.length > 0) {
      time = Math.max(time, this.floors[input.index], Date.now());
      this.recordFloor(input, time, input.offsets);
    }
    for (const batch of batches.map((each) => input.placeChanges(each, time))) {
      if (time === -Infinity) input.held.push(batch.filter((row) => batch.start[row] === -Infinity));
      input.feed(batch.filter((row) => batch.start[row] > -Infinity));
    }
  }

  private takeEvents(input: Input, batch: Batch): void {
    let [first, last] = [this.firstRow, this.lastRow];
    for (let row = 0; row < batch.size; row++) {
      first = Math.min(first, batch.start[row]);
      last = Math.max(last, batch.start[row]);
    }
    [this.firstRow, this.lastRow] = [first, last];
    if (batch.size > 0) input.counts.late += countLate(batch);
    input.feed(batch);
  }

  /** No row that it has yet to give will take effect before this. */
  private floorOf({ isTimeless, news, floor }: Input): number {
    return Math.max(this.watermark, floor, isTimeless ? -Infinity : news.watermark);
  }

  private record(decision: Decision): void {
    this.recorder?.add(decision, this.announced);
  }

  private recordFloor({ index }: Input, time: number, offsets: Offsets): void {
    this.floors[index] = Math.max(this.floors[index], time);
    this.record({ kind: 'floor', source: index, offsets, time });
  }

  /** Records each floor that the rows alone would not give again, and tells the tasks as much as is safe. */
  private announce(): void {
    for (const input of this.inputs) {
      const { news, index, isTimeless, floor, offsets } = input;
      const certain = isTimeless ? -Infinity : (news.certain ?? news.watermark);
      const time = this.floorOf(input);
      if (!news.ended && time > Math.max(certain, floor, this.floors[index])) this.recordFloor(input, time, offsets);
    }
    this.recorder?.flush();
    this.announced = Math.min(this.watermark, this.recorder?.limit ?? Infinity);
    if (this.announced > (this.passages.at(-1)?.[0] ?? -Infinity)) this.passages.push([this.announced, preciseNow()]);
    if (this.passages.length > PASSAGES_KEPT) this.passages.shift();
    for (const { inbox } of this.tasks) inbox.announce(0, this.announced);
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
