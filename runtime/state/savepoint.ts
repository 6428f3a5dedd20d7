/**
 * An operator's state as typed rows under names, which say what the state is and not how it is kept.
 *
 * State consists of *entries*, such as groups, which each have a number. Any of them can be written as a *piece*, and
 * loaded by an operator with other tasks, other columns or fewer aggregates, so long as it finds the names that it needs.
 * A piece has a table of its entries, and perhaps others whose column `entry` says which of those a row belongs to.
 */

import type { OperatorSpec, StateNames } from '../../planner/physical/plan.js';
import { Batch, constant } from '../batch/batch.js';
import { type Column, NumberColumn } from '../batch/column.js';
import { packForTransfer, unpackBatch } from '../batch/packing.js';
import type { Durable } from '../memory/durable.js';
import type { RowStore } from './row-store.js';

export const [ENTRIES, ROWS, ENTRY] = ['entries', 'rows', 'entry'];

const PIECE_BYTES = 8 * 1024 * 1024;

export type Piece = ReadonlyMap<string, Table>;

export interface Entries {
  readonly ids: Int32Array;
  /** Each entry's value in a column of the operator's input, if it has one. */
  valuesOf(column: number): Column | undefined;
}

/** These are called only between instants. */
export interface Savable {
  entries(): Entries;
  /** It serves until the state changes. */
  writer(names: StateNames): (ids: Int32Array) => Piece;
  /** No entry of the piece has the key of one that is there, if keys place them. */
  loadPiece(piece: Piece, names: StateNames): void;
}

/** It can give the rows of its entries again, as if they came at `time`. */
export interface Giver extends Durable, Pick<Savable, 'entries'> {
  given(time: number, ids: Int32Array): Batch;
}

type Values = Readonly<Record<string, Column | Float64Array>>;

export class Table {
  private readonly byName = new Map<string, Column>();

  constructor(
    readonly size: number,
    ...all: Values[]
  ) {
    for (const [name, values] of all.flatMap((each) => Object.entries(each)))
      this.byName.set(name, values instanceof Float64Array ? new NumberColumn(values) : values);
  }

  static unpack(names: readonly string[], buffer: ArrayBuffer): Table {
    const { size, columns } = unpackBatch(buffer);
    return new Table(size, Object.fromEntries(names.map((name, at) => [name, columns[at]])));
  }

  get names(): string[] {
    return [...this.byName.keys()];
  }

  column(name: string): Column {
    const column = this.byName.get(name);
    if (!column) throw new Error(`the savepoint has no column "${name}"`);
    return column;
  }

  columns(names: readonly string[]): Column[] {
    return names.map((name) => this.column(name));
  }

  numbers(name: string): Float64Array {
    return (this.column(name) as NumberColumn).values;
  }

  pack(): ArrayBuffer {
    const { size, byName } = this;
    return packForTransfer(new Batch(size, constant(size, 0), 'never', 'once', [...byName.values()]));
  }
}

/** As it is sent or stored: the names of each table and its columns, and a chunk for each. */
export interface PackedPiece {
  readonly tables: readonly (readonly [name: string, columns: readonly string[]])[];
  readonly chunks: readonly ArrayBuffer[];
}

export function packPiece(piece: Piece): PackedPiece {
  const tables = [...piece].map(([name, { names }]) => [name, names] as const);
  return { tables, chunks: [...piece.values()].map((table) => table.pack()) };
}

export function unpackPiece({ tables, chunks }: PackedPiece): Piece {
  return new Map(tables.map(([name, columns], at) => [name, Table.unpack(columns, chunks[at])]));
}

export function tableOf(piece: Piece, name: string): Table {
  const table = piece.get(name);
  if (!table) throw new Error(`the savepoint has no table "${name}"`);
  return table;
}

/** The entries of a state of so many bytes, in slices that each make a piece. There is always a first. */
export function slicesOf(ids: Int32Array, stateBytes: number): Int32Array[] {
  const size = Math.max(1, Math.floor(ids.length * Math.min(1, PIECE_BYTES / Math.max(1, stateBytes))));
  const count = Math.max(1, Math.ceil(ids.length / size));
  return Array.from({ length: count }, (_, at) => ids.subarray(at * size, (at + 1) * size));
}

/** For operators that have the same spec. */
export function namesByPosition(spec: OperatorSpec): StateNames {
  return {
    columns: spec.types.map((_, at) => `column ${at}`),
    aggregates: 'aggregates' in spec ? spec.aggregates.map((_, at) => `aggregate ${at}`) : [],
  };
}

/** One for each row of a store, whose columns are the `positions` of the operator's input. */
export function entriesOf(rows: RowStore, positions: readonly number[] = [...rows.columns.keys()]): Entries {
  return { ids: rows.slots(), valuesOf: (column) => rows.columns[positions.indexOf(column)] };
}

export function valuesAt(names: readonly string[], columns: readonly Column[], slots: Int32Array): Values {
  return Object.fromEntries(names.map((name, at) => [name, columns[at].gather(slots, slots.length)]));
}

export function numbersAt(values: ArrayLike<number>, slots: Int32Array): Float64Array {
  const found = new Float64Array(slots.length);
  for (let at = 0; at < slots.length; at++) found[at] = values[slots[at]];
  return found;
}

export function putNumbers(values: Float64Array | Int32Array, slots: Int32Array, given: Float64Array): void {
  for (let at = 0; at < slots.length; at++) values[slots[at]] = given[at];
}

export type EachSlot = (id: number, visit: (slot: number) => void) => void;

/** The slots that belong to these entries, and for each the place of its entry among them. */
export function slotsOf(ids: Int32Array, each: EachSlot): { slots: Int32Array; entry: Float64Array } {
  const [slots, entry]: number[][] = [[], []];
  let place = 0;
  const visit = (slot: number): void => {
    slots.push(slot);
    entry.push(place);
  };
  for (; place < ids.length; place++) each(ids[place], visit);
  return { slots: Int32Array.from(slots), entry: Float64Array.from(entry) };
}

/** For slots that know their entry, but not the other way round. */
export function slotsByOwner(slots: Int32Array, owners: ArrayLike<number>): EachSlot {
  const extent = slots.reduce((most, slot) => Math.max(most, owners[slot] + 1), 0);
  const starts = new Int32Array(extent + 2);
  for (const slot of slots) starts[owners[slot] + 2]++;
  for (let id = 2; id < starts.length; id++) starts[id] += starts[id - 1];
  const ordered = new Int32Array(slots.length);
  for (const slot of slots) ordered[starts[owners[slot] + 1]++] = slot;
  return (id, visit) => {
    for (let at = starts[id]; id < extent && at < starts[id + 1]; at++) visit(ordered[at]);
  };
}

/** `open` adds the entry in a row of the table, and gives its number. */
export function opened({ size }: Table, open: (row: number) => number): Int32Array {
  const ids = new Int32Array(size);
  for (let row = 0; row < size; row++) ids[row] = open(row);
  return ids;
}
