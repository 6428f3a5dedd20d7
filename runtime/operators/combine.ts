import type { SpecOf, StateNames } from '../../planner/physical/plan.js';
import { Accumulators } from '../aggregates/accumulators.js';
import { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { type Column, layoutOf, NumberColumn } from '../batch/column.js';
import { type FieldNames, fieldsOf, NO_FIELDS } from '../memory/durable.js';
import { KeyTable } from '../state/key-table.js';
import { ENTRIES, type Entries, entriesOf, type Piece, type Savable, Table, tableOf } from '../state/savepoint.js';
import { TimeQueue } from '../state/time-queue.js';
import { NOTHING, type Operator, type OperatorContext } from './operator.js';

/** Fewer rows than this are passed on as they are. */
const SMALLEST_COMBINED = 32;
/** After a batch that shrinks by less than half, this many are passed on before trying again. */
const BATCHES_SKIPPED = 32;

/**
 * The first phase of an aggregate. Its output has the form of its input, so it may merge as much or as little as
 * pays. Under SLIDE, HOP and TUMBLE all rows of a step share one interval, so it holds one row for each key and window.
 */
export class Combine implements Operator, Savable {
  readonly saved: FieldNames;
  /** By key, start and end. */
  private readonly groups: KeyTable;
  private readonly accumulators: Accumulators;
  private readonly queue = new TimeQueue();
  private readonly output: BatchBuilder;
  private readonly outputValues: readonly Column[];
  private skipping = 0;

  constructor(
    private readonly spec: SpecOf<'combine'>,
    private readonly context: OperatorContext,
  ) {
    // Unless it holds, its tables are empty between batches.
    this.saved = spec.holds ? fieldsOf<Combine>()('groups', 'accumulators', 'queue') : NO_FIELDS;
    const layout = layoutOf(spec.types);
    this.groups = new KeyTable([...layout.slice(0, spec.keys), 'number', 'number']);
    this.accumulators = new Accumulators(spec.aggregates, spec.types, 'together', context.functions);
    this.output = new BatchBuilder(layout, spec.keys);
    this.outputValues = this.output.columns.slice(spec.keys);
  }

  get rowsStored(): number {
    return this.groups.size;
  }

  get nextEnd(): number {
    return this.queue.earliest + 1;
  }

  accept([batch]: readonly Batch[]): Iterable<Batch> {
    if (this.spec.holds) {
      this.gather(batch);
      return NOTHING;
    }
    if (batch.size < SMALLEST_COMBINED || this.skipping-- > 0) return [batch];
    this.gather(batch);
    if (2 * this.groups.size > batch.size) this.skipping = BATCHES_SKIPPED;
    return this.advance(Infinity);
  }

  *advance(watermark: number): Iterable<Batch> {
    while (this.queue.earliest < watermark) yield this.release(watermark);
  }

  entries(): Entries {
    return entriesOf(this.groups.rows, [...Array(this.spec.keys).keys()]);
  }

  /** Its groups as the rows that it would give for them. */
  writer(names: StateNames): (ids: Int32Array) => Piece {
    return (ids) => {
      for (const group of ids) this.write(group);
      const { size, start, end, columns } = this.output.flush();
      const values = Object.fromEntries(this.namesOf(names).map((name, at) => [name, columns[at]]));
      return new Map([[ENTRIES, new Table(size, { start, end }, values)]]);
    };
  }

  /** Several tasks may have a part of the same group. */
  loadPiece(piece: Piece, names: StateNames): void {
    const rows = tableOf(piece, ENTRIES);
    const columns = rows.columns(this.namesOf(names));
    if (rows.size > 0) this.gather(new Batch(rows.size, rows.numbers('start'), rows.numbers('end'), 'once', columns));
  }

  private namesOf({ columns, aggregates }: StateNames): string[] {
    return [...columns.slice(0, this.spec.keys), ...aggregates];
  }

  private write(group: number): void {
    const { columns } = this.groups.rows;
    const start = (columns[this.spec.keys] as NumberColumn).values[group];
    const end = (columns[this.spec.keys + 1] as NumberColumn).values[group];
    this.accumulators.each.write(group, this.outputValues, this.output.copy(columns, group, start, end, 1));
  }

  private gather({ size, start, end, weight, columns }: Batch): void {
    const { groups } = this;
    const { each } = this.accumulators;
    const keys = [...columns.slice(0, this.spec.keys), new NumberColumn(start), new NumberColumn(end)];
    each.read(columns);
    for (let row = 0; row < size; row++) {
      const group = groups.add(keys, row);
      if (groups.added) {
        each.open(group);
        this.queue.push(start[row], group);
      }
      each.add(group, row, weight[row]);
    }
  }

  private release(watermark: number): Batch {
    const { groups, queue, output } = this;
    const { each } = this.accumulators;
    while (queue.earliest < watermark && output.size < this.context.batchSize) {
      const group = queue.pop();
      this.write(group);
      each.close(group);
      groups.remove(group);
    }
    return output.flush();
  }
}
