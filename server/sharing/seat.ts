import { deserialize, serialize } from 'node:v8';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Place } from '../../planner/sharing/grouping.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { WorkerStats } from '../../runtime/workers/messages.js';
import { type Failure, failureOf } from '../../runtime/workers/query-failure.js';
import type { Adapter } from '../adaptation/adapter.js';
import type { History } from '../adaptation/history.js';
import type { Subject } from '../adaptation/replanning.js';
import type { QueryEntry } from '../catalog/catalog.js';
import type { QueryStatus } from '../client/types.js';
import type { Runner } from '../queries/runner.js';
import { keyOf } from '../recovery/checkpoints.js';
import type { Keeper, Scope, Update } from '../recovery/keeper.js';
import type { StoredChanges } from '../recovery/stored-changes.js';
import type { Supervisor } from '../recovery/supervisor.js';
import type { Key, Store } from '../storage/store.js';
import type { Listener } from './listeners.js';

export interface StoredSeat extends Place {
  readonly graph: string;
}

/** What a seat needs of its graph. */
export interface Venue {
  readonly id: string;
  readonly supervisor: Supervisor;
  viewFor(seat: Seat): { readonly plan: PhysicalPlan; readonly components: readonly number[] };
  othersThan(seat: Seat): NonNullable<PhysicalPlan['components'][number]['sharedWith']>;
  unseat(seat: Seat): void;
}

export function loadSeat(store: Store, id: string): StoredSeat | undefined {
  return store.get(keyOf(id, 'seat')) as StoredSeat | undefined;
}

/** What a query has published, as against what a run keeps. */
export function keysOfSeat(id: string): Key[] {
  return ['seat', 'published', 'changes', 'dropped'].map((name) => keyOf(id, name));
}

/** One query's place in a shared graph. It stores what the query has published, which outlasts any graph. */
export class Seat implements Runner, Listener {
  readonly storedChanges: StoredChanges;
  private readonly own: Subject;
  /** Says what is on disk, if the seat is. */
  private stored?: string;

  /** Without a graph it is an *orphan*, which gets no rows until another has caught up with it. */
  constructor(
    readonly entry: QueryEntry,
    readonly place: Place,
    public graph?: Venue,
  ) {
    this.storedChanges = entry.runner.storedChanges;
    this.own = { ...entry.runner.subject };
  }

  get subject(): Subject {
    return this.sole?.subject ?? this.own;
  }

  get ownSyntax(): Subject['syntax'] {
    return this.own.syntax;
  }

  get adapter(): Adapter | undefined {
    return this.sole?.adapter;
  }

  get history(): History {
    return this.unmerged?.history ?? this.entry.query.history;
  }

  get watermark(): number {
    return this.entry.query.watermark;
  }

  get failure(): Failure | undefined {
    return this.entry.query.failure;
  }

  get isOver(): boolean {
    return this.failure !== undefined || this.graph?.supervisor.isOver === true;
  }

  get trouble(): string | undefined {
    return this.graph ? this.graph.supervisor.trouble : 'It has left a shared graph, and is reading its sources again.';
  }

  get restarts(): number | undefined {
    return this.graph?.supervisor.restarts;
  }

  get keeper(): Keeper | undefined {
    return this.graph?.supervisor.keeper;
  }

  get plan(): PhysicalPlan {
    return this.graph?.viewFor(this).plan ?? this.entry.query.plan;
  }

  get sharing(): QueryStatus['sharing'] {
    const { graph } = this;
    return graph && { graph: graph.id, ...graph.othersThan(this), changes: this.entry.query.given };
  }

  /** Whether the query has its graph's plan to itself, and can change it. */
  get isAlone(): boolean {
    return this.sole !== undefined;
  }

  isDue(scope: Scope): boolean {
    return scope === 'all' ? this.stored !== this.mark : scope === 'newcomers' && this.stored === undefined;
  }

  /** Of the components that it uses, numbered as in its `plan`. */
  async stats(withKeys?: boolean): Promise<readonly WorkerStats[]> {
    const { graph } = this;
    const workers = (await graph?.supervisor.stats(withKeys)) ?? [];
    if (!graph || this.unmerged) return workers;
    const ids = new Map(graph.viewFor(this).components.map((id, index) => [id, index + 1]));
    const own = <Item extends { component: number }>(items: readonly Item[]): Item[] =>
      items.flatMap((item) => (ids.has(item.component) ? { ...item, component: ids.get(item.component) } : []));
    const names = new Set(this.entry.query.plan.sources.map(({ name }) => name));
    return workers.map((worker, index) => ({
      ...worker,
      tasks: own(worker.tasks),
      keys: worker.keys && own(worker.keys),
      inputs: worker.inputs?.filter(({ name }) => names.has(name)),
      setAside: index === 0 ? this.entry.query.rejects.count : 0,
    }));
  }

  /** Whatever goes wrong here stops this query alone. */
  take(batch: Batch): void {
    const { query } = this.entry;
    try {
      if (!query.failure) query.publish(batch);
    } catch (error) {
      query.fail(failureOf(error));
      this.graph?.unseat(this);
    }
  }

  advance(watermark: number): void {
    if (!this.failure) this.entry.query.advance(watermark);
  }

  /** It has no elastic window. */
  tune(): void {}

  tidy(): void {}

  async stop(reason: Failure): Promise<void> {
    const { keeper } = this;
    this.entry.query.fail(reason);
    this.graph?.unseat(this);
    await keeper?.idle;
  }

  restore(store: Store): void {
    const { id, query } = this.entry;
    query.restore(deserialize(Buffer.from(store.get(keyOf(id, 'published')) as Uint8Array)));
    this.storedChanges.restore(query.watermark);
    this.stored = this.mark;
  }

  update(graph: string): Update {
    const { entry, place, mark } = this;
    const { writes, done } = this.storedChanges.update('all');
    const seat: StoredSeat = { graph, ...place };
    const put: [Key, unknown][] = [[keyOf(entry.id, 'published'), serialize(entry.query.save())]];
    if (this.stored === undefined) put.push([keyOf(entry.id, 'seat'), seat]);
    return {
      writes: { ...writes, put: [...(writes.put ?? []), ...put] },
      done: () => {
        done();
        this.stored = mark;
      },
    };
  }

  /** Its old graph's next checkpoint may still have a place for it, but not its result to match. */
  async storeAsOrphan(store: Store): Promise<void> {
    const seat: StoredSeat = { graph: '', ...this.place };
    if (this.stored !== undefined && !this.failure) await store.write({ put: [[keyOf(this.entry.id, 'seat'), seat]] });
  }

  private get mark(): string {
    const { given, rejects } = this.entry.query;
    return `${given} ${rejects.count}`;
  }

  private get unmerged(): Supervisor | undefined {
    return this.graph?.supervisor.plan.outputs ? undefined : this.graph?.supervisor;
  }

  private get sole(): Supervisor | undefined {
    return this.unmerged && this.graph?.othersThan(this).queries === 0 ? this.unmerged : undefined;
  }
}
