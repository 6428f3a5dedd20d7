import type { SpecOf } from '../../planner/physical/plan.js';
import { type Batch, weightsOf } from '../batch/batch.js';
import { layoutOf } from '../batch/column.js';
import { withoutTies } from '../batch/row-code.js';
import { rowNumbers, type Sorting, sorting } from '../batch/sorting.js';
import { type FieldNames, fieldsOf } from '../memory/durable.js';
import { InstantOperator } from './whole-instants.js';

/** Adds up the equal rows of each instant. The order that it leaves depends on nothing but the rows themselves. */
export class Net extends InstantOperator {
  readonly saved: FieldNames = fieldsOf<Net>()('instants');
  private readonly order: Sorting;

  constructor({ types, orderBy }: SpecOf<'net'>) {
    const layout = layoutOf(types);
    super(layout);
    this.order = sorting(layout, withoutTies(layout, orderBy));
  }

  protected process(batch: Batch): Iterable<Batch> {
    return [netInstants(batch, this.order)];
  }
}

/** `batch` holds whole instants. Within each, losses come before gains. */
export function netInstants(batch: Batch, order: Sorting): Batch {
  const { size, weight } = batch;
  const sorter = order(batch.columns);
  const rows = rowNumbers(size);
  const sums = new Float64Array(size);
  // Each row is written before it is known to be kept, which spares a branch and needs one more place.
  const kept = new Int32Array(size + 1);
  const weights = new Float64Array(size + 1);
  let count = 0;
  for (let from = 0, to = 0; from < size; from = to) {
    to = batch.endOfInstant(from);
    const hasEquals = sorter.sort(rows, from, to);
    for (let at = from, first = from; at < to; at++) {
      if (!hasEquals || (at > first && sorter.compare(rows[first], rows[at]) !== 0)) first = at;
      sums[first] += weight[rows[at]];
    }
    for (let sign = batch.weights === 'once' ? 1 : -1; sign <= 1; sign += 2) {
      for (let at = from; at < to; at++) {
        kept[count] = rows[at];
        weights[count] = sums[at];
        count += +(sums[at] * sign > 0);
      }
    }
  }
  let unmoved = 0;
  while (unmoved < count && kept[unmoved] === unmoved) unmoved++;
  const netted = unmoved === size ? batch : batch.withWeights('once').gather(kept, count);
  return netted.withWeights(weightsOf(weights, count));
}
