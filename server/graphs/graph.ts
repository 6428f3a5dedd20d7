/**
 * The one way in which a continuous query runs: a plan under a supervisor, whose rows are dealt to the graph's members.
 *
 * Each query starts as the *owner* of a graph of one, which has its id and keeps its rows in its checkpoints. Once a
 * graph may serve others, each member stores its result under its own id instead, so that it outlasts any graph.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { keepingAll } from '../../planner/migration/handover.js';
import { wholeLookbackOf } from '../../planner/migration/lookback.js';
import type { PhysicalPlan, Source, Swap } from '../../planner/physical/plan.js';
import { componentsFor, fanOutOf, keepingOutputs, withVariants } from '../../planner/sharing/amend-plan.js';
import type { Place } from '../../planner/sharing/grouping.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { type Chunks, decodeState } from '../../runtime/checkpoint/encoding.js';
import type { Reject } from '../../runtime/formats/records.js';
import type { SwapRequest } from '../../runtime/handover/swapper.js';
import { inputsIn, type RunOptions, type Whereabouts, type WorkerStats } from '../../runtime/messages/messages.js';
import type { Failure } from '../../runtime/query-failure.js';
import type { PlanningHost, Subject } from '../adaptation/replanning.js';
import { Tuner } from '../adaptation/tuner.js';
import type { Follower } from '../results/bookmark.js';
import { Parents } from '../results/parents.js';
import { keyOf } from '../storage/keys.js';
import type { Key, Store } from '../storage/store.js';
import { Turns } from '../turns.js';
import { Checkpointer, type Published } from './checkpointer.js';
import { Dealer } from './dealer.js';
import { type Listener, Listeners } from './listeners.js';
import { type Member, type SavedMember, storeAsOrphan, storeMembers } from './member.js';
import { outputsUsing } from './plan-view.js';
import { type Outlet, type RowTime, Supervisor } from './supervisor.js';

/** A change is given up if the graph cannot pause by then. */
const PAUSE_MILLIS = 1000;
/** Changes that come together are made, and checkpointed, together. */
const [PRUNE_MILLIS, SAVE_MILLIS] = [20, 500];
const CATCH_UP_MILLIS = { first: 10, longest: 500 };
/** Each may be ahead of the graph's checkpoint, so they need not all be stored at once. */
const MEMBERS_PER_WRITE = 100;

type Chore = 'prune' | 'save' | 'show' | 'catch up';
type SavedGraph = Pick<SavedMember, 'watermark' | 'adaptations'> & { readonly finalStats?: readonly WorkerStats[] };

export interface GraphHost extends PlanningHost {
  readonly options: PlanningHost['options'] & {
    readonly store: Store;
    readonly checkpointInterval?: number;
    /** Under `weir run`, nothing is checkpointed, and a query waits for its readers. */
    readonly isScript?: boolean;
  };
}

export interface GraphEvents {
  /** These members get no more rows from it. */
  orphaned(members: readonly Member[], failure?: Failure): void;
  emptied(graph: Graph): void;
}

/** Where lag tools see a query read. */
export function groupOfQuery(name: string): string {
  return `weir-${name}`;
}

export function graphKey(id: string): Key {
  return ['graph', id];
}

export class Graph implements Outlet, Published {
  readonly members = new Listeners<Member>();
  /** Queries that another graph still serves, and that this one is catching up with. */
  readonly standbys = new Listeners<Listener>();
  readonly supervisor: Supervisor;
  readonly parents: Parents;
  readonly tuner?: Tuner;
  /** It holds the history of variants that have gone, or reads a source for none. Only another graph would be rid of that. */
  hasLeftovers = false;
  private readonly dealer = new Dealer((...given) => {
    this.members.deal(...given);
    this.standbys.deal(...given);
  });
  private readonly swaps = new Turns();
  private readonly due = new Set<Chore>();
  private readonly firstRows = new Map<Source, number>();
  private lastRow?: number;
  /** Its rows are held back until this settles. */
  private hindrance?: Promise<void>;
  private runOptions: RunOptions = {};

