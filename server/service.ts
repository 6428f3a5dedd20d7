/** The catalog, its storage, and the engine that runs its queries. `weir serve` and `weir run` are both built on it. */
import { randomBytes } from 'node:crypto';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import type { Overrides, SourceStatistics } from '../planner/cost/statistics.js';
import type { Environment } from '../planner/logical/catalog.js';
import { defineSink, type SinkDefinition } from '../planner/logical/define-sink.js';
import { defineSource } from '../planner/logical/define-source.js';
import type { Settings } from '../planner/logical/settings.js';
import type { PhysicalPlan, Source } from '../planner/physical/plan.js';
import { bindWholeQuery, type PlannedQuery } from '../planner/plan-query.js';
import { parseScript } from '../planner/sql/statements.js';
import type { Query, StatementOf } from '../planner/sql/syntax.js';
import { evaluator } from '../runtime/expr/kernels.js';
import { evaluateOver } from '../runtime/statistics/values.js';
import { Engine } from '../runtime/workers/engine.js';
import type { Failure } from '../runtime/workers/query-failure.js';
import { checkMethod } from './adaptation/change-query.js';
import { type Admission, Governor } from './adaptation/governor.js';
import { firstTuning } from './adaptation/tuner.js';
import { Catalog, type Entry, type QueryEntry, type SourceEntry } from './catalog/catalog.js';
import {
  type Definition,
  definitionSchema,
  type QueryDefinition,
  type SourceDefinition,
} from './catalog/definitions.js';
import { withColumns } from './catalog/infer-columns.js';
import { RejectList } from './catalog/reject-list.js';
import { loadFunctions } from './catalog/user-functions.js';
import { EmbeddedLog } from './embedded/embedded-log.js';
import { trimLogs } from './embedded/retention.js';
import { FAULTS_ONLY, type Log } from './log.js';
import { RunningQuery } from './queries/running-query.js';
import { keyOf, removeStrayFiles } from './recovery/checkpoints.js';
import { adoptedPlan, loadPlan, planEntry, type StoredPlan } from './recovery/stored-plan.js';
import { CHECKPOINT_INTERVAL, Supervisor, type SupervisorHost } from './recovery/supervisor.js';
import type { ServiceOptions } from './service-options.js';
import { createSink } from './sinks/create-sink.js';
import { settingsFrom } from './statements/options.js';
import { Sampler } from './statistics/sampler.js';
import type { Writes } from './storage/store.js';
import { Turns } from './turns.js';
import { WeirError } from './weir-error.js';

export const MAX_QUERIES = 5000;

/** A query whose last checkpoint takes longer than this goes on from the one before. */
const SHUTDOWN_MILLIS = 20_000;
const TEMPORARY_MILLIS = 60_000;

/** A query that is about to be stored. `sql` is the statement that has `query` in it. */
export interface NewQuery {
  readonly sql: string;
  readonly query: Query;
  readonly name?: string;
  readonly settings: Settings;
  readonly temporary?: boolean;
  readonly sinkFor?: (plan: PhysicalPlan) => SinkDefinition;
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

export class Service implements SupervisorHost {
  /** Whatever changes the catalog takes a turn, so that its checks still hold when it is stored. */
  readonly turns = new Turns();
  private readonly sources = new WeakMap<Source, SourceEntry>();
  private readonly sampler: Sampler;
  private sequence = 0;
  private housekeeping?: NodeJS.Timeout;
  readonly log: Log;
  readonly governor: Governor;
  /** Whether every query has been restored, and the service is not shutting down. */
  isReady = false;

  private constructor(
    readonly options: ServiceOptions,
    readonly engine: Engine,
    readonly catalog: Catalog,
    readonly environment: Environment,
  ) {
    this.log = options.log ?? FAULTS_ONLY;
    this.sampler = new Sampler(options);
    this.governor = new Governor(this, options.limits);
  }

  static async open(options: ServiceOptions): Promise<Service> {
    const { workers, brokers, tls, sasl, schemaRegistry, functionsPath, memoryLimit } = options;
    const { module, signatures } = await loadFunctions(functionsPath);
    const catalog = new Catalog();
    const engine = new Engine(
      { workers, brokers, tls, sasl, schemaRegistry, functionsPath, memoryLimit },
      options.createPool,
    );
    const service = new Service(options, engine, catalog, {
      catalog,
      functions: signatures,
      evaluate: evaluator(module),
      evaluateOver,
      workers,
      memoryLimit,
    });
    await service.restoreAll().catch(async (error) => {
      await engine.close();
      throw error;
    });
    return service;
  }

  entryOf(source: Source): SourceEntry {
    return this.sources.get(source) as SourceEntry;
  }

  /** Sources are sampled if the plan depends on them, or if it is `toExplain`. */
  async plan(query: Query, settings: Settings, toExplain = false): Promise<PlannedQuery> {
    const bound = bindWholeQuery(query, this.environment, settings);
    const sampled = bound.hasJoins || toExplain ? bound.sources : [];
    return bound.plan(
      new Map(await Promise.all(sampled.map(async (source) => [source, await this.statisticsOf(source)] as const))),
    );
  }

