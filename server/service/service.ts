/** The catalog, its storage, and the engine that runs its queries. `weir serve` and `weir run` are both built on it. */

import { setImmediate } from 'node:timers/promises';
import type { SourceStatistics } from '../../planner/cost/statistics.js';
import type { Environment } from '../../planner/logical/catalog.js';
import type { Guidance } from '../../planner/physical/context.js';
import type { Source } from '../../planner/physical/plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import { parseScript } from '../../planner/sql/statements.js';
import { Engine } from '../../runtime/engine/engine.js';
import { evaluator } from '../../runtime/expr/kernels.js';
import { openNameless, SpillFile } from '../../runtime/memory/spill-file.js';
import { evaluateOver } from '../../runtime/statistics/values.js';
import { Governor } from '../adaptation/governor.js';
import { bindSubject, type Subject } from '../adaptation/replanning.js';
import { Catalog, type SourceEntry } from '../catalog/catalog.js';
import {
  type Definition,
  definitionSchema,
  type QueryDefinition,
  type SourceDefinition,
} from '../catalog/definitions.js';
import { RejectList } from '../catalog/reject-list.js';
import { loadFunctions } from '../catalog/user-functions.js';
import { versionsOf } from '../catalog/versions.js';
import { EmbeddedLog } from '../embedded/embedded-log.js';
import { Presence } from '../embedded/presence.js';
import { CHECKPOINT_INTERVAL } from '../graphs/supervisor.js';
import { FAULTS_ONLY, faultsUntil, type Log } from '../log.js';
import type { Collection } from '../results/collection.js';
import { sampleResult } from '../results/sample-result.js';
import { ReadScheduler } from '../results/windows/read-scheduler.js';
import { afterPilot } from '../runs/pilot.js';
import type { SharingHost } from '../sharing/host.js';
import { Sharer } from '../sharing/sharer.js';
import { gatherStatistics } from '../statistics/gather.js';
import { Sampler } from '../statistics/sampler.js';
import { MemoryStore, type Writes } from '../storage/store.js';
import { Turns } from '../turns.js';
import { ConsumerGroups } from './consumer-groups.js';
import type { Entries, Entry, QueryEntry } from './entries.js';
import { trimLogs, trimResults } from './housekeeping.js';
import {
  addQuery,
  dropQuery,
  type NewQuery,
  type QueryStatement,
  removalOf,
  restoreQuery,
  startRestored,
  strand,
  wantedBy,
} from './lifecycle.js';
import type { ServiceOptions } from './options.js';
import { asStored, declaredBy, settleOptions, withOptionsOf } from './source-options.js';

const TEMPORARY_MILLIS = 60_000;
/** The server is ready after this long, even if some query is still catching up. */
const READY_MILLIS = 30_000;
const SINK_FAREWELL_MILLIS = 5000;
/** The watermarks at which a clean stop left the queries. */
const STOPPED_AT = ['stopped at'];
/** When the service was last known to be running. */
const ALIVE_AT = ['alive at'];
const SHUTTING_DOWN = { code: 'shutting_down', message: 'The server is shutting down.' };

export class Service implements SharingHost {
  /** Whatever changes the catalog takes a turn, so that its checks still hold when it is stored. */
  readonly turns = new Turns();
  readonly sources = new WeakMap<Source, SourceEntry>();
  readonly results = new WeakMap<Source, Collection>();
  private readonly sampler: Sampler;
  /** The number of the next definition. */
  sequence = 0;
  /** How often queries have been replaced since the start. */
  cuts = 0;
  private housekeeping?: NodeJS.Timeout;
  readonly log: Log;
  readonly governor: Governor;
  readonly sharer: Sharer;
  readonly groups: ConsumerGroups;
  readonly reads = new ReadScheduler();
  private readonly presence = new Presence((millis, now) => {
    for (const { log } of this.catalog.sources) log?.absent(millis, now);
  });
  /** Whether every query is back where it was, and the service is not shutting down. */
  isReady = false;
  isStopping = false;
  /** Why the script that it was started with has not been applied, if so. */
  scriptProblem?: string;
  private isClosed = false;

  private constructor(
    readonly options: ServiceOptions,
    readonly engine: Engine,
    readonly catalog: Entries,
    readonly environment: Environment,
  ) {
    // Writes that the close cuts off fail, which is no fault: the next start makes up for them.
    this.log = faultsUntil(() => this.isClosed, options.log ?? FAULTS_ONLY);
    this.sampler = new Sampler(options);
    this.groups = new ConsumerGroups(options, catalog);
    this.governor = new Governor(this, options.limits);
    this.sharer = new Sharer(
      this,
      (id) => catalog.get(id) !== undefined || catalog.queries.some(({ member }) => member?.home === id),
    );
  }

