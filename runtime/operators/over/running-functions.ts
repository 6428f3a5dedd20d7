import type { SpecOf, StateNames } from '../../../planner/physical/plan.js';
import { Accumulators } from '../../aggregates/accumulators.js';
import type { Batch } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { type Column, layoutOf, pick } from '../../batch/column.js';
import { ascending, comparator, withoutTies } from '../../batch/row-code.js';
import { orderWithinInstants, type Sorting, sorting } from '../../batch/sorting.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { KeyedQueues } from '../../state/keyed-queues.js';
import {
  ENTRIES,
  ENTRY,
  type Entries,
  entriesOf,
  numbersAt,
  opened,
  type Piece,
  putNumbers,
  ROWS,
  type Savable,
  slotsByOwner,
  slotsOf,
  Table,
  tableOf,
  valuesAt,
} from '../../state/savepoint.js';
import { TimeQueue } from '../../state/time-queue.js';
import { Floats, Ints } from '../../state/vectors.js';
import type { OperatorContext } from '../operator.js';
import { InstantOperator } from '../whole-instants.js';

/** Window functions over events, with frames that look only back in time. Each event's value is final at once. */
abstract class RunningFunctions extends InstantOperator implements Savable {
  protected readonly queues: KeyedQueues;
  protected readonly accumulators: Accumulators;
  /** How many rows each key's frame has. */
  protected readonly framed = new Floats();
  protected readonly order: Sorting;
  protected readonly output: BatchBuilder;
  protected readonly added: readonly Column[];

  constructor(
    protected readonly spec: SpecOf<'running'>,
    context: OperatorContext,
  ) {
    const { types, aggregates, positions } = spec;
    const layout = layoutOf(types);
    super(layout);
    this.queues = new KeyedQueues(layout, spec.partitionBy);
    this.accumulators = new Accumulators(
      aggregates,
      types,
      spec.frame.from === null ? 'together' : 'singly',
      context.functions,
    );
    this.order = sorting(layout, withoutTies(layout, [...spec.orderBy, ...ascending(spec.ties)]));
    this.output = new BatchBuilder(
      layoutOf([...types, ...[...aggregates, ...positions].map(({ type }) => type)]),
      types.length,
    );
    this.added = this.output.columns.slice(types.length);
  }

  override get rowsStored(): number {
    return this.queues.rows.size + this.accumulators.rowsStored + this.instants.size;
  }

  entries(): Entries {
    return entriesOf(this.queues.keys.rows, this.spec.partitionBy);
  }

  writer(names: StateNames): (ids: Int32Array) => Piece {
    const [aggregates, rows] = [this.accumulators.writer(names.aggregates), this.rowWriter(names.columns)];
    return (ids) => {
      const keys = valuesAt(pick(names.columns, this.spec.partitionBy), this.queues.keys.rows.columns, ids);
      const entries = new Table(ids.length, keys, { framed: numbersAt(this.framed.values, ids) });
      return new Map([[ENTRIES, entries], [ROWS, rows(ids)], ...aggregates(ids)]);
    };
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const entries = tableOf(piece, ENTRIES);
    const columns = entries.columns(pick(names.columns, this.spec.partitionBy));
    const keys = opened(entries, (row) => this.open(columns, row));
    putNumbers(this.framed.values, keys, entries.numbers('framed'));
    this.accumulators.load(piece, names.aggregates, keys);
    this.loadRows(tableOf(piece, ROWS), names.columns, keys);
  }

  protected abstract rowWriter(names: readonly string[]): (keys: Int32Array) => Table;

  protected abstract loadRows(rows: Table, names: readonly string[], keys: Int32Array): void;

  protected open(keys: readonly Column[], row: number): number {
    const key = this.queues.open(keys, row);
    if (this.queues.keys.added) {
      this.accumulators.each.open(key);
      this.framed.set(key, 0);
    }
    return key;
  }
}

/** A ROWS frame. A key's queue has the frame's rows, then any that have yet to enter it. */
export class RunningRows extends RunningFunctions {
  readonly saved: FieldNames = fieldsOf<RunningRows>()('instants', 'queues', 'accumulators', 'framed', 'lastFramed');
  private readonly lastFramed = new Ints();

  protected process(batch: Batch): Iterable<Batch> {
    const { queues, output, added, spec } = this;
    const { each } = this.accumulators;
    const stored = queues.rows.columns;
    const keys = pick(batch.columns, spec.partitionBy);
    each.read(stored);
    for (const row of orderWithinInstants(batch, this.order)) {
      const key = this.open(keys, row);
      for (let copy = 0; copy < batch.weight[row]; copy++) {
        queues.push(key, batch.columns, row);
        this.slide(key);
        const at = output.copy(batch.columns, row, batch.start[row], batch.end[row], 1);
        each.write(key, added, at);
        for (const [index, { fn, args }] of spec.positions.entries()) {
          const target = added[spec.aggregates.length + index];
          if (this.framed.values[key] === 0) target.copy(at, batch.columns[args[1]], row);
          else target.copy(at, stored[args[0]], fn === 'first_value' ? queues.first(key) : this.lastFramed.values[key]);
        }
      }
    }
    return [output.flush()];
  }

