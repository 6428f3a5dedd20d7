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
  /** Whether the last `match` found some row to fit several variants. */
  private repeats = false;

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
      const from = row;
      row = this.match(batch, from);
      const { rows, ids } = this;
      const copies =
        this.repeats || rows.size < row - from ? batch.gather(rows.values, rows.size) : batch.slice(from, row);
      const variants = new NumberColumn(new Float64Array(ids.values.subarray(0, ids.size)));
      [rows.size, ids.size] = [0, 0];
      yield copies.withColumns([...copies.columns, variants]);
    }
  }

  /** Goes on until there is a batch to give, and gives the next row. */
  private match({ size, columns }: Batch, from: number): number {
    const { index, rows, ids } = this;
    const keys = index.keysOf(columns);
    let [row, repeats] = [from, false];
    for (; row < size && rows.size < this.context.batchSize; row++) {
      const before = rows.size;
      index.find(columns, keys, row);
      for (let place = index.from; place < index.to; place++) {
        if (!index.fits(columns, row, place)) continue;
        rows.push(row);
        ids.push(index.ids[place]);
      }
      repeats ||= rows.size > before + 1;
    }
    this.repeats = repeats;
    return row;
  }
}
