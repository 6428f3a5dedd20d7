import type { Batch } from '../../../batch/batch.js';
import { type Layout, pick } from '../../../batch/column.js';
import { RowBag } from '../../../state/row-bag.js';
import { NONE } from '../../../state/vectors.js';

/**
 * The changes that a topic of upserts needs. In each instant, the rows that come are first. A row that leaves follows
 * them, to be written as a tombstone, only if none of them has its key.
 */
export function upsertsOf(batch: Batch, key: readonly number[], layout: Layout): Batch {
  if (batch.weights === 'once') return batch;
  const { size, weight } = batch;
  const keys = pick(batch.columns, key);
  const gained = new RowBag(layout);
  const kept = new Int32Array(size);
  let count = 0;
  for (let from = 0, to = 0; from < size; from = to) {
    to = batch.endOfInstant(from);
    const first = count;
    for (let row = from; row < to; row++) if (weight[row] > 0) kept[count++] = row;
    const last = count;
    if (last - first === to - from) continue;
    for (let at = first; at < last; at++) gained.add(keys, kept[at], 1);
    for (let row = from; row < to; row++) if (weight[row] < 0 && gained.idOf(keys, row) === NONE) kept[count++] = row;
    for (let at = first; at < last; at++) gained.add(keys, kept[at], -1);
  }
  return batch.gather(kept, count);
}
