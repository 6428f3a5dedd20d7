/** Plans a running query anew, from the rows that it has read last. */

import { isTelling, type SourceStatistics, type Statistics } from '../../planner/cost/statistics.js';
import type { Environment } from '../../planner/logical/catalog.js';
import type { Quality } from '../../planner/logical/knobs.js';
import type { Settings } from '../../planner/logical/settings.js';
import type { Replan } from '../../planner/migration/methods.js';
import type { Source } from '../../planner/physical/plan.js';
import { hasJoin } from '../../planner/physical/properties.js';
import { type BoundQuery, bindWholeQuery } from '../../planner/plan-query.js';
import type { Query } from '../../planner/sql/syntax.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import { recentSample } from '../../runtime/statistics/recent-rows.js';
import type { Host, QueryRun } from '../runs/query-run.js';
import { gatherStatistics } from '../statistics/gather.js';

export interface PlanningHost extends Host {
  readonly environment: Environment;
  statisticsOf(source: Source): Promise<SourceStatistics>;
}

/** What a query is asked to be. */
export interface Subject {
  readonly name?: string;
  readonly syntax: Query;
  readonly settings: Settings;
  /** Goes up whenever it is asked to be planned anew. */
  readonly revision: number;
  /** That of its elastic windows. */
  quality?: Quality;
  readonly reading?: Partial<Pick<Environment, 'inlinesViews' | 'isRead' | 'catalog'>>;
}

export function bindSubject(
  environment: Environment,
  { syntax, settings, quality, reading }: Omit<Subject, 'revision'>,
): BoundQuery {
  return bindWholeQuery(syntax, { ...environment, ...reading }, settings, quality);
}

export function replanner({ environment }: PlanningHost, subject: Subject, statistics: Statistics): Replan {
  const asked = { ...subject };
  const { revision } = asked;
  return (guidance) => ({
    ...bindSubject(environment, asked).plan(statistics, guidance).plan,
    revision,
  });
}

/** Only the plan of a query with a join depends on any. */
export async function liveStatistics(host: PlanningHost, run: QueryRun): Promise<Statistics> {
  const { sources } = run.plan;
  if (!hasJoin(run.plan)) return new Map();
  const [recent, workers] = await Promise.all([run.recent(), run.stats()]);
  const inputs = inputsIn(workers);
  return gatherStatistics(sources, async (source, index) => {
    const latest = recent[index];
    const sample = latest && recentSample(latest, inputs[index]?.rows ?? 0);
    const overrides = host.entryOf(source)?.definition.overrides;
    return isTelling(sample) ? { sample, overrides } : host.statisticsOf(source);
  });
}
