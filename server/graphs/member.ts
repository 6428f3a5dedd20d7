import { deserialize, serialize } from 'node:v8';
import type { Quality } from '../../planner/logical/knobs.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { takesFinalDecisions } from '../../planner/physical/properties.js';
import type { Place } from '../../planner/sharing/grouping.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { WorkerStats } from '../../runtime/messages/messages.js';
import { type Failure, failureOf } from '../../runtime/query-failure.js';
import { dependsOnPatience } from '../../runtime/time/rules.js';
import type { Adapter } from '../adaptation/adapter.js';
import { History } from '../adaptation/history.js';
import type { Subject } from '../adaptation/replanning.js';
import { RejectList, type SavedRejects } from '../catalog/reject-list.js';
import type { Adaptation } from '../client/types.js';
import type { Collection, SavedCollection } from '../results/collection.js';
import { keyOf } from '../storage/keys.js';
import type { Key, Store, Writes } from '../storage/store.js';
import type { Graph } from './graph.js';
import { viewOfPlan } from './plan-view.js';

/** A query's graph, and where in that its rows come out. An orphan's graph is ''. */
export interface StoredPlace extends Place {
  readonly graph: string;
}

export interface SavedMember extends SavedCollection {
  readonly rejects: SavedRejects;
  readonly adaptations?: readonly Adaptation[];
  /** It was a replacement before its cut. */
  readonly isTentative?: boolean;
}

/** One continuous query, as a member of the graph that runs it. It stays the same when it moves to another. */
export class Member {
  /** Rows that failed in an expression, or missed their window. */
  readonly rejects = new RejectList();
  readonly takesFinalDecisions: boolean;
  /** The names of the queries that read it, at any remove, and take final decisions. */
  readonly patientFor = new Set<string>();
  /** Without one it is an *orphan*, which gets no rows until a new graph has caught up with it. */
  graph?: Graph;
  place: Place = { output: 0 };
  /** The changes of plan that it went through before it came to share one. */
  readonly earlier = new History();
  /** The id of the graph of one that it starts in, under which its plan is stored. */
  home: string;
  /** It is a replacement that has yet to be cut over to. */
  isTentative = false;
  /** Another has replaced it, and has its result now. */
  isRetired = false;
  isPaused = false;
  /** Says what is stored under its own id, if its result is. */
  private storedMark?: string;

  /** `number` is that of its definition. `mayShare` is false for one that must have a graph to itself. */
  constructor(
    readonly result: Collection,
    readonly subject: Subject,
    readonly number: number,
    readonly mayShare: boolean,
  ) {
    this.takesFinalDecisions = takesFinalDecisions(result.plan);
    this.home = result.id;
  }

  get id(): string {
    return this.result.id;
  }

  get name(): string {
    return this.result.name;
  }

  get failure(): Failure | undefined {
    return this.result.failure;
  }

  get isOver(): boolean {
    return this.isRetired || this.failure !== undefined || this.graph?.supervisor.isOver === true;
  }

  get isPatient(): boolean {
    return this.takesFinalDecisions || this.patientFor.size > 0;
  }

  /** Whether its graph keeps time otherwise than it would alone. */
  get isMisplaced(): boolean {
    const { graph, isPatient, result } = this;
    return graph !== undefined && graph.isPatient !== isPatient && result.plan.sources.some(dependsOnPatience);
  }

  /** Whether it has its graph's plan to itself, and can change it. */
  get isAlone(): boolean {
    return this.graph !== undefined && !this.graph.plan.outputs && this.graph.members.countAt(0) === 1;
  }

  get adapter(): Adapter | undefined {
    return this.isAlone ? this.graph?.supervisor.adapter : undefined;
  }

  get history(): History {
    return this.graph && !this.graph.plan.outputs ? this.graph.supervisor.history : this.earlier;
  }

  /** The part of its graph's plan that it uses. */
  get plan(): PhysicalPlan {
    return this.graph ? viewOfPlan(this.graph, this).plan : this.result.plan;
  }

  /** Whether its result has changed since it was last stored under its own id, or has never been. */
  get isUnstored(): boolean {
    return this.storedMark !== this.markIn(this.graph?.id);
  }

  get isNewcomer(): boolean {
    return this.storedMark === undefined;
  }

  /** Of the components that it uses, numbered as in its `plan`. */
  async stats(withKeys?: boolean): Promise<readonly WorkerStats[]> {
    const { graph } = this;
    const workers = (await graph?.supervisor.stats(withKeys)) ?? [];
    if (!graph?.plan.outputs || graph !== this.graph) return graph === this.graph ? workers : this.stats(withKeys);
    const ids = new Map(viewOfPlan(graph, this).components.map((id, index) => [id, index + 1]));
    const own = <Item extends { component: number }>(items: readonly Item[]): Item[] =>
      items.flatMap((item) => (ids.has(item.component) ? { ...item, component: ids.get(item.component) } : []));
    const names = new Set(this.result.plan.sources.map(({ name }) => name));
    return workers.map((worker, index) => ({
      ...worker,
      tasks: own(worker.tasks),
      keys: worker.keys && own(worker.keys),
      inputs: worker.inputs?.filter(({ name }) => names.has(name)),
      setAside: index === 0 ? this.rejects.count : 0,
    }));
  }

