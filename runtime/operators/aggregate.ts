import type { SpecOf, StateNames } from '../../planner/physical/plan.js';
import { Accumulators } from '../aggregates/accumulators.js';
import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { type Column, layoutOf, type NumberColumn, newColumn, pick } from '../batch/column.js';
import { type RowCode, rowCode } from '../batch/row-code.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { KeyTable } from '../state/key-table.js';
import {
  ENTRIES,
  type Entries,
  entriesOf,
  numbersAt,
  opened,
  type Piece,
  putNumbers,
  type Savable,
  Table,
  tableOf,
  valuesAt,
} from '../state/savepoint.js';
import { TimeQueue } from '../state/time-queue.js';
import { Floats, IntStack, Ints, roomFor } from '../state/vectors.js';
import type { Operator, OperatorContext } from './operator.js';

const TOUCHED = 1;
const SHOWN = 2;
const LEAVING = { inserts: 'never', instants: 'together', changes: 'singly' } as const;

/** GROUP BY and DISTINCT. It applies all of an instant's rows, then reports the groups whose result changed. */
export class Aggregate implements Operator, Savable {
  readonly saved: FieldNames = fieldsOf<Aggregate>()(
    'groups',
    'accumulators',
    'sizes',
    'flags',
    'shown',
    'touched',
    'instant',
    'markerTime',
    'expiring',
  );
  readonly laterFields: FieldNames = fieldsOf<Aggregate>()('expiring');
  private readonly groups: KeyTable;
  private readonly accumulators: Accumulators;
  private readonly sizes = new Floats();
  private readonly flags = new Ints();
  /** The last result of each group, to take back. */
  private readonly shown: readonly Column[];
  private readonly touched = new IntStack();
  /** If groups are taken back at a time of their own. */
  private readonly expiring?: TimeQueue;
  private instant = -Infinity;
  private markerTime = Infinity;
  private readonly output: BatchBuilder;
  private readonly outputValues: readonly Column[];
  private readonly fresh: readonly Column[];
  private readonly values: RowCode;

  constructor(
    private readonly spec: SpecOf<'aggregate'>,
    context: OperatorContext,
  ) {
    const keyLayout = pick(layoutOf(spec.types), spec.keys);
    const valueLayout = layoutOf(spec.aggregates.map(({ type }) => type));
    this.groups = new KeyTable(keyLayout);
    this.accumulators = new Accumulators(
      spec.aggregates,
      spec.types,
      LEAVING[spec.until ? 'instants' : spec.over],
      context.functions,
    );
    this.shown = valueLayout.map((storage) => newColumn(storage, 0));
    this.fresh = valueLayout.map((storage) => newColumn(storage, 1));
    if (spec.until) this.expiring = new TimeQueue();
    this.values = rowCode(valueLayout);
    this.output = new BatchBuilder([...keyLayout, ...valueLayout], keyLayout.length).borrowing();
    this.outputValues = this.output.columns.slice(keyLayout.length);
  }

  get rowsStored(): number {
    return this.groups.size + this.accumulators.rowsStored;
  }

  accept([batch, marker]: readonly Batch[]): Iterable<Batch> {
    if (marker?.size > 0) this.markerTime = marker.start[0];
    const { size, start, weight, columns } = batch;
    const { each } = this.accumulators;
    const keys = pick(columns, this.spec.keys);
    each.read(columns);
    for (let row = 0; row < size; row++) {
      if (start[row] !== this.instant) {
        this.closeBefore(start[row]);
        this.instant = start[row];
      }
      const group = this.touch(keys, row);
      this.sizes.values[group] += weight[row];
      each.add(group, row, weight[row]);
    }
    return [this.output.flush()];
  }

  advance(watermark: number): Iterable<Batch> {
    this.closeBefore(watermark);
    return [this.output.flush()];
  }

  given(time: number, ids = this.groups.rows.slots()): Batch {
    for (const group of ids) this.emit(group, 1, time);
    return this.output.flush();
  }

