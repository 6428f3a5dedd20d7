import type { Batch } from '../../batch/batch.js';
import { type Column, pick } from '../../batch/column.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { NONE } from '../../state/vectors.js';
import { TwoSidedJoin } from './two-sided-join.js';

/** The inner join: a pair holds while both its rows do, with the product of their weights (Krämer, 2007, §11). */
export class SymmetricJoin extends TwoSidedJoin {
  readonly saved: FieldNames = fieldsOf<SymmetricJoin>()('left', 'right');
  private stores = true;

  stopStoring(): void {
    this.stores = false;
  }

  load(inputs: readonly Batch[]): void {
    for (const [side, index] of [this.left, this.right].entries()) {
      const keys = pick(inputs[side].columns, this.spec.sides[side].keys);
      index.load(inputs[side], (row) => this.matcher.isUnmatchable(keys, row));
    }
  }

  protected onLeft(batch: Batch, keys: readonly Column[], row: number): void {
    this.meet(batch, keys, row, true);
  }

  protected onRight(batch: Batch, keys: readonly Column[], row: number): void {
    this.meet(batch, keys, row, false);
  }

  private meet(batch: Batch, keys: readonly Column[], row: number, isLeft: boolean): void {
    const { matcher } = this;
    if (matcher.isUnmatchable(keys, row)) return;
    const own = isLeft ? this.left : this.right;
    const other = isLeft ? this.right : this.left;
    const start = batch.start[row];
    const end = batch.end[row];
    const weight = batch.weight[row];
    const stored = this.stores ? own.add(row, end, weight) : NONE;
    // If all of a side's text comes from its store, the output can point there and copy none.
    const columns = stored !== NONE && weight > 0 && own.weights.values[stored] > 0 ? own.rows.columns : batch.columns;
    const at = columns === batch.columns ? row : stored;
    const lefts = isLeft ? columns : other.rows.columns;
    const rights = isLeft ? other.rows.columns : columns;
    other.expire(start);
    for (let slot = other.first(keys, row); slot !== NONE; slot = other.after(slot)) {
      const product = weight * other.weights.values[slot];
      const left = isLeft ? at : slot;
      const right = isLeft ? slot : at;
      if (matcher.matches(lefts, left, rights, right, product))
        matcher.emitPair(lefts, left, rights, right, start, Math.min(end, other.ends.values[slot]), product);
    }
  }
}