  async statisticsOf(source: Source): Promise<SourceStatistics> {
    const entry = this.entryOf(source);
    return { sample: await this.sampler.sampleOf(entry), overrides: entry.definition.overrides };
  }

  async override(entry: SourceEntry, overrides: Overrides): Promise<void> {
    const definition = { ...entry.definition, overrides };
    await this.options.store.write({ put: [[['definition', entry.sequence], definition]] });
    entry.definition = definition;
  }

  async redefine(entry: QueryEntry, changes: Pick<QueryDefinition, 'settings' | 'revision'>): Promise<void> {
    const definition = { ...entry.definition, ...changes };
    await this.options.store.write({ put: [[['definition', entry.sequence], definition]] });
    entry.definition = definition;
  }

  async addSource(source: Source, about: Pick<SourceDefinition, 'sql' | 'path' | 'inferred'>): Promise<void> {
    this.registerSource(await this.save({ kind: 'source', sequence: this.sequence++, ...about }), source);
  }

  async addQuery({ sql, query, name, settings, temporary, sinkFor }: NewQuery): Promise<QueryEntry> {
    if (this.catalog.queries.length >= MAX_QUERIES) {
      throw new WeirError(
        429,
        'limit_exceeded',
        `A server runs at most ${MAX_QUERIES} queries.`,
        'Delete those that are no longer needed.',
      );
    }
    const { plan, uses } = await this.plan(query, settings);
    const sink = sinkFor?.(plan);
    const subject = { syntax: query, settings, revision: 0 };
    if (this.options.runsNamedQueries) checkMethod(this, subject);
    const admission = this.options.runsNamedQueries ? await this.governor.admit(subject, plan) : undefined;
    const id = `q_${randomBytes(5).toString('hex')}`;
    const stored = { plan, trustedFrom: -Infinity };
    const path = sink?.target.kind === 'file' ? sink.target.path : undefined;
    const definition = await this.save(
      { kind: 'query', sequence: this.sequence++, sql, id, name, settings, temporary, path },
      [planEntry(id, stored), ...(plan.knobs && admission ? [firstTuning(id, plan.knobs, admission.quality)] : [])],
    );
    const entry = this.registerQuery(definition, query, { ...stored, uses, sink, admission });
    this.log.info({ query: entry.name }, 'Created a query.');
    return entry;
  }

  async drop(entry: Entry): Promise<void> {
    const { store } = this.options;
    const own = entry.kind === 'query' ? keyOf(entry.id) : ['log', entry.sequence];
    await store.write({ remove: [['definition', entry.sequence], own] });
    this.catalog.remove(entry);
    this.log.info({ name: entry.name }, 'Dropped.');
    if (entry.kind === 'source') return;
    this.governor.remove(entry.supervisor);
    await entry.supervisor.stop({ code: 'query_dropped', message: `The query ${entry.name} was dropped.` });
    await entry.supervisor.keeper.checkpoints.removeFiles();
    // The query ran on while it was being removed.
    await store.write({ remove: [own] });
  }

  /** Checkpoints each query first. Resolves once those who wait on the queries have had their turn. */
  async stopQueries(): Promise<void> {
    this.isReady = false;
    const supervisors = this.catalog.queries.map(({ supervisor }) => supervisor);
    // A sink that cannot write would only keep its checkpoint waiting.
    const saved = Promise.all(supervisors.map((each) => !each.isOver && !each.sink?.problem && each.checkpoint()));
    await Promise.race([saved, sleep(SHUTDOWN_MILLIS, undefined, { ref: false })]);
    await this.stopSupervisors();
    await setImmediate();
  }

  async close(): Promise<void> {
    clearTimeout(this.housekeeping);
    this.housekeeping = undefined;
    await this.stopSupervisors();
    await this.engine.close();
    await this.options.store.close();
  }

  private async stopSupervisors(): Promise<void> {
    const reason = { code: 'shutting_down', message: 'The server is shutting down.' };
    await Promise.all(this.catalog.queries.map(({ supervisor }) => supervisor.stop(reason)));
  }

  private keepHouse(): void {
    const { retention, checkpointInterval = CHECKPOINT_INTERVAL } = this.options;
    this.housekeeping = setTimeout(
      async () => {
        await Promise.all([trimLogs(this.catalog, retention), this.dropForsaken()]).catch((error: Error) =>
          this.log.error({}, `Retention failed. ${error.message}`),
        );
        await this.governor
          .review()
          .catch((error: Error) => this.log.error({}, `The queries' needs could not be reviewed. ${error.message}`));
        if (this.housekeeping) this.keepHouse();
      },
      Math.min(checkpointInterval, CHECKPOINT_INTERVAL),
    ).unref();
  }

