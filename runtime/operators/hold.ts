import type { SpecOf, StateNames } from '../../planner/physical/plan.js';
import { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { type Column, layoutOf } from '../batch/column.js';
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
import { NOTHING, type Operator, type OperatorContext } from './operator.js';

/** Keeps rows that start in the future, and gives them in order when their time has come. */
export class Hold implements Operator, Savable {
  readonly saved: FieldNames = fieldsOf<Hold>()('rows', 'ends', 'weights', 'queue');
  private readonly rows: RowStore;
  private readonly ends = new Floats();
  private readonly weights = new Floats();
  private readonly queue = new TimeQueue();
  private readonly output: BatchBuilder;

  constructor(
    { types }: SpecOf<'hold'>,
    private readonly context: OperatorContext,
  ) {
    this.rows = new RowStore(layoutOf(types));
    this.output = new BatchBuilder(layoutOf(types));
  }

  get rowsStored(): number {
    return this.rows.size;
  }

  get nextEnd(): number {
    return this.queue.earliest + 1;
  }

  accept([{ size, start, end, weight, columns }]: readonly Batch[]): Iterable<Batch> {
    for (let row = 0; row < size; row++) this.queue.push(start[row], this.keep(columns, row, end[row], weight[row]));
    return NOTHING;
  }

  entries(): Entries {
    return { ...entriesOf(this.rows), ids: this.queue.listed(this.rows.extent).slots };
  }

  writer(names: StateNames): (ids: Int32Array) => Piece {
    const { times } = this.queue.listed(this.rows.extent);
    return (ids) => {
      const [start, end, weight] = [times, this.ends.values, this.weights.values].map((all) => numbersAt(all, ids));
      const values = valuesAt(names.columns, this.rows.columns, ids);
      return new Map([[ENTRIES, new Table(ids.length, { start, end, weight }, values)]]);
    };
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const rows = tableOf(piece, ENTRIES);
    const [start, end, weight] = ['start', 'end', 'weight'].map((name) => rows.numbers(name));
    this.accept([new Batch(rows.size, start, end, weight, rows.columns(names.columns))]);
  }

  private keep(columns: readonly Column[], row: number, end: number, weight: number): number {
    const slot = this.rows.add(columns, row);
    this.ends.set(slot, end);
    this.weights.set(slot, weight);
    return slot;
  }

  *advance(watermark: number): Iterable<Batch> {
    const { queue, output, rows } = this;
    while (queue.earliest < watermark) {
      do {
        const start = queue.earliest;
        const slot = queue.pop();
        output.copy(rows.columns, slot, start, this.ends.values[slot], this.weights.values[slot]);
        rows.remove(slot);
      } while (queue.earliest < watermark && output.size < this.context.batchSize);
      yield output.flush();
    }
  }
}
