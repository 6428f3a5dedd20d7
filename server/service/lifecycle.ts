/** How a continuous query or a sink is added, restored after a restart, and dropped. */

import { randomBytes } from 'node:crypto';
import type { SinkDefinition, SinkInput } from '../../planner/logical/define-sink.js';
import type { Settings } from '../../planner/logical/settings.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { Query, StatementOf } from '../../planner/sql/syntax.js';
import { freeSoon } from '../../runtime/memory/collect.js';
import { sizeOf } from '../../runtime/memory/durable.js';
import type { Failure } from '../../runtime/query-failure.js';
import { checkMethod } from '../adaptation/refusals.js';
import { bindSubject } from '../adaptation/replanning.js';
import { firstTuning } from '../adaptation/tuner.js';
import type { QueryDefinition } from '../catalog/definitions.js';
import { RejectList } from '../catalog/reject-list.js';
import { DROPPED_QUERY } from '../graphs/graphs.js';
import { loadPlan, planEntry } from '../graphs/stored-plan.js';
import { Bookmark } from '../results/bookmark.js';
import { Collection, publicTime } from '../results/collection.js';
import { Sink } from '../sinks/sink.js';
import type { Writes } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { assemble, parentOf, pinnedTo, sinkInputOf, storedSink, subjectOf } from './assembly.js';
import type { Entry, QueryEntry } from './entries.js';
import { settingsFrom } from './options.js';
import { passOnPatience } from './patience.js';
import type { Service } from './service.js';

const MAX_QUERIES = 10_000;

/** A query that is about to be stored. `sql` is the statement that has `query` in it. */
export interface NewQuery {
  readonly sql: string;
  readonly query: Query;
  readonly name?: string;
  readonly settings: Settings;
  readonly temporary?: boolean;
  readonly sink?: { readonly statement: StatementOf<'createSink'>; define(input: SinkInput): SinkDefinition };
  /** More are coming, and the caller will have them started together. */
  readonly mayWait?: boolean;
  /** Under `weir run`: it is only checked, and others run its text. */
  readonly isIdle?: boolean;
  /** What a transaction has stored and checked. Others may have been bound to its `source` already. */
  readonly pending?: {
    readonly definition: QueryDefinition;
    readonly planned?: PlannedQuery;
    readonly source?: Source;
  };
}

export type QueryStatement = StatementOf<'select' | 'createView' | 'createSink'>;

const NO_PLAN: PhysicalPlan = {
  kind: 'relation',
  columns: [],
  unshown: [],
  orderBy: [],
  sources: [],
  components: [],
  batchSize: 1,
  onError: 'set_aside',
  warnings: [],
};

/** Throws unless so many more may be added. */
export function checkRoom({ catalog }: Service, count: number): void {
  if (catalog.queryCount + count <= MAX_QUERIES) return;
  const message = `A server runs at most ${MAX_QUERIES.toLocaleString('en-US')} queries.`;
  throw new WeirError(429, 'limit_exceeded', message, 'Delete those that are no longer needed.');
}

export function newQueryId(): string {
  return `q_${randomBytes(5).toString('hex')}`;
}

/** It has yet to be given its number. */
export function newDefinition(sql: string, name: string | undefined, settings: Settings): QueryDefinition {
  return { kind: 'query', sequence: -1, sql, id: newQueryId(), name, settings, createdAt: Date.now() };
}

