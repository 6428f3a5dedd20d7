import type { Component, Slice } from '../../planner/physical/plan.js';
import { type Batch, NO_ROWS } from '../batch/batch.js';
import { concat, merge } from '../batch/merging.js';
import { packedBytes, unpackBytes } from '../batch/packing.js';
import type { BlockWriter } from '../checkpoint/blocks.js';
import { type Chunks, encodeState, largeArraysIn } from '../checkpoint/encoding.js';
import { restoreOperator, saveOperator } from '../checkpoint/saved-operator.js';
import type { Inbox, Work } from '../exchange/inbox.js';
import { Outbox } from '../exchange/outbox.js';
import { sizeOf } from '../memory/durable.js';
import { type Passage, preciseNow, type Settled, type TaskStats, type Whereabouts } from '../messages/messages.js';
import { createOperator } from '../operators/create.js';
import type { Miss, Operator, OperatorContext } from '../operators/operator.js';
import { type Giver, type Savable, slicesOf } from '../state/savepoint.js';

export interface TaskContext extends Omit<OperatorContext, 'missedWindow' | 'setAside' | 'task' | 'tasks'> {
  setAside(error: unknown, weight: number, where: Whereabouts, describe?: () => string): void;
  missedWindow(miss: Miss, where: Whereabouts, describe: () => string): void;
  /** The task has reached a checkpoint's barrier, and stands there until this has saved it. */
  atBarrier(task: Task): Iterator<void>;
  /** When its plan took over from another. Rows from before have had their effect once, and only bring state. */
  readonly since: number;
  /** Whether it joins such rows. Otherwise a join only stores them. */
  readonly rebuilds: boolean;
  /** If it has taken over from another query: by their places in the chain, those that give and take the rows from before. */
  readonly seeding?: {
    readonly givers: readonly number[];
    readonly takers: readonly number[];
    readonly isAtOnce: boolean;
  };
}

interface SavedTask {
  readonly operators: readonly unknown[];
  readonly counts: Chain['counts'];
  readonly waiting: readonly (readonly Uint8Array[])[];
}

/** A task's operators and their figures, which a task of the next plan may take over. */
export class Chain {
  readonly counts = { rowsIn: 0, rowsOut: 0, setAside: 0, missedWindow: 0 };
  readonly operators: readonly Operator[];
  /** The rows that its first operator has given. */
  matches = 0;
  busyMillis = 0;
  mostStored = 0;
  /** Set while its rows are ones that another task accounts for. */
  isSilent = false;

  /** The component whose task has it now. */
  component: number;

  constructor({ id, operators, parallelism }: Component, index: number, context: TaskContext) {
    this.component = id;
    const counting: OperatorContext = {
      ...context,
      task: index,
      tasks: parallelism,
      setAside: (error, weight, describe, variant) => {
        // A row that failed as it came fails again as it is taken back, and is counted once.
        if (weight < 0 || this.isSilent) return;
        context.setAside(error, weight, { component: this.component, variant }, describe);
        this.counts.setAside += weight;
      },
      missedWindow: (rows, miss, describe, variant) => {
        if (this.isSilent) return;
        context.missedWindow(miss, { component: this.component, variant }, describe);
        this.counts.missedWindow += rows;
      },
    };
    this.operators = operators.map((spec) => createOperator(spec, counting));
  }
}

/** One copy of a component: its chain of operators, between an inbox and an outbox. */
export class Task {
  readonly outbox = new Outbox();
  readonly operators: readonly Operator[];
  reached?: Passage;
  /** Its counters at that moment. */
  settled: Settled = { rowsIn: 0, matches: 0 };
  /** The work in hand. It pauses after each batch that it gives, so that a full channel can stop it. */
  private current?: Generator<Batch>;
  private saving?: Iterator<void>;
  private watermark = -Infinity;
  private isAbandoned = false;
  private hasGiven = false;
  /** By their places in the chain, these give the rows from before for operators that hold none. */
  readonly standIns = new Map<number, Giver>();
  private readonly handed: { readonly port: number; readonly rows: Batch }[] = [];

