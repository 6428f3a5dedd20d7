import type { Batch } from '../../batch/batch.js';

/** Rows in time order, and how far they have been taken. */
export interface Lane {
  readonly batch: Batch;
  row: number;
}

/** Of those that tie, the first. */
export function earliest<Each extends Lane>(lanes: readonly Each[]): Each | undefined {
  let first: Each | undefined;
  for (const lane of lanes)
    if (lane.row < lane.batch.size && (!first || lane.batch.start[lane.row] < first.batch.start[first.row]))
      first = lane;
  return first;
}
