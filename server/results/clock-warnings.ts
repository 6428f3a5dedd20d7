/** Each named query keeps its own time. These warn where that gives a reader another answer than its SQL written out. */

import { isTimeless } from '../../planner/logical/catalog.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { reachable } from '../../planner/reachable.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import type { Collection } from './collection.js';
import type { ResultHost } from './parents.js';

/** For a plan that has reached `time`. */
export function warningsOfStandstill(host: ResultHost, { sources }: PhysicalPlan, time: number): string[] {
  const parents = sources.flatMap((source) => (isTimeless(source) ? [] : (host.resultOf(source) ?? [])));
  return sources.length > 1 ? parents.flatMap((parent) => standstill(host, parent, time)) : [];
}

/** If a reader that is at `time` has been led past a silent query, whose rows would have changed by then. */
export function standstill(host: ResultHost, result: Collection, time: number): string[] {
  const { name, watermark, isCatchingUp } = result;
  if (time < watermark || time === -Infinity || time === Infinity || isCatchingUp) return [];
  const all = withAncestors(host, result.plan);
  if (watermark === -Infinity) {
    const awaitsRow = all.some(({ components }) =>
      components.some(({ feed }) => feed?.kind === 'marker' && feed.from === 'first'),
    );
    return awaitsRow
      ? [
          `${name} has had no input, so its total has no row yet, and nothing joins with it. Write its SQL out here to have that row from the start.`,
        ]
      : [];
  }
  const followsTime = all.some(({ components }) =>
    components.some(({ operators }) =>
      operators.some(
        (each) =>
          each.kind === 'sessions' ||
          (each.kind === 'retime' && (each.timing.start || typeof each.timing.end === 'object')),
      ),
    ),
  );
  return followsTime
    ? [
        `${name} stands still at ${formatTimestamp(watermark - 1)}, as its input is silent and was not live. This answer is later, but has its windows as they were then. Write its SQL out here to have them move on.`,
      ]
    : [];
}

/** A table without times changes, for each query that reads it, when that query sees the change. */
export function warningsOfTables(host: ResultHost, plan: PhysicalPlan): string[] {
  const isChanging = (source: Source): boolean =>
    isTimeless(source) && ['embedded', 'kafka'].includes(source.connector.kind);
  if (plan.sources.length < 2) return [];
  const tables = withAncestors(host, plan).flatMap(({ sources }) => sources.filter(isChanging));
  const twice = new Set(tables.filter((table, at) => tables.indexOf(table) < at));
  return [...twice].map(
    ({ name }) =>
      `It reads ${name} by way of several queries, which each take in a change of that table at an instant of their own. So it may for a moment see one's old rows beside another's new. Read ${name} in one view and build the others on that, or give it ORDERED BY.`,
  );
}

function withAncestors(host: ResultHost, plan: PhysicalPlan): PhysicalPlan[] {
  return reachable([plan], ({ sources }) => sources.flatMap((source) => host.resultOf(source)?.plan ?? []));
}
