import type { Batch } from '../../batch/batch.js';
import type { Column } from '../../batch/column.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import { Floats, NONE } from '../../state/vectors.js';
import { TwoSidedJoin } from './two-sided-join.js';

/** Left, semi and anti joins of changes. Each left row knows its number of matches, and comes or goes as that passes zero. */
export class CountingJoin extends TwoSidedJoin {
  readonly saved: FieldNames = fieldsOf<CountingJoin>()('left', 'right', 'counts');
  private readonly counts = new Floats();
  private readonly givesPairs = this.spec.type === 'left';
  /** Whether a left row stands alone when it has a match, or when it has none. */
  private readonly showsMatched = this.spec.type === 'semi';

  /** The matches must be found again, to be counted. */
  load(inputs: readonly Batch[]): void {
    for (const _ of this.accept(inputs));
  }

  protected onLeft({ start, weight, columns }: Batch, keys: readonly Column[], row: number): void {
    const { right, matcher } = this;
    let count = 0;
    if (!matcher.isUnmatchable(keys, row)) {
      for (let slot = right.first(keys, row); slot !== NONE; slot = right.after(slot)) {
        const product = weight[row] * right.weights.values[slot];
        if (!matcher.matches(columns, row, right.rows.columns, slot, product)) continue;
        count += right.weights.values[slot];
        if (this.givesPairs) matcher.emitPair(columns, row, right.rows.columns, slot, start[row], Infinity, product);
      }
      this.counts.set(this.left.add(row, Infinity, weight[row]), count);
    }
    if ((count !== 0) === this.showsMatched) matcher.emitLeft(columns, row, start[row], Infinity, weight[row]);
  }

  protected onRight({ start, weight, columns }: Batch, keys: readonly Column[], row: number): void {
    const { left, matcher } = this;
    if (matcher.isUnmatchable(keys, row)) return;
    const counts = this.counts.values;
    for (let slot = left.first(keys, row); slot !== NONE; slot = left.after(slot)) {
      const copies = left.weights.values[slot];
      if (!matcher.matches(left.rows.columns, slot, columns, row, copies * weight[row])) continue;
      if (this.givesPairs)
        matcher.emitPair(left.rows.columns, slot, columns, row, start[row], Infinity, copies * weight[row]);
      const wasMatched = counts[slot] !== 0;
      counts[slot] += weight[row];
      if (wasMatched === (counts[slot] !== 0)) continue;
      matcher.emitLeft(
        left.rows.columns,
        slot,
        start[row],
        Infinity,
        wasMatched === this.showsMatched ? -copies : copies,
      );
    }
    this.right.add(row, Infinity, weight[row]);
  }
}
