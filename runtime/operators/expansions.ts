/** Operators that give several rows for one. */
import type { SpecOf } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { BatchBuilder } from '../batch/batch-builder.js';
import { layoutOf, NumberColumn } from '../batch/column.js';
import { jsonElements } from '../values/json.js';
import { failureReporter } from './calculate.js';
import { type OperatorContext, StatelessOperator } from './operator.js';

export class Copies extends StatelessOperator {
  constructor(
    private readonly spec: SpecOf<'copies'>,
    private readonly context: OperatorContext,
  ) {
    super();
  }

  *accept([batch]: readonly Batch[]): Iterable<Batch> {
    const counts = (batch.columns[this.spec.count] as NumberColumn).values;
    if (!this.spec.numbered) {
      yield batch
        .withWeights(batch.weight.subarray(0, batch.size).map((weight, row) => weight * counts[row]))
        .filter((row) => counts[row] > 0);
      return;
    }
    let remaining = 0;
    for (let row = 0; row < batch.size; row++) remaining += counts[row];
    for (let row = 0, copy = 0; remaining > 0; ) {
      const size = Math.min(remaining, this.context.batchSize);
      const [rows, ordinals] = [new Int32Array(size), new Float64Array(size)];
      for (let at = 0; at < size; at++) {
        for (; copy >= counts[row]; copy = 0) row++;
        rows[at] = row;
        ordinals[at] = copy++;
      }
      remaining -= size;
      const copies = batch.gather(rows);
      yield copies.withColumns([...copies.columns, new NumberColumn(ordinals)]);
    }
  }
}

export class Unnest extends StatelessOperator {
  private readonly output: BatchBuilder;

  constructor(
    private readonly spec: SpecOf<'unnest'>,
    private readonly context: OperatorContext,
  ) {
    super();
    this.output = new BatchBuilder([...layoutOf(spec.types), 'text', 'number'], spec.types.length);
  }

  *accept([batch]: readonly Batch[]): Iterable<Batch> {
    const { output, spec } = this;
    const [element, ordinal] = output.columns.slice(-2);
    for (let row = 0; row < batch.size; row++) {
      const json = batch.columns[spec.array].get(row) as string | null;
      let elements: string[] = [];
      try {
        if (json !== null && json !== 'null') elements = jsonElements(json);
      } catch (error) {
        failureReporter(batch, spec.types, this.context)(error, row);
      }
      for (const [index, text] of elements.entries()) {
        const at = output.copy(batch.columns, row, batch.start[row], batch.end[row], batch.weight[row]);
        element.set(at, text);
        ordinal.set(at, index + 1);
        if (output.size >= this.context.batchSize) yield output.flush();
      }
    }
    yield output.flush();
  }
}
