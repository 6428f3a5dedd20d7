/** Plans join queries over common streams together, where that pays. */

import { once } from 'node:events';
import { createRequire } from 'node:module';
import { setImmediate } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import type { Statistics } from '../../planner/cost/statistics.js';
import { NANOS } from '../../planner/cost/unit-costs.js';
import { groupedBy } from '../../planner/grouped-by.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { PlanGuidance, PlannedQuery } from '../../planner/plan-query.js';
import { type Group, MOST_BRANCHES } from '../../planner/sharing/grouping.js';
import { JointProgram } from '../../planner/sharing/joint/program.js';
import { classesOf, type JoinShape } from '../../planner/sharing/joint/shape.js';
import { bindSubject } from '../adaptation/replanning.js';
import { gatherStatistics } from '../statistics/gather.js';
import type { SharingHost } from './host.js';
import type { QueryProfile } from './profile.js';

/** After this long the solver gives the best that it has. */
const SOLVER_SECONDS = 2;
/** A joint plan may be this much slower than the queries apart, if it saves as much in state. */
const MOST_SLOWER = 1.5;

interface Candidate {
  /** They are equal. */
  readonly queries: readonly QueryProfile[];
  readonly shape: JoinShape;
  /** What it would run alone. */
  readonly plan: PhysicalPlan;
}

export interface JointGroups {
  readonly groups: readonly Group<QueryProfile>[];
  /** Some streams have too few rows to judge by, so it is worth asking again. */
  readonly isUnsure: boolean;
}

export async function planJointly(profiles: readonly QueryProfile[], host: SharingHost): Promise<JointGroups> {
  const equals = groupedBy(profiles, ({ key }) => key);
  if (equals.length < 2) return { groups: [], isUnsure: false };
  const sources = [...new Set(profiles.flatMap(({ plan }) => plan.sources))];
  const statistics = await gatherStatistics(sources, (source) => host.statisticsOf(source));
  const candidates: Candidate[] = [];
  for (const queries of equals) {
    const { plan, joinShape } = planned(queries[0], host, statistics);
    const shape = plan.horizon === undefined ? undefined : joinShape();
    if (shape) candidates.push({ queries, shape, plan });
    await setImmediate();
  }
  const groups: Group<QueryProfile>[] = [];
  for (const related of relatedAmong(candidates)) {
    const program = new JointProgram(
      related.map(({ shape }) => shape),
      host.environment.workers,
    );
    const layout = program.layout(await solve(program.text, host));
    const apart = costOf(related.map(({ plan }) => plan));
    if (layout.nanos > MOST_SLOWER * apart.nanos || layout.nanos * layout.bytes > apart.nanos * apart.bytes) continue;
    const planOf = (profile: QueryProfile, query: number): PhysicalPlan =>
      planned(profile, host, new Map(), { joint: { layout, query } }).plan;
    groups.push(related.map(({ queries }, query) => ({ queries, plan: planOf(queries[0], query) })));
  }
  return { groups, isUnsure: candidates.length < equals.length };
}

function planned(
  { member }: QueryProfile,
  host: SharingHost,
  statistics: Statistics,
  guidance?: PlanGuidance,
): PlannedQuery {
  return bindSubject(host.environment, member.subject).plan(statistics, guidance);
}

/** Those that have an input in common, directly or through others. */
function relatedAmong(candidates: readonly Candidate[]): Candidate[][] {
  const classes = classesOf(candidates.map(({ shape }) => shape.leaves));
  return classes.flatMap((leaves) => {
    const own = candidates.filter(({ shape }) => leaves.some(({ key }) => key === shape.leaves[0].key));
    const isMixed = own.some(({ queries }) => queries[0].clock !== own[0].queries[0].clock);
    const able = own.filter(({ queries }) => !isMixed || !queries.some(awaitsFirstRow));
    const parts = groupedBy(able.entries(), ([index]) => Math.floor(index / MOST_BRANCHES));
    return parts.map((part) => part.map(([, candidate]) => candidate)).filter(({ length }) => length > 1);
  });
}

/** Its result begins with its own first input row, which among other streams' rows could not be told. */
function awaitsFirstRow({ plan, member }: QueryProfile): boolean {
  const isMarked = plan.components.some(({ feed }) => feed?.kind === 'marker' && feed.from !== 'always');
  return isMarked && member.result.changes.count === 0;
}

/** Of reading and joining, for each millisecond of event time. */
function costOf(plans: readonly PhysicalPlan[]): { nanos: number; bytes: number } {
  const cost = { nanos: 0, bytes: 0 };
  for (const { components, horizon = 1 } of plans) {
    for (const { feed, estimate, strategy } of components) {
      cost.nanos += ((feed?.volume?.rows ?? 0) * NANOS.read + 1e6 * (estimate?.join?.millis ?? 0)) / horizon;
      cost.bytes += strategy ? (estimate?.stateBytes ?? 0) : 0;
    }
  }
  return cost;
}

/** Gives the variables that are 1, or none if the solver fails. */
async function solve(text: string, { log }: SharingHost): Promise<Set<string>> {
  const workerData = { text, seconds: SOLVER_SECONDS };
  const thread = new Worker(createRequire(import.meta.url).resolve('#solver'), { workerData, execArgv: [] });
  try {
    const [chosen] = await once(thread, 'message', { signal: AbortSignal.timeout(3000 * SOLVER_SECONDS) });
    return new Set(chosen);
  } catch (error) {
    log.warn({}, `Each join takes its own best probe orders, since the solver failed: ${(error as Error).message}`);
    return new Set();
  } finally {
    await thread.terminate();
  }
}
