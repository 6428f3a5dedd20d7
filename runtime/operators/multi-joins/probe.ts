/**
 * One step on a row's way through the stores of the other inputs (Dossinger, 2022, §5).
 *
 * Every combination has one row that comes last, by time and within an instant by input, and only that row may find
 * it. So a probe sees a store as it was at the probe's own place in that order, however far ahead the store has run.
 */

import type { SpecOf } from '../../../planner/physical/plan.js';
import type { Batch } from '../../batch/batch.js';
import { BatchBuilder } from '../../batch/batch-builder.js';
import { layoutOf, pick } from '../../batch/column.js';
import { type FieldNames, fieldsOf } from '../../memory/durable.js';
import type { SharedReader, SharedRows } from '../../state/shared-rows.js';
import type { Operator, OperatorContext } from '../operator.js';
import { WholeInstants } from '../whole-instants.js';
import { compileLoop, emitting, Meter, type ProbeLoop, VISITS_PER_PAUSE } from './probe-loop.js';
import { matchable, stepsOf } from './steps.js';

export class Probe implements Operator {
  readonly saved: FieldNames = fieldsOf<Probe>()('waiting');
  /** Rows of an instant that the store has not yet had all of. */
  private readonly waiting: WholeInstants;
  private readonly store: SharedRows;
  private readonly reader: SharedReader;
  private readonly output: BatchBuilder;
  private readonly meter = new Meter();
  private readonly loop: ProbeLoop;

  constructor(
    private readonly spec: SpecOf<'probe'>,
    private readonly context: OperatorContext,
  ) {
    this.store = context.beside as SharedRows;
    const { columns } = this.store.rows;
    const layouts = [layoutOf(spec.types), columns.map(({ storage }) => storage)];
    const steps = stepsOf(spec.ties, 0, [1]);
    this.waiting = new WholeInstants(layouts[0]);
    this.reader = this.store.reader(steps[0].index, spec.seesInstant);
    this.output = new BatchBuilder(pick(layouts.flat(), spec.outputs)).borrowing();
    const onMatch = emitting(this.output, spec.outputs, 0, new Map([[1, this.store]]));
    const targets = [{ columns, search: this.reader }];
    this.loop = compileLoop({ layouts, first: 0, steps, targets, onMatch }, this.meter, context);
  }

  get rowsStored(): number {
    return this.waiting.size;
  }

  get pairsTested(): number {
    return this.meter.visits;
  }

  accept([given]: readonly Batch[], complete: number): Iterable<Batch> {
    const batch = matchable(given, this.spec);
    return this.probe(
      this.spec.seesInstant ? this.waiting.add(batch, Math.max(complete, this.store.complete)) : [batch],
    );
  }

  *advance(watermark: number): Iterable<Batch> {
    yield* this.probe(this.waiting.close(watermark));
    this.reader.watermark = watermark;
    this.store.forgetPassed();
  }

  retire(): void {
    this.store.dropReader(this.reader);
  }

  /** It pauses only between rows, since the store goes on meanwhile. */
  private *probe(batches: readonly Batch[]): Iterable<Batch> {
    const { output, meter, reader } = this;
    let pauseAt = meter.visits + VISITS_PER_PAUSE;
    for (const batch of batches) {
      for (let row = 0; row < batch.size; row++) {
        reader.time = batch.start[row];
        this.loop(batch, row, false);
        if (output.size < this.context.batchSize && meter.visits < pauseAt) continue;
        pauseAt = meter.visits + VISITS_PER_PAUSE;
        yield output.flush();
      }
    }
    yield output.flush();
  }
}
