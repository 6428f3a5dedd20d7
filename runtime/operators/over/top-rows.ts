import type { SpecOf } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { layoutOf, pick } from '../../batch/column.js';
import { SortedPartitions } from './sorted-partitions.js';

/** The first rows of each partition, unnumbered. A change moves only itself and the rows at the boundary. */
export class TopRows extends SortedPartitions {
  private readonly output: BatchBuilder;

  constructor(
    spec: SpecOf<'over'>,
    private readonly limit: number,
  ) {
    super(spec);
    this.output = new BatchBuilder(layoutOf(spec.types));
  }

  given(time: number, ids = this.entries().ids): Batch {
    const { forest, output } = this;
    for (const partition of ids)
      for (let position = 0; position < Math.min(this.limit, forest.size(partition)); position++)
        output.copy(forest.rows.columns, forest.at(partition, position), time, Infinity, 1);
    return output.flush();
  }

  protected process({ size, start, weight, columns }: Batch): Iterable<Batch> {
    const { forest, limit } = this;
    const { retracts, partitionBy } = this.spec;
    const keys = pick(columns, partitionBy);
    for (let row = 0; row < size; row++) {
      const partition = this.open(keys, row);
      const isTop =
        limit > 0 &&
        (forest.size(partition) < limit ||
          forest.compare(columns, row, forest.rows.columns, forest.at(partition, limit - 1)) <= 0);
      if (isTop) this.output.copy(columns, row, start[row], Infinity, weight[row]);
      if (isTop && weight[row] < 0) this.crossBoundary(partition, -weight[row], start[row], 1);
      if (isTop || retracts) forest.add(partition, columns, row, weight[row]);
      if (isTop && weight[row] > 0) this.crossBoundary(partition, weight[row], start[row], -1);
      // If no row ever leaves, one that is out stays out.
      if (!retracts) forest.truncate(partition, limit);
      this.closeIfEmpty(partition);
    }
    return [this.output.flush()];
  }

  /** Reports the `count` rows just past the limit. */
  private crossBoundary(partition: number, count: number, time: number, weight: number): void {
    const { forest } = this;
    for (let position = this.limit; position < Math.min(this.limit + count, forest.size(partition)); position++) {
      this.output.copy(forest.rows.columns, forest.at(partition, position), time, Infinity, weight);
    }
  }
}
