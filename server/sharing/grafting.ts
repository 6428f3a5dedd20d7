/** Serves a new query at once, from the state that a running one holds. */

import { keepingAll } from '../../planner/migration/handover.js';
import type { PhysicalPlan, Swap } from '../../planner/physical/plan.js';
import { hasJoin } from '../../planner/physical/properties.js';
import { fanOutOf, holdsRowsFor, withVariants } from '../../planner/sharing/amend-plan.js';
import { grafted, remembersMore } from '../../planner/sharing/graft-plan.js';
import { MOST_BRANCHES, type Place } from '../../planner/sharing/grouping.js';
import { inputsIn } from '../../runtime/workers/messages.js';
import type { QueryEntry } from '../catalog/catalog.js';
import { SHORT_HISTORY } from '../service-options.js';
import type { Graphs } from './graphs.js';
import type { SharingHost } from './host.js';
import type { Kindred } from './kindred.js';
import type { QueryProfile } from './profile.js';
import { Seat } from './seat.js';
import { isOrphan, replaceRunner } from './takeover.js';

const FIRST_RESULT_MILLIS = 5000;

/** Says how a running plan is to change, and where the query's rows will then come out. */
type Cut = (running: PhysicalPlan) => (Swap & { readonly place: Place }) | undefined;

/** Gives whether the query now has a seat. `hasStarted` is false for those that wait to start with others. */
export async function graft(
  profile: QueryProfile,
  kindred: Kindred,
  hasStarted: (entry: QueryEntry) => boolean,
  graphs: Graphs,
  host: SharingHost,
): Promise<boolean> {
  const { entry } = profile;
  const twin = oneForEachRun(kindred.equalTo(profile), hasStarted).at(0);
  await twin?.query.restored;
  const graph = twin && isServed(twin) ? graphs.of(twin) : undefined;
  if (twin && graph) {
    const seat = new Seat(entry, (twin.runner as Seat).place);
    entry.query.copy(twin.query);
    graph.seat(seat);
    replaceRunner(entry, seat, host);
    await graph.supervisor.keeper.flush('newcomers');
    return true;
  }
  for (const other of oneForEachRun(kindred.familyOf(profile), hasStarted)) {
    const seat = other.runner;
    const cut: Cut = (running) => (seat instanceof Seat ? asVariant(profile, running, seat.place) : undefined);
    if (await graftOn(other, entry, cut, graphs, host)) return true;
  }
  for (const other of oneForEachRun(kindred.stocksFor(profile), hasStarted))
    if (await graftOn(other, entry, (running) => asBranch(profile, running), graphs, host)) return true;
  return false;
}

function oneForEachRun(profiles: Iterable<QueryProfile>, hasStarted: (entry: QueryEntry) => boolean): QueryEntry[] {
  const found = new Map<unknown, QueryEntry>();
  for (const { entry } of profiles) {
    const run = entry.runner instanceof Seat ? entry.runner.graph : entry.runner;
    if (!found.has(run) && hasStarted(entry) && isServed(entry)) found.set(run, entry);
  }
  return [...found.values()];
}

function isServed(entry: QueryEntry): boolean {
  return !entry.runner.isOver && !isOrphan(entry);
}

function asVariant({ family, number: id }: QueryProfile, running: PhysicalPlan, { output }: Place): ReturnType<Cut> {
  const fanOut = running.outputs && fanOutOf(running, output);
  if (!family || !fanOut || family.plan.components.some(({ operators }) => remembersMore(operators))) return undefined;
  if (!holdsRowsFor(fanOut, family.constants) || fanOut.variants.some((each) => each.id === id)) return undefined;
  const plan = withVariants(running, output, [...fanOut.variants, { ...family.constants, id }]);
  return { plan, handover: keepingAll(plan), place: { output, variant: id } };
}

/** A join that runs by itself may be changing its plan, and is left to the next regrouping. */
function asBranch({ plan, number }: QueryProfile, running: PhysicalPlan): ReturnType<Cut> {
  const { outputs, sources, transition } = running;
  const isFull = (outputs?.filter(Boolean).length ?? 0) >= MOST_BRANCHES;
  if (isFull || transition || (!outputs && hasJoin(running)) || sources.length > plan.sources.length) return undefined;
  const swap = grafted(running, plan, number);
  return swap && { ...swap, place: { output: outputs?.length ?? 1, graft: number } };
}

async function graftOn(
  stock: QueryEntry,
  entry: QueryEntry,
  cut: Cut,
  graphs: Graphs,
  host: SharingHost,
): Promise<boolean> {
  await stock.query.restored;
  const runner = stock.runner;
  if (!cut((runner instanceof Seat ? (runner.graph?.supervisor ?? runner) : runner).plan)) return false;
  const inputs = inputsIn(await runner.stats());
  // Reading them again gives the query its past changes too.
  if (inputs.every(({ rows }) => rows < (host.options.shortHistory ?? SHORT_HISTORY))) return false;
  const graph = isServed(stock) ? graphs.of(stock) : undefined;
  let seat = undefined as Seat | undefined;
  const since = await graph?.graft((running) => {
    const swap = cut(running);
    seat = swap && new Seat(entry, swap.place);
    return swap && seat && { plan: swap.plan, handover: swap.handover, seat };
  });
  if (!graph || since === undefined || !seat?.graph) {
    seat?.graph?.unseat(seat);
    return false;
  }
  replaceRunner(entry, seat, host);
  const deadline = Date.now() + FIRST_RESULT_MILLIS;
  while (seat.watermark < since && seat.graph && Date.now() < deadline) await entry.query.changed.wait(100);
  await graph.supervisor.keeper.flush('newcomers');
  return true;
}