  entries(): Entries {
    return entriesOf(this.groups.rows, this.spec.keys);
  }

  /** Between instants every group has been shown, and with what its accumulators give. */
  writer(names: StateNames): (ids: Int32Array) => Piece {
    const aggregates = this.accumulators.writer(names.aggregates);
    return (ids) => {
      const keys = valuesAt(pick(names.columns, this.spec.keys), this.groups.rows.columns, ids);
      const entries = new Table(ids.length, keys, { size: numbersAt(this.sizes.values, ids) });
      return new Map([[ENTRIES, entries], ...aggregates(ids)]);
    };
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const entries = tableOf(piece, ENTRIES);
    const keys = entries.columns(pick(names.columns, this.spec.keys));
    const groups = opened(entries, (row) => this.open(keys, row));
    putNumbers(this.sizes.values, groups, entries.numbers('size'));
    this.accumulators.load(piece, names.aggregates, groups);
    for (const group of groups) {
      this.flags.values[group] = SHOWN;
      this.accumulators.each.write(group, this.fresh, 0);
      this.values.copy(this.shown, group, this.fresh, 0);
    }
  }

  private open(keys: readonly Column[], row: number): number {
    const group = this.groups.add(keys, row);
    if (this.groups.added) {
      if (group >= this.flags.values.length && this.spec.over !== 'instants')
        for (const column of this.shown) column.reserve(roomFor(group));
      this.flags.set(group, 0);
      this.sizes.set(group, 0);
      this.accumulators.each.open(group);
      const { until } = this.spec;
      if (until) this.expiring?.push((keys[until.key] as NumberColumn).values[row] + until.after, group);
    }
    return group;
  }

  private touch(keys: readonly Column[], row: number): number {
    const group = this.open(keys, row);
    if ((this.flags.values[group] & TOUCHED) === 0) {
      this.flags.values[group] |= TOUCHED;
      this.touched.push(group);
    }
    return group;
  }

  private closeBefore(time: number): void {
    if (this.markerTime < time) {
      // The marker counts as a row that never leaves, and that no aggregate sees.
      if (this.instant < this.markerTime) this.report();
      const group = this.touch([], 0);
      this.sizes.values[group]++;
      this.instant = this.markerTime;
      this.markerTime = Infinity;
    }
    if (this.instant < time) this.report();
    for (const { expiring } = this; expiring && expiring.earliest < time; )
      this.expire(expiring.earliest, expiring.pop());
  }

  private expire(time: number, group: number): void {
    this.emit(group, -1, time);
    this.values.clear(this.shown, group);
    this.accumulators.each.close(group);
    this.groups.remove(group);
  }

  private report(): void {
    const { touched, output, groups, instant, outputValues } = this;
    const { each } = this.accumulators;
    const perInstant = this.spec.over === 'instants';
    for (let index = 0; index < touched.size; index++) {
      const group = touched.values[index];
      if (perInstant) each.write(group, outputValues, output.copy(groups.rows.columns, group, instant, instant + 1, 1));
      else if (this.update(group)) continue;
      each.close(group);
      groups.remove(group);
    }
    touched.size = 0;
  }

  /** Gives whether the group still has rows. */
  private update(group: number): boolean {
    const { values, shown, fresh } = this;
    const wasShown = (this.flags.values[group] & SHOWN) !== 0;
    this.flags.values[group] = SHOWN;
    if (this.sizes.values[group] === 0) {
      if (wasShown) this.emit(group, -1);
      values.clear(shown, group);
      return false;
    }
    this.accumulators.each.write(group, fresh, 0);
    if (wasShown && values.equals(fresh, 0, shown, group)) return true;
    if (wasShown) this.emit(group, -1);
    values.copy(shown, group, fresh, 0);
    this.emit(group, 1);
    return true;
  }

  private emit(group: number, weight: number, time = this.instant): void {
    const row = this.output.copy(this.groups.rows.columns, group, time, Infinity, weight);
    this.values.copy(this.outputValues, row, this.shown, group);
  }
}
