import type { SpecOf, StateNames } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { layoutOf } from '../batch/column.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { RowStore } from '../state/row-store.js';
import {
  ENTRIES,
  type Entries,
  entriesOf,
  numbersAt,
  type Piece,
  type Savable,
  Table,
  tableOf,
  valuesAt,
} from '../state/savepoint.js';
import { TimeQueue } from '../state/time-queue.js';
import { Floats } from '../state/vectors.js';
import type { Operator, OperatorContext } from './operator.js';

/** Turns intervals into changes: a row is passed on without its end, and taken back when that end comes. */
export class Expire implements Operator, Savable {
  readonly saved: FieldNames = fieldsOf<Expire>()('rows', 'weights', 'queue');
  private readonly rows: RowStore;
  private readonly weights = new Floats();
  private readonly queue = new TimeQueue();
  private readonly output: BatchBuilder;

  constructor(
    private readonly spec: SpecOf<'expire'>,
    private readonly context: OperatorContext,
  ) {
    this.rows = new RowStore(layoutOf(spec.types));
    this.output = new BatchBuilder(layoutOf(spec.types));
  }

  get rowsStored(): number {
    return this.rows.size;
  }

  *accept([batch]: readonly Batch[]): Iterable<Batch> {
    for (let row = 0; row < batch.size; ) {
      row = this.fill(batch, row);
      yield this.output.flush();
    }
  }

  *advance(watermark: number): Iterable<Batch> {
    while (this.queue.earliest < watermark) {
      while (this.queue.earliest < watermark && this.output.size < this.context.batchSize) this.takeBack();
      yield this.output.flush();
    }
  }

  given(time: number, ids = this.entries().ids): Batch {
    for (const slot of ids) this.output.copy(this.rows.columns, slot, time, Infinity, this.weights.values[slot]);
    return this.output.flush();
  }

  entries(): Entries {
    return { ...entriesOf(this.rows), ids: this.queue.listed(this.rows.extent).slots };
  }

  writer(names: StateNames): (ids: Int32Array) => Piece {
    const { times } = this.queue.listed(this.rows.extent);
    return (ids) => {
      const [end, weight] = [times, this.weights.values].map((all) => numbersAt(all, ids));
      const values = valuesAt(names.columns, this.rows.columns, ids);
      return new Map([[ENTRIES, new Table(ids.length, { end, weight }, values)]]);
    };
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const rows = tableOf(piece, ENTRIES);
    const [columns, end, weight] = [rows.columns(names.columns), rows.numbers('end'), rows.numbers('weight')];
    for (let row = 0; row < rows.size; row++) {
      const slot = this.rows.add(columns, row);
      this.weights.set(slot, weight[row]);
      this.queue.push(end[row], slot);
    }
  }

  /** Goes on until the output is full, and gives the next row. */
  private fill({ size, start, end, weight, columns }: Batch, from: number): number {
    const { output, queue } = this;
    const { tellsEnds = false } = this.spec;
    const most = 2 * this.context.batchSize;
    let row = from;
    while (row < size && output.size < most) {
      if (queue.earliest <= start[row]) {
        this.takeBack();
        continue;
      }
      output.copy(columns, row, start[row], tellsEnds ? end[row] : Infinity, weight[row]);
      if (end[row] !== Infinity) {
        const slot = this.rows.add(columns, row);
        this.weights.set(slot, weight[row]);
        queue.push(end[row], slot);
      }
      row++;
    }
    return row;
  }

  private takeBack(): void {
    const time = this.queue.earliest;
    const slot = this.queue.pop();
    this.output.copy(this.rows.columns, slot, time, Infinity, -this.weights.values[slot]);
    this.rows.remove(slot);
  }
}
