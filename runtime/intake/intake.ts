/**
 * Where a query's rows come in. It reads the sources, has the clock give each row its time, and keeps the rows at the gate
 * until the clock's watermark has passed them and the decisions behind that are on disk. An input that is far ahead is
 * simply not read.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Handover, PhysicalPlan } from '../../planner/physical/plan.js';
import { type Batch, filled } from '../batch/batch.js';
import { type Decision, Recorder } from '../checkpoint/decisions.js';
import { type Chunks, decodeState } from '../checkpoint/encoding.js';
import type { Delivery, Offsets, Past, Position, Reader } from '../connectors/reader.js';
import type { Reject } from '../formats/records.js';
import type { Counts, MissedRow, RunOptions, TaskMiss, WorkerStats } from '../messages/messages.js';
import { QueryFailure } from '../query-failure.js';
import type { Recent } from '../statistics/recent-rows.js';
import type { Task } from '../tasks/task.js';
import { type ClockListener, QueryClock, type SavedClock } from '../time/query-clock.js';
import { Gate, MOST_WAITING, type SavedGate } from './gate.js';
import { Input, type SavedInput } from './input.js';
import { Allowance, identify, missed } from './missed-rows.js';
import { placeChanges, placeEvents } from './placing.js';
import { isReadAsTimeless } from './timeless.js';

/** A bounded read gives up on a source after this many failures in a row. */
const MOST_FAILURES = 5;
const ASK_AGAIN_MILLIS = 200;

export interface IntakeHost {
  open(source: number, decoded: readonly number[], past: Past): Reader;
  /** Each call is answered by one of `recorded`. Without it, the run cannot be replayed. */
  record?(decisions: readonly Decision[]): void;
  saved(state: unknown, positions: readonly (Position | undefined)[]): void;
  rejected(source: number, rejects: readonly Reject[]): void;
  missed(rows: readonly MissedRow[]): void;
  /** No watermark will follow this one. */
  ended(watermark: number): void;
  /** Runs `work` in a way that fails the query if it throws, and lets the tasks continue. */
  resume(work: () => void): void;
}

export interface SavedIntake {
  readonly times: SavedClock;
  readonly inputs: readonly SavedInput[];
  readonly gate: SavedGate;
  readonly retired: Counts;
}

export class Intake {
  /** The counts of tasks that earlier plans had. */
  retired: Counts;
  private readonly clock: QueryClock;
  private readonly inputs: readonly Input[];
  private readonly gate: Gate;
  private readonly recorder?: Recorder;
  private readonly allowance = new Allowance();
  private isPatient: boolean;
  private isOver = false;

  constructor(
    plan: PhysicalPlan,
    tasks: readonly Task[],
    private readonly options: RunOptions,
    private readonly host: IntakeHost,
    earlier: { readonly chunks?: Chunks; readonly decisions: readonly Decision[] },
  ) {
    const saved = earlier.chunks && (decodeState(earlier.chunks) as SavedIntake);
    const { sources, sampling, companions, components } = plan;
    this.recorder = host.record && new Recorder(host.record);
    this.retired = saved?.retired ?? { setAside: 0, missedWindow: 0 };
    const openings = sources.map((source, index) => {
      // Held rows all come at time 0, so that they can enter while more are read.
      const isStepped = source.connector.kind === 'held' || Object.hasOwn(sampling?.shares ?? {}, source.name);
      return {
        source,
        isStepped,
        isTimeless: isReadAsTimeless(source, sources) && !isStepped,
        saved: saved?.inputs[index],
      };
    });
    const { isPatient = false, bounded, stopAfter } = options;
    this.isPatient = isPatient;
    // The last step counts even if no row falls to it.
    const settings = { isPatient, bounded, stopAfter, companions, lastRow: sampling?.steps };
    const past = { saved: saved?.times, decisions: earlier.decisions };
    this.clock = new QueryClock(openings, settings, this.clockListener(), past, Date.now());
    this.inputs = this.clock.sources.map((clock, index) => {
      const read = tasks.flatMap(({ component: { feed } }) =>
        feed?.kind === 'scan' && feed.source === index ? feed.fields : [],
      );
      return new Input(clock, options.awaitsPlan?.[index] ?? read, {
        ...openings[index],
        open: (decoded, from) => host.open(index, decoded, from),
        from: (saved?.gate.begun ?? -Infinity) + 1,
        keepsRecent: components.some(({ strategy }) => strategy),
      });
    });
    this.gate = new Gate(this.inputs, saved?.gate);
    this.gate.connect(plan, tasks);
    if (options.awaitsPlan) this.gate.pause(-Infinity, () => undefined);
    this.clock.advance(Date.now());
    this.announce();
  }

