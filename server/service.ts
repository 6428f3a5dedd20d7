/** The catalog, its storage, and the engine that runs its queries. `weir serve` and `weir run` are both built on it. */

import { setImmediate } from 'node:timers/promises';
import type { SourceStatistics } from '../planner/cost/statistics.js';
import type { Environment } from '../planner/logical/catalog.js';
import { defineSource } from '../planner/logical/define-source.js';
import type { Settings } from '../planner/logical/settings.js';
import type { Source } from '../planner/physical/plan.js';
import { bindWholeQuery, type PlannedQuery } from '../planner/plan-query.js';
import { parseScript } from '../planner/sql/statements.js';
import type { Query, StatementOf } from '../planner/sql/syntax.js';
import { evaluator } from '../runtime/expr/kernels.js';
import { openNameless, SpillFile } from '../runtime/spill/spill-file.js';
import { evaluateOver } from '../runtime/statistics/values.js';
import { Engine } from '../runtime/workers/engine.js';
import { Governor } from './adaptation/governor.js';
import { Catalog, type Entry, type QueryEntry, type SourceEntry } from './catalog/catalog.js';
import { type Definition, definitionSchema, type SourceDefinition } from './catalog/definitions.js';
import { withColumns } from './catalog/infer-columns.js';
import { RejectList } from './catalog/reject-list.js';
import { loadFunctions } from './catalog/user-functions.js';
import { EmbeddedLog } from './embedded/embedded-log.js';
import { trimLogs } from './embedded/retention.js';
import { FAULTS_ONLY, faultsUntil, type Log } from './log.js';
import { ConsumerGroups } from './queries/consumer-groups.js';
import { addQuery, dropQuery, type NewQuery, restoreQuery, startRestored } from './queries/lifecycle.js';
import { afterPilot } from './queries/pilot.js';
import { CHECKPOINT_INTERVAL } from './recovery/supervisor.js';
import type { ServiceOptions } from './service-options.js';
import type { SharingHost } from './sharing/host.js';
import { Sharer } from './sharing/sharer.js';
import { gatherStatistics } from './statistics/gather.js';
import { Sampler } from './statistics/sampler.js';
import type { Writes } from './storage/store.js';
import { Turns } from './turns.js';
import { ReadScheduler } from './windows/read-scheduler.js';

const TEMPORARY_MILLIS = 60_000;

export class Service implements SharingHost {
  /** Whatever changes the catalog takes a turn, so that its checks still hold when it is stored. */
  readonly turns = new Turns();
  private readonly sources = new WeakMap<Source, SourceEntry>();
  private readonly sampler: Sampler;
  /** The number of the next definition. */
  sequence = 0;
  private housekeeping?: NodeJS.Timeout;
  readonly log: Log;
  readonly governor: Governor;
  readonly sharer: Sharer;
  readonly groups: ConsumerGroups;
  readonly reads = new ReadScheduler();
  /** Whether every query has been restored, and the service is not shutting down. */
  isReady = false;
  private isClosed = false;

  private constructor(
    readonly options: ServiceOptions,
    readonly engine: Engine,
    readonly catalog: Catalog,
    readonly environment: Environment,
  ) {
    // Writes that the close cuts off fail, which is no fault: the next start makes up for them.
    this.log = faultsUntil(() => this.isClosed, options.log ?? FAULTS_ONLY);
    this.sampler = new Sampler(options);
    this.groups = new ConsumerGroups(options, catalog);
    this.governor = new Governor(this, options.limits);
    this.sharer = new Sharer(this, catalog);
  }