  constructor(
    readonly component: Component,
    readonly index: number,
    readonly inbox: Inbox,
    private readonly context: TaskContext,
    readonly chain = new Chain(component, index, context),
  ) {
    this.operators = chain.operators;
    chain.component = component.id;
    for (const [at, spec] of component.operators.entries())
      if (spec.kind === 'fanOut') this.operators[at].amend?.(spec, context.since);
    if (component.onlyProbes) this.operators[0].stopStoring?.();
  }

  get isReady(): boolean {
    return (this.current !== undefined || this.inbox.hasWork || this.inbox.isAtBarrier) && !this.outbox.isFull;
  }

  get shared(): Operator['shared'] {
    return this.operators.at(-1)?.shared;
  }

  private get rowsStored(): number {
    return this.operators.reduce((sum, operator) => sum + operator.rowsStored, 0);
  }

  get stats(): TaskStats {
    const { rowsStored, chain } = this;
    const { rowsIn, rowsOut } = chain.counts;
    const { stateBytes, spilledBytes } = sizeOf(this.operators);
    return {
      rowsIn,
      rowsOut,
      rowsStored,
      mostStored: Math.max(rowsStored, chain.mostStored),
      stateBytes,
      spilledBytes: spilledBytes || undefined,
      busyMillis: Math.round(chain.busyMillis),
      pairsTested: this.operators[0]?.pairsTested,
      probeOrders: this.operators[0]?.probeOrders,
    };
  }

  hasReached(time: number): boolean {
    return !this.current && !this.inbox.hasWork && this.watermark >= time;
  }

  /** Stored rows from the plan before, which it takes ahead of all others. */
  hand(port: number, rows: Batch): void {
    this.handed.push({ port, rows });
  }

  /** What its join has stored of one input. */
  rowsAt(port: number, time: number, slice?: Slice): Batch {
    return this.operators.find((operator) => operator.rowsAt)?.rowsAt?.(port, time, slice) ?? NO_ROWS;
  }

  /** From now on it only takes its input, so that its senders go on. */
  abandon(): void {
    this.isAbandoned = true;
    this.current &&= this.process({ batches: [], watermark: this.watermark });
  }

  step(): void {
    if (this.outbox.owesSeed) this.seed();
    if (!this.current && this.inbox.isAtBarrier) {
      this.saving ??= this.context.atBarrier(this);
      if (!this.saving.next().done) return;
      this.saving = undefined;
      this.outbox.barrier();
      this.inbox.liftBarriers();
      return;
    }
    const began = preciseNow();
    this.current ??= this.process(this.inbox.take(this.operators[0]?.takesAllDue ? undefined : this.context.batchSize));
    const { value: batch, done } = this.current.next();
    if (done) {
      this.current = undefined;
      this.outbox.announce(this.watermark);
    } else if (batch.size > 0) {
      this.chain.counts.rowsOut += batch.size;
      this.outbox.send(batch);
    }
    const now = preciseNow();
    this.chain.busyMillis += now - began;
    if (!done || this.watermark <= (this.reached?.[0] ?? -Infinity)) return;
    const { counts, matches } = this.chain;
    this.reached = [this.watermark, now];
    this.settled = { rowsIn: counts.rowsIn, matches, pairsTested: this.operators[0]?.pairsTested };
  }

  *save(blocks?: BlockWriter, asSavepoint = false): Generator<void, Chunks> {
    const specs = this.component.operators;
    const waiting = this.inbox.waiting.map((runs) => runs.map(packedBytes));
    const operators = this.operators.map((each, at) => saveOperator(each, specs[at], asSavepoint));
    const saved: SavedTask = { operators, counts: this.chain.counts, waiting };
    // Other tasks go on meanwhile, so it pauses only if none of those has a hand in its state.
    const mayPause = !asSavepoint && !specs.some(({ kind }) => kind === 'store' || kind === 'probe');
    for (const array of blocks && mayPause ? largeArraysIn(operators) : [])
      yield* (blocks as BlockWriter).writeAhead(array);
    return encodeState(saved, waiting.flat(), blocks);
  }

