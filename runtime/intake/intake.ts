/**
 * Where a query's rows come in, and where its watermark is decided.
 *
 * The query advances to the least watermark of its inputs, and rows wait at the gate until then.
 * An input that is far ahead is simply not read. A silent input follows the live ones. A table without a time
 * column holds the query only until it is loaded, and its later changes take effect at the query's watermark.
 *
 * Two named queries may show the same change of one source at different moments of the wall clock. So neither is led
 * while some input says that a source behind it is moving, and those that are read as tables all move together.
 */
import type { Handover, PhysicalPlan } from '../../planner/physical/plan.js';
import { type Batch, filled } from '../batch/batch.js';
import { type Decision, Recorder } from '../checkpoint/decisions.js';
import { type Chunks, decodeState } from '../checkpoint/encoding.js';
import type { Delivery, Offsets, Past, Position, Reader } from '../connectors/reader.js';
import type { Reject } from '../formats/records.js';
import type { Counts, RunOptions, WorkerStats } from '../messages/messages.js';
import { QueryFailure } from '../query-failure.js';
import type { Recent } from '../statistics/recent-rows.js';
import type { Task } from '../tasks/task.js';
import { Gate, MOST_WAITING, type SavedGate } from './gate.js';
import { Input, type SavedInput } from './input.js';
import { isReadAsTimeless } from './timeless.js';

/** A bounded read gives up on a source after this many failures in a row. */
const MOST_FAILURES = 5;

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
  readonly times: {
    watermark: number;
    firstRow: number;
    lastRow: number;
    hasMarkedFirst: boolean;
    hasMarkedLast?: boolean;
  };
  readonly inputs: readonly SavedInput[];
  readonly gate: SavedGate;
  readonly retired: Counts;
}

export class Intake {
  /** The counts of tasks that earlier plans had. */
  retired: Counts;
  private readonly inputs: readonly Input[];
  private readonly gate: Gate;
  private readonly companions: PhysicalPlan['companions'];
  private readonly recorder?: Recorder;
  /** With only tables from files, the first instant is known at once. Their rows then need not wait in memory for it. */
  private readonly knownStart: number;
  /** For each input, the latest floor that has been recorded. */
  private readonly floors: number[];
  /** The tasks are told of it only when the decisions behind it are on disk. */
  private watermark = -Infinity;
  private firstRow = Infinity;
  private lastRow: number;
  private hasMarkedFirst = false;
  private hasMarkedLast = false;
  private isOver = false;

  constructor(
    plan: PhysicalPlan,
    tasks: readonly Task[],
    private readonly options: RunOptions,
    private readonly host: IntakeHost,
    earlier: { readonly chunks?: Chunks; readonly decisions: readonly Decision[] },
  ) {
    const saved = earlier.chunks && (decodeState(earlier.chunks) as SavedIntake);
    // The last step counts even if no row falls to it.
    this.lastRow = plan.sampling?.steps ?? -Infinity;
    Object.assign(this, saved?.times);
    this.companions = plan.companions;
    this.recorder = host.record && new Recorder(host.record);
    this.floors = plan.sources.map(() => -Infinity);
    this.retired = saved?.retired ?? { setAside: 0, missedWindow: 0 };
    const gate = saved?.gate;
    this.inputs = plan.sources.map((source, index) => {
      const read = tasks.flatMap(({ component: { feed } }) =>
        feed?.kind === 'scan' && feed.source === index ? feed.fields : [],
      );
      return new Input(index, source, read, {
        open: (decoded, past) => host.open(index, decoded, past),
        saved: saved?.inputs[index],
        later: earlier.decisions,
        from: (gate?.begun ?? -Infinity) + 1,
        // Held rows all come at time 0, so that they can enter while more are read.
        isStepped: source.connector.kind === 'held' || Object.hasOwn(plan.sampling?.shares ?? {}, source.name),
        isTimeless: isReadAsTimeless(source, plan.sources),
        keepsRecent: plan.components.some(({ strategy }) => strategy),
      });
    });
    const isConstant = this.inputs.every(({ isTimeless, source }) => isTimeless && source.connector.kind === 'file');
    this.knownStart = isConstant && this.lastWatermark(false) > 0 ? 0 : -Infinity;
    this.gate = new Gate(this.inputs, gate);
    this.gate.connect(plan, tasks);
    this.advance();
    this.announce();
  }

