import type { SpecOf, StateNames } from '../../../planner/physical/plan.js';
import { type Column, layoutOf, pick } from '../../batch/column.js';
import { ascending } from '../../batch/row-code.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { KeyTable } from '../../state/key-table.js';
import {
  ENTRIES,
  type Entries,
  entriesOf,
  opened,
  type Piece,
  ROWS,
  type Savable,
  Table,
  tableOf,
  valuesAt,
} from '../../state/savepoint.js';
import { SortedForest } from '../../state/sorted-forest.js';
import { InstantOperator } from '../whole-instants.js';

/** Keeps each partition of a relation in order. Its input is netted if it takes rows back, so no count is ever negative. */
export abstract class SortedPartitions extends InstantOperator implements Savable {
  readonly saved: FieldNames = fieldsOf<SortedPartitions>()('instants', 'partitions', 'forest');
  protected readonly forest: SortedForest;
  private readonly partitions: KeyTable;

  constructor(protected readonly spec: SpecOf<'over'>) {
    const layout = layoutOf(spec.types);
    super(layout);
    this.partitions = new KeyTable(pick(layout, spec.partitionBy));
    this.forest = new SortedForest(layout, [...spec.orderBy, ...ascending(spec.ties)]);
  }

  override get rowsStored(): number {
    return this.forest.rows.size + this.instants.size;
  }

  entries(): Entries {
    return entriesOf(this.partitions.rows, this.spec.partitionBy);
  }

  writer(names: StateNames): (ids: Int32Array) => Piece {
    return (ids) => {
      const keys = valuesAt(pick(names.columns, this.spec.partitionBy), this.partitions.rows.columns, ids);
      return new Map([
        [ENTRIES, new Table(ids.length, keys)],
        [ROWS, this.forest.write(ids, names.columns)],
      ]);
    };
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const entries = tableOf(piece, ENTRIES);
    const keys = entries.columns(pick(names.columns, this.spec.partitionBy));
    this.forest.load(
      tableOf(piece, ROWS),
      names.columns,
      opened(entries, (row) => this.open(keys, row)),
    );
  }

  protected open(keys: readonly Column[], row: number): number {
    const partition = this.partitions.add(keys, row);
    if (this.partitions.added) this.forest.open(partition);
    return partition;
  }

  protected closeIfEmpty(partition: number): void {
    if (this.forest.size(partition) === 0) this.partitions.remove(partition);
  }
}
