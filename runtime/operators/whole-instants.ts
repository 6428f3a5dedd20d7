import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import type { Layout } from '../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { NOTHING, type Operator } from './operator.js';

/** Holds back the latest instant until it is over. */
export class WholeInstants implements Durable {
  readonly saved: FieldNames = fieldsOf<WholeInstants>()('open');
  private readonly open: BatchBuilder;

  constructor(layout: Layout) {
    this.open = new BatchBuilder(layout);
  }

  get size(): number {
    return this.open.size;
  }

  /** Gives batches, in order, none of which shares an instant with any later one. */
  add(batch: Batch, complete: number): readonly Batch[] {
    const { open } = this;
    if (batch.size === 0) return this.close(complete);
    const whole: Batch[] = [];
    const from = open.size > 0 ? batch.countThrough(open.time) : 0;
    open.append(batch, 0, from);
    if (from === batch.size) return this.close(complete);
    if (open.size > 0) whole.push(open.flush());
    const to = batch.lastStart < complete ? batch.size : batch.countThrough(batch.lastStart - 1);
    if (to > from) whole.push(batch.slice(from, to));
    open.append(batch, to);
    return whole;
  }

  close(watermark: number): readonly Batch[] {
    return this.open.size > 0 && this.open.time < watermark ? [this.open.flush()] : NOTHING;
  }
}

/** An operator that must see all of an instant at once, as one that sorts it does. */
export abstract class InstantOperator implements Operator {
  abstract readonly saved: FieldNames;
  protected readonly instants: WholeInstants;

  constructor(layout: Layout) {
    this.instants = new WholeInstants(layout);
  }

  get rowsStored(): number {
    return this.instants.size;
  }

  *accept([batch]: readonly Batch[], complete: number): Iterable<Batch> {
    for (const whole of this.instants.add(batch, complete)) yield* this.process(whole);
  }

  *advance(watermark: number): Iterable<Batch> {
    for (const whole of this.instants.close(watermark)) yield* this.process(whole);
  }

  protected abstract process(batch: Batch): Iterable<Batch>;
}
