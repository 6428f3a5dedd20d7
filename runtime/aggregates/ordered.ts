/** Aggregates that depend on the order of their values: extremes, percentiles and STRING_AGG. */

import type { AggregateSpec, Ordering } from '../../planner/physical/plan.js';
import { type Column, type Layout, newColumn, pick } from '../batch/column.js';
import { type Compare, type RowCode, rowCode, totalOrder } from '../batch/row-code.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { numbersAt, putNumbers, Table, valuesAt } from '../state/savepoint.js';
import { SortedForest } from '../state/sorted-forest.js';
import { Ints, roomFor } from '../state/vectors.js';
import type { Accumulator } from './accumulator.js';

/** The input columns to keep, with the value first, and their order. */
export function keptColumns({ fn, args, orderBy }: AggregateSpec): { positions: number[]; orderBy: Ordering[] } {
  const positions = [...new Set([args[0], ...orderBy.map(({ column }) => column)])];
  if (fn === 'min' || fn === 'max')
    return { positions, orderBy: [{ column: 0, descending: fn === 'max', nullsFirst: false }] };
  return { positions, orderBy: orderBy.map((key) => ({ ...key, column: positions.indexOf(key.column) })) };
}

/** In a savepoint, those of the columns that it keeps. */
export function keptNames(positions: readonly number[]): string[] {
  return positions.map((_, at) => (at === 0 ? 'value' : `order ${at}`));
}

/** The first row in order, where no row is ever taken back: only the best so far is kept. */
export class BestSoFar implements Accumulator {
  readonly saved: FieldNames = fieldsOf<BestSoFar>()('best', 'found');
  private readonly best: readonly Column[];
  private readonly found = new Ints();
  private readonly positions: readonly number[];
  private readonly compare: Compare;
  private readonly code: RowCode;
  private readonly skipsNull: boolean;
  private input: readonly Column[] = [];

  constructor(spec: AggregateSpec, inputLayout: Layout) {
    const { positions, orderBy } = keptColumns(spec);
    const layout = pick(inputLayout, positions);
    this.positions = positions;
    this.best = layout.map((storage) => newColumn(storage, 0));
    this.compare = totalOrder(layout, orderBy);
    this.code = rowCode(layout);
    this.skipsNull = spec.fn !== 'first';
  }

  read(columns: readonly Column[]): void {
    this.input = pick(columns, this.positions);
  }

  open(group: number): void {
    if (group >= this.found.values.length) for (const column of this.best) column.reserve(roomFor(group));
    this.found.set(group, 0);
    this.close(group);
  }

  add(group: number, row: number): void {
    if (this.skipsNull && this.input[0].isNull(row)) return;
    if (this.found.values[group] === 1 && this.compare(this.input, row, this.best, group) >= 0) return;
    this.found.values[group] = 1;
    this.code.copy(this.best, group, this.input, row);
  }

  write(group: number, into: Column, row: number): void {
    into.copy(row, this.best[0], group);
  }

  toRows(groups: Int32Array): Table {
    const found = numbersAt(this.found.values, groups);
    return new Table(groups.length, { found }, valuesAt(keptNames(this.positions), this.best, groups));
  }

  fromRows(rows: Table, groups: Int32Array): void {
    const best = rows.columns(keptNames(this.positions));
    putNumbers(this.found.values, groups, rows.numbers('found'));
    for (let row = 0; row < rows.size; row++) this.code.copy(this.best, groups[row], best, row);
  }

  close(group: number): void {
    this.code.clear(this.best, group);
  }
}

/** Keeps every value in order. */
export class SortedValues implements Accumulator {
  readonly saved: FieldNames = fieldsOf<SortedValues>()('forest');
  private readonly forest: SortedForest;
  private readonly positions: readonly number[];
  private input: readonly Column[] = [];

  constructor(
    private readonly spec: AggregateSpec,
    inputLayout: Layout,
  ) {
    const { positions, orderBy } = keptColumns(spec);
    this.positions = positions;
    this.forest = new SortedForest(pick(inputLayout, positions), orderBy);
  }

  get rowsStored(): number {
    return this.forest.rows.size;
  }

  read(columns: readonly Column[]): void {
    this.input = pick(columns, this.positions);
  }

  open(group: number): void {
    this.forest.open(group);
  }

  add(group: number, row: number, weight: number): void {
    if (this.spec.fn === 'first' || !this.input[0].isNull(row)) this.forest.add(group, this.input, row, weight);
  }

  write(group: number, into: Column, row: number): void {
    const { forest } = this;
    const { fn, parameter } = this.spec;
    const size = forest.size(group);
    if (size === 0) into.clear(row);
    else if (fn === 'string_agg') into.set(row, this.joined(group));
    else if (fn === 'percentile_cont') into.set(row, this.interpolated(group, Number(parameter) * (size - 1)));
    else
      into.copy(
        row,
        forest.rows.columns[0],
        forest.at(group, fn === 'percentile_disc' ? Math.max(0, Math.ceil(Number(parameter) * size) - 1) : 0),
      );
  }

  toRows(groups: Int32Array): Table {
    return this.forest.write(groups, keptNames(this.positions));
  }

  fromRows(rows: Table, groups: Int32Array): void {
    this.forest.load(rows, keptNames(this.positions), groups);
  }

  close(group: number): void {
    this.forest.clear(group);
  }

  private interpolated(group: number, position: number): number {
    const [low, high] = [Math.floor(position), Math.ceil(position)].map(
      (each) => this.forest.rows.columns[0].get(this.forest.at(group, each)) as number,
    );
    const share = position % 1;
    return Number.isFinite(high - low) ? low + (high - low) * share : low * (1 - share) + high * share;
  }

  private joined(group: number): string {
    const { forest } = this;
    const parts: string[] = [];
    forest.forEach(group, (node) => {
      const text = forest.rows.columns[0].get(node) as string;
      for (let copy = 0; copy < forest.count(node); copy++) parts.push(text);
    });
    return parts.join(String(this.spec.parameter));
  }
}
