import type { SpecOf } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { StatelessOperator } from './operator.js';

/** ISTREAM and DSTREAM, over netted changes. */
export class ToEvents extends StatelessOperator {
  private readonly sign: number;

  constructor({ keep }: SpecOf<'toEvents'>) {
    super();
    this.sign = keep === 'inserts' ? 1 : -1;
  }

  accept([changes]: readonly Batch[]): Iterable<Batch> {
    const { weight } = changes;
    const kept = changes.filter((row) => weight[row] * this.sign > 0);
    return [kept.withTimes(kept.start, 'instant').withWeights(kept.weight.subarray(0, kept.size).map(Math.abs))];
  }
}
