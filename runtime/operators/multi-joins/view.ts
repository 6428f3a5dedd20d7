import type { IndexSpec } from '../../../planner/physical/plan.js';
import { type Column, type Layout, NumberColumn } from '../../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../../memory/durable.js';
import { Finders } from '../../state/finders.js';
import type { SlotSearch } from '../../state/join-index.js';
import { KeyTable } from '../../state/key-table.js';
import { NONE, roomFor } from '../../state/vectors.js';

/** The join of some inputs, summed up for each value of the columns that the rest of the query needs. */
export class View implements Durable {
  readonly saved: FieldNames = fieldsOf<View>()('keys', 'measures', 'finders');
  readonly keys: KeyTable;
  /** Exact, however large. */
  readonly measures: readonly NumberColumn[];
  private readonly finders: Finders;

  constructor(layout: Layout, measures: number) {
    this.keys = new KeyTable(layout);
    this.measures = Array.from({ length: measures }, () => new NumberColumn(new Float64Array(0)));
    this.finders = new Finders(this.keys.rows.columns);
  }

  search(index: IndexSpec): SlotSearch {
    const { keys } = this;
    const isWhole =
      !index.band &&
      !index.limits &&
      index.keys.length === keys.rows.columns.length &&
      index.keys.every((key, place) => key === place);
    return isWhole ? { first: (values, row) => keys.find(values, row), after: () => NONE } : this.finders.get(index);
  }

  /** The entry for the keys in row 0, whose measures the caller may change. It must then `settle` it. */
  open(keys: readonly Column[]): number {
    const entry = this.keys.add(keys, 0);
    if (!this.keys.added) return entry;
    for (const measure of this.measures) {
      if (entry >= measure.values.length) measure.reserve(roomFor(entry));
      measure.values[entry] = 0;
    }
    this.finders.link(entry);
    return entry;
  }

  isEmpty(entry: number): boolean {
    const { measures } = this;
    for (let each = 0; each < measures.length; each++) if (measures[each].values[entry] !== 0) return false;
    return true;
  }

  settle(entry: number): void {
    if (!this.isEmpty(entry)) return;
    for (const measure of this.measures) measure.clear(entry);
    this.finders.unlink(entry);
    this.keys.remove(entry);
  }
}