  constructor(
    readonly id: string,
    first: PhysicalPlan,
    subject: Subject,
    private readonly host: GraphHost,
    private readonly events: GraphEvents,
    public owner?: Member,
  ) {
    const { store, checkpointInterval, isScript } = host.options;
    const name = first.outputs ? id : (subject.name ?? id);
    const checkpointer = isScript ? undefined : new Checkpointer(this, first, { id, name }, { store, log: host.log });
    this.tuner = owner && first.knobs && new Tuner(store, owner.result, () => !checkpointer?.status.problem);
    const options = (): RunOptions => ({ ...this.runOptions, groups: this.groups, tuning: owner?.result.tuning });
    this.supervisor = new Supervisor(host, first, { ...subject, name }, this, {
      options,
      checkpointer,
      checkpointInterval,
      tuner: this.tuner,
    });
    this.parents = new Parents(host, first, (parent, source) => this.followerOf(parent.id, source));
    if (owner) this.add(owner, { output: 0 });
  }

  get plan(): PhysicalPlan {
    return this.supervisor.plan;
  }

  get names(): readonly string[] {
    return this.members.all.map(({ name }) => name);
  }

  get isWithheld(): boolean {
    return this.standbys.wanted.size > 0 || this.members.all.some(({ result }) => result.isWithheld);
  }

  get bytes(): number {
    return this.owner?.result.rows.bytes ?? 0;
  }

  /** It `isNew` if it has never run before. */
  start(isNew: boolean, options: RunOptions = {}): void {
    this.runOptions = options;
    this.supervisor.start(isNew);
    for (const { result } of this.members.all) result.restored = this.supervisor.restored;
    this.watchCatchUp();
  }

  /** From now on it may serve others too. Its next write stores it as such. */
  share(): void {
    this.owner = undefined;
  }

  add(member: Member, place: Place): void {
    [member.graph, member.place] = [this, place];
    this.members.add(member);
    this.tellOrigin(member);
    if (this.supervisor.run) this.showProgress();
    if (this.supervisor.run && member.result.formerWatermark === Infinity) this.watchCatchUp();
  }

  remove(member: Member): void {
    member.earlier.entries = member.history.entries;
    this.members.delete(member);
    member.graph = undefined;
    this.showProgress();
    const [heir] = this.plan.outputs ? [] : this.members.all;
    // What the one that has gone was written with may be dropped next.
    if (heir) Object.assign(this.supervisor.subject, heir.subject);
    this.tidy();
  }

  /** Of a member that has failed. An owner keeps its checkpoints. */
  lose(member: Member): void {
    const { name, failure } = member;
    if (!failure) return;
    this.host.log.error({ query: name, code: failure.code }, `The query ${name} has stopped. ${failure.message}`);
    if (this.owner) this.supervisor.stop(failure);
    else {
      storeAsOrphan(this.host.options.store, member.id).catch((error: Error) => this.host.log.error({}, error.message));
      this.remove(member);
    }
  }

  /** Frees what nobody needs any more. */
  tidy(): void {
    if (this.members.wanted.size + this.standbys.wanted.size === 0) this.events.emptied(this);
    else if (this.plan.outputs) this.soon('prune', PRUNE_MILLIS, () => this.prune());
  }

  /** `decide` gives a place for the member and the plan that serves it, unless it no longer can. Gives the time of the pause. */
  graft(decide: (plan: PhysicalPlan) => Swap | undefined): Promise<number | undefined> {
    return this.change((plan) => ({
      decide: async () => {
        this.dealer.flush();
        return decide(plan) ?? { plan, handover: keepingAll(plan) };
      },
    }));
  }

  /** No more rows are taken from the workers until then. */
  waitFor(hindrance: Promise<unknown>): void {
    const all = Promise.allSettled([this.hindrance, hindrance]).then(() => {
      if (this.hindrance === all) this.hindrance = undefined;
    });
    this.hindrance = all;
  }

  rows(batch: Batch, output: number): Promise<void> | undefined {
    if (this.owner) this.owner.take(batch);
    else this.dealer.add(output, batch);
    return this.hindrance;
  }

  progress(watermark: number, output: number): void {
    if (this.owner) this.owner.advance(watermark);
    else this.dealer.advance(output, watermark);
  }

