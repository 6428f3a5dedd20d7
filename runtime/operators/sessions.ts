import type { SpecOf, StateNames } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { layoutOf, type NumberColumn, pick } from '../batch/column.js';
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
import { TimeQueue } from '../state/time-queue.js';
import { Floats } from '../state/vectors.js';
import { missReporter } from './calculate.js';
import type { Operator, OperatorContext } from './operator.js';

/** Keeps each key's rows until a gap has passed, then gives them all at the session's last instant, with its bounds. */
export class Sessions implements Operator, Savable {
  readonly saved: FieldNames = fieldsOf<Sessions>()('queues', 'weights', 'starts', 'ends', 'closing');
  private readonly queues: KeyedQueues;
  private readonly weights = new Floats();
  private readonly starts = new Floats();
  private readonly ends = new Floats();
  /** Each open session is here once, under an end that it may since have outgrown. */
  private readonly closing = new TimeQueue();
  private readonly output: BatchBuilder;

  constructor(
    private readonly spec: SpecOf<'sessions'>,
    private readonly context: OperatorContext,
  ) {
    const layout = layoutOf(spec.types);
    this.queues = new KeyedQueues(layout, spec.partitionBy);
    this.output = new BatchBuilder([...layout, 'number', 'number'], layout.length);
  }

  get rowsStored(): number {
    return this.queues.rows.size;
  }

  get nextEnd(): number {
    return this.closing.earliest;
  }

  *accept([batch]: readonly Batch[]): Iterable<Batch> {
    const { queues, spec } = this;
    const keys = pick(batch.columns, spec.partitionBy);
    const times = (batch.columns[spec.time] as NumberColumn).values;
    for (let row = 0; row < batch.size; row++) {
      while (this.closeThrough(batch.start[row])) yield this.output.flush();
      const end = times[row] + spec.gap;
      if (end <= batch.start[row]) {
        missReporter(batch, spec.types, this.context)(row, times[row]);
        continue;
      }
      const session = queues.open(keys, row);
      const isNew = queues.keys.added;
      this.starts.set(session, isNew ? times[row] : Math.min(times[row], this.starts.values[session]));
      this.ends.set(session, isNew ? end : Math.max(end, this.ends.values[session]));
      if (isNew) this.closing.push(end, session);
      this.weights.set(queues.push(session, batch.columns, row), batch.weight[row]);
    }
    yield this.output.flush();
  }

  *advance(watermark: number): Iterable<Batch> {
    while (this.closeThrough(Math.min(watermark, Number.MAX_VALUE))) yield this.output.flush();
    yield this.output.flush();
  }

  entries(): Entries {
    return entriesOf(this.queues.keys.rows, this.spec.partitionBy);
  }

  writer(names: StateNames): (ids: Int32Array) => Piece {
    const { queues, spec } = this;
    return (ids) => {
      const keys = valuesAt(pick(names.columns, spec.partitionBy), queues.keys.rows.columns, ids);
      const [start, end] = [this.starts, this.ends].map(({ values }) => numbersAt(values, ids));
      return new Map([
        [ENTRIES, new Table(ids.length, keys, { start, end })],
        [ROWS, queues.write(ids, names.columns, (slots) => ({ weight: numbersAt(this.weights.values, slots) }))],
      ]);
    };
  }

  loadPiece(piece: Piece, names: StateNames): void {
    const [entries, rows] = [tableOf(piece, ENTRIES), tableOf(piece, ROWS)];
    const keys = entries.columns(pick(names.columns, this.spec.partitionBy));
    const [start, end, weight] = [entries.numbers('start'), entries.numbers('end'), rows.numbers('weight')];
    const ids = opened(entries, (row) => this.queues.open(keys, row));
    for (const [row, slot] of this.queues.load(rows, names.columns, ids).entries()) this.weights.set(slot, weight[row]);
    for (const [row, session] of ids.entries()) {
      this.starts.set(session, start[row]);
      this.ends.set(session, end[row]);
      this.closing.push(end[row], session);
    }
  }

  /** Closes the sessions that end at or before `time`. Gives true if it stopped early because the output is full. */
  private closeThrough(time: number): boolean {
    const { queues, closing, output } = this;
    const width = this.spec.types.length;
    while (closing.earliest <= time) {
      const end = closing.earliest;
      const session = closing.pop();
      if (this.ends.values[session] > end) {
        closing.push(this.ends.values[session], session);
        continue;
      }
      for (; queues.size(session) > 0; queues.dropFirst(session)) {
        const slot = queues.first(session);
        const row = output.copy(queues.rows.columns, slot, end - 1, end, this.weights.values[slot]);
        output.columns[width].set(row, this.starts.values[session]);
        output.columns[width + 1].set(row, end);
      }
      queues.keys.remove(session);
      if (output.size >= this.context.batchSize) return true;
    }
    return false;
  }
}
