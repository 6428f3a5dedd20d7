import type { Column } from '../batch/column.js';
import type { Durable } from '../memory/durable.js';
import type { Table } from '../state/savepoint.js';

/** One aggregate's state for many groups, each known by a number. */
export interface Accumulator extends Durable {
  /** Values kept beyond the fixed few for each group. */
  readonly rowsStored?: number;
  /** Names the columns that `add` reads from. */
  read(columns: readonly Column[]): void;
  /** Starts a group, whose number may have been used before. */
  open(group: number): void;
  /** A negative weight takes a row back. Within an instant that may come before the row itself. */
  add(group: number, row: number, weight: number): void;
  /** Called only when every row taken back has also been added. */
  write(group: number, into: Column, row: number): void;
  /** For a savepoint: a row for each of these groups, or rows that say which `entry` they belong to. */
  toRows(groups: Int32Array): Table;
  /** The groups have just been opened. */
  fromRows(rows: Table, groups: Int32Array): void;
  close?(group: number): void;
}