  get stats(): Pick<WorkerStats, 'inputs' | 'waitingFor' | 'watermark' | 'announced'> {
    const inputs = this.inputs.map(({ stats }) => stats);
    const holding = this.isOver ? [] : this.inputs.filter((input) => this.isHolding(input));
    const waitingFor = holding.map(({ source }) => source.name);
    return { inputs, waitingFor, watermark: this.watermark, announced: [...this.gate.passages] };
  }

  get recent(): (Recent | undefined)[] {
    return this.inputs.map((input) => input.recent(this.gate.announced));
  }

  /** The state that the inputs keep for a task that scans them. */
  bytesFor(task: Task): number {
    return this.inputs.reduce((sum, input) => sum + input.bytesFor(task), 0);
  }

  /** Lets in what was held back, and starts to read from every input that has room. */
  pump(): void {
    if (this.gate.announced < this.watermark) this.openGate();
    const isGated = this.gate.announced < this.watermark;
    for (const input of this.inputs) {
      if (this.isOver || input.isReading || input.news.ended) continue;
      const isCrowded = input.waiting >= MOST_WAITING;
      if (isCrowded && (isGated || !this.isHolding(input) || input.isBeingScanned)) continue;
      input.isReading = true;
      input.read(isCrowded).then(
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

  /** Starts a checkpoint, if there can still be one. */
  cut(): boolean {
    if (this.isOver) return false;
    this.recorder?.flush(true);
    const { watermark, firstRow, lastRow, hasMarkedFirst, hasMarkedLast, inputs, gate, retired } = this;
    const times = { watermark, firstRow, lastRow, hasMarkedFirst, hasMarkedLast };
    const state: SavedIntake = { times, inputs: inputs.map((input) => input.save()), gate: gate.save(), retired };
    this.host.saved(
      state,
      inputs.map(({ position }) => position),
    );
    gate.barrier();
    return true;
  }

  pause(...wanted: Parameters<Gate['pause']>): void {
    this.gate.pause(...wanted);
    this.openGate();
  }

  /** While it is paused. */
  connect(plan: PhysicalPlan, tasks: readonly Task[], warmed: Handover['warmed'], retiring: Counts): void {
    const { setAside, missedWindow } = this.retired;
    this.retired = { setAside: setAside + retiring.setAside, missedWindow: missedWindow + retiring.missedWindow };
    this.gate.connect(plan, tasks, warmed);
  }

  resume(): void {
    this.gate.resume();
    this.openGate();
  }

  close(): void {
    this.isOver = true;
    for (const { reader } of this.inputs) reader.close().catch(() => undefined);
  }

  private isHolding(input: Input): boolean {
    const own = this.watermarkOf(input);
    return own !== Infinity && this.inputs.every((other) => this.watermarkOf(other) >= own);
  }

  private watermarkOf(input: Input): number {
    const { index, news, isTimeless, isLoaded, floor } = input;
    if (isTimeless)
      return isLoaded && !this.trailsItsPeers(input) ? Infinity : Math.max(this.watermark, this.knownStart);
    if (news.ended) return Infinity;
    const leads = (other: Input): boolean =>
      other.news.live && !other.isTimeless && this.companions?.[index].includes(other.index) !== false;
    const leaders = news.silent && !this.isStirring(input) ? this.inputs.filter(leads) : [];
    return Math.max(this.watermark, floor, news.watermark, ...leaders.map((leader) => leader.news.watermark));
  }

  private trailsItsPeers({ news }: Input): boolean {
    const isAhead = ({ isTimeless, news: { upstream, ended, watermark } }: Input): boolean =>
      isTimeless && upstream !== undefined && !ended && watermark > news.watermark;
    return news.upstream !== undefined && this.inputs.some(isAhead);
  }

  private isStirring({ source: { connector } }: Input): boolean {
    if (connector.kind !== 'result') return false;
    return this.inputs.some(({ active }) => active.some((name) => connector.origins.includes(name)));
  }

  private receive(input: Input, delivery: Delivery): void {
    if (this.isOver) return;
    const { index: source, offsets: before } = input;
    const { position, refusedAt: now, remarks = [] } = delivery;
    const lost = this.recorder && position && input.remarks.lostSchema(remarks, position.offsets);
    if (lost !== undefined) {
      input.reread(`the schema registry no longer has schema ${lost}, by which earlier records were read`);
      return;
    }
    if (position && !input.position) this.record({ kind: 'opened', source, position });
    else if (position && position.offsets.size > before.size) {
      const withNew = new Map([...position.offsets.keys()].map((partition) => [partition, before.get(partition) ?? 0]));
      this.recordFloor(input, this.floorOf(input), withNew);
    }
    if (position && now !== undefined) this.record({ kind: 'refused', source, offsets: position.offsets, now });
    for (const decision of position ? input.remarks.take(remarks, position.offsets) : []) this.record(decision);
    const rejects = [...delivery.rejects];
    const batches = input.resolve(delivery.batches, rejects);
    if (input.isTimeless) this.takeChanges(input, batches);
    else for (const batch of batches) this.takeEvents(input, input.placeEvents(batch, this.watermark, rejects));
    if (delivery.upstream && !input.isTimeless)
      this.noteRows(input, delivery.upstream.firstRow, delivery.upstream.lastRow);
    for (const { size } of batches) input.counts.rows += size;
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
    let [first, last] = [Infinity, -Infinity];
    for (let row = 0; row < batch.size; row++) {
      first = Math.min(first, batch.start[row]);
      last = Math.max(last, batch.start[row]);
    }
    // A named query's changes may come before its first input row, and after its last.
    if (input.source.connector.kind !== 'result') this.noteRows(input, first, last);
    if (batch.size > 0) input.count(batch);
    input.feed(batch);
  }

  private noteRows(input: Input, given: number, last = -Infinity): void {
    const first = Math.max(given, this.watermark);
    [this.firstRow, this.lastRow] = [Math.min(this.firstRow, first), Math.max(this.lastRow, last)];
    if (input.firstRow !== undefined) input.firstRow = Math.min(input.firstRow, first);
  }

  /** No row that it has yet to give will take effect before this. */
  private floorOf({ isTimeless, news, floor }: Input): number {
    return Math.max(this.watermark, floor, isTimeless ? -Infinity : news.watermark);
  }

  private record(decision: Decision): void {
    this.recorder?.add(decision, this.gate.announced);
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
    this.openGate();
  }

  private openGate(): void {
    const time = Math.min(this.watermark, this.recorder?.limit ?? Infinity);
    this.gate.open(time, this.isOver ? this.watermark : Infinity, (input) => this.isHolding(input));
  }

  private advance(): void {
    const least = Math.min(...this.inputs.map((input) => this.watermarkOf(input)));
    const hasEnded = this.inputs.every(({ news }) => news.ended);
    const isSpent = this.inputs.every(({ news }) => news.ended || news.upstream?.lastRow !== undefined);
    const last = this.lastWatermark(isSpent);
    // Where only tables are left to change, the wall clock leads.
    const next = Math.min(last, least === Infinity && !hasEnded ? this.pastEverything() : least);
    const hasMoved = next > this.watermark || next === last;
    if (this.watermark === -Infinity && !(hasMoved && this.begin(next, next === last))) return;
    this.markSpan(Math.max(next, this.watermark), isSpent && last === Infinity);
    if (!hasMoved) return;
    this.watermark = next;
    if (next !== last) return;
    this.host.ended(last);
    this.close();
  }

  /** Tells the operators, and those who read the query, of its first and its last input row. */
  private markSpan(next: number, isSpent: boolean): void {
    const { inputs, gate } = this;
    const isSure = (time: number): boolean => time < Infinity && (time <= next || isSpent);
    for (const input of inputs) {
      if (input.firstRow === undefined || !isSure(input.firstRow)) continue;
      this.record({ kind: 'first row', source: input.index, time: input.firstRow });
      input.firstRow = undefined;
    }
    if (!this.hasMarkedFirst && isSure(this.firstRow)) {
      this.hasMarkedFirst = true;
      gate.markers.add(['first', 'span'], this.firstRow);
    }
    if (!isSpent || this.hasMarkedLast) return;
    const time = Math.max(this.watermark, this.lastRow, this.hasMarkedFirst ? -Infinity : 0);
    this.hasMarkedLast = true;
    gate.markers.add(['span'], time);
    this.record({ kind: 'last row', source: 0, time });
  }

  private pastEverything(): number {
    return this.options.bounded ? -Infinity : Math.max(Date.now(), this.lastRow + 1);
  }

  /** It `isSpent` once its last input row is known, though a named query may have more changes to give. */
  private lastWatermark(isSpent: boolean): number {
    const { stopAfter } = this.options;
    if (typeof stopAfter === 'number') return stopAfter + 1;
    if (stopAfter === undefined || !isSpent) return Infinity;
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
    this.gate.markers.add(['always'], start);
    return true;
  }
}

function startingAt(batch: Batch, time: number): Batch {
  return batch.withTimes(filled(batch.size, time), 'instant');
}
