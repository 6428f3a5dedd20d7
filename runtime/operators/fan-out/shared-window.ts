import type { SpecOf, StateNames } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { type Column, layoutOf, type NumberColumn } from '../../batch/column.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { RowStore } from '../../state/row-store.js';
import { ENTRIES, type Entries, entriesOf, numbersAt, type Piece, Table, valuesAt } from '../../state/savepoint.js';
import { TimeQueue } from '../../state/time-queue.js';
import { Floats } from '../../state/vectors.js';
import { missReporter } from '../calculate.js';
import type { Operator, OperatorContext } from '../operator.js';
import { PredicateIndex } from './predicate-index.js';

/**
 * The windows of all the variants of a family, in one store. A row is held once, and waits for just the next time at
 * which some variant loses it. It goes when the last one has.
 */
export class SharedWindow implements Operator {
  readonly saved: FieldNames = fieldsOf<SharedWindow>()('rows', 'weights', 'queue');
  private readonly rows: RowStore;
  private readonly weights = new Floats();
  private queue = new TimeQueue();
  private index: PredicateIndex;
  private readonly output: BatchBuilder;
  private readonly variants: NumberColumn;
  /** Variants that have come or gone, and have yet to be given their rows or lose them at `time`. */
  private amendment?: { readonly time: number; readonly added: PredicateIndex; readonly removed: PredicateIndex };

  constructor(
    private spec: SpecOf<'fanOut'>,
    private readonly context: OperatorContext,
  ) {
    const layout = layoutOf(spec.types);
    this.rows = new RowStore(layout);
    this.index = new PredicateIndex(spec);
    this.output = new BatchBuilder([...layout, 'number'], layout.length);
    this.variants = this.output.columns[layout.length] as NumberColumn;
  }

  get rowsStored(): number {
    return this.rows.size;
  }

  entries(): Entries {
    return entriesOf(this.rows);
  }

  /** For a variant that leaves with its rows. */
  writer(names: StateNames): (ids: Int32Array) => Piece {
    return (ids) => {
      const weight = numbersAt(this.weights.values, ids);
      return new Map([[ENTRIES, new Table(ids.length, { weight }, valuesAt(names.columns, this.rows.columns, ids))]]);
    };
  }

  amend(spec: SpecOf<'fanOut'>, since: number): void {
    const onlyIn = (one: SpecOf<'fanOut'>, other: SpecOf<'fanOut'>): PredicateIndex => {
      const ids = new Set(other.variants.map(({ id }) => id));
      return new PredicateIndex({ ...one, variants: one.variants.filter(({ id }) => !ids.has(id)) });
    };
    const [added, removed] = [onlyIn(spec, this.spec), onlyIn(this.spec, spec)];
    if (added.ids.length + removed.ids.length === 0) return;
    [this.spec, this.index] = [spec, new PredicateIndex(spec)];
    if (this.rows.size > 0) this.amendment = { time: since - 1, added, removed };
  }

  *accept([batch]: readonly Batch[]): Iterable<Batch> {
    yield* this.settle();
    for (let row = 0; row < batch.size; ) {
      row = this.fill(batch, row);
      yield this.output.flush();
    }
  }

  *advance(watermark: number): Iterable<Batch> {
    yield* this.settle();
    const keys = this.index.keysOf(this.rows.columns);
    while (this.queue.earliest < watermark) {
      while (this.queue.earliest < watermark && this.output.size < this.context.batchSize) this.takeBack(keys);
      yield this.output.flush();
    }
  }

  private *settle(): Iterable<Batch> {
    if (!this.amendment) return;
    const { rows, weights, index, queue } = this;
    const { time, added, removed } = this.amendment;
    const keys = index.keysOf(rows.columns);
    const slots: number[] = [];
    while (queue.earliest < Infinity) slots.push(queue.pop());
    [this.amendment, this.queue] = [undefined, new TimeQueue()];
    for (const slot of this.spec.holds === 'forever' ? rows.slots() : slots) {
      this.give(added, rows.columns, keys, slot, time, weights.values[slot]);
      this.give(removed, rows.columns, keys, slot, time, -weights.values[slot]);
      this.keepUntil(slot, this.give(index, rows.columns, keys, slot, time, 0));
      if (this.output.size >= this.context.batchSize) yield this.output.flush();
    }
    yield this.output.flush();
  }

  /** Goes on until the output is full, and gives the next row. */
  private fill(batch: Batch, from: number): number {
    const { size, start, weight, columns } = batch;
    const { output, queue, index, rows } = this;
    const [keys, heldKeys] = [index.keysOf(columns), index.keysOf(rows.columns)];
    let row = from;
    while (row < size && output.size < 2 * this.context.batchSize) {
      if (queue.earliest <= start[row]) {
        this.takeBack(heldKeys);
        continue;
      }
      const end = this.give(index, columns, keys, row, start[row], weight[row]);
      if (end < Infinity || this.spec.holds === 'forever') {
        const slot = rows.add(columns, row);
        this.weights.set(slot, weight[row]);
        this.keepUntil(slot, end);
      } else if (index.from < index.to && this.bornAt(columns, row) < start[row]) this.miss(batch, row);
      row++;
    }
    return row;
  }

  /** To each variant in whose window the row is at `time`, unless `weight` is 0. Gives when the first of them loses it. */
  private give(
    index: PredicateIndex,
    columns: readonly Column[],
    keys: readonly Column[],
    row: number,
    time: number,
    weight: number,
  ): number {
    index.find(columns, keys, row);
    const born = this.bornAt(columns, row);
    let next = Infinity;
    for (let place = index.from; place < index.to; place++) {
      const end = born + index.lengths[place];
      if (end <= time || !index.fits(columns, row, place)) continue;
      if (end < next) next = end;
      if (weight !== 0) this.emit(columns, row, time, weight, index.ids[place]);
    }
    return next;
  }

  private takeBack(keys: readonly Column[]): void {
    const { index, queue } = this;
    const { columns } = this.rows;
    const time = queue.earliest;
    const slot = queue.pop();
    const born = this.bornAt(columns, slot);
    index.find(columns, keys, slot);
    if (index.isByLength) index.skipShorter(time - born);
    let next = Infinity;
    for (let place = index.from; place < index.to && !(index.isByLength && next < Infinity); place++) {
      const end = born + index.lengths[place];
      if (end < time || !index.fits(columns, slot, place)) continue;
      if (end === time) this.emit(columns, slot, time, -this.weights.values[slot], index.ids[place]);
      else if (end < next) next = end;
    }
    this.keepUntil(slot, next);
  }

  private keepUntil(slot: number, time: number): void {
    if (time < Infinity) this.queue.push(time, slot);
    else if (this.spec.holds === 'window') this.rows.remove(slot);
  }

  private bornAt(columns: readonly Column[], row: number): number {
    const { ownTime } = this.spec;
    return ownTime === undefined ? 0 : (columns[ownTime] as NumberColumn).values[row];
  }

  private miss(batch: Batch, row: number): void {
    const { standsFor, types } = this.spec;
    const rows = standsFor === undefined ? 1 : (batch.columns[standsFor] as NumberColumn).values[row];
    missReporter(batch, types, this.context)(row, this.bornAt(batch.columns, row), rows);
  }

  private emit(columns: readonly Column[], row: number, time: number, weight: number, id: number): void {
    const at = this.output.copy(columns, row, time, Infinity, weight);
    this.variants.values[at] = id;
  }
}
