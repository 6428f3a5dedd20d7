/** The catalog, its storage, and the engine that runs its queries. `weir serve` and `weir run` are both built on it. */
import { randomBytes } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import type { Environment } from '../planner/logical/catalog.js';
import { defineSource } from '../planner/logical/define-source.js';
import type { Settings } from '../planner/logical/settings.js';
import type { PhysicalPlan, Source } from '../planner/physical/plan.js';
import { type PlannedQuery, planQuery } from '../planner/plan-query.js';
import { parseScript } from '../planner/sql/statements.js';
import type { Query, StatementOf } from '../planner/sql/syntax.js';
import { evaluator } from '../runtime/expr/kernels.js';
import { Engine } from '../runtime/workers/engine.js';
import type { WorkerSettings } from '../runtime/workers/messages.js';
import type { Failure } from '../runtime/workers/query-failure.js';
import type { CreatePool } from '../runtime/workers/thread-pool.js';
import { Catalog, type Entry, type QueryEntry, type SourceEntry } from './catalog/catalog.js';
import { type Definition, definitionSchema, type QueryDefinition } from './catalog/definitions.js';
import { RejectList } from './catalog/reject-list.js';
import { loadFunctions } from './catalog/user-functions.js';
import { EmbeddedLog } from './embedded/embedded-log.js';
import type { Host } from './queries/query-run.js';
import { RunningQuery } from './queries/running-query.js';
import { settingsFrom } from './statements/options.js';
import type { Store } from './storage/store.js';
import { Turns } from './turns.js';
import { WeirError } from './weir-error.js';

export const MAX_QUERIES = 5000;

export interface ServiceOptions extends WorkerSettings {
  readonly store: Store;
  /** Under `weir run`, a named query is only a view. */
  readonly runsNamedQueries: boolean;
  readonly createPool?: CreatePool;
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

export class Service implements Host {
  /** Whatever changes the catalog takes a turn, so that its checks still hold when it is stored. */
  readonly turns = new Turns();
  private readonly sources = new WeakMap<Source, SourceEntry>();
  private sequence = 0;

  private constructor(
    readonly options: ServiceOptions,
    readonly engine: Engine,
    readonly catalog: Catalog,
    readonly environment: Environment,
  ) {}

  static async open(options: ServiceOptions): Promise<Service> {
    const { workers, brokers, functionsPath, memoryLimit, store } = options;
    const { module, signatures } = await loadFunctions(functionsPath);
    const catalog = new Catalog();
    const engine = new Engine({ workers, brokers, functionsPath, memoryLimit }, options.createPool);
    const service = new Service(options, engine, catalog, {
      catalog,
      functions: signatures,
      evaluate: evaluator(module),
      workers,
    });
    for (const stored of store.list(['definition'])) service.restore(definitionSchema.parse(stored));
    return service;
  }

  entryOf(source: Source): SourceEntry {
    return this.sources.get(source) as SourceEntry;
  }

  plan(query: Query, settings: Settings): PlannedQuery {
    return planQuery(query, this.environment, settings);
  }

  async addSource(sql: string, source: Source, path: string | undefined): Promise<void> {
    const definition = await this.save({ kind: 'source', sequence: this.sequence++, sql, path });
    this.registerSource(definition, source, path);
  }

  /** `sql` is the statement that has `query` in it. */
  async addQuery(sql: string, query: Query, name: string | undefined, settings: Settings): Promise<QueryEntry> {
    if (this.catalog.queries.length >= MAX_QUERIES) {
      throw new WeirError(
        429,
        'limit_exceeded',
        `A server runs at most ${MAX_QUERIES} queries.`,
        'Delete those that are no longer needed.',
      );
    }
    const planned = this.plan(query, settings);
    const id = `q_${randomBytes(5).toString('hex')}`;
    const definition = await this.save({ kind: 'query', sequence: this.sequence++, sql, id, name, settings });
    return this.registerQuery(definition, query, settings, planned, undefined, false);
  }

  async drop(entry: Entry): Promise<void> {
    await this.options.store.write({
      remove: [
        ['definition', entry.sequence],
        ['log', entry.sequence],
      ],
    });
    this.catalog.remove(entry);
    if (entry.kind === 'query')
      entry.query.run?.stop({ code: 'query_dropped', message: `The query ${entry.name} was dropped.` });
  }

  /** Resolves once those who wait on the queries have had their turn. */
  async stopQueries(): Promise<void> {
    for (const { query } of this.catalog.queries)
      query.run?.stop({ code: 'shutting_down', message: 'The server is shutting down.' });
    await setImmediate();
  }

  async close(): Promise<void> {
    await this.engine.close();
    await this.options.store.close();
  }

  /** A log left behind by a write that raced with its DROP must not become the new object's. */
  private async save<Saved extends Definition>(definition: Saved): Promise<Saved> {
    await this.options.store.write({
      remove: [['log', definition.sequence]],
      put: [[['definition', definition.sequence], definition]],
    });
    return definition;
  }

  private restore(definition: Definition): void {
    this.sequence = definition.sequence + 1;
    const [statement] = parseScript(definition.sql);
    if (definition.kind === 'source') {
      this.registerSource(
        definition,
        defineSource(statement as StatementOf<'createSource'>, this.environment.evaluate),
        definition.path,
      );
      return;
    }
    const { query } = statement as StatementOf<'select' | 'createView'>;
    const settings = settingsFrom(definition.settings);
    try {
      this.registerQuery(definition, query, settings, this.plan(query, settings), undefined, true);
    } catch (error) {
      // Such as a function that is no longer loaded. The query is kept, for a start at which it is.
      const failure = {
        code: 'cannot_plan',
        message: `The query cannot be started again: ${(error as Error).message}`,
      };
      this.registerQuery(definition, query, settings, { plan: NO_PLAN, uses: [] }, failure, true);
    }
  }

  private registerSource({ sequence, sql }: Definition, declared: Source, path: string | undefined): void {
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
    };
    this.sources.set(source, entry);
    this.catalog.add(entry);
  }

  private registerQuery(
    { sequence, sql, id, name }: QueryDefinition,
    query: Query,
    settings: Settings,
    { plan, uses }: PlannedQuery,
    failure: Failure | undefined,
    isRestart: boolean,
  ): QueryEntry {
    const view = name === undefined ? undefined : ({ kind: 'view', name, query, settings } as const);
    const entry: QueryEntry = {
      kind: 'query',
      sequence,
      sql,
      id,
      name: name ?? id,
      view,
      uses,
      query: new RunningQuery(plan, failure),
    };
    this.catalog.add(entry);
    if (this.options.runsNamedQueries) entry.query.start(this, isRestart);
    return entry;
  }
}
