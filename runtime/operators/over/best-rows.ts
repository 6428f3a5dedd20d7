import type { SpecOf, StateNames } from '../../../planner/physical/plan.js';
import { type Batch, filled } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { type Column, layoutOf, type NumberColumn, pick } from '../../batch/column.js';
import { ascending, type Compare, totalOrder } from '../../batch/row-code.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { KeyTable } from '../../state/key-table.js';
import { RowStore } from '../../state/row-store.js';
import {
  ENTRIES,
  ENTRY,
  type Entries,
  entriesOf,
  opened,
  type Piece,
  ROWS,
  type Savable,
  slotsOf,
  Table,
  tableOf,
  valuesAt,
} from '../../state/savepoint.js';
import { IntStack, Ints } from '../../state/vectors.js';
import type { Operator } from '../operator.js';

const UNSHOWN = 0;

/**
 * The first few rows of each partition, where no row ever leaves. Most rows cost one comparison with the last of a
 * short list. Only where a row stands at the end of an instant is reported, so its output needs no netting.
 */
export class BestRows implements Operator, Savable {
  readonly saved: FieldNames = fieldsOf<BestRows>()(
    'partitions',
    'rows',
    'lists',
    'sizes',
    'movedFrom',
    'shownAs',
    'touched',
    'instant',
  );
  private readonly partitions: KeyTable;
  private readonly rows: RowStore;
  /** `limit` places for each partition, which hold its slots in order. */
  private readonly lists = new Ints();
  private readonly sizes = new Ints();
  /** For each partition, the first place that has changed in this instant, or `limit`. */
  private readonly movedFrom = new Ints();
  /** For each slot, the number that it was last reported with. */
  private readonly shownAs = new Ints();
  private readonly touched = new IntStack();
  private instant = -Infinity;
  private readonly compare: Compare;
  private readonly output: BatchBuilder;
  private readonly numbers?: NumberColumn;

  constructor(private readonly spec: SpecOf<'bestRows'>) {
    const layout = layoutOf(spec.types);
    this.partitions = new KeyTable(pick(layout, spec.partitionBy));
    this.rows = new RowStore(layout);
    this.compare = totalOrder(layout, [...spec.orderBy, ...ascending(spec.ties)]);
    this.output = new BatchBuilder(spec.numbered ? [...layout, 'number'] : layout, layout.length).borrowing();
    this.numbers = this.output.columns[layout.length] as NumberColumn | undefined;
  }

  get rowsStored(): number {
    return this.rows.size;
  }

  accept([{ size, start, weight, columns }]: readonly Batch[]): Iterable<Batch> {
    const keys = pick(columns, this.spec.partitionBy);
    for (let row = 0; row < size; row++) {
      if (start[row] !== this.instant) {
        this.report();
        this.instant = start[row];
      }
      const partition = this.open(keys, row);
      for (let copy = 0; copy < weight[row] && this.insert(partition, columns, row); ) copy++;
    }
    return [this.output.flush()];
  }

  advance(watermark: number): Iterable<Batch> {
    if (this.instant < watermark) this.report();
    return [this.output.flush()];
  }

  entries(): Entries {
    return entriesOf(this.partitions.rows, this.spec.partitionBy);
  }

  given(time: number, ids = this.partitions.rows.slots()): Batch {
    for (const partition of ids) this.forEach(partition, (slot) => this.emit(slot, this.shownAs.values[slot], 1, time));
    return this.output.flush();
  }

  /** It has the form of a sorted partition's, so that a ranking can go from one kind to the other. */
  writer(names: StateNames): (ids: Int32Array) => Piece {
    return (ids) => {
      const keys = valuesAt(pick(names.columns, this.spec.partitionBy), this.partitions.rows.columns, ids);
      const { slots, entry } = slotsOf(ids, (partition, visit) => this.forEach(partition, visit));
      const [count, values] = [filled(slots.length, 1), valuesAt(names.columns, this.rows.columns, slots)];
      return new Map([
        [ENTRIES, new Table(ids.length, keys)],
        [ROWS, new Table(slots.length, { [ENTRY]: entry, count }, values)],
      ]);
    };
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const [entries, rows] = [tableOf(piece, ENTRIES), tableOf(piece, ROWS)];
    const keys = entries.columns(pick(names.columns, this.spec.partitionBy));
    const ids = opened(entries, (row) => this.open(keys, row));
    const [columns, entry, count] = [rows.columns(names.columns), rows.numbers(ENTRY), rows.numbers('count')];
    for (let row = 0; row < rows.size; row++)
      for (let copy = 0; copy < count[row] && this.insert(ids[entry[row]], columns, row); ) copy++;
    // They have been given already.
    this.report();
    this.output.flush();
  }

  private forEach(partition: number, visit: (slot: number) => void): void {
    for (let place = 0; place < this.sizes.values[partition]; place++)
      visit(this.lists.values[this.spec.limit * partition + place]);
  }

  private open(keys: readonly Column[], row: number): number {
    const { limit } = this.spec;
    const partition = this.partitions.add(keys, row);
    if (this.partitions.added) {
      this.sizes.set(partition, 0);
      this.movedFrom.set(partition, limit);
      this.lists.set(limit * partition + limit - 1, 0);
    }
    return partition;
  }

  /** Gives whether the row is among the first. */
  private insert(partition: number, columns: readonly Column[], row: number): boolean {
    const { rows, compare } = this;
    const { limit } = this.spec;
    const list = this.lists.values;
    const first = limit * partition;
    let place = this.sizes.values[partition];
    if (place < limit) {
      this.sizes.values[partition]++;
    } else {
      const last = list[first + --place];
      if (compare(columns, row, rows.columns, last) >= 0) return false;
      this.show(last, UNSHOWN);
      rows.remove(last);
    }
    for (; place > 0 && compare(columns, row, rows.columns, list[first + place - 1]) < 0; place--)
      list[first + place] = list[first + place - 1];
    list[first + place] = rows.add(columns, row);
    this.shownAs.set(list[first + place], UNSHOWN);
    if (this.movedFrom.values[partition] === limit) this.touched.push(partition);
    this.movedFrom.values[partition] = Math.min(place, this.movedFrom.values[partition]);
    return true;
  }

  private report(): void {
    const { limit, numbered } = this.spec;
    while (this.touched.size > 0) {
      const partition = this.touched.pop();
      for (let place = this.movedFrom.values[partition]; place < this.sizes.values[partition]; place++)
        this.show(this.lists.values[limit * partition + place], numbered ? place + 1 : 1);
      this.movedFrom.values[partition] = limit;
    }
  }

  private show(slot: number, number: number): void {
    const shown = this.shownAs.values[slot];
    if (shown === number) return;
    if (shown !== UNSHOWN) this.emit(slot, shown, -1);
    if (number !== UNSHOWN) this.emit(slot, number, 1);
    this.shownAs.values[slot] = number;
  }

  private emit(slot: number, number: number, weight: number, time = this.instant): void {
    const row = this.output.copy(this.rows.columns, slot, time, Infinity, weight);
    if (this.numbers) this.numbers.values[row] = number;
  }
}