/** Under `weir run`, the caller starts it. */
export async function addQuery(service: Service, wanted: NewQuery): Promise<QueryEntry> {
  const { sql, query, name, settings, temporary, mayWait = false, isIdle, pending } = wanted;
  const { catalog, governor, sharer, options } = service;
  if (!pending) checkRoom(service, 1);
  const draft = pending?.definition ?? { ...newDefinition(sql, name, settings), temporary };
  const { id } = draft;
  const parent = wanted.sink && parentOf(service, wanted.sink.statement);
  const subject = subjectOf(draft, query, settings, wanted.sink !== undefined);
  const planned = parent ? undefined : (pending?.planned ?? (await service.plan(subject)));
  const plan = planned?.plan ?? (parent?.plan as PhysicalPlan);
  const uses = pending?.definition.uses ?? planned?.uses ?? [parent?.name as string];
  const sink = wanted.sink?.define(sinkInputOf(service, plan));
  if (planned && !options.isScript) await checkMethod(service, subject, plan);
  const admission = planned && !options.isScript ? await governor.admit(subject, plan) : undefined;
  // A reader's place is chosen from what its parents have, which after a restart takes a moment to be there.
  await Promise.all([parent, ...plan.sources.map((source) => service.resultOf(source))].map((each) => each?.restored));

  const path = sink?.target.kind === 'file' ? sink.target.path : undefined;
  const sequence = pending ? draft.sequence : service.sequence++;
  const definition = { ...draft, sequence, uses, path, isPending: undefined };
  const asSource = (own: string): Source => pending?.source ?? (planned as PlannedQuery).asSource(own);
  const quality = admission?.quality;
  const entry = assemble(service, definition, { ...subject, quality }, parent ?? { plan, asSource }, sink, isIdle);
  const { member, result } = entry;
  const graph = member && sharer.graphs.foundFor(member);
  try {
    const own = graph ? [planEntry(id, plan), ...(await graph.parents.choose())] : [];
    const start = (await entry.sink?.choose()) ?? [];
    if (graph) result.amend({ since: graph.parents.since });
    const since = graph && (publicTime(result.origin.since) ?? undefined);
    const tuning = plan.knobs && admission ? [firstTuning(id, plan.knobs, admission.quality)] : [];
    entry.definition = await service.save({ ...definition, since }, [...own, ...tuning, ...start]);
  } catch (error) {
    if (member) graph?.remove(member);
    entry.sink?.bookmark.release();
    throw error;
  }
  graph?.tuner?.load();
  const watermarks = plan.sources.map((source) => service.resultOf(source)?.watermark ?? -Infinity);
  if (graph?.parents.all.length) result.goal = { watermark: Math.min(...watermarks), setAt: Date.now() };
  if (graph?.parents.all.some((each) => each.result.isCatchingUp)) result.formerWatermark = Infinity;
  catalog.add(entry);
  tellParents(service, entry, true);
  if (member && planned && admission) {
    governor.add(member, admission.demand);
    await sharer.add(member, planned, mayWait);
  }
  if (!options.isScript) startSink(service, entry);
  service.log.info({ query: entry.name }, 'Created a query.');
  return entry;
}

/** Throws if it cannot be planned. */
export function restoreQuery(service: Service, definition: QueryDefinition, statement: QueryStatement): void {
  const { catalog, environment, options } = service;
  const { id, standsAlone, replaced } = definition;
  const isSink = statement.kind === 'createSink';
  const subject = subjectOf(definition, statement.query, settingsFrom(definition.settings), isSink);
  const parent = isSink && !standsAlone && !replaced ? parentOf(service, statement) : undefined;
  const stored = parent
    ? undefined
    : loadPlan(options.store, replaced?.home ?? id, (...which) => catalog.sourceNamed(...which));
  const { uses, asSource } = bindSubject(environment, pinnedTo(catalog, subject, stored?.sources ?? []));
  const plan = parent?.plan ?? stored;
  if (!plan) throw new Error('Its plan is not stored.');
  const sink = isSink ? storedSink(statement, sinkInputOf(service, plan), definition) : undefined;
  catalog.add(assemble(service, { ...definition, uses }, subject, parent ?? { plan, asSource }, sink));
}

/** What a definition that has been checked before asks for. */
export function wantedBy(
  definition: QueryDefinition,
  statement = parseScript(definition.sql)[0] as QueryStatement,
): NewQuery {
  const { sql, name } = definition;
  const sink =
    statement.kind === 'createSink'
      ? { statement, define: (input: SinkInput) => storedSink(statement, input, definition) }
      : undefined;
  return { sql, name, query: statement.query, settings: settingsFrom(definition.settings), sink };
}

/** Keeps a definition that cannot be started, such as one with a function that is no longer loaded, for a start at which it can. */
export function strand(service: Service, definition: QueryDefinition, cause: Error): void {
  const { catalog, options } = service;
  const { id, name = id, sql, sequence, standsAlone } = definition;
  const words = new Set(sql.toLowerCase().split(/[^\p{L}\p{N}_$]+/u));
  const uses =
    definition.uses ?? catalog.names().filter((each) => words.has(each.toLowerCase()) || sql.includes(`"${each}"`));
  const result = new Collection(id, name, NO_PLAN, options);
  result.fail({ code: 'cannot_plan', message: `The query cannot be started again: ${cause.message}` });
  const parents = (standsAlone ? [] : uses).map((each) => catalog.get(each)).filter((each) => each?.kind === 'query');
  const bookmarks = parents.map((parent) => new Bookmark(parent.result, { names: () => [name] }, true));
  catalog.add({
    kind: 'query',
    sequence,
    sql,
    id,
    name,
    uses,
    definition,
    versions: [],
    result,
    rejects: new RejectList(),
    bookmarks,
  });
  service.log.error({ query: name }, `${name} cannot be started again: ${cause.message}`);
}