  static async open(given: ServiceOptions): Promise<Service> {
    const { functionsPath, memoryLimit, spill } = given;
    // Without a data directory, what is stored is in memory too.
    const readerBacklog = given.readerBacklog ?? (given.store instanceof MemoryStore ? memoryLimit / 2 : undefined);
    const options = {
      ...given,
      readerBacklog,
      resultSpill: spill && new SpillFile(() => openNameless(spill.directory)),
    };
    const checkpointDirectory = given.store.files.directory;
    const { module, signatures } = await loadFunctions(functionsPath);
    const catalog = new Catalog<QueryEntry>();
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
      service.presence.close();
      await engine.close();
      throw error;
    });
    return service;
  }

  entryOf(source: Source): SourceEntry | undefined {
    return this.sources.get(source);
  }

  resultOf(source: Source): Collection | undefined {
    return this.results.get(source);
  }

  /** Sources are sampled if the plan depends on them, or if it is `toExplain`. */
  async plan(subject: Omit<Subject, 'revision'>, toExplain = false, guidance?: Guidance): Promise<PlannedQuery> {
    const bound = bindSubject(this.environment, subject);
    const sampled = bound.hasJoins || toExplain ? bound.sources : [];
    const statistics = await gatherStatistics(sampled, (source) => this.statisticsOf(source));
    return afterPilot(this, bound.plan(statistics, guidance), (sampling) =>
      bindSubject(this.environment, subject).plan(statistics, { sampling }),
    );
  }

  async statisticsOf(source: Source): Promise<SourceStatistics> {
    const [entry, result] = [this.entryOf(source), this.resultOf(source)];
    if (!entry) return { sample: result && sampleResult(result, source) };
    return { sample: await this.sampler.sampleOf(source, entry.log), overrides: entry.definition.overrides };
  }

  async redefine<Own extends Entry>(entry: Own, changes: Partial<Own['definition']>): Promise<void> {
    const definition = { ...entry.definition, ...changes };
    await this.options.store.write({ put: [[['definition', entry.sequence], definition]] });
    entry.definition = definition;
  }

  async addSource(source: Source, about: Pick<SourceDefinition, 'sql' | 'path' | 'inferred'>): Promise<void> {
    const definition = await this.save({ kind: 'source', sequence: this.sequence++, name: source.name, ...about });
    this.catalog.add(this.openSource(definition, source));
  }

  addQuery(query: NewQuery): Promise<QueryEntry> {
    return addQuery(this, query);
  }

  async drop(entry: Entry): Promise<void> {
    if (entry.kind === 'source') entry.rejects.close();
    await this.options.store.write(removalOf(entry));
    await this.discard(entry);
  }

  /** Once its removal is stored. */
  async discard(entry: Entry): Promise<void> {
    if (entry.kind === 'query') await dropQuery(this, entry);
    else {
      entry.rejects.close();
      this.catalog.remove(entry);
      this.sharer.forgetSource(entry.versions);
    }
    this.log.info({ name: entry.name }, 'Dropped.');
  }

  /** Checkpoints each query first. Resolves once those who wait on the queries have had their turn. */
  async stopQueries(): Promise<void> {
    const { catalog, options } = this;
    [this.isReady, this.isStopping] = [false, true];
    for (const { replacement } of catalog.queries) replacement?.callOff();
    await Promise.all([this.checkpointAll(), ...catalog.queries.map(({ sink }) => sink?.flush(SINK_FAREWELL_MILLIS))]);
    const halted = this.halt();
    const results = catalog.queries.flatMap(({ member }) => member?.result ?? []);
    const watermarks = results.map(({ id, watermark, formerWatermark }) => [id, Math.max(watermark, formerWatermark)]);
    // Without them, the next start takes the stop for a crash.
    await Promise.all([
      halted,
      options.store
        .write({
          put: [
            [STOPPED_AT, watermarks],
            [ALIVE_AT, Date.now()],
          ],
        })
        .catch(() => undefined),
    ]);
    await setImmediate();
  }

  async checkpointAll(): Promise<void> {
    await Promise.all(this.sharer.graphs.all.map(({ supervisor }) => supervisor.checkpointBriefly()));
  }

  async close(): Promise<void> {
    clearTimeout(this.housekeeping);
    this.isClosed = true;
    this.presence.close();
    this.sampler.close();
    await this.halt();
    await this.engine.close();
    await this.groups.close();
    this.options.resultSpill?.close();
    await Promise.all(this.catalog.sources.map(({ rejects }) => rejects.stored));
    await this.options.store.close();
  }

  /** From the call on, no query publishes anything. */
  private async halt(): Promise<void> {
    const { sharer, catalog } = this;
    sharer.close();
    this.isStopping = true;
    for (const { result, replacement } of catalog.queries) {
      replacement?.callOff();
      result.fail(SHUTTING_DOWN);
      result.changes.close();
    }
    sharer.graphs.close(SHUTTING_DOWN);
    await Promise.all(catalog.queries.map(({ sink }) => sink?.stop(SHUTTING_DOWN)));
  }

  private keepHouse(): void {
    const { retention, checkpointInterval = CHECKPOINT_INTERVAL } = this.options;
    this.housekeeping = setTimeout(
      async () => {
        await Promise.all([
          trimLogs(this.catalog, this.sharer.graphs, retention),
          trimResults(this.catalog, this.sharer.graphs),
          this.dropForsaken(),
          this.turns.take(() => settleOptions(this)),
          this.noteAlive(),
        ]).catch((error: Error) => this.log.error({}, `Retention failed. ${error.message}`));
        await this.governor
          .review()
          .catch((error: Error) => this.log.error({}, `The queries' needs could not be reviewed. ${error.message}`));
        if (!this.isClosed) this.keepHouse();
      },
      Math.min(checkpointInterval, CHECKPOINT_INTERVAL),
    ).unref();
  }

  /** After a crash, writers get as long to catch up as Weir was away. That matters where a stream is live, or can be led. */
  private async noteAlive(): Promise<void> {
    const { catalog, options } = this;
    const mayLead = catalog.queries.some(({ result }) => result.plan.sources.length > 1);
    const isAwaited = ({ source, log }: SourceEntry): boolean =>
      log !== undefined && source.timeColumn !== undefined && (mayLead || log.progress().live);
    if (catalog.sources.some(isAwaited)) await options.store.write({ put: [[ALIVE_AT, Date.now()]] });
  }

  private dropForsaken(): Promise<void> {
    const { catalog, options } = this;
    const before = Date.now() - (options.temporaryMillis ?? TEMPORARY_MILLIS);
    return this.turns.take(async () => {
      for (const entry of catalog.queries) {
        const { subscribers, lastWatched } = entry.result;
        if (entry.definition.temporary && subscribers === 0 && lastWatched < before) await this.drop(entry);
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
    const { store, isScript } = this.options;
    const all = store.list(['definition']).map((stored) => definitionSchema.parse(stored));
    const isPending = (definition: Definition): boolean => definition.kind === 'query' && definition.isPending === true;
    this.sequence = (all.at(-1)?.sequence ?? -1) + 1;
    for (const definition of parentsFirst(all.filter((each) => !isPending(each)))) {
      try {
        this.restore(definition);
      } catch (error) {
        strand(this, definition.kind === 'query' ? definition : asQuery(definition), error as Error);
      }
    }
    if (isScript) return;
    const stoppedAt = store.get(STOPPED_AT) as [string, number][] | undefined;
    if (stoppedAt) await store.write({ erase: [STOPPED_AT] });
    await startRestored(this, new Map(stoppedAt));
    for (const definition of all.filter(isPending) as QueryDefinition[])
      await this.turns
        .take(async () => this.addQuery({ ...wantedBy(definition), pending: { definition } }))
        .catch((error) => strand(this, definition, error));
    void Promise.all(this.catalog.queries.map(({ result }) => result.catchUp(READY_MILLIS))).then(() => {
      this.isReady = !this.isStopping;
    });
    this.keepHouse();
  }

  private restore(definition: Definition): void {
    if (definition.kind === 'query') {
      restoreQuery(this, definition, parseScript(definition.sql)[0] as QueryStatement);
      return;
    }
    const { former, inferred } = definition;
    const source = declaredBy(definition.sql, inferred, this.environment);
    const inForce =
      former === undefined ? source : withOptionsOf(source, declaredBy(former, inferred, this.environment));
    this.catalog.add(this.openSource(definition, inForce));
  }

  /** It has yet to be added to the catalog. */
  openSource(definition: SourceDefinition, declared: Source): SourceEntry {
    const { sequence, sql, earlier } = definition;
    const versions = versionsOf(asStored(declared, definition), earlier);
    const source = versions[versions.length - 1];
    const { store } = this.options;
    const aliveAt = store.get(ALIVE_AT) as number | undefined;
    const isEmbedded = source.connector.kind === 'embedded';
    const log = isEmbedded ? new EmbeddedLog(versions, store, ['log', sequence], this.presence, aliveAt) : undefined;
    const rejects = new RejectList({ store, key: ['log', sequence, 'rejects'] });
    const entry: SourceEntry = {
      kind: 'source',
      sequence,
      sql,
      name: source.name,
      source,
      versions,
      rejects,
      log,
      definition,
    };
    for (const each of versions) this.sources.set(each, entry);
    return entry;
  }
}

/** A replacement may read what is younger than the query itself. */
function parentsFirst(definitions: readonly Definition[]): Definition[] {
  const byName = new Map(definitions.map((each) => [each.name?.toLowerCase(), each]));
  const [seen, ordered] = [new Set<Definition>(), [] as Definition[]];
  const visit = (definition: Definition | undefined): void => {
    if (!definition || seen.has(definition)) return;
    seen.add(definition);
    for (const name of (definition.kind === 'query' && definition.uses) || []) visit(byName.get(name.toLowerCase()));
    ordered.push(definition);
  };
  for (const definition of definitions) visit(definition);
  return ordered;
}

/** A stream or table whose SQL cannot be read is listed as a query that has failed, which says why and can be dropped. */
function asQuery({ sequence, sql, name }: SourceDefinition): QueryDefinition {
  const written = /(?:STREAM|TABLE)\s+(?:IF\s+NOT\s+EXISTS\s+)?(?:"([^"]+)"|([^\s(]+))/i.exec(sql);
  return {
    kind: 'query',
    sequence,
    sql,
    id: `d_${sequence}`,
    name: name ?? written?.[1] ?? written?.[2],
    settings: {},
    uses: [],
  };
}
