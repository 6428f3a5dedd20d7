/** Runs the pilot of a SELECT ONLINE. `planner/online/aspect-ratio.ts` explains what for. */
import { pilotFor } from '../../planner/online/aspect-ratio.js';
import type { PhysicalPlan, Sampling } from '../../planner/physical/plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { relativeWidths } from './precision.js';
import { type Host, QueryRun } from './query-run.js';

/** `replan` plans the same query with another sampling. */
export async function afterPilot(
  host: Host,
  planned: PlannedQuery,
  replan: (sampling: Sampling) => PlannedQuery,
): Promise<PlannedQuery> {
  const pilot = pilotFor(planned.plan);
  const better = pilot?.choose(await variancesOf(host, replan(pilot.sampling).plan));
  return better ? replan(better) : planned;
}

/** For each step, over all the estimates that have bounds. If it fails, so will the query, which can then say why. */
async function variancesOf(host: Host, plan: PhysicalPlan): Promise<number[]> {
  const { steps, bounded } = plan.sampling as Sampling;
  const variances = Array<number>(steps).fill(0);
  const rows = (batch: Batch): void => {
    for (let row = 0; row < batch.size; row++)
      for (const width of batch.weight[row] > 0 ? relativeWidths(bounded, batch, row) : [])
        if (Number.isFinite(width)) variances[batch.start[row] - 1] += width ** 2;
  };
  const run = new QueryRun(host, plan, { bounded: true }, { rows });
  await run.ended;
  return run.failure ? [] : variances;
}
