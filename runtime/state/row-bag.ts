import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import type { Column, Layout } from '../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { KeyTable } from './key-table.js';
import { type Entries, entriesOf, numbersAt, Table, valuesAt } from './savepoint.js';
import { Floats, IntStack, Ints } from './vectors.js';

/** The rows that a sequence of changes leaves, each with its count. */
export class RowBag implements Durable {
  readonly saved: FieldNames = fieldsOf<RowBag>()('table', 'counts', 'members', 'places');
  private readonly table: KeyTable;
  private readonly counts = new Floats();
  /** Without gaps, so that listing takes as long as the bag is large now, not as it once was. */
  private readonly members = new IntStack();
  private readonly places = new Ints();

  constructor(readonly layout: Layout) {
    this.table = new KeyTable(layout);
  }

  /** The number of distinct rows. */
  get size(): number {
    return this.members.size;
  }

  /** Every id is below this. One that no row has now has a count of 0. */
  get extent(): number {
    return this.table.rows.extent;
  }

  /** Each row's values are at its id, for as long as it has a count. */
  get columns(): readonly Column[] {
    return this.table.rows.columns;
  }

  /** NONE for a row that it lacks. */
  idOf(columns: readonly Column[], row: number): number {
    return this.table.find(columns, row);
  }

  countOf(id: number): number {
    return this.counts.values[id];
  }

  /** Gives the row's new count. */
  add(columns: readonly Column[], row: number, weight: number): number {
    return this.change(this.open(columns, row), weight);
  }

  /** Gives the row's id. A row that is new has a count of 0, which must be changed next. */
  open(columns: readonly Column[], row: number): number {
    const id = this.table.add(columns, row);
    if (this.table.added) {
      this.counts.set(id, 0);
      this.places.set(id, this.members.size);
      this.members.push(id);
    }
    return id;
  }

  change(id: number, weight: number): number {
    this.counts.values[id] += weight;
    if (this.counts.values[id] !== 0) return this.counts.values[id];
    const moved = this.members.pop();
    this.members.values[this.places.values[id]] = moved;
    this.places.values[moved] = this.places.values[id];
    this.table.remove(id);
    return 0;
  }

  entries(): Entries {
    return entriesOf(this.table.rows);
  }

  /** For a savepoint. */
  write(ids: Int32Array, names: readonly string[]): Table {
    return new Table(ids.length, { count: numbersAt(this.counts.values, ids) }, valuesAt(names, this.columns, ids));
  }

  load(rows: Table, names: readonly string[]): void {
    const [columns, count] = [rows.columns(names), rows.numbers('count')];
    for (let row = 0; row < rows.size; row++) this.add(columns, row, count[row]);
  }

  /** Adds every row to `output` as an event at `time`. */
  copyTo(output: BatchBuilder, time: number): void {
    for (let place = 0; place < this.members.size; place++) {
      const id = this.members.values[place];
      output.copy(this.table.rows.columns, id, time, time + 1, this.counts.values[id]);
    }
  }

  toBatch(): Batch {
    const output = new BatchBuilder(this.layout);
    this.copyTo(output, 0);
    return output.flush();
  }
}
