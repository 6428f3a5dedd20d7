/** State that can be divided among other tasks. It consists of *entries*, such as groups, which each have a number. */
import type { Column } from '../batch/column.js';
import type { RowStore } from './row-store.js';
import { NONE } from './vectors.js';

export interface Entries {
  readonly ids: Int32Array;
  /** Each entry's value in a column of the operator's input, if it has one. */
  valuesOf(column: number): Column | undefined;
}

/** Both are called only between instants. */
export interface Movable {
  entries(): Entries;
  /** Copies entries from an operator with the same spec. None has the key of one that this has, if keys place them. */
  adopt(from: this, ids: Int32Array): void;
}

/** For each entry of the one, its number in the other, or NONE. */
export type Renumbering = Int32Array;

/** One for each row of a store, whose columns are the `positions` of the operator's input. */
export function entriesOf(rows: RowStore, positions: readonly number[] = [...rows.columns.keys()]): Entries {
  return { ids: rows.slots(), valuesOf: (column) => rows.columns[positions.indexOf(column)] };
}

/** `copy` gives an entry's new number. */
export function renumbering(from: RowStore, ids: Int32Array, copy: (id: number) => number): Renumbering {
  const numbers = new Int32Array(from.extent).fill(NONE);
  for (const id of ids) numbers[id] = copy(id);
  return numbers;
}
