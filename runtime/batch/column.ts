/**
 * Columns, for batches and for state alike. Every SQL type is stored as numbers or as text.
 *
 * NULL is NaN in a number column. No SQL value is NaN here, so no mask is needed, and compiled arithmetic and
 * comparisons get SQL's NULL rules from the hardware.
 */
import type { SqlType } from '../../planner/physical/plan.js';
import type { Durable } from '../memory/durable.js';
import { NumberColumn } from './number-column.js';
import { TextColumn } from './text-column.js';

export { mix } from './hash.js';
export { NumberColumn, TextColumn };

/** A BIGINT or DECIMAL is a number where that is exact, and otherwise a bigint. NULL is NaN, or null for text. */
export type Value = number | bigint | string | null;
export type Storage = 'number' | 'text';
export type Layout = readonly Storage[];

/** Another column given to a method has the same storage. */
export interface Column extends Durable {
  readonly storage: Storage;
  get(row: number): Value;
  set(row: number, value: Value): void;
  isNull(row: number): boolean;
  clear(row: number): void;
  copy(row: number, from: Column, fromRow: number): void;
  hash(row: number): number;
  equals(row: number, other: Column, otherRow: number): boolean;
  /** Neither value may be NULL. */
  compare(row: number, other: Column, otherRow: number): number;
  reserve(capacity: number): void;
  /** Hands the contents to a new column, and leaves this one empty. */
  detach(): Column;
  slice(from: number, to: number): Column;
  gather(rows: Int32Array, count: number): Column;
}

export function storageOf(type: SqlType): Storage {
  return type.kind === 'text' || type.kind === 'json' ? 'text' : 'number';
}

export function layoutOf(types: readonly SqlType[]): Layout {
  return types.map(storageOf);
}

export function newColumn(storage: Storage, capacity: number): Column {
  return storage === 'text' ? TextColumn.empty(capacity) : new NumberColumn(new Float64Array(capacity));
}

export function nulls(storage: Storage, size: number): Column {
  const column = newColumn(storage, size);
  for (let row = 0; row < size; row++) column.clear(row);
  return column;
}

export function pick<Item>(items: readonly Item[], positions: readonly number[]): Item[] {
  return positions.map((position) => items[position]);
}

export function isNull(value: Value): boolean {
  return value === null || Number.isNaN(value);
}

export function nullOf(type: SqlType): Value {
  return storageOf(type) === 'text' ? null : Number.NaN;
}
