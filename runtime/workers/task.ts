import type { Component } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { concat } from '../batch/merging.js';
import type { Inbox, Work } from '../exchange/inbox.js';
import { Outbox } from '../exchange/outbox.js';
import { createOperator } from '../operators/create.js';
import type { Operator, OperatorContext } from '../operators/operator.js';
import { bytesHeld, restoreState, saveState } from '../state/durable.js';
import type { TaskStats } from './messages.js';

/** One copy of a component: its chain of operators, between an inbox and an outbox. */
export class Task {
  readonly outbox = new Outbox();
  private operators: readonly Operator[];
  /** The work in hand. It pauses after each batch that it gives, so that a full channel can stop it. */
  private current?: Generator<Batch>;
  private watermark = -Infinity;
  private rowsIn = 0;
  private rowsOut = 0;

  constructor(
    readonly component: Component,
    readonly index: number,
    readonly inbox: Inbox,
    private readonly context: OperatorContext,
  ) {
    this.operators = this.build();
  }

  get isReady(): boolean {
    return (this.current !== undefined || this.inbox.hasWork) && !this.outbox.isFull;
  }

  /** Only then can its state be saved. */
  get isBetweenSteps(): boolean {
    return this.current === undefined;
  }

  get stats(): TaskStats {
    const rowsStored = this.operators.reduce((sum, operator) => sum + operator.rowsStored, 0);
    return { rowsIn: this.rowsIn, rowsOut: this.rowsOut, rowsStored, stateBytes: bytesHeld(this.operators) };
  }

  step(): void {
    this.current ??= this.process(this.inbox.take(this.context.batchSize));
    const { value: batch, done } = this.current.next();
    if (done) {
      this.current = undefined;
      this.outbox.announce(this.watermark);
    } else if (batch.size > 0) {
      this.rowsOut += batch.size;
      this.outbox.send(batch);
    }
  }

  save(): unknown[] {
    return this.operators.map(saveState);
  }

  restore(states: readonly unknown[]): void {
    this.operators = this.build();
    for (const [index, operator] of this.operators.entries()) restoreState(operator, states[index]);
  }

  private build(): Operator[] {
    return this.component.operators.map((spec) => createOperator(spec, this.context));
  }

  private *process({ batches, watermark }: Work): Generator<Batch> {
    this.watermark = watermark;
    for (const batch of batches.flat()) this.rowsIn += batch.size;
    if (batches.length > 1) {
      yield* this.push(1, this.operators[0].accept(batches.map(concat), watermark));
    } else {
      for (const batch of batches[0]) yield* this.push(0, batch.chunks(this.context.batchSize));
    }
    for (const [index, operator] of this.operators.entries()) yield* this.push(index + 1, operator.advance(watermark));
  }

  /** Feeds batches to the operator at `index`, and what it gives to those after it. */
  private *push(index: number, batches: Iterable<Batch>): Generator<Batch> {
    for (const batch of batches) {
      if (index < this.operators.length && batch.size > 0)
        yield* this.push(index + 1, this.operators[index].accept([batch], -Infinity));
      else if (batch.size > 0 || this.component.operators[index - 1]?.kind === 'join') yield batch;
    }
  }
}