  rejected(rejects: readonly Reject[], count: number, where?: Whereabouts): void {
    const outputs = where && this.plan.outputs ? outputsUsing(this.plan, where.component) : undefined;
    for (const member of outputs ? [...this.members.among(outputs)] : this.members.all)
      if (where?.variant === undefined || where.variant === member.place.variant) member.rejects.add(rejects, count);
  }

  noteRow({ kind, source, time }: RowTime): void {
    if (kind === 'first row') this.firstRows.set(this.plan.sources[source], time);
    else this.lastRow = time;
    for (const member of this.members.all) this.tellOrigin(member);
  }

  /** A checkpoint may be from before a graft, or from before a query left. */
  expect(plan: PhysicalPlan): void {
    this.dealer.flush();
    const lost = [...this.members.wanted.keys()].flatMap((output) => {
      const ids = new Set(fanOutOf(plan, output)?.variants.map(({ id }) => id));
      const isLost = ({ variant, graft }: Place): boolean =>
        graft !== plan.grafts?.[output] || (variant !== undefined && !ids.has(variant));
      return this.members.at(output).filter(({ place }) => isLost(place));
    });
    if (lost.length > 0) this.events.orphaned(lost);
    for (const member of this.members.all) member.advance(this.supervisor.watermark);
    this.tidy();
  }

  /** Only equal queries fail together. A damaged checkpoint is left for the operator to restore. */
  fail(failure: Failure): void {
    this.dealer.flush();
    if (this.plan.outputs && failure.code !== 'damaged_checkpoint') this.events.orphaned(this.members.all, failure);
    else for (const { result } of this.members.all) result.fail(failure);
  }

  save(): SavedGraph {
    const { watermark, history, finalStats } = this.supervisor;
    return { watermark, ...this.owner?.save(), adaptations: history.entries, finalStats };
  }

  restore(chunks?: Chunks): void {
    const { owner, supervisor } = this;
    const source = owner?.result.blockSource() ?? this.members.all[0]?.result.blockSource();
    const saved = chunks && (decodeState(chunks, source) as SavedMember & SavedGraph);
    owner?.restore(saved);
    supervisor.watermark = saved?.watermark ?? -Infinity;
    supervisor.history.entries = saved?.adaptations ?? [];
    supervisor.finalStats = saved?.finalStats;
  }

  async store(isDue = (member: Member): boolean => member.isUnstored): Promise<void> {
    const { id, owner, host } = this;
    this.dealer.flush();
    // A replay will not meet the records again that were set aside before the checkpoint.
    const rejects = this.plan.sources.map((source) => host.entryOf(source)?.rejects.stored);
    await Promise.all([owner?.result.changes.flush(), ...rejects]);
    const due = owner ? [] : this.members.all.filter(isDue);
    for (let from = 0; from < due.length; from += MEMBERS_PER_WRITE) {
      const some = due.slice(from, from + MEMBERS_PER_WRITE).filter(({ graph }) => graph === this);
      const places = some.map((member) => [member, { graph: id, ...member.place }] as const);
      if (some.length > 0) await storeMembers(host.options.store, places, { put: [[graphKey(id), id]] });
    }
  }

  /** Stores those that have just come, without a checkpoint. */
  async storeNewcomers(): Promise<void> {
    await this.supervisor.checkpointer?.between(() => this.store(({ isNewcomer }) => isNewcomer));
  }

  private get groups(): string[] {
    return this.host.options.isScript ? [] : this.names.map(groupOfQuery);
  }

  private showProgress(): void {
    this.soon('show', SAVE_MILLIS, async () => this.supervisor.run?.showAs(this.groups));
  }

  private followerOf(parent: string, source: number): Follower {
    const { store, isScript } = this.host.options;
    const names = (): readonly string[] => this.names;
    const { checkpointer } = this.supervisor;
    if (!checkpointer) return { names, paces: isScript };
    const savedTime = (): number | undefined => checkpointer.checkpoints.placeNeeded(source);
    const checkpoint = (): void => this.soon('save', 0, () => this.supervisor.checkpoint());
    return { names, durable: { store, key: keyOf(this.id, 'parents', parent), savedTime, checkpoint } };
  }