  static async open(given: ServiceOptions): Promise<Service> {
    const { functionsPath, memoryLimit, spill } = given;
    const options = { ...given, resultSpill: spill && new SpillFile(() => openNameless(spill.directory)) };
    const checkpointDirectory = given.store.files.directory;
    const { module, signatures } = await loadFunctions(functionsPath);
    const catalog = new Catalog();
    const engine = new Engine({ ...given, checkpointDirectory }, options.createPool);
    const service = new Service(options, engine, catalog, {
      catalog,
      functions: signatures,
      evaluate: evaluator(module),
      evaluateOver,
      get workers() {
        return engine.roster.length;
      },
      get memoryLimit() {
        const working = given.cluster?.nodes().filter((node) => node.workers.length > 0);
        return working?.reduce((sum, node) => sum + node.memoryLimit, 0) ?? memoryLimit;
      },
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
    const statistics = await gatherStatistics(sampled, (source) => this.statisticsOf(source));
    return afterPilot(this, bound.plan(statistics), (sampling) =>
      bindWholeQuery(query, this.environment, settings).plan(statistics, { sampling }),
    );
  }

  async statisticsOf(source: Source): Promise<SourceStatistics> {
    const entry = this.entryOf(source);
    return { sample: await this.sampler.sampleOf(entry), overrides: entry.definition.overrides };
  }

  async redefine<Own extends Entry>(entry: Own, changes: Partial<Own['definition']>): Promise<void> {
    const definition = { ...entry.definition, ...changes };
    await this.options.store.write({ put: [[['definition', entry.sequence], definition]] });
    entry.definition = definition;
  }

  async addSource(source: Source, about: Pick<SourceDefinition, 'sql' | 'path' | 'inferred'>): Promise<void> {
    this.registerSource(await this.save({ kind: 'source', sequence: this.sequence++, ...about }), source);
  }

  addQuery(query: NewQuery): Promise<QueryEntry> {
    return addQuery(this, query);
  }

  async drop(entry: Entry): Promise<void> {
    if (entry.kind === 'query') await dropQuery(this, entry);
    else {
      await this.options.store.write({
        remove: [
          ['definition', entry.sequence],
          ['log', entry.sequence],
        ],
      });
      this.catalog.remove(entry);
      this.sharer.forgetSource(entry.source);
    }
    this.log.info({ name: entry.name }, 'Dropped.');
  }

  /** Checkpoints each query first. Resolves once those who wait on the queries have had their turn. */
  async stopQueries(): Promise<void> {
    this.isReady = false;
    await this.checkpointAll();
    await this.stopSupervisors();
    await setImmediate();
  }

  async checkpointAll(): Promise<void> {
    await Promise.all(this.sharer.supervisorsOf(this.catalog).map((each) => each.checkpointBriefly()));
  }

  async close(): Promise<void> {
    clearTimeout(this.housekeeping);
    this.isClosed = true;
    this.sampler.close();
    await this.stopSupervisors();
    await this.engine.close();
    await this.groups.close();
    this.options.resultSpill?.close();
    await this.options.store.close();
  }

  private async stopSupervisors(): Promise<void> {
    const reason = { code: 'shutting_down', message: 'The server is shutting down.' };
    this.sharer.close();
    for (const { query } of this.catalog.queries) query.fail(reason);
    await Promise.all(this.sharer.supervisorsOf(this.catalog).map((supervisor) => supervisor.stop(reason)));
  }

  private keepHouse(): void {
    const { retention, checkpointInterval = CHECKPOINT_INTERVAL } = this.options;
    this.housekeeping = setTimeout(
      async () => {
        await Promise.all([
          trimLogs(this.catalog, () => this.sharer.supervisorsOf(this.catalog), retention),
          this.dropForsaken(),
        ]).catch((error: Error) => this.log.error({}, `Retention failed. ${error.message}`));
        await this.governor
          .review()
          .catch((error: Error) => this.log.error({}, `The queries' needs could not be reviewed. ${error.message}`));
        if (!this.isClosed) this.keepHouse();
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
  async save<Saved extends Definition>(definition: Saved, also: Writes['put'] = []): Promise<Saved> {
    await this.options.store.write({
      remove: [['log', definition.sequence]],
      put: [[['definition', definition.sequence], definition], ...also],
    });
    return definition;
  }

  private async restoreAll(): Promise<void> {
    const { store, runsNamedQueries } = this.options;
    const definitions = store.list(['definition']).map((stored) => definitionSchema.parse(stored));
    for (const definition of definitions) {
      this.sequence = definition.sequence + 1;
      const [statement] = parseScript(definition.sql);
      if (definition.kind === 'query')
        await restoreQuery(this, definition, statement as StatementOf<'select' | 'createView' | 'createSink'>);
      else
        this.registerSource(
          definition,
          defineSource(
            withColumns(statement as StatementOf<'createSource'>, definition.inferred),
            this.environment.evaluate,
          ),
        );
    }
    if (runsNamedQueries) await startRestored(this);
    void Promise.all(this.catalog.queries.map(({ query }) => query.restored)).then(() => {
      this.isReady = true;
    });
    if (runsNamedQueries) this.keepHouse();
  }

  private registerSource(definition: SourceDefinition, declared: Source): void {
    const { sequence, sql, path, keepsEncoding } = definition;
    const { connector, format } = declared;
    const source: Source = {
      ...declared,
      connector: connector.kind === 'file' && path ? { ...connector, path } : connector,
      format: keepsEncoding ? { ...format, keepsEncoding } : format,
    };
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
}
