import type { SpecOf } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import { layoutOf, NumberColumn } from '../../batch/column.js';
import { type RowCode, rowCode } from '../../batch/row-code.js';
import { choiceFor } from '../../exchange/routing-table.js';
import { NOTHING, type Operator } from '../operator.js';

/** Gives each row its place on one axis of a cube: in turn, or by its hash if it must be found there again. */
export class Coordinate implements Operator {
  readonly saved = ['turn'];
  readonly rowsStored = 0;
  private turn = 0;
  private readonly code?: RowCode;

  constructor(private readonly spec: SpecOf<'coordinate'>) {
    this.code = spec.retracts ? rowCode(layoutOf(spec.types)) : undefined;
  }

  accept([batch]: readonly Batch[]): Iterable<Batch> {
    const { code } = this;
    const { side } = this.spec;
    const places = new Float64Array(batch.size);
    for (let row = 0; row < batch.size; row++) {
      this.turn = (this.turn + 1) % side;
      places[row] = code ? choiceFor(code.hash(batch.columns, row), side) : this.turn;
    }
    return [batch.withColumns([...batch.columns, new NumberColumn(places)])];
  }

  advance(): Iterable<Batch> {
    return NOTHING;
  }
}
