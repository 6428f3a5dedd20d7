/** Between the runtime's columns and the plain values in which the planner takes a sample. */
import type { EvaluateOver, SourceSample, Values } from '../../planner/physical/plan.js';
import { Batch, constant } from '../batch/batch.js';
import { type Column, NumberColumn, newColumn } from '../batch/column.js';
import { concat } from '../batch/merging.js';
import { compacted } from '../batch/packing.js';
import { compileRowLoop } from '../expr/kernels.js';

export const SAMPLE_ROWS = 32_768;
export const SAMPLE_BYTES = 4 * 1024 * 1024;
const RUN = 64;

/** `batches` have every declared column, and their times for starts. */
export function sampleOf(batches: readonly Batch[], about: Omit<SourceSample, 'size' | 'column'>): SourceSample {
  const rows = compacted(thinned(concat(batches)));
  const converted: Values[] = [];
  const column = (index: number): Values => {
    converted[index] ??= rows.size === 0 ? [] : valuesOf(rows.columns[index], rows.size);
    return converted[index];
  };
  return { ...about, size: rows.size, column };
}

/** From the earliest start to the latest, judged without the outermost, which may be mistakes. */
export function spanOf(batches: readonly Batch[]): number {
  const { start, size } = thinned(concat(batches.map((batch) => batch.withColumns([]))));
  const times = start.subarray(0, size).filter(Number.isFinite).sort();
  const outer = Math.floor(times.length / 50);
  if (times.length === 0) return 0;
  return 1 + ((times[times.length - 1 - outer] - times[outer]) * times.length) / (times.length - 2 * outer);
}

/** Rows are kept in runs, so that it still shows whether equal values come together. */
function thinned(batch: Batch): Batch {
  if (batch.size <= SAMPLE_ROWS) return batch;
  const stride = batch.size / (SAMPLE_ROWS / RUN);
  return batch.gather(
    Int32Array.from({ length: SAMPLE_ROWS }, (_, row) => Math.floor(Math.floor(row / RUN) * stride) + (row % RUN)),
  );
}

function valuesOf(column: Column, size: number): Values {
  if (!(column instanceof NumberColumn))
    return Array.from({ length: size }, (_, row) => column.get(row) as string | null);
  return column.wide ? new Float64Array(size).map((_, row) => column.approximate(row)) : column.values.slice(0, size);
}

function columnOf(values: Values, size: number): Column {
  if (values instanceof Float64Array) return new NumberColumn(values);
  const column = newColumn('text', size);
  for (let row = 0; row < size; row++) column.set(row, values[row]);
  return column;
}

/** For the planner, which tries expressions on a sample with the very code that would compute them. */
export const evaluateOver: EvaluateOver = (expr, columns, size) => {
  const given = columns.map((values) => columnOf(values, size));
  const batch = new Batch(size, constant(size, 0), 'never', 'once', given);
  const { kept, count, outputs } = compileRowLoop([], [expr], new Map())(batch, () => undefined);
  const computed = valuesOf(outputs[0], count);
  if (count === size) return computed;
  const values = computed instanceof Float64Array ? new Float64Array(size).fill(Number.NaN) : Array(size).fill(null);
  for (let row = 0; row < count; row++) values[kept[row]] = computed[row];
  return values;
};
