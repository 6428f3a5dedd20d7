import type { SpecOf } from '../../../planner/physical/plan.js';
import { Accumulators } from '../../aggregates/accumulators.js';
import type { Batch } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { type Column, layoutOf, pick } from '../../batch/column.js';
import { NONE } from '../../state/vectors.js';
import type { OperatorContext } from '../operator.js';
import { Frames, type Span } from './frames.js';
import { SortedPartitions } from './sorted-partitions.js';

/**
 * Window functions over a relation. For each change it takes back the rows whose frames the change touches, applies
 * it, and gives those rows anew. It therefore stores no results, and the `net` after it drops what came out the same.
 */
export class WindowFunctions extends SortedPartitions {
  private readonly frames: Frames;
  /** Used for one span at a time, as group 0. */
  private readonly accumulators: Accumulators;
  private readonly output: BatchBuilder;
  private readonly aggregateColumns: readonly Column[];
  private readonly positionColumns: readonly Column[];

  constructor(
    spec: SpecOf<'over'>,
    private readonly context: OperatorContext,
  ) {
    super(spec);
    const { types, aggregates, positions } = spec;
    this.frames = new Frames(spec, this.forest);
    this.accumulators = new Accumulators(
      aggregates,
      types,
      spec.frame.from === null ? 'together' : 'singly',
      context.functions,
    );
    this.output = new BatchBuilder(
      layoutOf([...types, ...[...aggregates, ...positions].map(({ type }) => type)]),
      types.length,
    );
    this.aggregateColumns = this.output.columns.slice(types.length);
    this.positionColumns = this.aggregateColumns.slice(aggregates.length);
  }

  given(time: number, ids = this.entries().ids): Batch {
    for (const partition of ids) this.emit(partition, { from: 0, to: this.forest.size(partition) }, time, 1);
    return this.output.flush();
  }

  protected *process(batch: Batch): Iterable<Batch> {
    const { frame, partitionBy } = this.spec;
    const keys = pick(batch.columns, partitionBy);
    for (let from = 0, to = 0; from < batch.size; from = to) {
      to = batch.endOfInstant(from);
      const changes = new Map<number, number[]>();
      for (let row = from; row < to; row++) {
        const partition = this.open(keys, row);
        if (!changes.get(partition)?.push(row)) changes.set(partition, [row]);
      }
      for (const [partition, rows] of changes) {
        // An unbounded frame reaches the partition's end, so its changes are best applied together.
        for (const together of frame.from === null || frame.to === null ? [rows] : rows.map((row) => [row]))
          this.apply(partition, batch, together);
        this.closeIfEmpty(partition);
        if (this.output.size >= this.context.batchSize) yield this.output.flush();
      }
    }
    yield this.output.flush();
  }

  private apply(partition: number, { start, weight, columns }: Batch, rows: readonly number[]): void {
    const { forest, frames, spec } = this;
    const isDense = spec.positions.some(({ fn }) => fn === 'dense_rank');
    const from = isDense
      ? 0
      : rows.reduce((least, row) => Math.min(least, frames.touchedBy(partition, columns, row).from), Infinity);
    const span = (): Span => ({
      from,
      to: rows.length > 1 ? forest.size(partition) : frames.touchedBy(partition, columns, rows[0]).to,
    });
    this.emit(partition, span(), start[rows[0]], -1);
    for (const row of rows) forest.add(partition, columns, row, weight[row]);
    const end = this.emit(partition, span(), start[rows[0]], 1);
    // If no row ever leaves, one that is past the limit stays past it.
    if (spec.limit !== undefined && !spec.retracts) forest.truncate(partition, end);
  }

  /** Gives the position at which it stopped. */
  private emit(partition: number, { from, to }: Span, time: number, weight: number): number {
    const { forest, frames, output } = this;
    const { positions, aggregates, limit = Infinity } = this.spec;
    const { columns } = forest.rows;
    const { each } = this.accumulators;
    const needsFrame = aggregates.length > 0 || positions.some(({ args }) => args.length > 0);
    each.read(columns);
    each.open(0);
    let summed: Span | undefined;
    const ranks = { row_number: 0, rank: 0, dense_rank: 0, first_value: 0, last_value: 0 };
    let position = from;
    for (let previous = NONE; position < to; position++) {
      const node = forest.at(partition, position);
      ranks.row_number = position + 1;
      if (previous === NONE || frames.compare(columns, previous, columns, node) !== 0) {
        ranks.rank = (previous === NONE ? frames.firstPeer(partition, node) : position) + 1;
        ranks.dense_rank++;
      }
      previous = node;
      if (limit !== Infinity && ranks[positions[0].fn] > limit) break;
      const frame = needsFrame ? frames.around(partition, position, node) : { from, to };
      if (aggregates.length > 0) summed = this.slide(partition, summed, frame);
      const row = output.copy(columns, node, time, Infinity, weight);
      each.write(0, this.aggregateColumns, row);
      for (const [index, { fn, args }] of positions.entries()) {
        const target = this.positionColumns[index];
        if (args.length === 0) target.set(row, ranks[fn]);
        else if (frame.from >= frame.to) target.copy(row, columns[args[1]], node);
        else target.copy(row, columns[args[0]], forest.at(partition, fn === 'first_value' ? frame.from : frame.to - 1));
      }
    }
    each.close(0);
    return position;
  }

  /** Frames only move forward, so each row is added once and removed once. */
  private slide(partition: number, summed: Span | undefined, frame: Span): Span {
    const { each } = this.accumulators;
    let { from, to } = summed ?? { from: frame.from, to: frame.from };
    for (; to < frame.to; to++) each.add(0, this.forest.at(partition, to), 1);
    for (; from < frame.from; from++) each.add(0, this.forest.at(partition, from), -1);
    return { from, to };
  }
}