  protected rowWriter(names: readonly string[]): (keys: Int32Array) => Table {
    return (keys) => this.queues.write(keys, names);
  }

  protected loadRows(rows: Table, names: readonly string[], keys: Int32Array): void {
    const { queues, framed } = this;
    queues.load(rows, names, keys);
    for (const key of keys)
      if (framed.values[key] > 0) this.lastFramed.set(key, queues.at(key, framed.values[key] - 1));
  }

  private slide(key: number): void {
    const { queues } = this;
    const { each } = this.accumulators;
    const { from, to } = this.spec.frame;
    const framed = this.framed.values;
    if (queues.size(key) - framed[key] <= -(to as number)) return;
    const entering = framed[key] === 0 ? queues.first(key) : queues.after(this.lastFramed.values[key]);
    each.add(key, entering, 1);
    this.lastFramed.set(key, entering);
    framed[key]++;
    // A row that will never leave the frame need not be kept.
    if (from !== null && queues.size(key) <= 1 - from) return;
    if (from !== null) each.add(key, queues.first(key), -1);
    queues.dropFirst(key);
    framed[key]--;
  }
}

/** A RANGE frame. Rows leave it by time, so a key that goes quiet is forgotten. */
export class RunningRange extends RunningFunctions {
  readonly saved: FieldNames = fieldsOf<RunningRange>()(
    'instants',
    'queues',
    'accumulators',
    'framed',
    'owners',
    'weights',
    'expiry',
  );
  private readonly owners = new Ints();
  private readonly weights = new Floats();
  private readonly expiry = new TimeQueue();
  private readonly peers = comparator(layoutOf(this.spec.types), this.spec.orderBy);

  override *advance(watermark: number): Iterable<Batch> {
    yield* super.advance(watermark);
    this.expire(Math.min(watermark, Number.MAX_VALUE));
  }

  protected process(batch: Batch): Iterable<Batch> {
    const { columns, start, end, weight } = batch;
    const { output } = this;
    const keys = pick(columns, this.spec.partitionBy);
    const rows = orderWithinInstants(batch, this.order);
    const arePeers = (a: number, b: number): boolean =>
      start[a] === start[b] && this.peers(columns, a, columns, b) === 0;
    for (let from = 0, to = 0; from < rows.length; from = to) {
      this.expire(start[rows[from]]);
      for (to = from; to < rows.length && arePeers(rows[from], rows[to]); to++) this.enter(batch, keys, rows[to]);
      for (let at = from; at < to; at++) {
        const row = rows[at];
        this.accumulators.each.write(
          this.queues.keys.find(keys, row),
          this.added,
          output.copy(columns, row, start[row], end[row], weight[row]),
        );
      }
    }
    return [output.flush()];
  }

  protected rowWriter(names: readonly string[]): (keys: Int32Array) => Table {
    const { rows } = this.queues;
    const { slots: all, times } = this.expiry.listed(rows.extent);
    const each = slotsByOwner(all, this.owners.values);
    return (keys) => {
      const { slots, entry } = slotsOf(keys, each);
      const [weight, end] = [this.weights.values, times].map((values) => numbersAt(values, slots));
      return new Table(slots.length, { [ENTRY]: entry, weight, end }, valuesAt(names, rows.columns, slots));
    };
  }

  protected loadRows(rows: Table, names: readonly string[], keys: Int32Array): void {
    const columns = rows.columns(names);
    const [entry, weight, end] = [ENTRY, 'weight', 'end'].map((name) => rows.numbers(name));
    for (let row = 0; row < rows.size; row++) {
      const slot = this.queues.rows.add(columns, row);
      this.owners.set(slot, keys[entry[row]]);
      this.weights.set(slot, weight[row]);
      this.expiry.push(end[row], slot);
    }
  }

  private enter({ columns, start, weight }: Batch, keys: readonly Column[], row: number): void {
    const { frame, orderBy, lag } = this.spec;
    const { rows } = this.queues;
    const key = this.open(keys, row);
    const slot = rows.add(columns, row);
    this.accumulators.each.read(rows.columns);
    this.accumulators.each.add(key, slot, weight[row]);
    this.framed.values[key]++;
    if (frame.from === null) {
      rows.remove(slot);
      return;
    }
    this.owners.set(slot, key);
    this.weights.set(slot, weight[row]);
    this.expiry.push(
      Math.max(start[row], (columns[orderBy[0].column].get(row) as number) + lag - frame.from) + 1,
      slot,
    );
  }

  private expire(time: number): void {
    const { queues } = this;
    const { each } = this.accumulators;
    if (this.expiry.earliest <= time) each.read(queues.rows.columns);
    while (this.expiry.earliest <= time) {
      const slot = this.expiry.pop();
      const key = this.owners.values[slot];
      each.add(key, slot, -this.weights.values[slot]);
      queues.rows.remove(slot);
      if (--this.framed.values[key] > 0) continue;
      each.close(key);
      queues.keys.remove(key);
    }
  }
}
