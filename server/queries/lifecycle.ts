/** How a continuous query is added, restored after a restart, and dropped. */

import { randomBytes } from 'node:crypto';
import { defineSink, type SinkDefinition } from '../../planner/logical/define-sink.js';
import type { Settings } from '../../planner/logical/settings.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { type BoundQuery, bindWholeQuery } from '../../planner/plan-query.js';
import type { Query, StatementOf } from '../../planner/sql/syntax.js';
import { freeSoon } from '../../runtime/spill/collect.js';
import { sizeOf } from '../../runtime/state/durable.js';
import { checkMethod } from '../adaptation/change-query.js';
import type { Admission } from '../adaptation/governor.js';
import { firstTuning } from '../adaptation/tuner.js';
import type { QueryEntry, SourceEntry } from '../catalog/catalog.js';
import type { QueryDefinition } from '../catalog/definitions.js';
import { keyOf, removeStrayFiles } from '../recovery/checkpoints.js';
import { adoptedPlan, loadPlan, planEntry, type StoredPlan } from '../recovery/stored-plan.js';
import { Supervisor } from '../recovery/supervisor.js';
import type { Service } from '../service.js';
import { storedGraphs } from '../sharing/graphs.js';
import { keysOfSeat, loadSeat } from '../sharing/seat.js';
import { createSink } from '../sinks/create-sink.js';
import { settingsFrom } from '../statements/options.js';
import type { Key } from '../storage/store.js';
import { WeirError } from '../weir-error.js';
import { RunningQuery } from './running-query.js';

const MAX_QUERIES = 10_000;

