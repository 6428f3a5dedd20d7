import { randomBytes } from 'node:crypto';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { Subject } from '../adaptation/replanning.js';
import type { Catalog, QueryEntry, SourceEntry } from '../catalog/catalog.js';
import { RunningQuery } from '../queries/running-query.js';
import { keyOf, keysOfRun } from '../recovery/checkpoints.js';
import { loadPlan, planEntry } from '../recovery/stored-plan.js';
import { Supervisor } from '../recovery/supervisor.js';
import type { Store } from '../storage/store.js';
import { type GraphEvents, SharedGraph } from './graph.js';
import type { SharingHost } from './host.js';
import { Seat, type StoredSeat } from './seat.js';
import { graphKey } from './stored-seats.js';
import { MOVED, replaceRunner } from './takeover.js';

export function storedGraphs(store: Store): string[] {
  return store.list(['graph']) as string[];
}

/** Makes, stores, restores and removes a server's shared graphs. */
export class Graphs {
  private readonly byId = new Map<string, SharedGraph>();
  private readonly events: GraphEvents;
  /** A server that is shutting down keeps its graphs, though their queries stop. */
  isClosing = false;

  constructor(
    private readonly host: SharingHost,
    private readonly catalog: Catalog,
    orphaned: GraphEvents['orphaned'],
  ) {
    const emptied = (graph: SharedGraph): void =>
      void this.remove(graph).catch((error: Error) => host.log.error({}, `A graph was not removed. ${error.message}`));
    this.events = { orphaned, emptied };
  }

  get all(): SharedGraph[] {
    return [...this.byId.values()];
  }

  /** A graph that was one query's own run has that query's id. */
  has(id: string): boolean {
    return this.byId.has(id);
  }

  /** It has yet to be started. */
  async found(plan: PhysicalPlan, subject: Subject): Promise<SharedGraph> {
    const id = `g_${randomBytes(5).toString('hex')}`;
    await this.host.options.store.write({ put: [[graphKey(id), id], planEntry(id, { plan, trustedFrom: -Infinity })] });
    return this.create(id, plan, subject);
  }

  /** The graph that serves a query. Its own run becomes one, as it stands, and is stored as such by its next write. */
  of(entry: QueryEntry): SharedGraph | undefined {
    const { runner, id, query } = entry;
    if (!(runner instanceof Supervisor)) return this.byId.get((runner as Seat).graph?.id ?? '');
    const graph = new SharedGraph(id, runner, query.plan, this.host, this.events);
    const seat = new Seat(entry, { output: 0 });
    this.byId.set(id, graph);
    graph.seat(seat);
    replaceRunner(entry, seat, this.host);
    return graph;
  }

  /** It is an orphan if its graph has gone. */
  restoreSeat(entry: QueryEntry, { graph: id, ...place }: StoredSeat): void {
    const { store } = this.host.options;
    const seat = new Seat(entry, place);
    seat.restore(store);
    const stored = this.byId.has(id) ? undefined : this.planOf(id);
    const graph = stored ? this.create(id, stored, entry.runner.subject) : this.byId.get(id);
    graph?.seat(seat);
    entry.runner = seat;
  }

  /** Once every seat has been restored. `kept` are graphs of queries that cannot be started for now. */
  async eraseUnused(kept: ReadonlySet<string>): Promise<void> {
    for (const id of storedGraphs(this.host.options.store))
      if (!this.byId.has(id) && !kept.has(id)) await this.erase(id);
  }

  start(): void {
    for (const graph of this.byId.values()) {
      graph.supervisor.start(false);
      for (const { entry } of graph.seats.all) entry.query.restored = graph.ledger.restored;
    }
  }

  private planOf(id: string): PhysicalPlan | undefined {
    const { store } = this.host.options;
    const sourceNamed = (name: string): Source => (this.catalog.get(name) as SourceEntry | undefined)?.source as Source;
    const plan = store.get(graphKey(id)) ? loadPlan(store, id, sourceNamed)?.plan : undefined;
    return plan?.sources.every(Boolean) ? plan : undefined;
  }

  private create(id: string, plan: PhysicalPlan, subject: Subject): SharedGraph {
    const { host } = this;
    const name = plan.outputs ? id : (subject.name ?? id);
    const supervisor = new Supervisor(host, new RunningQuery(plan, host.options), { id, name }, { ...subject });
    const graph = new SharedGraph(id, supervisor, plan, host, this.events);
    this.byId.set(id, graph);
    return graph;
  }

  private async remove({ id, supervisor }: SharedGraph): Promise<void> {
    if (this.isClosing || !this.byId.delete(id)) return;
    await supervisor.stop(MOVED);
    await supervisor.keeper.idle;
    if (this.isClosing) return;
    await this.erase(id);
    await supervisor.keeper.checkpoints.removeFiles();
  }

  private erase(id: string): Promise<void> {
    const remove = this.catalog.get(id) ? keysOfRun(id) : [keyOf(id)];
    return this.host.options.store.write({ erase: [graphKey(id)], remove });
  }
}
