import { filled } from '../batch/batch.js';
import { type Column, type Layout, NumberColumn, pick } from '../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { KeyTable } from '../state/key-table.js';
import { ENTRY, numbersAt, slotsByOwner, slotsOf, Table, valuesAt } from '../state/savepoint.js';
import { Floats, Ints, NONE, roomFor } from '../state/vectors.js';
import { keptNames } from './ordered.js';

/** How rows leave: never, only with their whole group, or one by one. */
export type Leaving = 'never' | 'together' | 'singly';

/** One bit for each. */
export const MOST_SHARING = 30;

/**
 * The values that each group has seen, for all the DISTINCT aggregates that have the same arguments. Each aggregate
 * is a bit in a mask, since their FILTERs may differ.
 */
export class DistinctValues implements Durable {
  readonly saved: FieldNames = fieldsOf<DistinctValues>()('seen', 'masks', 'counts', 'heads', 'next', 'previous');
  /** After `add`, the aggregates for which the value has just come. */
  entered = 0;
  /** And those for which it has just gone. */
  left = 0;
  private readonly seen: KeyTable;
  private readonly masks = new Ints();
  /** If rows leave singly, `sharing` counts for each value. */
  private readonly counts = new Floats();
  /** Each group's values are linked, so that a group can be closed while it still has some. */
  private readonly heads = new Ints();
  private readonly next = new Ints();
  private readonly previous = new Ints();
  private readonly groups = new NumberColumn(new Float64Array(0));
  private keys: readonly Column[] = [];

  constructor(
    private readonly positions: readonly number[],
    layout: Layout,
    private readonly sharing: number,
    private readonly leaving: Leaving,
  ) {
    this.seen = new KeyTable(['number', ...pick(layout, positions)]);
  }

  get rowsStored(): number {
    return this.seen.size;
  }

  read(columns: readonly Column[]): void {
    this.keys = [this.groups, ...pick(columns, this.positions)];
  }

  open(group: number): void {
    this.heads.set(group, NONE);
  }

  /** `passing` has the aggregates whose FILTER the row passes. */
  add(group: number, row: number, weight: number, passing: number): void {
    this.entered = 0;
    this.left = 0;
    if (passing === 0) return;
    if (row >= this.groups.values.length) this.groups.reserve(roomFor(row));
    this.groups.values[row] = group;
    const id = this.seen.add(this.keys, row);
    if (this.seen.added) this.remember(group, id);
    const before = this.masks.values[id];
    const after = this.leaving === 'singly' ? this.count(id, weight, passing) : before | passing;
    this.masks.values[id] = after;
    this.entered = after & ~before;
    this.left = before & ~after;
    if (after === 0) this.forget(group, id);
  }

  /** For a savepoint: the values that one of its aggregates has in some groups. It serves until they change. */
  writer(): (groups: Int32Array, bit: number) => Table {
    const { rows } = this.seen;
    const each = slotsByOwner(rows.slots(), (rows.columns[0] as NumberColumn).values);
    return (groups, bit) => {
      const { slots, entry } = slotsOf(groups, (group, visit) =>
        each(group, (id) => (this.masks.values[id] >> bit) & 1 && visit(id)),
      );
      const count =
        this.leaving === 'singly'
          ? numbersAt(
              this.counts.values,
              slots.map((id) => this.sharing * id + bit),
            )
          : filled(slots.length, 1);
      const values = valuesAt(keptNames(this.positions), rows.columns.slice(1), slots);
      return new Table(slots.length, { [ENTRY]: entry, count }, values);
    };
  }

  load(rows: Table, groups: Int32Array, bit: number): void {
    const [entry, count] = [rows.numbers(ENTRY), rows.numbers('count')];
    this.keys = [this.groups, ...rows.columns(keptNames(this.positions))];
    for (let row = 0; row < rows.size; row++) this.add(groups[entry[row]], row, count[row], 1 << bit);
  }

  close(group: number): void {
    while (this.heads.values[group] !== NONE) this.forget(group, this.heads.values[group]);
  }

  private count(id: number, weight: number, passing: number): number {
    const counts = this.counts.values;
    let present = 0;
    for (let bit = 0, at = this.sharing * id; bit < this.sharing; bit++, at++) {
      if ((passing >> bit) & 1) counts[at] += weight;
      if (counts[at] !== 0) present |= 1 << bit;
    }
    return present;
  }

  private remember(group: number, id: number): void {
    this.masks.set(id, 0);
    if (this.leaving === 'never') return;
    if (this.leaving === 'singly')
      for (let bit = 0; bit < this.sharing; bit++) this.counts.set(this.sharing * id + bit, 0);
    const head = this.heads.values[group];
    this.next.set(id, head);
    this.previous.set(id, NONE);
    if (head !== NONE) this.previous.values[head] = id;
    this.heads.values[group] = id;
  }

  private forget(group: number, id: number): void {
    const before = this.previous.values[id];
    const after = this.next.values[id];
    if (after !== NONE) this.previous.values[after] = before;
    if (before === NONE) this.heads.values[group] = after;
    else this.next.values[before] = after;
    this.seen.remove(id);
  }
}