  private dropForsaken(): Promise<void> {
    const { catalog, options } = this;
    const before = Date.now() - (options.temporaryMillis ?? TEMPORARY_MILLIS);
    return this.turns.take(async () => {
      for (const entry of catalog.queries) {
        const { subscribers, lastWatched } = entry.query;
        if (entry.temporary && subscribers === 0 && lastWatched < before) await this.drop(entry);
      }
    });
  }

  /** A log left behind by a write that raced with its DROP must not become the new object's. */
  private async save<Saved extends Definition>(definition: Saved, also: Writes['put'] = []): Promise<Saved> {
    await this.options.store.write({
      remove: [['log', definition.sequence]],
      put: [[['definition', definition.sequence], definition], ...also],
    });
    return definition;
  }

  private async restoreAll(): Promise<void> {
    const { store, runsNamedQueries } = this.options;
    const definitions = store.list(['definition']).map((stored) => definitionSchema.parse(stored));
    await removeStrayFiles(
      store,
      definitions.flatMap((each) => (each.kind === 'query' ? [each.id] : [])),
    );
    for (const definition of definitions) {
      this.sequence = definition.sequence + 1;
      const [statement] = parseScript(definition.sql);
      if (definition.kind === 'query')
        await this.restoreQuery(definition, statement as StatementOf<'select' | 'createView' | 'createSink'>);
      else
        this.registerSource(
          definition,
          defineSource(
            withColumns(statement as StatementOf<'createSource'>, definition.inferred),
            this.environment.evaluate,
          ),
        );
    }
    void Promise.all(this.catalog.queries.map(({ query }) => query.restored)).then(() => {
      this.isReady = true;
    });
    if (runsNamedQueries) this.keepHouse();
  }

  private async restoreQuery(
    definition: QueryDefinition,
    statement: StatementOf<'select' | 'createView' | 'createSink'>,
  ): Promise<void> {
    const { id, path = '' } = definition;
    const { store } = this.options;
    let planned: PlannedQuery;
    try {
      planned = bindWholeQuery(statement.query, this.environment, settingsFrom(definition.settings)).plan(new Map());
    } catch (error) {
      // Such as a function that is no longer loaded. The query is kept, for a start at which it is.
      const failure = {
        code: 'cannot_plan',
        message: `The query cannot be started again: ${(error as Error).message}`,
      };
      this.registerQuery(definition, statement.query, { plan: NO_PLAN, trustedFrom: -Infinity, uses: [], failure });
      return;
    }
    const earlier = loadPlan(store, id, (name) => (this.catalog.get(name) as SourceEntry).source);
    const stored = earlier ?? adoptedPlan(planned.plan);
    if (!earlier) await store.write({ put: [planEntry(id, stored)] });
    const written = statement.kind === 'createSink' ? defineSink(statement, stored.plan) : undefined;
    const sink = written?.target.kind === 'file' ? { ...written, target: { ...written.target, path } } : written;
    this.registerQuery(definition, statement.query, { ...stored, uses: planned.uses, sink });
  }

  private registerSource(definition: SourceDefinition, declared: Source): void {
    const { sequence, sql, path } = definition;
    const { connector } = declared;
    const source = connector.kind === 'file' && path ? { ...declared, connector: { ...connector, path } } : declared;
    const log =
      connector.kind === 'embedded' ? new EmbeddedLog(source, this.options.store, ['log', sequence]) : undefined;
    const entry: SourceEntry = {
      kind: 'source',
      sequence,
      sql,
      name: source.name,
      source,
      rejects: new RejectList(),
      log,
      definition,
    };
    this.sources.set(source, entry);
    this.catalog.add(entry);
  }

  private registerQuery(
    definition: QueryDefinition,
    syntax: Query,
    {
      plan,
      trustedFrom,
      uses,
      sink,
      failure,
      admission,
    }: StoredPlan & { uses: readonly string[]; sink?: SinkDefinition; failure?: Failure; admission?: Admission },
  ): QueryEntry {
    const { options } = this;
    const { sequence, sql, id, name, settings, temporary, revision = 0 } = definition;
    const view =
      name === undefined || sink
        ? undefined
        : ({ kind: 'view', name, query: syntax, settings: settingsFrom(settings) } as const);
    const identity = { id, name: name ?? id };
    const query = new RunningQuery(plan, options.resultRetention ?? {}, trustedFrom);
    const subject = {
      name: identity.name,
      syntax,
      settings: settingsFrom(settings),
      revision,
      quality: admission?.quality,
    };
    const supervisor = new Supervisor(this, query, identity, subject, sink && createSink(id, sink, plan, options));
    const entry: QueryEntry = {
      kind: 'query',
      sequence,
      sql,
      ...identity,
      view,
      uses,
      temporary,
      query,
      supervisor,
      definition,
    };
    this.catalog.add(entry);
    if (failure) query.fail(failure);
    if (failure || !options.runsNamedQueries) return entry;
    supervisor.start(admission !== undefined);
    this.governor.add(supervisor, admission?.appetite);
    return entry;
  }
}
