import type { SpecOf } from '../../../planner/physical/plan.js';
import { type Column, layoutOf, pick } from '../../batch/column.js';
import { ascending } from '../../batch/row-code.js';
import { KeyTable } from '../../state/key-table.js';
import { type Entries, entriesOf, type Movable } from '../../state/movable.js';
import { SortedForest } from '../../state/sorted-forest.js';
import { InstantOperator } from '../whole-instants.js';

/** Keeps each partition of a relation in order. Its input is netted if it takes rows back, so no count is ever negative. */
export abstract class SortedPartitions extends InstantOperator implements Movable {
  readonly saved = ['instants', 'partitions', 'forest'];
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

  adopt(from: this, ids: Int32Array): void {
    for (const theirs of ids) this.forest.adopt(this.open(from.partitions.rows.columns, theirs), from.forest, theirs);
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
