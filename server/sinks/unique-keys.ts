import type { ResultColumn } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { layoutOf, pick } from '../../runtime/batch/column.js';
import { sample } from '../../runtime/formats/records.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import { RowBag } from '../../runtime/state/row-bag.js';
import { RowEncoder } from '../results/row-encoder.js';

/** Upserts hold one row for each key, so a relation with two would silently lose one. */
export class UniqueKeys {
  private readonly counts: RowBag;
  private readonly encoder: RowEncoder;

  constructor(keyColumns: readonly ResultColumn[]) {
    this.counts = new RowBag(layoutOf(keyColumns.map(({ type }) => type)));
    this.encoder = new RowEncoder(keyColumns);
  }

  /** Rows that are known to have different keys. */
  add({ size, columns }: Batch, key: readonly number[]): void {
    const keys = pick(columns, key);
    for (let row = 0; row < size; row++) this.counts.add(keys, row, 1);
  }

  check(batch: Batch, key: readonly number[]): void {
    const { counts } = this;
    const { weight } = batch;
    const keys = pick(batch.columns, key);
    for (let from = 0, to = 0; from < batch.size; from = to) {
      to = batch.endOfInstant(from);
      for (let row = from; row < to; row++) if (weight[row] < 0) counts.add(keys, row, weight[row]);
      for (let row = from; row < to; row++) {
        if (weight[row] < 0 || counts.add(keys, row, weight[row]) === 1) continue;
        const message = `Two rows have the key ${sample(this.encoder.row(keys, row))}, so they cannot be written as upserts.`;
        throw new QueryFailure('duplicate_key', `${message} Add columns to the key, or use mode = 'changes'.`);
      }
    }
  }
}
