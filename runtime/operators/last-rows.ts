import type { SpecOf, StateNames } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { layoutOf, type NumberColumn, pick, TextColumn } from '../batch/column.js';
import { ascending } from '../batch/row-code.js';
import { orderWithinInstants, type Sorting, sorting } from '../batch/sorting.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { KeyedQueues } from '../state/keyed-queues.js';
import {
  ENTRIES,
  type Entries,
  entriesOf,
  numbersAt,
  opened,
  type Piece,
  ROWS,
  type Savable,
  Table,
  tableOf,
  valuesAt,
} from '../state/savepoint.js';
import { Ints, NONE } from '../state/vectors.js';
import { keepEarlier, markedColumns } from './earlier-values.js';
import type { OperatorContext } from './operator.js';
import { SPLIT_KEY, SplitKeys, severalIn } from './split-keys.js';
import { Versions } from './versions.js';
import { InstantOperator } from './whole-instants.js';

/** In a table's column of deletions, marks a row that counts only if its key is new. */
export const IF_ABSENT = 2;

/** A ROWS window, and a table with a key: a row holds until enough later ones of its key have come. */
export class LastRows extends InstantOperator implements Savable {
  readonly saved: FieldNames = fieldsOf<LastRows>()(
    'instants',
    'queues',
    'waiting',
    'firstWaiting',
    'notices',
    'versions',
  );
  notices?: Set<string>;
  readonly laterFields: FieldNames = fieldsOf<LastRows>()('notices', 'versions');
  private readonly queues: KeyedQueues;
  /** With SLIDE, the rows at the end of each queue that are not in the window yet. */
  private readonly waiting = new Ints();
  private readonly firstWaiting = new Ints();
  private readonly split?: SplitKeys;
  private readonly versions?: Versions;
  private readonly order: Sorting;
  private readonly output: BatchBuilder;

  constructor(
    private readonly spec: SpecOf<'lastRows'>,
    private readonly context: OperatorContext,
  ) {
    const layout = layoutOf(spec.types);
    super(layout);
    this.queues = new KeyedQueues(layout, spec.partitionBy);
    this.order = sorting(layout, ascending(spec.ties));
    this.output = new BatchBuilder(layout);
    if (spec.deleted !== undefined) this.versions = new Versions(this.queues, spec.version, spec.ties);
    // Only a topic's rows have a partition before their offset.
    if (spec.deleted !== undefined && spec.ties.length > 1) this.split = new SplitKeys(pick(layout, spec.partitionBy));
  }

  override get rowsStored(): number {
    return this.queues.rows.size + this.instants.size;
  }

  given(time: number, ids = this.queues.keys.rows.slots()): Batch {
    const { queues, output } = this;
    for (const queue of ids) {
      let slot = queues.first(queue);
      for (let left = queues.size(queue) - this.waiting.values[queue]; left > 0; left--, slot = queues.after(slot))
        output.copy(queues.rows.columns, slot, time, Infinity, 1);
    }
    return output.flush();
  }

  entries(): Entries {
    return entriesOf(this.queues.keys.rows, this.spec.partitionBy);
  }

  writer(names: StateNames): (ids: Int32Array) => Piece {
    const { queues, spec } = this;
    const notices = [...(this.notices ?? [])];
    const text = TextColumn.empty(notices.length);
    for (const [row, notice] of notices.entries()) text.set(row, notice);
    return (ids) => {
      const keys = valuesAt(pick(names.columns, spec.partitionBy), queues.keys.rows.columns, ids);
      const waiting = numbersAt(this.waiting.values, ids);
      return new Map([
        [ENTRIES, new Table(ids.length, keys, { waiting, ...this.versions?.toColumns(ids) })],
        [ROWS, queues.write(ids, names.columns)],
        ['notices', new Table(notices.length, { text })],
      ]);
    };
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const { queues } = this;
    const [entries, notices] = [tableOf(piece, ENTRIES), tableOf(piece, 'notices')];
    const [keys, waiting] = [entries.columns(pick(names.columns, this.spec.partitionBy)), entries.numbers('waiting')];
    const ids = opened(entries, (row) => queues.open(keys, row));
    queues.load(tableOf(piece, ROWS), names.columns, ids);
    for (const [row, queue] of ids.entries()) {
      this.waiting.set(queue, waiting[row]);
      if (waiting[row] > 0) this.firstWaiting.set(queue, queues.at(queue, queues.size(queue) - waiting[row]));
    }
    this.versions?.fromColumns(entries, ids);
    for (let row = 0; row < notices.size; row++) this.note(notices.column('text').get(row) as string);
  }

  protected process(batch: Batch): Iterable<Batch> {
    const { queues, spec, versions } = this;
    const keys = pick(batch.columns, spec.partitionBy);
    const deleted = spec.deleted === undefined ? undefined : batch.columns[spec.deleted];
    const marked = deleted ? markedColumns(batch.columns, batch.size) : [];
    const partitions = this.split && severalIn(batch.columns[spec.ties[0]] as NumberColumn, batch.size);
    for (const row of orderWithinInstants(batch, this.order)) {
      versions?.forgetThrough(batch.start[row]);
      const queue = queues.open(keys, row);
      const change = deleted?.get(row);
      if (queues.keys.added) this.waiting.set(queue, 0);
      else if (change === IF_ABSENT || versions?.isStale(queue, batch.columns, row)) continue;
      const deletes = change === 1;
      if (
        partitions &&
        this.split?.isSplit(keys, row, queue, queues.keys.added, deletes, batch.start[row], partitions[row])
      )
        this.note(SPLIT_KEY);
      if (deletes) {
        this.slide(queue, 0, batch.start[row]);
        if (!versions?.remember(queue, batch.columns, row, batch.start[row])) queues.keys.remove(queue);
        continue;
      }
      for (let copy = 0; copy < batch.weight[row]; copy++) {
        const slot = queues.push(queue, batch.columns, row);
        if (marked.length > 0) this.fillIn(marked, queue, slot);
        if (this.waiting.values[queue]++ === 0) this.firstWaiting.set(queue, slot);
        if (this.waiting.values[queue] === spec.slide)
          this.slide(queue, this.sizeAt(batch.start[row]), batch.start[row]);
      }
    }
    return [this.output.flush()];
  }

  /** A table's queue has at most one row before the new one. */
  private fillIn(columns: readonly number[], queue: number, slot: number): void {
    const { queues } = this;
    const earlier = queues.size(queue) > 1 ? queues.first(queue) : NONE;
    for (const column of columns) {
      const notice = keepEarlier(queues.rows.columns[column] as TextColumn, slot, earlier);
      if (notice) this.note(notice);
    }
  }

  private note(notice: string): void {
    this.notices ??= new Set();
    this.notices.add(notice);
  }

  private sizeAt(time: number): number {
    const { size } = this.spec;
    return typeof size === 'number' ? size : this.context.tuning.valueAt(size.knob, time);
  }

  private slide(queue: number, size: number, time: number): void {
    const { queues, output } = this;
    const waiting = this.waiting.values[queue];
    while (queues.size(queue) > size) {
      if (queues.size(queue) > waiting) output.copy(queues.rows.columns, queues.first(queue), time, Infinity, -1);
      queues.dropFirst(queue);
    }
    let slot = waiting > size ? queues.first(queue) : this.firstWaiting.values[queue];
    for (let entering = Math.min(waiting, size); entering > 0; entering--, slot = queues.after(slot)) {
      output.copy(queues.rows.columns, slot, time, Infinity, 1);
    }
    this.waiting.values[queue] = 0;
  }
}
