import type { Component } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { concat } from '../batch/merging.js';
import { packedBytes, unpackBytes } from '../batch/packing.js';
import { type Chunks, decodeState, encodeState } from '../checkpoint/encoding.js';
import type { Inbox, Work } from '../exchange/inbox.js';
import { Outbox } from '../exchange/outbox.js';
import { createOperator } from '../operators/create.js';
import type { Operator, OperatorContext } from '../operators/operator.js';
import { bytesHeld, restoreState, saveState } from '../state/durable.js';
import { type Passage, preciseNow, type TaskStats } from './messages.js';

export interface TaskContext extends Omit<OperatorContext, 'missedWindow' | 'task' | 'tasks'> {
  /** The task has reached a checkpoint's barrier, and must be saved now. */
  atBarrier(task: Task): void;
}

interface SavedTask {
  readonly operators: readonly unknown[];
  readonly counts: Task['counts'];
  readonly waiting: readonly (readonly Uint8Array[])[];
}

/** One copy of a component: its chain of operators, between an inbox and an outbox. */
export class Task {
  readonly outbox = new Outbox();
  readonly counts = { rowsIn: 0, rowsOut: 0, setAside: 0, missedWindow: 0 };
  reached?: Passage;
  private readonly operators: readonly Operator[];
  /** The work in hand. It pauses after each batch that it gives, so that a full channel can stop it. */
  private current?: Generator<Batch>;
  private watermark = -Infinity;
  private busyMillis = 0;
  private mostStored = 0;

  constructor(
    readonly component: Component,
    readonly index: number,
    readonly inbox: Inbox,
    private readonly context: TaskContext,
  ) {
    const counting: OperatorContext = {
      ...context,
      task: index,
      tasks: component.parallelism,
      setAside: (error, weight, describe) => {
        // A row that failed as it came fails again as it is taken back, and is counted once.
        if (weight < 0) return;
        context.setAside(error, weight, describe);
        this.counts.setAside += weight;
      },
      missedWindow: (rows) => {
        this.counts.missedWindow += rows;
      },
    };
    this.operators = component.operators.map((spec) => createOperator(spec, counting));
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
    const { rowsStored } = this;
    const { rowsIn, rowsOut } = this.counts;
    return {
      rowsIn,
      rowsOut,
      rowsStored,
      mostStored: Math.max(rowsStored, this.mostStored),
      stateBytes: bytesHeld(this.operators),
      busyMillis: Math.round(this.busyMillis),
      pairsTested: this.operators[0]?.pairsTested,
      probeOrders: this.operators[0]?.probeOrders,
    };
  }

  step(): void {
    if (!this.current && this.inbox.isAtBarrier) {
      this.context.atBarrier(this);
      this.outbox.barrier();
      this.inbox.liftBarriers();
      return;
    }
    const began = preciseNow();
    this.current ??= this.process(this.inbox.take(this.context.batchSize));
    const { value: batch, done } = this.current.next();
    if (done) {
      this.current = undefined;
      this.outbox.announce(this.watermark);
    } else if (batch.size > 0) {
      this.counts.rowsOut += batch.size;
      this.outbox.send(batch);
    }
    const now = preciseNow();
    this.busyMillis += now - began;
    if (done && this.watermark > (this.reached?.[0] ?? -Infinity)) this.reached = [this.watermark, now];
  }

  save(): Chunks {
    const waiting = this.inbox.waiting.map((runs) => runs.map(packedBytes));
    const saved: SavedTask = { operators: this.operators.map(saveState), counts: this.counts, waiting };
    return encodeState(saved, waiting.flat());
  }

  /** Before its first step. */
  restore(chunks: Chunks): void {
    const { operators, counts, waiting } = decodeState(chunks) as SavedTask;
    for (const [index, operator] of this.operators.entries()) restoreState(operator, operators[index]);
    Object.assign(this.counts, counts);
    this.inbox.restore(waiting.map((runs) => runs.map(unpackBytes)));
  }

  private *process({ batches, watermark }: Work): Generator<Batch> {
    this.watermark = watermark;
    for (const batch of batches.flat()) this.counts.rowsIn += batch.size;
    if (batches.length > 1) {
      yield* this.push(1, this.operators[0].accept(batches.map(concat), watermark));
    } else {
      for (const batch of batches[0]) yield* this.push(0, batch.chunks(this.context.batchSize));
    }
    this.mostStored = Math.max(this.mostStored, this.rowsStored);
    for (const [index, operator] of this.operators.entries()) yield* this.push(index + 1, operator.advance(watermark));
  }

  /** Feeds batches to the operator at `index`, and what it gives to those after it. */
  private *push(index: number, batches: Iterable<Batch>): Generator<Batch> {
    for (const batch of batches) {
      if (index < this.operators.length && batch.size > 0)
        yield* this.push(index + 1, this.operators[index].accept([batch], -Infinity));
      else if (batch.size > 0 || (index === 1 && this.component.strategy)) yield batch;
    }
  }
}
