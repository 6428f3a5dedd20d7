/** What a query's status says of the histories that it reads, and of those who read its own. */

import { formatBytes } from '../../planner/cost/figures.js';
import { reachable } from '../../planner/reachable.js';
import type { QueryStatus } from '../client/types.js';
import type { Bookmark } from '../results/bookmark.js';
import type { Hold } from '../results/change-log.js';
import { warningsOfStandstill, warningsOfTables } from '../results/clock-warnings.js';
import { type Collection, publicTime } from '../results/collection.js';
import { ParentFailure } from '../results/parent-failure.js';
import { lostHistory, type ResultHost, warningsOfResult, warningsSince } from '../results/parents.js';
import { type Entries, failureOfEntry, type QueryEntry } from './entries.js';

/** A reader is warned of once it holds this share of what it may. */
const WARNING_SHARE = 1 / 8;

export interface StatusHost extends ResultHost {
  readonly catalog: Entries;
  readonly scriptProblem?: string;
}

export function sinceOf({ sink, result }: QueryEntry): number | undefined {
  return publicTime(sink?.bookmark.since ?? result.origin.since) ?? undefined;
}

/** For the reply to whatever created it. */
export function startOf(host: ResultHost, entry: QueryEntry): { since?: number; warnings: string[] } {
  const { plan, id } = entry.result;
  const own = id === entry.id ? plan.warnings : [];
  const parents = id === entry.id ? plan.sources.map((source) => host.resultOf(source)) : [entry.result];
  const failed = parents.flatMap((parent) => (parent?.failure ? new ParentFailure(parent).message : []));
  return {
    since: sinceOf(entry),
    warnings: [...own, ...failed, ...lacking(host, entry), ...(entry.member ? warningsOfTables(host, plan) : [])],
  };
}

export function readersOf({ changes }: Collection): QueryStatus['readers'] {
  return [...changes.holds].flatMap(({ names, time, savedTime }) => {
    const heldBytes = time < changes.droppedThrough ? 0 : changes.bytesAfter(savedTime);
    return names.map((name) => ({ name, time: publicTime(time), heldBytes }));
  });
}

export function historyWarnings(host: StatusHost, entry: QueryEntry): string[] {
  const { member, sink, result, view, bookmarks = [] } = entry;
  const own = [...bookmarks, ...(member ? (member.graph?.parents.all ?? []) : sink ? [sink.bookmark] : [])];
  return [
    ...lacking(host, entry),
    ...copying(host, entry),
    ...warningsOfChanges(host, entry),
    ...(member
      ? [...warningsOfTables(host, result.plan), ...warningsOfStandstill(host, result.plan, result.watermark - 1)]
      : []),
    ...(failureOfEntry(entry) ? [] : own.flatMap(backfilling)),
    ...own.flatMap((bookmark) => holding(bookmark.result, bookmark, [entry.name])),
    ...(view ? [...result.changes.holds].flatMap((hold) => holding(result, hold, hold.names)) : []),
  ];
}

/** A sink of events is there to have them all. */
function lacking(host: ResultHost, { member, sink, result }: QueryEntry): readonly string[] {
  const since = sink?.bookmark.since ?? -Infinity;
  if (since === -Infinity || result.plan.kind === 'relation' || sink?.definition.start !== 'earliest')
    return warningsOfResult(host, result);
  return member ? warningsSince(host, result.plan, since, true) : [lostHistory([result.name], since)];
}

/** Of it, and of the named queries behind it. */
export function warningsOfChanges({ catalog }: StatusHost, entry: QueryEntry, isReader = false): string[] {
  const all = reachable([entry], ({ uses }) =>
    uses.map((name) => catalog.get(name)).filter((each) => each?.kind === 'query'),
  );
  return all.flatMap(({ name, definition: { replaced, paused }, result }) => [
    ...(replaced?.lacks && result.watermark <= (replaced.lacks.until ?? Infinity)
      ? [`${name} was replaced with history = 'partial', and lacks ${replaced.lacks.what}.`]
      : []),
    ...(paused && (isReader || name !== entry.name) ? [`${name} is paused, so nothing new comes from it.`] : []),
  ]);
}

function copying({ catalog }: StatusHost, { definition, uses }: QueryEntry): string[] {
  const views = definition.standsAlone ? uses.filter((name) => catalog.get(name)?.kind === 'query').join(' and ') : '';
  if (!views) return [];
  return [
    `An earlier Weir created it, so it runs the SQL of ${views} again for itself. If their sources had lost rows by then, its answer differs. Create it anew to have it read ${views}.`,
  ];
}

function backfilling({ time, result: { name, changes } }: Bookmark): string[] {
  return time < changes.droppedThrough
    ? [
        `${name} has dropped changes that this has yet to read. They are computed again, for as long as its sources allow.`,
      ]
    : [];
}

function holding({ name, changes }: Collection, { time }: Hold, readers: readonly string[]): string[] {
  const [bytes, limit] = [changes.bytesAfter(time), changes.backlogLimit];
  if (readers.length === 0 || time < changes.droppedThrough || bytes <= WARNING_SHARE * limit) return [];
  return [
    `${readers.join(', ')} has yet to read ${formatBytes(bytes)} of the changes of ${name}, which are kept for it. Beyond the --reader-backlog of ${formatBytes(limit)} they are dropped.`,
  ];
}
