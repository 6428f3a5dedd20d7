/**
 * Notices when a keyed table's changes of one instant have a key in two partitions of their topic, as after partitions
 * are added. Kafka keeps no order between partitions, so nothing says which change is the later.
 */
import type { Column, Layout, NumberColumn } from '../batch/column.js';
import { KeyTable } from '../state/key-table.js';
import { Floats, NONE } from '../state/vectors.js';

export const SPLIT_KEY =
  "A table's topic has one key in several partitions, as after partitions are added, so an older row may have replaced a newer; declare a column such as at TIMESTAMP METADATA FROM 'timestamp', and the table ORDERED BY it";

/** An instant is seen whole and in the order of its partitions, so none of this need be saved. */
export class SplitKeys {
  /** For each of the table's keys, the time and the partition of its row. */
  private readonly times = new Floats();
  private readonly partitions = new Floats();
  /** The keys that the present instant has deleted, which the table has forgotten, and the partition of each. */
  private deleted?: KeyTable;
  private readonly deletedIn = new Floats();
  private time = Number.NaN;

  constructor(private readonly layout: Layout) {}

  /** Takes a change to the table's key `id`, and gives whether this instant had that key in another partition. */
  isSplit(
    keys: readonly Column[],
    row: number,
    id: number,
    isNew: boolean,
    deletes: boolean,
    time: number,
    partition: number,
  ): boolean {
    if (time !== this.time) [this.time, this.deleted] = [time, undefined];
    const gone = isNew ? (this.deleted?.find(keys, row) ?? NONE) : NONE;
    const isSplit = isNew
      ? gone !== NONE && this.deletedIn.values[gone] !== partition
      : this.times.values[id] === time && this.partitions.values[id] !== partition;
    this.times.set(id, time);
    this.partitions.set(id, partition);
    if (deletes) {
      this.deleted ??= new KeyTable(this.layout);
      this.deletedIn.set(this.deleted.add(keys, row), partition);
    }
    return isSplit;
  }
}

/** The column's values, unless they are all the same. */
export function severalIn({ values }: NumberColumn, rows: number): Float64Array | undefined {
  for (let row = 1; row < rows; row++) if (values[row] !== values[0]) return values;
  return undefined;
}
