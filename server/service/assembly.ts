/** Puts together what a query or a sink is in memory, from its definition and its plan. */

import { originsOf, type Catalog as PlannerCatalog } from '../../planner/logical/catalog.js';
import { defineSink, type SinkDefinition, type SinkInput } from '../../planner/logical/define-sink.js';
import type { Settings } from '../../planner/logical/settings.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import type { Query, StatementOf } from '../../planner/sql/syntax.js';
import type { Subject } from '../adaptation/replanning.js';
import type { QueryDefinition } from '../catalog/definitions.js';
import { RejectList } from '../catalog/reject-list.js';
import { pinned, versionsOf } from '../catalog/versions.js';
import { Member } from '../graphs/member.js';
import { Collection } from '../results/collection.js';
import { Forms, formOf } from '../results/forms.js';
import { Sink } from '../sinks/sink.js';
import { keyOf } from '../storage/keys.js';
import type { QueryEntry } from './entries.js';
import { QueryProducer } from './producer.js';
import type { Service } from './service.js';

export function storedSink(
  statement: StatementOf<'createSink'>,
  input: SinkInput,
  { path = '' }: QueryDefinition,
): SinkDefinition {
  const sink = defineSink(statement, input);
  return sink.target.kind === 'file' ? { ...sink, target: { ...sink.target, path } } : sink;
}

/** Whenever it is planned again, it sees these versions of what it reads. */
export function pinnedTo(catalog: PlannerCatalog, subject: Subject, sources: readonly Source[]): Subject {
  return { ...subject, reading: { ...subject.reading, catalog: pinned(catalog, sources) } };
}

export function subjectOf(definition: QueryDefinition, syntax: Query, settings: Settings, isSink: boolean): Subject {
  const { id, name, revision = 0, standsAlone = false } = definition;
  const reading = { inlinesViews: standsAlone, isRead: name !== undefined && !isSink && !standsAlone };
  return { name: name ?? id, syntax, settings, revision, reading };
}

/** The named query that a sink reads as it is. */
export function parentOf(service: Service, { from, hasOwnQuery }: StatementOf<'createSink'>): Collection | undefined {
  const found = hasOwnQuery ? undefined : service.catalog.find(from);
  return found?.kind === 'view' && found.result ? service.resultOf(found.result) : undefined;
}

export function sinkInputOf({ catalog }: Service, { kind, columns, sources }: PhysicalPlan): SinkInput {
  return { kind, columns, sources: catalog.originsOf(sources).map(({ source }) => source) };
}

/** `what` is the query's own plan, or the result that a sink reads. */
export function assemble(
  service: Service,
  definition: QueryDefinition,
  given: Subject,
  what: Pick<PlannedQuery, 'plan' | 'asSource'> | Collection,
  written?: SinkDefinition,
  isIdle = false,
): QueryEntry {
  const { options, catalog } = service;
  const {
    sequence,
    sql,
    id,
    name = id,
    uses = [],
    standsAlone = false,
    replaced,
    earlier,
    paused = false,
  } = definition;
  const hasOwnQuery = !(what instanceof Collection);
  const subject = hasOwnQuery ? pinnedTo(given.reading?.catalog ?? catalog, given, what.plan.sources) : given;
  const isView = definition.name !== undefined && !written;
  const present = hasOwnQuery && isView && !isIdle ? what.asSource(name) : undefined;
  const versions = present ? withOrigins(versionsOf(present, earlier), present) : [];
  const forms = hasOwnQuery ? new Forms(formOf(what.plan, present), replaced?.eras) : undefined;
  const result = hasOwnQuery
    ? new Collection(id, name, what.plan, options, { keepsRows: !options.isScript, forms })
    : what;
  if (definition.since !== undefined) result.amend({ since: definition.since });
  if (replaced?.at !== undefined) result.changes.digestsFrom = replaced.at;
  const member =
    hasOwnQuery && !isIdle ? memberFor(service, result, subject, definition, written !== undefined) : undefined;
  const rejects = member?.rejects ?? new RejectList({ store: options.store, key: keyOf(id, 'rejects') });
  const identity = { id, name, hasOwnQuery, isUnnoted: standsAlone, rejects };
  const sink = written && !isIdle ? new Sink(identity, written, result, options) : undefined;
  sink?.setPaused(paused);
  const entry = {
    kind: 'query',
    sequence,
    sql,
    id,
    name,
    uses,
    definition,
    versions,
    result,
    rejects,
    member,
    sink,
  } as const;
  if (!isView) return entry;

  const view = { kind: 'view', name, query: subject.syntax, settings: subject.settings } as const;
  if (!member) return { ...entry, view };
  for (const source of versions) service.results.set(source, result);
  openToReads(service, result, definition);
  return { ...entry, view: { ...view, result: versions.at(-1) } };
}

/** It becomes the result's producer. */
export function memberFor(
  service: Service,
  result: Collection,
  subject: Subject,
  definition: QueryDefinition,
  isSink: boolean,
): Member {
  const { id, sequence, sql, replaced, paused = false, createdAt } = definition;
  const member = new Member(result, subject, sequence, !isSink && !sql.includes('/*+') && !replaced?.lacks);
  [member.home, member.isPaused] = [replaced?.home ?? id, paused];
  result.producer = new QueryProducer(service, member, createdAt);
  return member;
}

export function openToReads(
  { options }: Service,
  { plan, rows }: Collection,
  { indexes = [] }: Pick<QueryDefinition, 'indexes'>,
): void {
  if (plan.kind === 'relation' && !options.isScript) rows.openToReads(options.subWindowRows);
  for (const index of indexes) void rows.addIndex(index);
}

/** What is behind a named query is no part of its versions. */
export function withOrigins(versions: Source[], like: Source): Source[] {
  for (const { connector } of versions) Object.assign(connector, { origins: originsOf(like) });
  return versions;
}
