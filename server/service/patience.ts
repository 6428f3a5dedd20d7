/** A query that takes final decisions makes each named query behind it patient, unless it is temporary. */
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Member } from '../graphs/member.js';
import type { Entries, QueryEntry } from './entries.js';

/** As the query comes, or goes. Gives those whose patience that has changed. */
export function passOnPatience(catalog: Entries, { name, member, definition }: QueryEntry, isThere: boolean): Member[] {
  if (!member?.takesFinalDecisions || definition.temporary) return [];
  return ancestorsOf(catalog, member.result.plan).filter((parent) => {
    const wasPatient = parent.isPatient;
    if (isThere) parent.patientFor.add(name);
    else parent.patientFor.delete(name);
    return parent.isPatient !== wasPatient;
  });
}

export function warningsOfPatience({ catalog }: { readonly catalog: Entries }, { member }: QueryEntry): string[] {
  const concerned = member
    ? [member, ...(member.takesFinalDecisions ? ancestorsOf(catalog, member.result.plan) : [])]
    : [];
  return concerned
    .filter(({ isMisplaced }) => isMisplaced)
    .map(({ name, isPatient }) =>
      isPatient
        ? `${name} does not wait for stalled producers yet, since it has yet to leave the plan that it shares with prompt queries. If this stays, create it anew with sharing = 'off'.`
        : `${name} still waits for stalled producers, since it has yet to leave the plan that it shares with patient queries.`,
    );
}

export function ancestorsOf(catalog: Entries, plan: PhysicalPlan): Member[] {
  const [plans, members] = [new Set([plan]), new Set<Member>()];
  for (const { sources } of plans)
    for (const source of sources) {
      const parent = source.connector.kind === 'result' ? catalog.get(source.name) : undefined;
      if (parent?.kind !== 'query' || !parent.member) continue;
      members.add(parent.member);
      plans.add(parent.result.plan);
    }
  return [...members];
}

/** After definitions have changed. Gives those whose patience that has changed. */
export function reviewPatience(catalog: Entries): Member[] {
  const members = catalog.queries.flatMap(({ member }) => member ?? []);
  const before = members.map(({ isPatient }) => isPatient);
  for (const { patientFor } of members) patientFor.clear();
  for (const entry of catalog.queries) passOnPatience(catalog, entry, true);
  return members.filter(({ isPatient }, at) => isPatient !== before[at]);
}
