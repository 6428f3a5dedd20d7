import { grownFloats } from '../memory/arrays.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import type { Column } from './column.js';
import { hashNumber } from './hash.js';

const SAVED: FieldNames = fieldsOf<NumberColumn>()('values', 'wide');
const NO_VALUES = new Float64Array(0);

/** A whole number too large for a double is kept in `wide`, and infinity stands in its place. */
export class NumberColumn implements Column {
  constructor(
    public values: Float64Array,
    public wide?: Map<number, bigint>,
  ) {}

  get storage(): 'number' {
    return 'number';
  }

  get saved(): FieldNames {
    return SAVED;
  }

  get(row: number): number | bigint {
    const value = this.values[row];
    return value === Infinity && this.wide !== undefined ? (this.wide.get(row) ?? value) : value;
  }

  /** The nearest double. */
  approximate(row: number): number {
    const value = this.values[row];
    return value === Infinity ? Number(this.get(row)) : value;
  }

  set(row: number, value: number | bigint): void {
    if (typeof value === 'number') {
      this.values[row] = value;
      return;
    }
    this.values[row] = Infinity;
    this.wide ??= new Map();
    this.wide.set(row, value);
  }

  isNull(row: number): boolean {
    return Number.isNaN(this.values[row]);
  }

  clear(row: number): void {
    this.values[row] = Number.NaN;
    this.wide?.delete(row);
  }

  copy(row: number, from: NumberColumn, fromRow: number): void {
    const value = from.values[fromRow];
    this.values[row] = value;
    if (value === Infinity) this.set(row, from.get(fromRow));
  }

  hash(row: number): number {
    return hashNumber(this.approximate(row));
  }

  equals(row: number, other: NumberColumn, otherRow: number): boolean {
    const a = this.values[row];
    const b = other.values[otherRow];
    if (a === b) return a !== Infinity || this.get(row) === other.get(otherRow);
    return Number.isNaN(a) && Number.isNaN(b);
  }

  compare(row: number, other: NumberColumn, otherRow: number): number {
    const a = this.get(row);
    const b = other.get(otherRow);
    return a < b ? -1 : a > b ? 1 : 0;
  }

  reserve(capacity: number): void {
    this.values = grownFloats(this.values, capacity);
  }

  detach(): NumberColumn {
    const contents = new NumberColumn(this.values, this.wide);
    this.values = NO_VALUES;
    this.wide = undefined;
    return contents;
  }

  slice(from: number, to: number): NumberColumn {
    if (this.wide === undefined) return new NumberColumn(this.values.subarray(from, to));
    return this.gather(
      Int32Array.from({ length: to - from }, (_, index) => from + index),
      to - from,
    );
  }

  gather(rows: Int32Array, count: number): NumberColumn {
    if (this.wide === undefined) return new NumberColumn(gatherFloats(this.values, rows, count));
    const gathered = new NumberColumn(new Float64Array(count));
    for (let row = 0; row < count; row++) gathered.copy(row, this, rows[row]);
    return gathered;
  }
}

export function gatherFloats(values: Float64Array, rows: Int32Array, count: number): Float64Array {
  const gathered = new Float64Array(count);
  for (let row = 0; row < count; row++) gathered[row] = values[rows[row]];
  return gathered;
}
