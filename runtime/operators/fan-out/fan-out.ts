import type { SpecOf } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import { NumberColumn } from '../../batch/column.js';
import { IntStack } from '../../state/vectors.js';
import { type OperatorContext, StatelessOperator } from '../operator.js';
import { PredicateIndex } from './predicate-index.js';

/** Gives a copy of each row for each variant that it fits, with the variant's id. */
export class FanOut extends StatelessOperator {
  private index: PredicateIndex;
  private readonly rows = new IntStack();
  private readonly ids = new IntStack();

  constructor(
    spec: SpecOf<'fanOut'>,
    private readonly context: OperatorContext,
  ) {
    super();
    this.index = new PredicateIndex(spec);
  }

  amend(spec: SpecOf<'fanOut'>): void {
    this.index = new PredicateIndex(spec);
  }

  *accept([batch]: readonly Batch[]): Iterable<Batch> {
    for (let row = 0; row < batch.size; ) {
      row = this.match(batch, row);
      const { rows, ids } = this;
      const copies = batch.gather(rows.values, rows.size);
      const variants = new NumberColumn(Float64Array.from(ids.values.subarray(0, ids.size)));
      [rows.size, ids.size] = [0, 0];
      yield copies.withColumns([...copies.columns, variants]);
    }
  }

  /** Goes on until there is a batch to give, and gives the next row. */
  private match({ size, columns }: Batch, from: number): number {
    const { index, rows, ids } = this;
    const keys = index.keysOf(columns);
    let row = from;
    for (; row < size && rows.size < this.context.batchSize; row++) {
      index.find(columns, keys, row);
      for (let place = index.from; place < index.to; place++) {
        if (!index.fits(columns, row, place)) continue;
        rows.push(row);
        ids.push(index.ids[place]);
      }
    }
    return row;
  }
}
