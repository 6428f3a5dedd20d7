/** Makes a candidate the query itself: what is stored for that, and what then changes in memory. */

import type { Source } from '../../planner/physical/plan.js';
import { pick } from '../../runtime/batch/column.js';
import { freeSoon } from '../../runtime/memory/collect.js';
import { sizeOf } from '../../runtime/memory/durable.js';
import type { QueryDefinition } from '../catalog/definitions.js';
import { shapeOf } from '../catalog/versions.js';
import { bridgeEntries } from '../graphs/bridge.js';
import { DROPPED_QUERY, keysOfGraph } from '../graphs/graphs.js';
import { type Collection, type Origin, publicTime } from '../results/collection.js';
import type { Claim, Cut } from '../results/cut.js';
import { memberFor, pinnedTo } from '../service/assembly.js';
import type { QueryEntry } from '../service/entries.js';
import type { Service } from '../service/service.js';
import { keyOf } from '../storage/keys.js';
import type { Writes } from '../storage/store.js';
import { type Candidate, type Gap, indexesFor } from './candidate.js';
import { same } from './same.js';
import type { RunningEntry } from './step.js';

/** One part of a change. `take` is called once the writes of all parts are stored, and must not wait for anything. */
export interface Switch extends Writes {
  take(): void;
  /** Once all parts have been taken. */
  tidy?(): Promise<unknown>;
}

/** For a new query that has been running already. */
export function adoption(service: Service, candidate: Candidate): Switch {
  const { catalog, governor, sharer } = service;
  const { member, result } = candidate;
  const entry = candidate.entry as QueryEntry;
  const definition = { ...entry.definition, since: publicTime(result.origin.since) ?? undefined };
  return {
    put: [[['definition', entry.sequence], definition]],
    erase: [[DROPPED_QUERY, entry.id]],
    take: () => {
      entry.definition = definition;
      member.change(pinnedTo(catalog, member.subject, result.plan.sources));
      repoint(candidate);
      catalog.add(entry);
      governor.add(member);
    },
    tidy: async () => sharer.reconsider(member),
  };
}

/** Both results are withheld, and the old one's log is stored. `isRead` if another candidate reads this one. */
export function succession(
  service: Service,
  candidate: Candidate,
  cut: Cut,
  gap: Gap | undefined,
  isRead: boolean,
): Switch {
  const { catalog, governor, sharer } = service;
  const { step, graph, result: fresh } = candidate;
  const entry = candidate.old as RunningEntry;
  const { id, sequence, member: old, result, sink } = entry;
  const { home } = candidate.member;
  const continuation = result.changes.continuation(fresh.changes, cut.time, cut.changes);
  const origin = originAfter(candidate, cut);
  const versions = versionsAfter(entry, step.version, isRead);
  const definition = definitionAfter(candidate, cut, gap, origin, versions);
  const end = {
    watermark: fresh.watermark,
    given: continuation.count,
    digest: continuation.digest,
    origin,
    lastCheckpoint: graph.supervisor.checkpointer?.checkpoints.generation ?? 0,
  };
  const bridged = fresh.plan.kind === 'relation' ? (candidate.bridge as Claim).read(Infinity) : [];
  const formerRows = result.rows;
  for (const { name } of entry.definition.indexes ?? [])
    if (!definition.indexes?.some((index) => index.name === name))
      candidate.warnings.add(`The index ${name} went with its column.`);
  return {
    put: [
      [['definition', sequence], definition],
      ...continuation.put,
      ...bridgeEntries(home, end, bridged),
      ...(sink?.bookmark.entries ?? []),
      ...(old.home === id ? [] : [[[DROPPED_QUERY, old.home], old.home] as const]),
    ],
    erase: [[DROPPED_QUERY, home], keyOf(id, 'seat'), keyOf(id, 'published')],
    remove: [
      ...['changes', 'pieces', 'dropped'].map((name) => keyOf(home, name)),
      // A sink's own bookmark is among what the graph of its query keeps.
      ...(old.graph?.owner ? keysOfGraph(old.home).filter((key) => !sink || key.at(-1) !== 'parents') : []),
    ],
    take: () => {
      sharer.forget(old);
      governor.remove(old);
      const { subject } = candidate.member;
      candidate.release();
      fresh.changes.close();
      continuation.done();
      old.isRetired = true;
      result.adopt(fresh, cut.forms, origin);
      const member = memberFor(
        service,
        result,
        pinnedTo(catalog, subject, fresh.plan.sources),
        definition,
        sink !== undefined,
      );
      member.rejects.restore(candidate.member.rejects.save());
      for (const reader of candidate.member.patientFor) member.patientFor.add(reader);
      const { sql, uses = [] } = definition;
      Object.assign(entry, {
        sql,
        uses,
        definition,
        versions,
        member,
        rejects: member.rejects,
        replacement: undefined,
      });
      if (sink) sink.identity.rejects = member.rejects;
      if (entry.view)
        entry.view = { ...entry.view, query: subject.syntax, settings: subject.settings, result: versions.at(-1) };
      if (step.version) service.results.set(step.version, result);
      renewIndexes(result, definition);
      old.retire();
      graph.passTo(member);
      repoint(candidate);
      governor.add(member);
    },
    tidy: async () => {
      sharer.reconsider(entry.member);
      freeSoon(sizeOf(formerRows.arrays).spilledBytes);
      await sharer.graphs.idle;
      if (old.home !== id) await sharer.graphs.eraseQuery(old.home);
    },
  };
}

