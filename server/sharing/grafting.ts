/** Serves a new query at once, from the state that a running one holds. */

import { keepingAll } from '../../planner/migration/handover.js';
import type { PhysicalPlan, Swap } from '../../planner/physical/plan.js';
import { hasJoin } from '../../planner/physical/properties.js';
import { fanOutOf, holdsRowsFor, withVariants } from '../../planner/sharing/amend-plan.js';
import { grafted, remembersMore } from '../../planner/sharing/graft-plan.js';
import { MOST_BRANCHES, type Place } from '../../planner/sharing/grouping.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import type { Graph } from '../graphs/graph.js';
import type { Member } from '../graphs/member.js';
import { SHORT_HISTORY, type SharingHost } from './host.js';
import type { QueryProfile } from './profile.js';
import type { ProfileIndex } from './profile-index.js';

const FIRST_RESULT_MILLIS = 5000;

/** Says how a running plan is to change, and where the query's rows will then come out. */
type Cut = (running: PhysicalPlan) => (Swap & { readonly place: Place }) | undefined;

/** Moves the query to another's graph, if it can. `hasStarted` is false for those that wait to start with others. */
export async function graft(
  profile: QueryProfile,
  index: ProfileIndex,
  hasStarted: (member: Member) => boolean,
  host: SharingHost,
): Promise<void> {
  const { member } = profile;
  const twin = oneForEachGraph(index.equalTo(profile), hasStarted).at(0);
  await twin?.result.restored;
  if (twin?.graph && !twin.isOver) {
    const { graph } = twin;
    member.result.copy(twin.result);
    member.rejects.restore(twin.rejects.save());
    member.graph?.members.delete(member);
    graph.share();
    graph.add(member, twin.place);
    return graph.storeNewcomers();
  }
  for (const other of oneForEachGraph(index.familyOf(profile), hasStarted))
    if (await graftOn(other, member, (running) => asVariant(profile, running, other.place), host)) return;
  for (const other of oneForEachGraph(index.graftHostsFor(profile), hasStarted))
    if (await graftOn(other, member, (running) => asBranch(profile, running), host)) return;
}

function oneForEachGraph(profiles: Iterable<QueryProfile>, hasStarted: (member: Member) => boolean): Member[] {
  const found = new Map<Graph, Member>();
  for (const { member } of profiles)
    if (member.graph && !found.has(member.graph) && hasStarted(member) && !member.isOver)
      found.set(member.graph, member);
  return [...found.values()];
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

async function graftOn(other: Member, member: Member, cut: Cut, host: SharingHost): Promise<boolean> {
  await other.result.restored;
  const { graph } = other;
  if (!graph || !cut(graph.plan)) return false;
  const inputs = inputsIn(await other.stats());
  // Reading them again gives the query its past changes too.
  if (inputs.every(({ rows }) => rows < (host.options.shortHistory ?? SHORT_HISTORY))) return false;
  if (other.graph !== graph || other.isOver) return false;
  const [own, { result }] = [member.graph as Graph, member];
  graph.share();
  const since = await graph.graft((running) => {
    const swap = cut(running);
    if (!swap) return undefined;
    own.members.delete(member);
    graph.add(member, swap.place);
    return { plan: swap.plan, handover: swap.handover };
  });
  if (since === undefined || member.graph !== graph) {
    if (member.graph === graph) graph.remove(member);
    if (member.graph !== own) own.add(member, { output: 0 });
    return false;
  }
  result.amend({ firstRow: Math.min(result.origin.firstRow, since), isOneRun: false });
  await result.until(() => result.watermark >= since || !member.graph, FIRST_RESULT_MILLIS);
  await graph.storeNewcomers();
  return true;
}
