import type { AggregateSpec } from '../../planner/physical/plan.js';
import { type Column, NumberColumn, pick } from '../batch/column.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { numbersAt, putNumbers, Table } from '../state/savepoint.js';
import { Floats, roomFor } from '../state/vectors.js';
import { add, multiply } from '../values/exact.js';
import type { Accumulator } from './accumulator.js';

export class Count implements Accumulator {
  readonly saved: FieldNames = fieldsOf<Count>()('counts');
  private readonly counts = new Floats();
  private args: readonly Column[] = [];

  constructor(private readonly spec: AggregateSpec) {}

  read(columns: readonly Column[]): void {
    this.args = pick(columns, this.spec.args);
  }

  open(group: number): void {
    this.counts.set(group, 0);
  }

  /** As in PostgreSQL, a list of values counts even when some are NULL. */
  add(group: number, row: number, weight: number): void {
    if (this.args.length !== 1 || !this.args[0].isNull(row)) this.counts.values[group] += weight;
  }

  write(group: number, into: Column, row: number): void {
    into.set(row, this.counts.values[group]);
  }

  toRows(groups: Int32Array): Table {
    return new Table(groups.length, { count: numbersAt(this.counts.values, groups) });
  }

  fromRows(rows: Table, groups: Int32Array): void {
    putNumbers(this.counts.values, groups, rows.numbers('count'));
  }
}

/** The sum of whole numbers or DECIMALs. */
export class ExactSum implements Accumulator {
  readonly saved: FieldNames = fieldsOf<ExactSum>()('sums', 'counts');
  private readonly sums = new NumberColumn(new Float64Array(0));
  private readonly counts = new Floats();
  private input = this.sums;

  constructor(private readonly spec: AggregateSpec) {}

  read(columns: readonly Column[]): void {
    this.input = columns[this.spec.args[0]] as NumberColumn;
  }

  open(group: number): void {
    if (group >= this.sums.values.length) this.sums.reserve(roomFor(group));
    this.sums.values[group] = 0;
    this.counts.set(group, 0);
  }

  add(group: number, row: number, weight: number): void {
    const value = this.input.values[row];
    if (Number.isNaN(value)) return;
    this.counts.values[group] += weight;
    const change = value * weight;
    const sum = this.sums.values[group] + change;
    if (Math.abs(sum) <= Number.MAX_SAFE_INTEGER && Math.abs(change) <= Number.MAX_SAFE_INTEGER)
      this.sums.values[group] = sum;
    else this.sums.set(group, add(this.sums.get(group), multiply(this.input.get(row), weight)));
  }

  write(group: number, into: Column, row: number): void {
    if (this.counts.values[group] === 0) into.set(row, this.spec.parameter ?? Number.NaN);
    else into.copy(row, this.sums, group);
  }

  toRows(groups: Int32Array): Table {
    const { length } = groups;
    return new Table(length, { sum: this.sums.gather(groups, length), count: numbersAt(this.counts.values, groups) });
  }

  fromRows(rows: Table, groups: Int32Array): void {
    const sums = rows.column('sum') as NumberColumn;
    for (let row = 0; row < rows.size; row++) this.sums.copy(groups[row], sums, row);
    putNumbers(this.counts.values, groups, rows.numbers('count'));
  }

  close(group: number): void {
    this.sums.clear(group);
  }
}
