/**
 * One task's part of an input, for the probes beside it. In a ring (Wang and Rundensteiner, 2009) the first task takes
 * every row, and each passes its oldest to the next, so that each has one slice of the window.
 */

import type { SpecOf } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { type Column, layoutOf } from '../../batch/column.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { rowsHolding } from '../../state/held-rows.js';
import { KeyQueues } from '../../state/key-queues.js';
import { KeyTable } from '../../state/key-table.js';
import { SharedRows } from '../../state/shared-rows.js';
import { TimeQueue } from '../../state/time-queue.js';
import { Ints } from '../../state/vectors.js';
import type { Operator, OperatorContext } from '../operator.js';
import { matchable } from './steps.js';

const NO_KEYS: readonly Column[] = [];

abstract class Store implements Operator {
  abstract readonly saved: FieldNames;
  readonly shared: SharedRows;
  protected readonly passed: BatchBuilder;
  /** This task and those after it in its ring. */
  protected readonly remaining: number;

  constructor(
    protected readonly spec: SpecOf<'store'>,
    { task, tasks }: OperatorContext,
  ) {
    const layout = layoutOf(spec.input.types);
    this.shared = new SharedRows(layout);
    this.passed = new BatchBuilder(layout);
    this.remaining = spec.slice === undefined ? 1 : tasks - task;
  }

  get rowsStored(): number {
    return this.shared.rows.size;
  }

  rowsAt(_: number, time: number): Batch {
    const { shared } = this;
    return rowsHolding(shared, shared.rows.columns.length, time, (slot) => shared.leaves.values[slot] >= time);
  }

  accept([given]: readonly Batch[]): Iterable<Batch> {
    const batch = matchable(given, this.spec.input);
    for (let row = 0; row < batch.size; row++) this.take(batch, row);
    return [this.passed.flush()];
  }

  advance(watermark: number): Iterable<Batch> {
    this.shared.complete = Math.max(this.shared.complete, watermark);
    this.shared.forgetPassed();
    return [this.passed.flush()];
  }

  protected abstract take(batch: Batch, row: number): void;
}

/** For rows that bring their ends. A ring passes them on by age. */
export class IntervalStore extends Store {
  readonly saved: FieldNames = fieldsOf<IntervalStore>()('shared', 'ageing');
  private readonly ageing = new TimeQueue();
  private readonly slice = this.remaining > 1 ? Number(this.spec.slice) : Infinity;

  override advance(watermark: number): Iterable<Batch> {
    this.passOnBefore(watermark);
    return super.advance(watermark);
  }

  protected take({ columns, start, end, weight }: Batch, row: number): void {
    const slot = this.shared.add(columns, row, start[row], end[row], weight[row]);
    const due = start[row] + this.slice;
    this.shared.close(slot, due < end[row] ? due : Infinity);
    if (due < end[row]) this.ageing.push(due, slot);
    this.passOnBefore(start[row]);
  }

  private passOnBefore(time: number): void {
    const { rows, ends, weights } = this.shared;
    while (this.ageing.earliest < time) {
      const due = this.ageing.earliest;
      const slot = this.ageing.pop();
      this.passed.copy(rows.columns, slot, due, ends.values[slot], weights.values[slot]);
    }
  }
}

/**
 * For rows that stay until they are taken back. Each change of a row's weight closes its slot and opens another.
 * A ring passes them on by count, and its rows must have been netted.
 */
export class ChangeStore extends Store {
  readonly saved: FieldNames = fieldsOf<ChangeStore>()(
    'shared',
    'present',
    'slots',
    'numbers',
    'ages',
    'own',
    'onward',
  );
  /** Numbers the different rows that hold now. The two lists lead from such a number to its slot, and back. */
  private readonly present = new KeyTable(layoutOf(this.spec.input.types));
  private readonly slots = new Ints();
  private readonly numbers = new Ints();
  private readonly ages = new KeyQueues([], undefined);
  /** The rows on this task, and those on it or after it. */
  private own = 0;
  private onward = 0;

  protected take({ columns, start, weight }: Batch, row: number): void {
    const time = start[row];
    const number = this.present.add(columns, row);
    const held = this.present.added ? 0 : this.release(this.slots.values[number], time);
    const total = held + weight[row];
    const kept = this.remaining > 1 ? Math.max(0, total) : total;
    if (kept !== total) this.passed.copy(columns, row, time, Infinity, total);
    this.hold(number, time, kept);
    this.onward += weight[row];
    while (this.remaining > 1 && this.own > Math.ceil(Math.max(0, this.onward) / this.remaining)) this.passOldest(time);
  }

  private passOldest(time: number): void {
    const slot = this.ages.first(NO_KEYS, 0);
    this.passed.copy(this.shared.rows.columns, slot, time, Infinity, 1);
    this.hold(this.numbers.values[slot], time, this.release(slot, time) - 1);
  }

  private hold(number: number, time: number, weight: number): void {
    if (weight === 0) {
      this.present.remove(number);
      return;
    }
    const slot = this.shared.add(this.present.rows.columns, number, time, Infinity, weight);
    this.slots.set(number, slot);
    this.own += weight;
    if (this.remaining === 1) return;
    this.numbers.set(slot, number);
    this.ages.link(slot, 0);
  }

  /** Gives the weight that the slot had. */
  private release(slot: number, time: number): number {
    const weight = this.shared.weights.values[slot];
    this.shared.close(slot, time);
    this.own -= weight;
    if (this.remaining > 1) this.ages.unlink(slot);
    return weight;
  }
}
