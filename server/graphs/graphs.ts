import { randomBytes } from 'node:crypto';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Failure } from '../../runtime/query-failure.js';
import type { Subject } from '../adaptation/replanning.js';
import { keyOf } from '../storage/keys.js';
import type { Key } from '../storage/store.js';
import { removeStrayFiles } from './checkpoints.js';
import { Graph, type GraphEvents, type GraphHost, graphKey } from './graph.js';
import { type Member, placeOf, storeAsOrphan } from './member.js';
import { loadPlan, planEntry, type SourceNamed } from './stored-plan.js';

export const EMPTIED: Failure = { code: 'moved', message: 'Another run has taken the query over.' };

/** Marks a query whose definition is gone, until the rest is too. */
export const DROPPED_QUERY = 'dropped query';

/** What a graph keeps in the store, apart from its plan. One that began as a query's own has that query's id. */
export function keysOfGraph(id: string): Key[] {
  return ['checkpoints', 'decisions', 'parents', 'bridge'].map((name) => keyOf(id, name));
}

export function newGraphId(): string {
  return `g_${randomBytes(5).toString('hex')}`;
}

/** Makes, stores, restores and removes a server's graphs. */
export class Graphs {
  private readonly byId = new Map<string, Graph>();
  private readonly events: GraphEvents;
  private readonly removals = new Set<Promise<void>>();
  private isClosing = false;

  constructor(
    private readonly host: GraphHost,
    private readonly hasQuery: (id: string) => boolean,
    orphaned: GraphEvents['orphaned'],
  ) {
    const emptied = (graph: Graph): void => {
      const removal = this.remove(graph)
        .catch((error: Error) => host.log.error({}, `A graph was not removed. ${error.message}`))
        .finally(() => this.removals.delete(removal));
      this.removals.add(removal);
    };
    this.events = { orphaned, emptied };
  }

  get all(): Graph[] {
    return [...this.byId.values()];
  }

  /** A graph of one, which has yet to be stored and started. */
  foundFor(member: Member): Graph {
    return this.create(member.home, member.result.plan, member.subject, member);
  }

  /** One without members, which has yet to be started. */
  async found(plan: PhysicalPlan, subject: Subject): Promise<Graph> {
    const id = newGraphId();
    const graph = this.create(id, plan, subject);
    try {
      const put = [[graphKey(id), id] as const, planEntry(id, plan), ...(await graph.parents.choose())];
      await this.host.options.store.write({ put });
      return graph;
    } catch (error) {
      graph.tidy();
      throw error;
    }
  }

  /** Puts each member back in its graph, unless that has gone. `stranded` are the ids and homes of queries that cannot be started. */
  async restore(members: readonly Member[], stranded: readonly string[], sourceNamed: SourceNamed): Promise<void> {
    const { store } = this.host.options;
    for (const member of members) {
      const { graph: id, ...place } = member.load(store) ?? { graph: undefined, output: 0 };
      const plan = id && !this.byId.has(id) && store.get(graphKey(id)) ? loadPlan(store, id, sourceNamed) : undefined;
      if (id === undefined) this.foundFor(member);
      else (plan ? this.create(id, plan, member.subject) : this.byId.get(id))?.add(member, place);
    }
    const kept = new Set(stranded.map((id) => placeOf(store, id)?.graph));
    const stored = (): string[] => store.list(['graph']) as string[];
    for (const id of stored()) if (!this.byId.has(id) && !kept.has(id)) await this.erase(id);
    for (const id of stranded) if (this.byId.has(placeOf(store, id)?.graph ?? '')) await storeAsOrphan(store, id);
    for (const id of store.list([DROPPED_QUERY]) as string[]) await this.eraseQuery(id);
    await removeStrayFiles(store, [...members.map(({ home }) => home), ...stranded, ...stored()]);
  }

  /** Takes a query that has been dropped out of its graph. Once this resolves, nothing more is stored for it. */
  async dismiss(member: Member): Promise<void> {
    const { graph, result } = member;
    graph?.remove(member);
    result.changes.close();
    await Promise.all([graph?.supervisor.checkpointer?.idle, result.changes.idle, ...this.removals]);
  }

  /** Resolves once the graphs that have lost their last member are gone. */
  get idle(): Promise<unknown> {
    return Promise.all(this.removals);
  }

  /** Removes what a query has stored, apart from a graph that has its id and serves others. */
  eraseQuery(id: string): Promise<void> {
    const own = ['seat', 'published', 'changes', 'pieces', 'dropped'].map((name) => keyOf(id, name));
    const { store } = this.host.options;
    return store.write({
      erase: [[DROPPED_QUERY, id]],
      remove: this.byId.has(id) || store.get(graphKey(id)) ? own : [keyOf(id)],
    });
  }

  /** They stay stored, though their queries stop. */
  close(reason: Failure): void {
    this.isClosing = true;
    for (const { supervisor, parents } of this.all) {
      supervisor.stop(reason);
      parents.release();
    }
  }

  private create(id: string, plan: PhysicalPlan, subject: Subject, owner?: Member): Graph {
    const graph = new Graph(id, plan, subject, this.host, this.events, owner);
    this.byId.set(id, graph);
    return graph;
  }

  private async remove({ id, supervisor, parents, isBlank }: Graph): Promise<void> {
    if (this.isClosing || !this.byId.delete(id) || isBlank) return;
    supervisor.stop(EMPTIED);
    await supervisor.checkpointer?.idle;
    if (this.isClosing) return;
    parents.release();
    await this.erase(id);
    await supervisor.checkpointer?.checkpoints.removeFiles();
  }

  private erase(id: string): Promise<void> {
    const remove = this.hasQuery(id) ? keysOfGraph(id) : [keyOf(id)];
    return this.host.options.store.write({ erase: [graphKey(id)], remove });
  }
}