  /** A graph that it has to itself follows. */
  change(changes: Partial<Subject>): void {
    Object.assign(this.subject, changes);
    if (this.isAlone) Object.assign((this.graph as Graph).supervisor.subject, changes);
  }

  tune(quality: Quality): void {
    this.change({ quality });
    this.graph?.tuner?.aim(quality);
  }

  /** Its graph runs so now. Whoever computes its changes again must know. */
  notePatience(isPatient: boolean): void {
    const { result } = this;
    // Before format 6, every query was prompt.
    const { wasPatient = isPatient && result.watermark === -Infinity, switchedAt } = result.origin;
    result.amend({ wasPatient, switchedAt: switchedAt ?? (isPatient === wasPatient ? undefined : result.watermark) });
  }

  tidy(): void {
    this.graph?.tuner?.tidy();
  }

  /** Whatever goes wrong here stops this query alone. */
  take(batch: Batch): void {
    try {
      const congestion = this.failure || this.isRetired ? undefined : this.result.publish(batch);
      if (congestion) this.graph?.waitFor(congestion);
    } catch (error) {
      this.fail(failureOf(error));
    }
  }

  advance(watermark: number): void {
    if (!this.failure && !this.isRetired) this.result.advance(watermark);
  }

  /** From now on it leaves its result alone. */
  retire(): void {
    this.isRetired = true;
    this.graph?.remove(this);
  }

  /** What it has stored stays, for a start at which it may fare better. */
  fail({ code, message }: Failure): void {
    if (this.isRetired) return;
    this.result.fail({ code, message });
    this.graph?.lose(this);
  }

  /** It shares memory with the result, so it must be encoded before the next change. */
  save(): SavedMember {
    return {
      ...this.result.save(),
      rejects: this.rejects.save(),
      adaptations: this.history.entries,
      isTentative: this.isTentative,
    };
  }

  restore(saved: SavedMember | undefined, mayBeGrafted = false): void {
    this.result.restore(saved, mayBeGrafted);
    if (saved) this.rejects.restore(saved.rejects);
    this.earlier.entries = saved?.adaptations ?? [];
  }

  /** Gives its place, and restores its result, if those are stored under its own id. */
  load(store: Store): StoredPlace | undefined {
    const place = placeOf(store, this.id);
    if (!place) return undefined;
    this.restore(deserialize(Buffer.from(store.get(keyOf(this.id, 'published')) as Uint8Array)), true);
    this.storedMark = this.markIn(place.graph);
    return place;
  }

  /** Gives the entries that store it at this place, once its log is stored, and what to call when they are written. */
  async entriesFor(place: StoredPlace): Promise<{ put: [Key, unknown][]; done(): void }> {
    const { id } = this;
    const mark = this.markIn(place.graph);
    const put: [Key, unknown][] = [
      [keyOf(id, 'published'), serialize(this.save())],
      [keyOf(id, 'seat'), place],
    ];
    await this.result.changes.flush();
    return {
      put,
      done: () => {
        this.storedMark = mark;
      },
    };
  }

  private markIn(graph = ''): string {
    const { changes, origin, time } = this.result;
    return `${graph} ${changes.count} ${this.rejects.count + this.rejects.missedCount} ${origin.firstRow} ${origin.lastRow} ${time === null && this.result.watermark}`;
  }
}

export function placeOf(store: Store, id: string): StoredPlace | undefined {
  return store.get(keyOf(id, 'seat')) as StoredPlace | undefined;
}

/** For a query whose graph goes on without it, so that what it has stored no longer fits that graph's checkpoints. */
export async function storeAsOrphan(store: Store, id: string): Promise<void> {
  const place = placeOf(store, id);
  if (place) await store.write({ put: [[keyOf(id, 'seat'), { ...place, graph: '' }]] });
}

/** In one write. Those that are dropped or change their graph meanwhile are left out. */
export async function storeMembers(
  store: Store,
  places: readonly (readonly [Member, StoredPlace])[],
  also: Writes = {},
): Promise<void> {
  const graphs = places.map(([{ graph }]) => graph);
  const all = await Promise.all(places.map(([member, place]) => member.entriesFor(place)));
  const running = all.filter(
    (_, at) =>
      places[at][0].graph === graphs[at] && places[at][0].failure?.code !== 'query_dropped' && !places[at][0].isRetired,
  );
  await store.write({ ...also, put: [...running.flatMap(({ put }) => put), ...(also.put ?? [])] });
  for (const { done } of running) done();
}
