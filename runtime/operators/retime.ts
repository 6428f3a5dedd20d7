import type { SpecOf } from '../../planner/physical/plan.js';
import { type Batch, endsOf } from '../batch/batch.js';
import { NumberColumn } from '../batch/column.js';
import { compileRowLoop, type RowLoop } from '../expr/kernels.js';
import { failureReporter, missReporter } from './calculate.js';
import { type OperatorContext, StatelessOperator } from './operator.js';

/** Every time window: it sets each row's interval, and stores nothing. */
export class Retime extends StatelessOperator {
  private readonly loop?: RowLoop;

  constructor(
    private readonly spec: SpecOf<'retime'>,
    private readonly context: OperatorContext,
  ) {
    super();
    const computed = [spec.timing.start, spec.timing.end].filter((edge) => typeof edge === 'object');
    if (computed.length > 0) this.loop = compileRowLoop([], computed, context.functions);
  }

  accept([input]: readonly Batch[]): Iterable<Batch> {
    const { neededAfter = -Infinity } = this.spec.timing;
    const timed = this.retimed(input);
    return [input.start[0] > neededAfter ? timed : timed.filter((row) => timed.end[row] > neededAfter)];
  }

  private withKnob(input: Batch): Batch {
    const { knob } = this.spec.timing;
    if (knob === undefined) return input;
    const values = input.start.subarray(0, input.size).map((time) => this.context.tuning.valueAt(knob, time));
    return input.withColumns([...input.columns, new NumberColumn(values)]);
  }

  private retimed(input: Batch): Batch {
    const { timing, types } = this.spec;
    const result = this.loop?.(this.withKnob(input), failureReporter(input, types, this.context));
    const batch = result ? input.keep(result.kept, result.count) : input;
    const computed = (result?.outputs ?? []).map((column) => (column as NumberColumn).values);
    const start = timing.start ? computed[0] : batch.start;
    const end = computed[computed.length - 1];
    const ends =
      timing.end === 'forever' ? 'never' : timing.end === 'instant' ? 'instant' : endsOf(start, end, batch.size);
    const timed = batch.withTimes(start, ends);
    if (timing.before === undefined && !timing.start && typeof ends === 'string') return timed;

    const valuesOf = (position: number): Float64Array => (batch.columns[position] as NumberColumn).values;
    const limit = timing.before === undefined ? timed.end : valuesOf(timing.before);
    let firstEmpty = 0;
    while (firstEmpty < batch.size && start[firstEmpty] < limit[firstEmpty]) firstEmpty++;
    if (firstEmpty === batch.size) return timed;

    const ownTime = timing.ownTime === undefined ? batch.start : valuesOf(timing.ownTime);
    const miss = missReporter(batch, types, this.context);
    const holds = (row: number): boolean => {
      if (start[row] < limit[row]) return true;
      if (ownTime[row] < batch.start[row])
        miss(row, ownTime[row], timing.standsFor === undefined ? 1 : valuesOf(timing.standsFor)[row], timing.pane);
      return false;
    };
    return timed.filter(holds);
  }
}
