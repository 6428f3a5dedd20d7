/** Says why a method of migration cannot serve a query. */
import type { Settings } from '../../planner/logical/settings.js';
import { migrationOf } from '../../planner/migration/methods.js';
import { Obstacle } from '../../planner/migration/obstacle.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { hasJoin } from '../../planner/physical/properties.js';
import { gatherStatistics } from '../statistics/gather.js';
import { WeirError } from '../weir-error.js';
import { type PlanningHost, replanner, type Subject } from './replanning.js';

/** A method that could never serve a query is refused at its start. */
export async function checkMethod(host: PlanningHost, subject: Subject, plan: PhysicalPlan): Promise<void> {
  const { settings } = subject;
  if (settings.migration === 'auto') return;
  const sampled = hasJoin(plan) ? plan.sources : [];
  const statistics = await gatherStatistics(sampled, (source) => host.statisticsOf(source));
  try {
    const replan = replanner(host, subject, statistics);
    migrationOf(replan({}), replan, settings.migration);
  } catch (error) {
    throw refusal(error, settings);
  }
}

export function refusal(error: unknown, { migration }: Settings): unknown {
  if (!(error instanceof Obstacle)) return error;
  const [what, hint] =
    migration === 'auto'
      ? ['No method of migration can make this change', 'Choose other options, or start another query with these.']
      : [`The ${migration} method cannot migrate this query`, "Use migration 'auto'."];
  return new WeirError(422, 'cannot_migrate', `${what}, because ${error.message}.`, hint);
}