  /** A run that began later than the query, or from a checkpoint, may have seen another first row. */
  private tellOrigin({ result }: Member): void {
    const { firstRow, lastRow = this.lastRow } = result.origin;
    const own = result.plan.sources.map((source) => this.firstRows.get(source) ?? Infinity);
    result.amend({ firstRow: firstRow < Infinity ? firstRow : Math.min(...own), lastRow });
  }

  /**
   * After a crash, nobody knows how far a query had come. But it was no further than its sources and its journal
   * allow, which is known once they have been read to their present ends.
   */
  private watchCatchUp(millis = CATCH_UP_MILLIS.first): void {
    const waiting = (): Member[] => this.members.all.filter(({ result }) => result.formerWatermark === Infinity);
    if (waiting().length === 0) return;
    this.soon('catch up', millis, async () => {
      const inputs = inputsIn(await this.supervisor.stats());
      if (this.supervisor.isOver) return;
      if (!this.supervisor.run || inputs.length < this.plan.sources.length || !inputs.every(({ caughtUp }) => caughtUp))
        return this.watchCatchUp(Math.min(CATCH_UP_MILLIS.longest, 1.2 * millis));
      const timed = inputs.filter(({ extent, watermark }) => !extent.isTimeless && watermark < Infinity);
      // Where only tables are left to change, the wall clock leads.
      const reach = timed.length > 0 ? Math.min(...timed.map(({ watermark }) => watermark)) : Date.now();
      for (const { result } of waiting()) {
        result.formerWatermark = reach;
        result.changed.notify();
      }
    });
  }

  private async prune(): Promise<void> {
    const isNeeded = (output: number, id: number): boolean =>
      [this.members, this.standbys].some(({ wanted }) => wanted.get(output)?.has(id));
    const wanted = (): Set<number> => new Set([...this.members.wanted.keys(), ...this.standbys.wanted.keys()]);
    const pruned = (plan: PhysicalPlan): PhysicalPlan =>
      [...wanted()].reduce((current, output) => {
        const { variants = [], holds } = fanOutOf(current, output) ?? {};
        const staying = variants.filter(({ id }) => isNeeded(output, id));
        if (staying.length === variants.length) return current;
        const [other] = this.members.among([output]);
        this.hasLeftovers ||= !holds && other !== undefined && wholeLookbackOf(other.result.plan) === Infinity;
        return withVariants(current, output, staying);
      }, plan);
    const isWhole = (): boolean =>
      pruned(this.plan) === this.plan && wanted().size === this.plan.outputs?.filter(Boolean).length;
    if (wanted().size === 0 || this.supervisor.isOver || isWhole()) return;
    await this.change((plan) => {
      const outputs = wanted();
      const needed = new Set([...outputs].flatMap((output) => componentsFor(plan, output)));
      const unwanted = plan.components.flatMap(({ id }) => (needed.has(id) ? [] : id));
      return outputs.size > 0 ? { unwanted, decide: async () => keepingOutputs(pruned(plan), outputs) } : undefined;
    });
    const read = new Set(this.plan.components.flatMap(({ feed }) => (feed?.kind === 'scan' ? feed.source : [])));
    this.hasLeftovers ||= read.size < this.plan.sources.length;
    if (wanted().size > 0 && !isWhole()) this.soon('prune', PAUSE_MILLIS, () => this.prune());
  }

  /** Gives the time at which it was made, if it was. */
  private change(
    requestFor: (plan: PhysicalPlan) => Pick<SwapRequest, 'decide' | 'unwanted'> | undefined,
  ): Promise<number | undefined> {
    const signal = AbortSignal.timeout(PAUSE_MILLIS);
    return this.swaps.take(async () => {
      const request = requestFor(this.plan);
      const swapped = request && (await this.supervisor.run?.swap({ at: -Infinity, signal, ...request }));
      if (swapped) this.soon('save', SAVE_MILLIS, () => this.supervisor.checkpoint());
      return swapped?.time;
    });
  }

  private soon(chore: Chore, millis: number, work: () => Promise<unknown>): void {
    if (this.due.has(chore)) return;
    this.due.add(chore);
    void sleep(millis, undefined, { ref: false }).then(() => {
      this.due.delete(chore);
      return work().catch((error: Error) => this.host.log.error({ stack: error.stack }, error.message));
    });
  }
}
