import type { Batch } from '../../batch/batch.js';
import type { Column } from '../../batch/column.js';
import { NONE } from '../../state/vectors.js';
import { TwoSidedJoin } from './two-sided-join.js';

/** The inner join: a pair holds while both its rows do, with the product of their weights (Krämer, 2007, §11). */
export class SymmetricJoin extends TwoSidedJoin {
  readonly saved = ['left', 'right'];

  protected onLeft({ start, end, weight, columns }: Batch, keys: readonly Column[], row: number): void {
    const { right, matcher } = this;
    if (matcher.isUnmatchable(keys, row)) return;
    right.expire(start[row]);
    for (let slot = right.first(keys, row); slot !== NONE; slot = right.next.values[slot]) {
      const product = weight[row] * right.weights.values[slot];
      if (!matcher.matches(columns, row, right.rows.columns, slot, product)) continue;
      matcher.emitPair(
        columns,
        row,
        right.rows.columns,
        slot,
        start[row],
        Math.min(end[row], right.ends.values[slot]),
        product,
      );
    }
    this.left.add(row, end[row], weight[row]);
  }

  protected onRight({ start, end, weight, columns }: Batch, keys: readonly Column[], row: number): void {
    const { left, matcher } = this;
    if (matcher.isUnmatchable(keys, row)) return;
    left.expire(start[row]);
    for (let slot = left.first(keys, row); slot !== NONE; slot = left.next.values[slot]) {
      const product = weight[row] * left.weights.values[slot];
      if (!matcher.matches(left.rows.columns, slot, columns, row, product)) continue;
      matcher.emitPair(
        left.rows.columns,
        slot,
        columns,
        row,
        start[row],
        Math.min(end[row], left.ends.values[slot]),
        product,
      );
    }
    this.right.add(row, end[row], weight[row]);
  }
}
