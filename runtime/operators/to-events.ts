import type { SpecOf } from '../../planner/physical/plan.js';
import { type Batch, instantsAfter } from '../batch/batch.js';
import { StatelessOperator } from './operator.js';

/** ISTREAM and DSTREAM, over netted changes. */
export class ToEvents extends StatelessOperator {
  private readonly sign: number;

  constructor({ keep }: SpecOf<'toEvents'>) {
    super();
    this.sign = keep === 'inserts' ? 1 : -1;
  }

  accept([changes]: readonly Batch[]): Iterable<Batch> {
    const kept = changes.filter((row) => changes.weight[row] * this.sign > 0);
    return [kept.withTimes(kept.start, instantsAfter(kept.start, kept.size)).withWeights(kept.weight.map(Math.abs))];
  }
}
