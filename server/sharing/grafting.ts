/** Serves a new query at once, from the state that a running one holds. */
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { fanOutOf, holdsRowsFor } from '../../planner/sharing/amend-plan.js';
import { SHORT_HISTORY } from '../service-options.js';
import type { SharedGraph } from './graph.js';
import type { Graphs } from './graphs.js';
import type { SharingHost } from './host.js';
import type { QueryProfile } from './profile.js';
import { Seat } from './seat.js';
import { isOrphan, replaceRunner } from './takeover.js';

const FIRST_RESULT_MILLIS = 5000;

/** Gives whether the query now has a seat. */
export async function graft(
  profile: QueryProfile,
  others: readonly QueryProfile[],
  graphs: Graphs,
  host: SharingHost,
): Promise<boolean> {
  const isServed = ({ entry }: QueryProfile): boolean => !entry.supervisor.isOver && !isOrphan(entry);
  const twin = others.find((other) => other.key === profile.key && isServed(other));
  await twin?.entry.query.restored;
  const graph = twin && isServed(twin) ? graphs.of(twin.entry) : undefined;
  if (twin && graph) {
    const seat = new Seat(profile.entry, (twin.entry.supervisor as Seat).place);
    profile.entry.query.copy(twin.entry.query);
    graph.seat(seat);
    replaceRunner(profile.entry, seat, host);
    await graph.supervisor.keeper.flush(true);
    return true;
  }
  const tried = new Set<unknown>();
  for (const { entry, family } of profile.family ? others : []) {
    const seat = entry.supervisor;
    if (family?.key !== profile.family?.key || !(seat instanceof Seat) || tried.has(seat.graph) || seat.isOver)
      continue;
    tried.add(seat.graph);
    const shared = graphs.of(entry);
    if (shared && (await graftVariant(profile, shared, seat.place.output, host))) return true;
  }
  return false;
}

async function graftVariant(
  { entry, family, number: id }: QueryProfile,
  graph: SharedGraph,
  output: number,
  host: SharingHost,
): Promise<boolean> {
  const accepts = (plan: PhysicalPlan): boolean => {
    const fanOut = plan.outputs && fanOutOf(plan, output);
    return (
      !!fanOut && !!family && holdsRowsFor(fanOut, family.constants) && fanOut.variants.every((each) => each.id !== id)
    );
  };
  if (!family || family.plan.components.some(remembersMore) || !accepts(graph.plan)) return false;
  const inputs = (await graph.supervisor.stats()).flatMap((worker) => worker.inputs ?? []);
  // Reading them again gives the query its past changes too.
  if (inputs.every(({ rows }) => rows < (host.options.shortHistory ?? SHORT_HISTORY))) return false;
  const seat = new Seat(entry, { output, variant: id });
  const since = await graph.graft(seat, { ...family.constants, id }, accepts);
  if (since === undefined || !seat.graph) {
    seat.graph?.unseat(seat);
    return false;
  }
  replaceRunner(entry, seat, host);
  const deadline = Date.now() + FIRST_RESULT_MILLIS;
  while (seat.watermark < since && seat.graph && Date.now() < deadline) await entry.query.changed.wait(100);
  await graph.supervisor.keeper.flush(true);
  return true;
}

/** Its rows depend on what was in the window earlier, and not just on what is there now. */
function remembersMore({ operators }: PhysicalPlan['components'][number]): boolean {
  return operators.some(({ kind }) => kind === 'toEvents' || kind === 'repeat' || kind === 'retime');
}
