/** How a continuous query or a sink is added, restored after a restart, and dropped. */

import { randomBytes } from 'node:crypto';
import { defineSink, type SinkDefinition, type SinkInput } from '../../planner/logical/define-sink.js';
import type { Settings } from '../../planner/logical/settings.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import type { Query, StatementOf } from '../../planner/sql/syntax.js';
import { freeSoon } from '../../runtime/memory/collect.js';
import { sizeOf } from '../../runtime/memory/durable.js';
import type { Failure } from '../../runtime/query-failure.js';
import { checkMethod } from '../adaptation/refusals.js';
import { bindSubject, type Subject } from '../adaptation/replanning.js';
import { firstTuning } from '../adaptation/tuner.js';
import type { QueryDefinition } from '../catalog/definitions.js';
import { RejectList } from '../catalog/reject-list.js';
import { DROPPED_QUERY } from '../graphs/graphs.js';
import { Member } from '../graphs/member.js';
import { loadPlan, planEntry } from '../graphs/stored-plan.js';
import { Bookmark } from '../results/bookmark.js';
import { Collection, publicTime } from '../results/collection.js';
import { Sink } from '../sinks/sink.js';
import { keyOf } from '../storage/keys.js';
import { WeirError } from '../weir-error.js';
import type { QueryEntry } from './entries.js';
import { settingsFrom } from './options.js';
import { passOnPatience } from './patience.js';
import { QueryProducer } from './producer.js';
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
}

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

