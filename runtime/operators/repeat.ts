import type { SpecOf, StateNames, Step } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { layoutOf } from '../batch/column.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { RowBag } from '../state/row-bag.js';
import { ENTRIES, type Entries, type Piece, type Savable, Table, tableOf } from '../state/savepoint.js';
import type { Operator, OperatorContext } from './operator.js';

/** RSTREAM: gives a relation's rows as events at each step, from the query's first input row on. */
export class Repeat implements Operator, Savable {
  readonly saved: FieldNames = fieldsOf<Repeat>()('bag', 'next', 'first', 'latest');
  private readonly bag: RowBag;
  private readonly output: BatchBuilder;
  private readonly steps: readonly Step[];
  /** The first instant that has not been given. */
  private next = -Infinity;
  private first: number;
  private latest = -Infinity;

  constructor(
    { types, steps, marked }: SpecOf<'repeat'>,
    private readonly context: OperatorContext,
  ) {
    this.bag = new RowBag(layoutOf(types));
    this.output = new BatchBuilder(layoutOf(types));
    this.steps = steps;
    this.first = marked ? Infinity : -Infinity;
  }

  get rowsStored(): number {
    return this.bag.size;
  }

  *accept([batch, markers]: readonly Batch[]): Iterable<Batch> {
    if (markers?.size > 0) {
      this.first = Math.min(this.first, markers.start[0]);
      this.latest = Math.max(this.latest, markers.lastStart);
    }
    for (let row = 0; row < batch.size; row++) {
      while (this.repeatBefore(batch.start[row])) yield this.output.flush();
      this.bag.add(batch.columns, row, batch.weight[row]);
      this.latest = Math.max(this.latest, batch.start[row]);
    }
    yield this.output.flush();
  }

  /** When the input has ended, the final result is given once and not for ever. */
  *advance(watermark: number): Iterable<Batch> {
    const until = watermark === Infinity ? this.stepFrom(this.latest) + 1 : watermark;
    while (this.repeatBefore(until)) yield this.output.flush();
    yield this.output.flush();
  }

  entries(): Entries {
    return this.bag.entries();
  }

  writer(names: StateNames): (ids: Int32Array) => Piece {
    const [next, first, latest] = [this.next, this.first, this.latest].map((time) => Float64Array.of(time));
    return (ids) =>
      new Map([
        [ENTRIES, this.bag.write(ids, names.columns)],
        ['times', new Table(1, { next, first, latest })],
      ]);
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const [next, first, latest] = ['next', 'first', 'latest'].map((name) => tableOf(piece, 'times').numbers(name)[0]);
    this.bag.load(tableOf(piece, ENTRIES), names.columns);
    [this.next, this.first, this.latest] = [next, first, Math.max(this.latest, latest)];
  }

  /** Gives true if it stopped early because the output is full. */
  private repeatBefore(until: number): boolean {
    if (this.next >= until) return false;
    if (this.bag.size > 0) {
      for (let time = this.stepFrom(Math.max(this.next, this.first)); time < until; time = this.stepFrom(time + 1)) {
        this.bag.copyTo(this.output, time);
        this.next = time + 1;
        if (this.output.size >= this.context.batchSize) return true;
      }
    }
    this.next = until;
    return false;
  }

  private stepFrom(time: number): number {
    let earliest = Infinity;
    for (const { every, phase } of this.steps)
      earliest = Math.min(earliest, Math.ceil((time - phase) / every) * every + phase + 0);
    return earliest;
  }
}
