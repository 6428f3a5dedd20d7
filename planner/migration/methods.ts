/**
 * How a running query changes its plan.
 *
 * There is one step, the *swap*: the query pauses between two instants, and goes on with other components, which are
 * handed the state of those before. A method that takes time swaps twice, and in between runs a plan that has both the
 * old and the new in it. That is a plan like any other, so it is shown, checkpointed and restored like any other.
 *
 *     moving_state                   old ─────────────────────────────▶ new
 *     genmig, gpt, gms, ghm          old ─▶ old, and new unpublished ─▶ new
 *     parallel_track, hybmig, epochs old ─▶ old joins and new joins ──▶ new
 *
 * Every plan of a query gives the same changes, so it makes no difference to a replay when a swap was made, or whether.
 */

import type { MigrationMethod, Settings } from '../logical/settings.js';
import type { Guidance } from '../physical/context.js';
import type { Pause, Swap, Transition } from '../physical/migration-plan.js';
import type { PhysicalPlan } from '../physical/plan.js';
import { sum } from '../sum.js';
import { aligned } from './align-tasks.js';
import { newEpoch, nextSlice } from './epochs.js';
import { handoverOf } from './handover.js';
import { attempt, Obstacle } from './obstacle.js';
import { withSumsFindable } from './place-sums.js';
import { checkOneRun, hybMig, mergingTracks, parallelTrack } from './two-tracks.js';
import { takingOver, warmBeside } from './warm-beside.js';

/** Plans the query anew, each time with the same settings and statistics. */
export type Replan = (guidance: Guidance) => PhysicalPlan;

export interface Migration {
  readonly method: Transition['method'];
  readonly target: PhysicalPlan;
  /** `isIdle` if the query has processor time to spare. */
  begin(pause: Pause, isIdle: boolean): Swap;
}

/** Computing more intermediate rows than this would hold the query up for a second or so. */
const MOST_REBUILT = 1_000_000;
/** A plan that can take over the aggregates' state is preferred, unless it is this much slower. */
const SLOWER = 1.5;

const ANY_PAUSE: Pause = { time: 0, retainedFrom: 0, latestEnds: new Map() };

/** Throws an Obstacle if the method that is `asked` for would be wrong, or if all would. */
export function migrationOf(
  running: PhysicalPlan,
  replan: Replan,
  asked: Settings['migration'],
  free = replan({ running }),
): Migration {
  checkReadsNoMore(running, free);
  const by = (method: MigrationMethod): Migration => {
    const migration = prepared(method, running, free, replan);
    migration.begin(ANY_PAUSE, false);
    return migration;
  };
  if (asked !== 'auto') return by(asked);
  const moving = attempt(() => by('moving_state'));
  if (moving instanceof Obstacle) {
    const general = attempt(() => by('genmig'));
    if (general instanceof Obstacle) throw new Obstacle(`${moving.message}; and ${general.message}`);
    return general;
  }
  const rather =
    millisOf(moving.target) > SLOWER * millisOf(free)
      ? 'genmig'
      : rowsRebuilt(running, moving.target) > MOST_REBUILT && 'hybmig';
  const other = rather && attempt(() => by(rather));
  return other && !(other instanceof Obstacle) ? other : moving;
}

export function movingState(running: PhysicalPlan, plan: PhysicalPlan): Migration {
  const target = withSumsFindable(running, aligned(running, plan));
  const handover = handoverOf(running, target);
  return { method: 'moving_state', target, begin: () => ({ plan: target, handover }) };
}

/** For a plan whose component `grid`, which holds so many `rows`, is all that changes. */
export function byEpochs(running: PhysicalPlan, plan: PhysicalPlan, grid: number, rows: number): Migration {
  const { components } = aligned(running, plan);
  const target = { ...plan, components: plan.components.with(grid - 1, components[grid - 1]) };
  return { method: 'epochs', target, begin: ({ time }) => newEpoch(running, target, grid, rows, time) };
}

/** The swap after the first. */
export function finishing(plan: PhysicalPlan, hasCaughtUp: boolean): Swap {
  const { method } = plan.transition as Transition;
  if (method === 'epochs') return nextSlice(plan);
  return hasTwoTracks(method) ? mergingTracks(plan, hasCaughtUp) : takingOver(plan, 'warming');
}

/** Where both plans publish, there is no way back. */
export function abandoning(plan: PhysicalPlan): Swap | undefined {
  const canGoBack = plan.transition && !plan.components.some(({ role }) => role === 'incoming');
  return canGoBack ? takingOver(plan, 'outgoing') : undefined;
}

export function hasTwoTracks(method: Transition['method']): boolean {
  return method === 'parallel_track' || method === 'hybmig';
}

function rowsRebuilt(running: PhysicalPlan, target: PhysicalPlan): number {
  return sum(
    handoverOf(running, target).rebuilding,
    (id) => target.components[id - 1].operators.findLast(({ volume }) => volume)?.volume?.held ?? 0,
  );
}

function prepared(method: MigrationMethod, running: PhysicalPlan, free: PhysicalPlan, replan: Replan): Migration {
  if (method !== 'moving_state' && !hasTwoTracks(method)) {
    return { method, target: free, begin: (pause) => warmBeside(running, free, method, pause) };
  }
  const keeping = { running, keepsState: true };
  if (method === 'moving_state') {
    const direct = attempt(() => movingState(running, free));
    return direct instanceof Obstacle ? movingState(running, replan(keeping)) : direct;
  }
  checkOneRun(running);
  const [target, apart] = [false, true].map((boxApart) => aligned(running, replan({ ...keeping, boxApart })));
  handoverOf(running, target);
  const begin = method === 'hybmig' ? hybMig : parallelTrack;
  return { method, target, begin: (pause, isIdle) => begin(running, { target, apart }, pause, isIdle) };
}

function millisOf({ components }: PhysicalPlan): number {
  return sum(components, ({ estimate }) => estimate?.busyMillis ?? 0);
}

/** The sources stay open, and decode just what they did. */
function checkReadsNoMore(running: PhysicalPlan, target: PhysicalPlan): void {
  const [read, needed] = [running, target].map(({ components }) =>
    components.flatMap(({ feed }) =>
      feed?.kind === 'scan' ? feed.fields.map((field) => `${feed.source}/${field}`) : [],
    ),
  );
  if (needed.some((field) => !read.includes(field)))
    throw new Obstacle('the new plan reads columns that the running one does not');
}
