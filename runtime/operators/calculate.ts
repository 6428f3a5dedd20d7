import type { SpecOf, SqlType } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import type { Column, NumberColumn } from '../batch/column.js';
import { compileRowLoop, type RowLoop } from '../expr/kernels.js';
import { jsonWriterFor } from '../values/conversions.js';
import { type OperatorContext, StatelessOperator } from './operator.js';

/** Filters and projects in one compiled loop. Columns that only pass through are not touched by it. */
export class Calculate extends StatelessOperator {
  private readonly loop?: RowLoop;

  constructor(
    private readonly spec: SpecOf<'calculate'>,
    private readonly context: OperatorContext,
  ) {
    super();
    const computed = spec.outputs?.filter((output) => output.kind !== 'column') ?? [];
    if (computed.length + spec.conditions.length > 0)
      this.loop = compileRowLoop(spec.conditions, computed, context.functions);
  }

  accept([batch]: readonly Batch[]): Iterable<Batch> {
    const { outputs, types } = this.spec;
    const passing =
      outputs?.flatMap((output) => (output.kind === 'column' ? [batch.columns[output.id]] : [])) ?? batch.columns;
    if (!this.loop) return [batch.withColumns(passing)];
    const result = this.loop(batch, failureReporter(batch, types, this.context));
    const kept = batch.withColumns(passing).keep(result.kept, result.count);
    let [passed, computed] = [0, 0];
    const columns = outputs?.map(
      (output): Column => (output.kind === 'column' ? kept.columns[passed++] : result.outputs[computed++]),
    );
    return [columns ? kept.withColumns(columns) : kept];
  }
}

export function failureReporter(
  batch: Batch,
  types: readonly SqlType[],
  context: OperatorContext,
): (error: unknown, row: number) => void {
  const variants = variantsOf(batch, types);
  return (error, row) =>
    context.setAside(error, batch.weight[row], describer(batch, types, row), variants?.values[row]);
}

/** Gives what reports a late row, whose own time was `time`, as having missed its window. */
export function missReporter(
  batch: Batch,
  types: readonly SqlType[],
  context: OperatorContext,
): (row: number, time: number, rows?: number, span?: number) => void {
  const variants = variantsOf(batch, types);
  return (row, time, rows = 1, span = 1) =>
    context.missedWindow(
      rows,
      { time, start: batch.start[row], span },
      describer(batch, types, row),
      variants?.values[row],
    );
}

function variantsOf({ columns }: Batch, types: readonly SqlType[]): NumberColumn | undefined {
  return columns[types.findIndex((type) => 'namesVariant' in type)] as NumberColumn | undefined;
}

function describer(batch: Batch, types: readonly SqlType[], row: number): () => string {
  return () => {
    const values = batch.columns.map((column, index) =>
      column.isNull(row) ? 'null' : jsonWriterFor(types[index])(column.get(row)),
    );
    return `(${values.join(', ')}) at time ${batch.start[row]}`;
  };
}
