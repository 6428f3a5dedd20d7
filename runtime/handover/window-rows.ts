import type { SpecOf, StateNames } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { layoutOf, type NumberColumn } from '../batch/column.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { RowStore } from '../state/row-store.js';
import { ENTRIES, type Entries, entriesOf, type Giver, type Piece, tableOf } from '../state/savepoint.js';
import { Floats } from '../state/vectors.js';

/** The rows that a RANGE has given and that last until `since` or longer, on their way from a shared window to the steps after it. */
export class WindowRows implements Giver {
  readonly saved: FieldNames = fieldsOf<WindowRows>()('rows', 'weights', 'ends');
  private readonly rows: RowStore;
  private readonly weights = new Floats();
  private readonly ends = new Floats();

  constructor(
    private readonly spec: SpecOf<'retime'>,
    private readonly length: number,
    private readonly since: number,
  ) {
    this.rows = new RowStore(layoutOf(spec.types));
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const rows = tableOf(piece, ENTRIES);
    const [columns, weight] = [rows.columns(names.columns), rows.numbers('weight')];
    const ownTimes = (columns[this.spec.timing.ownTime as number] as NumberColumn).values;
    for (let row = 0; row < rows.size; row++) {
      const end = ownTimes[row] + this.length;
      if (end < this.since) continue;
      const slot = this.rows.add(columns, row);
      this.weights.set(slot, weight[row]);
      this.ends.set(slot, end);
    }
  }

  /** In the order of their ends, as the window gave them. */
  entries(): Entries {
    const [entries, ends] = [entriesOf(this.rows), this.ends.values];
    entries.ids.sort((a, b) => ends[a] - ends[b]);
    return entries;
  }

  given(time: number, ids: Int32Array): Batch {
    const { rows, ends, weights } = this;
    const output = new BatchBuilder(layoutOf(this.spec.types));
    for (const slot of ids) output.copy(rows.columns, slot, time, ends.values[slot], weights.values[slot]);
    return output.flush();
  }
}
