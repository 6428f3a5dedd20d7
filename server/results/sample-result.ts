import type { SourceSample } from '../../planner/cost/statistics.js';
import type { Source } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { SAMPLE_BYTES, SAMPLE_ROWS, sampleOf, spanOf } from '../../runtime/statistics/values.js';
import type { Collection } from './collection.js';

/** A smaller relation may only have begun to fill. */
const SETTLED_ROWS = 1000;
const LEAST_MILLIS = 1000;

/** The latest events of a named query, or some of its present rows. */
export function sampleResult(result: Collection, source: Source): SourceSample {
  const { plan, changes, rows, watermark, forms } = result;
  const latest = result.read(changes.timeLeaving(SAMPLE_BYTES)).map((batch) => forms.asVersion(batch, source));
  const isFinished = watermark === Infinity;
  const millis =
    (spanOf(latest) * changes.count) /
    Math.max(
      1,
      sum(latest, ({ size }) => size),
    );
  if (plan.kind === 'events') return sampleOf(latest, { rows: changes.count, millis, isFinite: isFinished });
  const scan = rows.pin([...plan.columns, ...plan.unshown].map((_, column) => column));
  const some: Batch[] = [];
  while (!scan.isCommitted && sum(some, ({ size }) => size) < SAMPLE_ROWS)
    some.push(...scan.step().map((batch) => forms.asVersion(batch, source)));
  scan.close();
  const isSettled = isFinished || rows.size >= SETTLED_ROWS;
  return sampleOf(some, { rows: rows.size, millis: Math.max(LEAST_MILLIS, millis), isFinite: isSettled });
}