/** A query that is about to be stored. `sql` is the statement that has `query` in it. */
export interface NewQuery {
  readonly sql: string;
  readonly query: Query;
  readonly name?: string;
  readonly settings: Settings;
  readonly temporary?: boolean;
  readonly sinkFor?: (plan: PhysicalPlan) => SinkDefinition;
  /** More are coming, and the caller will have them started together. */
  readonly mayWait?: boolean;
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

export async function addQuery(service: Service, wanted: NewQuery): Promise<QueryEntry> {
  const { sql, query, name, settings, temporary, sinkFor, mayWait = false } = wanted;
  const { catalog, governor, options } = service;
  if (catalog.queryCount >= MAX_QUERIES) {
    const message = `A server runs at most ${MAX_QUERIES.toLocaleString('en-US')} queries.`;
    throw new WeirError(429, 'limit_exceeded', message, 'Delete those that are no longer needed.');
  }
  const planned = await service.plan(query, settings);
  const { plan, uses } = planned;
  const sink = sinkFor?.(plan);
  const subject = { syntax: query, settings, revision: 0 };
  if (options.runsNamedQueries) await checkMethod(service, subject, plan);
  const admission = options.runsNamedQueries ? await governor.admit(subject, plan) : undefined;
  const id = `q_${randomBytes(5).toString('hex')}`;
  const stored = { plan, trustedFrom: -Infinity };
  const path = sink?.target.kind === 'file' ? sink.target.path : undefined;
  const definition = await service.save(
    { kind: 'query', sequence: service.sequence++, sql, id, name, settings, temporary, path },
    [planEntry(id, stored), ...(plan.knobs && admission ? [firstTuning(id, plan.knobs, admission.quality)] : [])],
  );
  const entry = register(service, definition, query, { ...stored, uses, sink, admission });
  if (admission) {
    governor.add(entry.runner, admission.appetite);
    await service.sharer.add(entry, planned, mayWait);
  }
  service.log.info({ query: entry.name }, 'Created a query.');
  return entry;
}

export async function restoreQuery(
  service: Service,
  definition: QueryDefinition,
  statement: StatementOf<'select' | 'createView' | 'createSink'>,
): Promise<void> {
  const { id, path = '' } = definition;
  const { store } = service.options;
  let bound: BoundQuery;
  let earlier: StoredPlan | undefined;
  let stored: StoredPlan;
  try {
    bound = bindWholeQuery(statement.query, service.environment, settingsFrom(definition.settings));
    earlier = loadPlan(store, id, (name) => (service.catalog.get(name) as SourceEntry).source);
    // Without statistics its joins may come in another order, which a forced strategy need not fit.
    stored = earlier ?? adoptedPlan(bound.plan(new Map()).plan);
  } catch (error) {
    // Such as a function that is no longer loaded. The query is kept, for a start at which it is.
    const message = `The query cannot be started again: ${(error as Error).message}`;
    const { query } = register(service, definition, statement.query, {
      plan: NO_PLAN,
      trustedFrom: -Infinity,
      uses: [],
    });
    query.fail({ code: 'cannot_plan', message });
    return;
  }
  if (!earlier) await store.write({ put: [planEntry(id, stored)] });
  const written = statement.kind === 'createSink' ? defineSink(statement, stored.plan) : undefined;
  const sink = written?.target.kind === 'file' ? { ...written, target: { ...written.target, path } } : written;
  register(service, definition, statement.query, { ...stored, uses: bound.uses, sink });
}

/** Once the whole catalog is there, since a graph may read sources that are younger than some of its queries. */
export async function startRestored({ catalog, governor, sharer, options: { store } }: Service): Promise<void> {
  const kept = new Set<string>();
  for (const entry of catalog.queries) {
    const seat = loadSeat(store, entry.id);
    if (seat && entry.query.failure) kept.add(seat.graph);
    else if (seat) sharer.graphs.restoreSeat(entry, seat);
  }
  await sharer.graphs.eraseUnused(kept);
  await removeStrayFiles(store, [...catalog.queries.map(({ id }) => id), ...storedGraphs(store)]);
  sharer.graphs.start();
  for (const { query, runner } of catalog.queries) {
    if (query.failure) continue;
    if (runner instanceof Supervisor) runner.start(false);
    governor.add(runner);
  }
  sharer.open(catalog.queries);
}

export async function dropQuery(
  { catalog, governor, sharer, groups, options: { store } }: Service,
  entry: QueryEntry,
): Promise<void> {
  const { id, runner } = entry;
  // A graph that began as this query's own run keeps its checkpoints under the query's id.
  const own = (): Key[] => (sharer.graphs.has(id) ? keysOfSeat(id) : [keyOf(id)]);
  await store.write({ remove: [['definition', entry.sequence], ...own()] });
  catalog.remove(entry);
  governor.remove(runner);
  const stopped = runner.stop({ code: 'query_dropped', message: `The query ${entry.name} was dropped.` });
  sharer.forget(entry);
  await stopped;
  await groups.remove(entry);
  freeSoon(sizeOf(entry.query.result.arrays).spilledBytes);
  if (runner instanceof Supervisor) await runner.keeper.checkpoints.removeFiles();
  // The query ran on while it was being removed.
  await store.write({ remove: own() });
}

function register(
  service: Service,
  definition: QueryDefinition,
  syntax: Query,
  {
    plan,
    trustedFrom,
    uses,
    sink,
    admission,
  }: StoredPlan & { uses: readonly string[]; sink?: SinkDefinition; admission?: Admission },
): QueryEntry {
  const { options } = service;
  const { sequence, sql, id, name, temporary, revision = 0 } = definition;
  const settings = settingsFrom(definition.settings);
  const view = name === undefined || sink ? undefined : ({ kind: 'view', name, query: syntax, settings } as const);
  const identity = { id, name: name ?? id };
  const query = new RunningQuery(plan, options, trustedFrom);
  if (view && plan.kind === 'relation' && options.runsNamedQueries) query.result.openToReads(options.subWindowRows);
  for (const index of definition.indexes ?? []) void query.result.addIndex(index);
  const subject = { name: identity.name, syntax, settings, revision, quality: admission?.quality };
  const runner = new Supervisor(service, query, identity, subject, sink && createSink(id, sink, plan, options));
  const entry: QueryEntry = {
    kind: 'query',
    sequence,
    sql,
    ...identity,
    view,
    uses,
    temporary,
    query,
    runner,
    definition,
  };
  service.catalog.add(entry);
  return entry;
}
