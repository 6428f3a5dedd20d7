import type { SpecOf } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { layoutOf } from '../batch/column.js';
import { type Compare, totalOrder } from '../batch/row-code.js';
import { rowNumbers, sortRows } from '../batch/sorting.js';
import { InstantOperator } from './whole-instants.js';

/** Adds up the equal rows of each instant. The order that it leaves depends on nothing but the rows themselves. */
export class Net extends InstantOperator {
  readonly saved = ['instants'];
  private readonly compare: Compare;

  constructor({ types, orderBy }: SpecOf<'net'>) {
    super(layoutOf(types));
    this.compare = totalOrder(layoutOf(types), orderBy);
  }

  protected process(batch: Batch): Iterable<Batch> {
    return [netInstants(batch, this.compare)];
  }
}

/** `batch` holds whole instants. Within each, losses come before gains. */
export function netInstants(batch: Batch, compare: Compare): Batch {
  const { size, columns, weight } = batch;
  const rows = rowNumbers(size);
  const sums = new Float64Array(size);
  const kept = new Int32Array(size);
  const weights = new Float64Array(size);
  let count = 0;
  for (let from = 0, to = 0; from < size; from = to) {
    to = batch.endOfInstant(from);
    sortRows(rows, from, to, columns, compare);
    for (let at = from, first = from; at < to; at++) {
      if (at > first && compare(columns, rows[first], columns, rows[at]) !== 0) first = at;
      sums[first] += weight[rows[at]];
    }
    for (let sign = -1; sign <= 1; sign += 2) {
      for (let at = from; at < to; at++) {
        if (sums[at] * sign <= 0) continue;
        kept[count] = rows[at];
        weights[count++] = sums[at];
      }
    }
  }
  let unmoved = 0;
  while (unmoved < count && kept[unmoved] === unmoved) unmoved++;
  return (unmoved === size ? batch : batch.gather(kept, count)).withWeights(weights);
}