/** Under `weir run`, the caller starts it. */
export async function addQuery(service: Service, wanted: NewQuery): Promise<QueryEntry> {
  const { sql, query, name, settings, temporary, mayWait = false, isIdle } = wanted;
  const { catalog, governor, sharer, options } = service;
  if (catalog.queryCount >= MAX_QUERIES) {
    const message = `A server runs at most ${MAX_QUERIES.toLocaleString('en-US')} queries.`;
    throw new WeirError(429, 'limit_exceeded', message, 'Delete those that are no longer needed.');
  }
  const id = `q_${randomBytes(5).toString('hex')}`;
  const draft: QueryDefinition = {
    kind: 'query',
    sequence: -1,
    sql,
    id,
    name,
    settings,
    temporary,
    createdAt: Date.now(),
  };
  const parent = wanted.sink && parentOf(service, wanted.sink.statement);
  const subject = subjectOf(draft, query, settings, wanted.sink !== undefined);
  const planned = parent ? undefined : await service.plan(subject);
  const { plan, uses } = planned ?? { plan: parent?.plan as PhysicalPlan, uses: [parent?.name as string] };
  const sink = wanted.sink?.define(sinkInputOf(service, plan));
  if (planned && !options.isScript) await checkMethod(service, subject, plan);
  const admission = planned && !options.isScript ? await governor.admit(subject, plan) : undefined;
  // A reader's place is chosen from what its parents have, which after a restart takes a moment to be there.
  await Promise.all([parent, ...plan.sources.map((source) => service.resultOf(source))].map((each) => each?.restored));

  const path = sink?.target.kind === 'file' ? sink.target.path : undefined;
  const definition = { ...draft, sequence: service.sequence++, uses, path };
  subject.quality = admission?.quality;
  const entry = assemble(service, definition, subject, parent ?? (planned as PlannedQuery), sink, isIdle);
  const { member, result } = entry;
  const graph = member && sharer.graphs.foundFor(member);
  try {
    const own = graph ? [planEntry(id, plan), ...(await graph.parents.choose())] : [];
    if (parent) await entry.sink?.bookmark.choose();
    if (graph) result.amend({ since: graph.parents.since });
    const since = graph && (publicTime(result.origin.since) ?? undefined);
    const tuning = plan.knobs && admission ? [firstTuning(id, plan.knobs, admission.quality)] : [];
    const start = parent ? (entry.sink?.bookmark.entries ?? []) : [];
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
export function restoreQuery(
  service: Service,
  definition: QueryDefinition,
  statement: StatementOf<'select' | 'createView' | 'createSink'>,
): void {
  const { catalog, environment, options } = service;
  const { id, path = '', standsAlone } = definition;
  const isSink = statement.kind === 'createSink';
  const subject = subjectOf(definition, statement.query, settingsFrom(definition.settings), isSink);
  const parent = isSink && !standsAlone ? parentOf(service, statement) : undefined;
  const { uses, asSource } = bindSubject(environment, subject);
  const plan = parent?.plan ?? loadPlan(options.store, id, (name) => catalog.sourceNamed(name));
  if (!plan) throw new Error('Its plan is not stored.');
  const written = isSink ? defineSink(statement, sinkInputOf(service, plan)) : undefined;
  const sink = written?.target.kind === 'file' ? { ...written, target: { ...written.target, path } } : written;
  catalog.add(assemble(service, { ...definition, uses }, subject, parent ?? { plan, asSource }, sink));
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
  const stranded = queries.flatMap(({ id, bookmarks }) => (bookmarks ? id : []));
  for (const entry of queries) passOnPatience(catalog, entry, true);
  await sharer.graphs.restore(members, stranded, (name) => catalog.sourceNamed(name));
  for (const { id, result } of members) result.formerWatermark = formerWatermarks.get(id) ?? Infinity;
  for (const graph of sharer.graphs.all) graph.start(false);
  for (const member of members) governor.add(member);
  for (const entry of queries) startSink(service, entry);
  for (const bookmark of queries.flatMap(({ bookmarks = [] }) => bookmarks))
    void bookmark.result.restored.then(() => bookmark.moveTo(bookmark.result.changes.droppedThrough));
  sharer.open(members);
}

export function startSink({ log }: Service, { sink, member, name }: QueryEntry): void {
  sink?.start((failure) => {
    if (!member) log.error({ query: name, code: failure.code }, `The sink ${name} has stopped. ${failure.message}`);
    else if (!member.failure) member.fail(failure);
  });
}

export async function dropQuery(service: Service, entry: QueryEntry): Promise<void> {
  const { catalog, governor, sharer, groups, options } = service;
  const { id, name, member, sink, result, rejects, bookmarks = [] } = entry;
  const reason: Failure = { code: 'query_dropped', message: `The query ${name} was dropped.` };
  // What a crash leaves of the rest is removed at the next start.
  await options.store.write({
    remove: [
      ['definition', entry.sequence],
      ['log', entry.sequence],
    ],
    put: [[[DROPPED_QUERY, id], id]],
  });
  catalog.remove(entry);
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
}

/** Under `weir run` nothing has started yet, and nothing shares. */
function tellParents({ catalog, sharer, options }: Service, entry: QueryEntry, isThere: boolean): void {
  for (const parent of passOnPatience(catalog, entry, isThere)) if (!options.isScript) void sharer.notePatience(parent);
}

function subjectOf(definition: QueryDefinition, syntax: Query, settings: Settings, isSink: boolean): Subject {
  const { id, name, revision = 0, standsAlone = false } = definition;
  const reading = { inlinesViews: standsAlone, isRead: name !== undefined && !isSink && !standsAlone };
  return { name: name ?? id, syntax, settings, revision, reading };
}

/** The named query that a sink reads as it is. */
function parentOf(service: Service, { from, hasOwnQuery }: StatementOf<'createSink'>): Collection | undefined {
  const found = hasOwnQuery ? undefined : service.catalog.find(from);
  return found?.kind === 'view' && found.result ? service.resultOf(found.result) : undefined;
}

function sinkInputOf({ catalog }: Service, { kind, columns, sources }: PhysicalPlan): SinkInput {
  return { kind, columns, sources: catalog.originsOf(sources).map(({ source }) => source) };
}

/** `what` is the query's own plan, or the result that a sink reads. */
function assemble(
  service: Service,
  definition: QueryDefinition,
  subject: Subject,
  what: Pick<PlannedQuery, 'plan' | 'asSource'> | Collection,
  written?: SinkDefinition,
  isIdle = false,
): QueryEntry {
  const { options } = service;
  const { sequence, sql, id, name = id, uses = [], standsAlone = false } = definition;
  const hasOwnQuery = !(what instanceof Collection);
  const result = hasOwnQuery ? new Collection(id, name, what.plan, options, !options.isScript) : what;
  if (definition.since !== undefined) result.amend({ since: definition.since });
  const member =
    hasOwnQuery && !isIdle ? new Member(result, subject, sequence, !written && !sql.includes('/*+')) : undefined;
  const rejects = member?.rejects ?? new RejectList({ store: options.store, key: keyOf(id, 'rejects') });
  const identity = { id, name, hasOwnQuery, isUnnoted: standsAlone, rejects };
  const sink = written && !isIdle ? new Sink(identity, written, result, options) : undefined;
  const entry = { kind: 'query', sequence, sql, id, name, uses, definition, result, rejects, member, sink } as const;
  if (definition.name === undefined || written) return entry;

  const view = { kind: 'view', name, query: subject.syntax, settings: subject.settings } as const;
  if (!member || !hasOwnQuery) return { ...entry, view };
  const source = what.asSource(name);
  service.results.set(source, result);
  result.producer = new QueryProducer(service, member, definition.createdAt);
  if (result.plan.kind === 'relation' && !options.isScript) result.rows.openToReads(options.subWindowRows);
  for (const index of definition.indexes ?? []) void result.rows.addIndex(index);
  return { ...entry, view: { ...view, result: source } };
}