  get stats(): Pick<WorkerStats, 'inputs' | 'waitingFor' | 'watermark' | 'announced'> {
    const inputs = this.inputs.map(({ stats }) => stats);
    const holding = this.isOver ? [] : this.inputs.filter((input) => this.isHolding(input));
    const waitingFor = holding.map(({ source }) => source.name);
    return { inputs, waitingFor, watermark: this.clock.watermark, announced: [...this.gate.passages] };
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
    const { gate, clock } = this;
    if (gate.announced < clock.watermark) this.openGate();
    const isGated = gate.announced < clock.watermark;
    for (const input of this.inputs) {
      if (this.isOver || input.isReading || input.clock.hasEnded) continue;
      const isCrowded = input.waiting >= MOST_WAITING;
      input.clock.isCrowded = input.pending.rows >= MOST_WAITING;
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

  setPatient(isPatient: boolean): void {
    this.isPatient = isPatient;
    this.clock.setPatient(isPatient);
  }

  identify(misses: readonly TaskMiss[]): void {
    this.host.missed(identify(misses, this.inputs));
  }

  /** Starts a checkpoint, if there can still be one. */
  cut(): boolean {
    if (this.isOver) return false;
    this.recorder?.flush(true);
    const { clock, inputs, gate, retired } = this;
    const state: SavedIntake = {
      times: clock.save(),
      inputs: inputs.map((input) => input.save()),
      gate: gate.save(),
      retired,
    };
    this.host.saved(
      state,
      clock.sources.map(({ position }) => position),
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

  push(times: readonly (number | undefined)[]): void {
    if (this.isOver) return;
    this.clock.push(times, Date.now());
    this.announce();
  }

  resume(staysPaused: boolean): void {
    this.gate.resume(staysPaused);
    this.openGate();
  }

  close(): void {
    this.isOver = true;
    for (const { reader } of this.inputs) reader.close().catch(() => undefined);
  }

  private clockListener(): ClockListener {
    return {
      decide: (decision) => this.record(decision),
      mark: (kinds, time) => this.gate.markers.add(kinds, time),
      begin: (time) => {
        for (const input of this.inputs)
          for (const batch of input.held.splice(0)) input.feed(batch.withTimes(filled(batch.size, time), 'instant'));
        this.gate.markers.add(['always'], time);
      },
      ended: (watermark) => {
        this.host.ended(watermark);
        this.close();
      },
    };
  }

  private isHolding(input: Input): boolean {
    return this.clock.isHolding(input.clock);
  }

  private receive(input: Input, delivery: Delivery): void {
    if (this.isOver) return;
    const { clock } = this;
    const { index: source } = input;
    const { position, refusedAt, remarks = [] } = delivery;
    const lost = this.recorder && position && input.remarks.lostSchema(remarks, position.offsets);
    if (lost !== undefined) {
      input.reread(`the schema registry no longer has schema ${lost}, by which earlier records were read`);
      return;
    }
    const now = Date.now();
    clock.beginDelivery(input.clock, position, now);
    if (position && refusedAt !== undefined)
      this.record({ kind: 'refused', source, offsets: position.offsets, now: refusedAt });
    for (const decision of position ? input.remarks.take(remarks, position.offsets) : []) this.record(decision);
    const rejects = [...delivery.rejects];
    for (const batch of input.resolve(delivery.batches, rejects)) {
      input.counts.rows += batch.size;
      if (input.clock.isTimeless) placeChanges(clock, input, batch, now);
      else this.reportLate(input, placeEvents(clock, input, batch, now, rejects));
    }
    input.counts.setAside += rejects.length;
    input.update(delivery);
    if (rejects.length > 0) this.host.rejected(source, rejects);
    if (this.options.bounded && input.failures >= MOST_FAILURES) {
      throw new QueryFailure('unreadable_source', `${input.source.name} cannot be read: ${delivery.problem}.`);
    }
    clock.endDelivery(input.clock, delivery, position, now);
    this.announce();
  }

  private reportLate({ index, source, lateRows }: Input, late: Batch | undefined): void {
    if (!late || !this.isPatient || source.kind !== 'stream') return;
    const rows = Array.from({ length: this.allowance.take(late.size) }, (_, row) =>
      missed(lateRows.describe(late, row), index, 'it was late, so its session or its matches may have been given up'),
    );
    if (rows.length > 0) this.host.missed(rows);
  }

  private record(decision: Decision): void {
    this.recorder?.add(decision, this.gate.announced);
  }

  /** Sends off what the clock wants, and tells the tasks as much as is safe. */
  private announce(): void {
    for (const { index } of this.isOver ? [] : this.clock.tablesToAsk(Date.now())) this.askEnds(this.inputs[index]);
    this.recorder?.flush();
    this.openGate();
  }

  private askEnds({ reader, clock }: Input): void {
    const hear = (ends?: Offsets): void =>
      this.host.resume(() => {
        if (this.isOver) return;
        this.clock.hearEnds(clock, ends, Date.now());
        this.announce();
      });
    reader.ends?.().then(hear, () => sleep(ASK_AGAIN_MILLIS).then(() => hear()));
  }

  private openGate(): void {
    const { watermark } = this.clock;
    const time = Math.min(watermark, this.recorder?.limit ?? Infinity);
    this.gate.open(time, this.isOver ? watermark : Infinity, (input) => this.isHolding(input));
  }
}
