import type { SpecOf } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import { NumberColumn } from '../../batch/column.js';
import { chooserOf } from '../../exchange/routing-table.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { NOTHING, type Operator } from '../operator.js';

/** Gives each row its place on one axis of a cube: in turn, or by its hash if it must be found there again. */
export class Coordinate implements Operator {
  readonly saved: FieldNames = fieldsOf<Coordinate>()('turn');
  readonly rowsStored = 0;
  private turn = 0;

  constructor(private readonly spec: SpecOf<'coordinate'>) {}

  accept([batch]: readonly Batch[]): Iterable<Batch> {
    const { side, retracts } = this.spec;
    const byValue = retracts ? chooserOf(batch.columns) : undefined;
    const places = new Float64Array(batch.size);
    for (let row = 0; row < batch.size; row++) {
      this.turn = (this.turn + 1) % side;
      places[row] = byValue ? byValue(row, side) : this.turn;
    }
    return [batch.withColumns([...batch.columns, new NumberColumn(places)])];
  }

  advance(): Iterable<Batch> {
    return NOTHING;
  }
}