/** Once the whole catalog is there, since a graph may read sources that are younger than some of its queries. */
export async function startRestored(service: Service, formerWatermarks: ReadonlyMap<string, number>): Promise<void> {
  const { catalog, governor, sharer } = service;
  const { queries } = catalog;
  const members = queries.flatMap(({ member }) => member ?? []);
  const stranded = queries.flatMap(({ id, bookmarks, definition }) =>
    bookmarks ? [id, definition.replaced?.home ?? id] : [],
  );
  for (const entry of queries) passOnPatience(catalog, entry, true);
  await sharer.graphs.restore(members, stranded, (...which) => catalog.sourceNamed(...which));
  for (const { id, result, isPaused } of members)
    result.formerWatermark = isPaused ? -Infinity : (formerWatermarks.get(id) ?? Infinity);
  for (const graph of sharer.graphs.all) graph.start(false);
  for (const member of members) governor.add(member);
  for (const entry of queries) startSink(service, entry);
  for (const bookmark of queries.flatMap(({ bookmarks = [] }) => bookmarks))
    void bookmark.result.restored.then(() => bookmark.moveTo(bookmark.result.changes.droppedThrough));
  sharer.open(members);
}

export function startSink({ log }: Service, entry: QueryEntry): void {
  entry.sink?.start((failure) => {
    const { member, name } = entry;
    if (!member) log.error({ query: name, code: failure.code }, `The sink ${name} has stopped. ${failure.message}`);
    else if (!member.failure) member.fail(failure);
  });
}

/** It goes on from where the entry's present sink has come. */
export async function restartSink(service: Service, entry: QueryEntry, definition: SinkDefinition): Promise<void> {
  const old = entry.sink as Sink;
  entry.sink = new Sink({ ...old.identity, rejects: entry.rejects }, definition, entry.result, service.options);
  entry.sink.setPaused(old.isPaused);
  await old.stop({ code: 'restarting', message: 'It has been replaced.' });
  startSink(service, entry);
}

/** What a crash leaves of the rest is removed at the next start. */
export function removalOf({ sequence, definition }: Entry): Required<Pick<Writes, 'put' | 'remove'>> {
  const ids =
    definition.kind === 'query' ? [definition.id, ...(definition.replaced ? [definition.replaced.home] : [])] : [];
  return {
    remove: [
      ['definition', sequence],
      ['log', sequence],
    ],
    put: ids.map((id) => [[DROPPED_QUERY, id], id]),
  };
}

/** Once its removal is stored. */
export async function dropQuery(service: Service, entry: QueryEntry): Promise<void> {
  const { catalog, governor, sharer, groups } = service;
  const { id, name, member, sink, result, rejects, bookmarks = [] } = entry;
  const reason: Failure = { code: 'query_dropped', message: `The query ${name} was dropped.` };
  catalog.remove(entry);
  entry.replacement?.callOff();
  tellParents(service, entry, false);
  rejects.close();
  for (const bookmark of bookmarks) bookmark.release();
  if (member) {
    governor.remove(member);
    result.fail(reason);
    sharer.forget(member);
  }
  await sink?.stop(reason);
  if (member) await sharer.graphs.dismiss(member);
  await groups.remove(entry);
  if (member) freeSoon(sizeOf(result.rows.arrays).spilledBytes);
  await sharer.graphs.eraseQuery(id);
  if (entry.definition.replaced) await sharer.graphs.eraseQuery(entry.definition.replaced.home);
}

/** Under `weir run` nothing has started yet, and nothing shares. */
function tellParents({ catalog, sharer, options }: Service, entry: QueryEntry, isThere: boolean): void {
  for (const parent of passOnPatience(catalog, entry, isThere)) if (!options.isScript) void sharer.notePatience(parent);
}