  /** Before its first step, with what `save` has encoded. */
  restore(saved: unknown): void {
    const { operators, counts, waiting } = saved as SavedTask;
    for (const [index, operator] of this.operators.entries())
      restoreOperator(operator, this.component.operators[index], operators[index]);
    Object.assign(this.chain.counts, counts);
    this.inbox.restore(waiting.map((runs) => runs.map(unpackBytes)));
  }

  /** Not before its first step, since only by then do all workers have its plan. */
  private seed(): void {
    const { since, batchSize } = this.context;
    this.outbox.owesSeed = false;
    for (const rows of this.operators
      .at(-1)
      ?.given?.(since - 1)
      .chunks(batchSize) ?? [])
      this.outbox.send(rows, true);
  }

  private *process({ batches, watermark }: Work): Generator<Batch> {
    const { chain, context } = this;
    const isHandedOver = this.watermark < context.since;
    if (isHandedOver && !this.hasGiven) yield* this.giveHeld();
    this.watermark = watermark;
    if (this.isAbandoned) return;
    const fresh = isHandedOver ? yield* this.catchUp(batches.map(concat)) : batches;
    chain.isSilent = this.component.role === 'warming';
    for (const batch of fresh.flat()) chain.counts.rowsIn += batch.size;
    yield* this.accept(fresh, watermark);
    chain.mostStored = Math.max(chain.mostStored, this.rowsStored);
    for (const [index, operator] of this.operators.entries()) yield* this.push(index + 1, operator.advance(watermark));
  }

  /** A large state is given over many instants, so that no later step has to take it all at once. */
  private *giveHeld(): Generator<Batch> {
    const { seeding, since } = this.context;
    this.hasGiven = true;
    for (const index of seeding?.givers ?? []) {
      const holder = this.component.operators[index].state && (this.operators[index] as Required<Operator> & Savable);
      const giver = holder ?? this.standIns.get(index);
      this.standIns.delete(index);
      if (!giver) continue;
      const slices = slicesOf(giver.entries().ids, sizeOf(giver).stateBytes);
      for (const [at, ids] of slices.entries()) {
        yield* this.push(index + 1, [giver.given(since - (seeding?.isAtOnce ? 1 : slices.length - at), ids)]);
        yield NO_ROWS;
      }
    }
  }

  /** Deals with the rows from before its plan took over, and gives the others. */
  private *catchUp(inputs: readonly Batch[]): Generator<Batch, Batch[][]> {
    const { since, rebuilds } = this.context;
    const handed = this.handed.splice(0);
    const counts = inputs.map((batch) => batch.countThrough(since - 1));
    const earlier = inputs.map((batch, port) =>
      merge([...handed.flatMap((each) => (each.port === port ? each.rows : [])), batch.slice(0, counts[port])]),
    );
    const [first] = this.operators;
    this.chain.isSilent = !this.context.seeding;
    if (first?.load && !rebuilds) first.load(earlier);
    else if (first?.reload && !rebuilds) yield* this.push(1, first.reload(earlier, since - 1));
    else
      yield* this.accept(
        earlier.map((batch) => [batch]),
        Math.min(since, this.watermark),
      );
    return inputs.map((batch, port) => [batch.slice(counts[port], batch.size)]);
  }

  private *accept(batches: readonly (readonly Batch[])[], watermark: number): Generator<Batch> {
    if (batches.length > 1) yield* this.push(1, this.operators[0].accept(batches.map(concat), watermark));
    else for (const batch of batches[0]) yield* this.push(0, batch.chunks(this.context.batchSize));
  }

  /** Feeds batches to the operator at `index`, and what it gives to those after it. */
  private *push(index: number, batches: Iterable<Batch>): Generator<Batch> {
    const { seeding, since } = this.context;
    const dropsEarlier = seeding !== undefined && !seeding.takers.includes(index);
    for (const given of batches) {
      const batch = dropsEarlier && given.start[0] < since ? given.since(since) : given;
      if (index === 1) this.chain.matches += batch.size;
      if (index < this.operators.length && batch.size > 0)
        yield* this.push(index + 1, this.operators[index].accept([batch], -Infinity));
      else if (batch.size > 0 || (index === 1 && this.component.strategy)) yield batch;
    }
  }
}