/** Some may have been created or dropped while it was being warmed. */
function renewIndexes({ rows }: Collection, { indexes = [] }: QueryDefinition): void {
  const built = [...(rows.live?.[0].indexes.keys() ?? [])];
  for (const name of built) if (!indexes.some((index) => index.name === name)) rows.dropIndex(name);
  for (const index of indexes) if (!built.includes(index.name)) void rows.addIndex(index);
}

/** Its parents come first, so they have been switched. */
function repoint({ graph, parents }: Candidate): void {
  for (const { old, result } of parents)
    for (const bookmark of graph.parents.all) if (old && bookmark.result === result) bookmark.repoint(old.result);
}

function originAfter({ old, result, method }: Candidate, { time }: Cut): Origin {
  const [before, after] = [(old as RunningEntry).result.origin, result.origin];
  const firstOffsets = result.plan.sources.map((source) =>
    source.connector.kind === 'result' ? undefined : method.beginnings.of(source),
  );
  if (time === -Infinity) return { ...after, isOneRun: false, firstOffsets };
  const [keyBefore, keyAfter] = [(old as RunningEntry).result, result].map(
    ({ plan }) => plan.key && pick(plan.columns, plan.key),
  );
  return {
    ...before,
    firstRow: Math.min(before.firstRow, Math.max(time, after.firstRow)),
    lastRow: after.lastRow,
    keySince: keyBefore && same(keyBefore, keyAfter) ? before.keySince : time,
    isOneRun: false,
    firstOffsets,
  };
}

/** Its readers go on with the version that they have. So there is a new one only where that would not do for all. */
function versionsAfter({ versions }: QueryEntry, version: Source | undefined, isRead: boolean): readonly Source[] {
  const shape = (source: Source): string =>
    JSON.stringify(shapeOf(source), (key, value) => (key === 'origins' ? undefined : value));
  return version && (isRead || shape(version) !== shape(versions[versions.length - 1]))
    ? [...versions, version]
    : versions;
}

function definitionAfter(
  candidate: Candidate,
  { time, forms }: Cut,
  gap: Gap | undefined,
  origin: Origin,
  versions: readonly Source[],
): QueryDefinition {
  const { step, member, result, isFromState } = candidate;
  const entry = candidate.old as RunningEntry;
  const { definition } = entry;
  const lacking = gap && { what: gap.what, until: gap.until < Infinity ? gap.until : undefined };
  return {
    ...definition,
    sql: step.item.sql,
    settings: step.item.settings,
    uses: step.parents.map(({ item }) => item.name),
    since: publicTime(origin.since) ?? undefined,
    earlier: versions.length > 1 ? versions.slice(0, -1).map(shapeOf) : undefined,
    indexes: definition.indexes && indexesFor(entry, result.plan),
    standsAlone: undefined,
    revision: undefined,
    replaced: {
      home: member.home,
      at: time > -Infinity ? time : undefined,
      eras: forms.eras,
      lacks: isFromState ? definition.replaced?.lacks : lacking,
    },
  };
}
