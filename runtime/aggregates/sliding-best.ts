import type { AggregateSpec } from '../../planner/physical/plan.js';
import { type Column, type Layout, NumberColumn, pick } from '../batch/column.js';
import { type Compare, totalOrder } from '../batch/row-code.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { RowStore } from '../state/row-store.js';
import { ENTRY, numbersAt, slotsOf, Table, valuesAt } from '../state/savepoint.js';
import { Floats, Ints, NONE } from '../state/vectors.js';
import type { Accumulator } from './accumulator.js';
import { keptColumns, keptNames } from './ordered.js';

/**
 * The first row in order, where it is known when each row leaves. A row that a better one outlives can never be the
 * answer, so each group keeps a list in which rows get worse as they leave later: a monotonic deque.
 */
export class SlidingBest implements Accumulator {
  readonly saved: FieldNames = fieldsOf<SlidingBest>()('rows', 'ends', 'earlier', 'later', 'heads', 'tails');
  private readonly rows: RowStore;
  private readonly ends = new Floats();
  private readonly earlier = new Ints();
  private readonly later = new Ints();
  private readonly heads = new Ints();
  private readonly tails = new Ints();
  private readonly positions: readonly number[];
  private readonly compare: Compare;
  private input: readonly Column[] = [];
  private inputEnds = new NumberColumn(new Float64Array(0));

  constructor(
    private readonly spec: AggregateSpec,
    inputLayout: Layout,
  ) {
    const { positions, orderBy } = keptColumns(spec);
    this.positions = positions;
    this.rows = new RowStore(pick(inputLayout, positions));
    this.compare = totalOrder(pick(inputLayout, positions), orderBy);
  }

  get rowsStored(): number {
    return this.rows.size;
  }

  read(columns: readonly Column[]): void {
    this.input = pick(columns, this.positions);
    this.inputEnds = columns[this.spec.leavesAt as number] as NumberColumn;
  }

  open(group: number): void {
    this.heads.set(group, NONE);
    this.tails.set(group, NONE);
  }

  add(group: number, row: number, weight: number): void {
    if (weight < 0) this.dropThrough(group, this.inputEnds.values[row]);
    else if (this.spec.fn === 'first' || !this.input[0].isNull(row)) this.insert(group, row);
  }

  write(group: number, into: Column, row: number): void {
    const best = this.heads.values[group];
    if (best === NONE) into.clear(row);
    else into.copy(row, this.rows.columns[0], best);
  }

  toRows(groups: Int32Array): Table {
    const { slots, entry } = slotsOf(groups, (group, visit) => {
      for (let slot = this.heads.values[group]; slot !== NONE; slot = this.later.values[slot]) visit(slot);
    });
    const values = valuesAt(keptNames(this.positions), this.rows.columns, slots);
    return new Table(slots.length, { [ENTRY]: entry, end: numbersAt(this.ends.values, slots) }, values);
  }

  fromRows(rows: Table, groups: Int32Array): void {
    const [columns, entry, end] = [rows.columns(keptNames(this.positions)), rows.numbers(ENTRY), rows.numbers('end')];
    for (let row = 0; row < rows.size; row++) {
      const [group, slot] = [groups[entry[row]], this.rows.add(columns, row)];
      this.ends.set(slot, end[row]);
      this.link(group, this.tails.values[group], slot);
      this.link(group, slot, NONE);
    }
  }

  close(group: number): void {
    this.dropThrough(group, Infinity);
  }

  private insert(group: number, row: number): void {
    const { input, rows } = this;
    const end = this.inputEnds.values[row];
    const ends = this.ends.values;
    const earlier = this.earlier.values;
    let before = this.tails.values[group];
    let after = NONE;
    // Only a late row, or one that ties, passes any.
    for (; before !== NONE && ends[before] >= end; before = earlier[before]) after = before;
    if (after !== NONE && this.compare(rows.columns, after, input, row) <= 0) return;
    if (after !== NONE && ends[after] === end) {
      rows.remove(after);
      after = this.later.values[after];
    }
    for (; before !== NONE && this.compare(input, row, rows.columns, before) <= 0; before = earlier[before])
      rows.remove(before);
    const slot = rows.add(input, row);
    this.ends.set(slot, end);
    this.link(group, before, slot);
    this.link(group, slot, after);
  }

  private dropThrough(group: number, time: number): void {
    const head = this.heads.values[group];
    let slot = head;
    for (; slot !== NONE && this.ends.values[slot] <= time; slot = this.later.values[slot]) this.rows.remove(slot);
    if (slot !== head) this.link(group, NONE, slot);
  }

  private link(group: number, before: number, after: number): void {
    if (before === NONE) this.heads.values[group] = after;
    else this.later.set(before, after);
    if (after === NONE) this.tails.values[group] = before;
    else this.earlier.set(after, before);
  }
}
