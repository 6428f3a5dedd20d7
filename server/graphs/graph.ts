/**
 * The one way in which a continuous query runs: a plan under a supervisor, whose rows are dealt to the graph's members.
 *
 * Each query starts as the *owner* of a graph of one, which has its id, or a new one once it has been replaced, and keeps its rows in its checkpoints. Once a
 * graph may serve others, each member stores its result under its own id instead, so that it outlasts any graph.
 */

import { groupedBy } from '../../planner/grouped-by.js';
import type { PhysicalPlan, Source, Swap } from '../../planner/physical/plan.js';
import { givesUpOnRows } from '../../planner/physical/properties.js';
import { fanOutOf } from '../../planner/sharing/amend-plan.js';
import type { Place } from '../../planner/sharing/grouping.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { type Chunks, decodeState } from '../../runtime/checkpoint/encoding.js';
import type { Reject } from '../../runtime/formats/records.js';
import type { RunOptions, Whereabouts, WorkerStats } from '../../runtime/messages/messages.js';
import type { Failure } from '../../runtime/query-failure.js';
import type { PlanningHost, Subject } from '../adaptation/replanning.js';
import { Tuner } from '../adaptation/tuner.js';
import type { Follower } from '../results/bookmark.js';
import { Parents } from '../results/parents.js';
import type { KeptRow } from '../runs/missed-rows.js';
import { keyOf } from '../storage/keys.js';
import type { Key, Store } from '../storage/store.js';
import { Amendments } from './amendments.js';
import { dropBridge, restoreOverBridge } from './bridge.js';
import { findFormerWatermarks } from './catch-up.js';
import { Checkpointer, type Published } from './checkpointer.js';
import { Chores } from './chores.js';
import { Dealer } from './dealer.js';
import { type Listener, Listeners } from './listeners.js';
import { type Member, type SavedMember, storeAsOrphan, storeMembers } from './member.js';
import { outputsUsing } from './plan-view.js';
import { type Legacy, type Outlet, type RowTime, Supervisor } from './supervisor.js';

const SHOW_MILLIS = 500;
/** Each may be ahead of the graph's checkpoint, so they need not all be stored at once. */
const MEMBERS_PER_WRITE = 100;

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
  readonly amendments: Amendments;
  /** Its members all want the same, but for the moment that it takes one which has changed to leave. */
  isPatient = false;
  private readonly dealer = new Dealer((...given) => {
    this.members.deal(...given);
    this.standbys.deal(...given);
  });
  private readonly chores: Chores;
  private catchingUp?: Promise<void>;
  private hurrying?: Promise<unknown>;
  private readonly firstRows = new Map<Source, number>();
  private lastRow?: number;
  /** Its rows are held back until this settles. */
  private hindrance?: Promise<void>;
  private hasStarted = false;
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
    const options = (): RunOptions => ({
      ...this.runOptions,
      isPatient: this.isPatient,
      groups: this.groups,
      tuning: owner?.result.tuning,
    });
    this.supervisor = new Supervisor(host, first, { ...subject, name }, this, {
      options,
      checkpointer,
      checkpointInterval,
      tuner: this.tuner,
    });
    this.chores = new Chores(host.log);
    this.amendments = new Amendments(this, this.chores);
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

  /** A query that shares from its start leaves a graph of its own that has stored nothing. */
  get isBlank(): boolean {
    return this.owner !== undefined && !this.hasStarted && this.parents.all.length === 0;
  }

  get bytes(): number {
    return this.owner?.result.rows.bytes ?? 0;
  }

  /** It `isNew` if it has never run before. */
  start(isNew: boolean, options: RunOptions = {}, legacy?: Legacy): void {
    [this.runOptions, this.hasStarted] = [options, true];
    this.reviewPatience();
    if (this.members.all.some(({ isPaused }) => isPaused)) void this.supervisor.suspend();
    this.supervisor.start(isNew, legacy);
    for (const { result } of this.members.all) result.restored = this.supervisor.restored;
    if (this.members.all.some(({ result }) => result.formerWatermark === Infinity)) this.watchCatchUp();
  }

  /** At a replacement's cut, its tentative owner makes way for the query's own. */
  passTo(member: Member): void {
    this.members.delete(this.owner as Member);
    (this.owner as Member).isRetired = true;
    this.owner = member;
    Object.assign(this.supervisor.subject, member.subject);
    this.add(member, { output: 0 });
  }

  /** From now on it may serve others too. Its next write stores it as such. */
  share(): void {
    this.owner = undefined;
  }

  add(member: Member, place: Place): void {
    [member.graph, member.place] = [this, place];
    this.members.add(member);
    this.tellOrigin(member);
    if (this.supervisor.run) member.notePatience(this.isPatient);
    if (member.isPatient !== this.isPatient) this.reviewPatience();
    if (this.supervisor.run) this.showProgress();
    if (this.supervisor.run && member.result.formerWatermark === Infinity) this.watchCatchUp();
  }

  remove(member: Member): void {
    member.earlier.entries = member.history.entries;
    this.members.delete(member);
    member.graph = undefined;
    if (this.supervisor.run) this.showProgress();
    const [heir] = this.plan.outputs ? [] : this.members.all;
    // What the one that has gone was written with may be dropped next.
    if (heir) Object.assign(this.supervisor.subject, heir.subject);
    this.tidy();
  }

  /** While its members differ it stays as it is, unless one takes final decisions. */
  reviewPatience(): void {
    const { supervisor, members } = this;
    const { all } = members;
    const keepsIt = (each: Member): boolean => each.takesFinalDecisions || (this.isPatient && each.isPatient);
    const isPatient = all.some(keepsIt) || all.every((each) => each.isPatient);
    if (all.length === 0 || isPatient === this.isPatient) return;
    this.isPatient = isPatient;
    supervisor.run?.setPatient(isPatient);
    for (const member of supervisor.run ? all : []) member.notePatience(isPatient);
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
    else if (this.plan.outputs) this.amendments.pruneSoon();
  }

  /** `decide` gives the plan that serves a new member, unless there no longer is one. Gives the time of the pause. */
  graft(decide: (plan: PhysicalPlan) => Swap | undefined): Promise<number | undefined> {
    return this.amendments.graft((plan) => {
      this.dealer.flush();
      return decide(plan);
    });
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
    for (const member of this.membersAt(where)) member.rejects.add(rejects, count);
  }

  missed(rows: readonly KeptRow[], whole: Promise<unknown>): void {
    for (const own of groupedBy(rows, ({ where, from }) => `${where?.component} ${where?.variant} ${from}`)) {
      const [{ where, from }] = own;
      const mayHaveLost = ({ result: { plan } }: Member): boolean =>
        givesUpOnRows(plan) && plan.sources.some(({ name }) => name === from);
      for (const member of this.membersAt(where))
        if (where || mayHaveLost(member)) member.rejects.addMissed(own, whole);
    }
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
    for (const member of this.members.all) {
      member.notePatience(this.isPatient);
      member.advance(this.supervisor.watermark);
    }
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
    if (owner && saved?.isTentative) restoreOverBridge(this.host.options.store, this.id, owner, saved);
    else owner?.restore(saved);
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

  async dropBridge(): Promise<void> {
    const { id, host, supervisor, owner } = this;
    if (owner && owner.id !== id)
      await dropBridge(host.options.store, id, supervisor.checkpointer?.checkpoints.oldest ?? 0);
  }

  /** Stores those that have just come, without a checkpoint. */
  async storeNewcomers(): Promise<void> {
    await this.supervisor.checkpointer?.between(() => this.store(({ isNewcomer }) => isNewcomer));
  }

  /** Those that get their rows through this place in the plan. */
  private membersAt(where?: Whereabouts): Member[] {
    const outputs = where && this.plan.outputs ? outputsUsing(this.plan, where.component) : undefined;
    const members = outputs ? [...this.members.among(outputs)] : this.members.all;
    return members.filter(({ place }) => where?.variant === undefined || where.variant === place.variant);
  }

  private get groups(): string[] {
    return this.host.options.isScript || this.owner?.isTentative ? [] : this.names.map(groupOfQuery);
  }

  /** Under its members' names, as they are now. */
  showProgress(): void {
    this.chores.soon('show', SHOW_MILLIS, async () => this.supervisor.run?.showAs(this.groups));
  }

  private followerOf(parent: string, source: number): Follower {
    const { store, isScript } = this.host.options;
    const names = (): readonly string[] => this.names;
    const { checkpointer } = this.supervisor;
    if (!checkpointer) return { names, paces: isScript };
    const savedTime = (): number | undefined => checkpointer.checkpoints.placeNeeded(source);
    const checkpoint = (): void => {
      this.hurrying ??= this.supervisor.checkpoint().finally(() => {
        this.hurrying = undefined;
      });
    };
    return { names, durable: { store, key: keyOf(this.id, 'parents', parent), savedTime, checkpoint } };
  }

  /** A run that began later than the query, or from a checkpoint, may have seen another first row. */
  private tellOrigin({ result }: Member): void {
    const { firstRow, lastRow = this.lastRow } = result.origin;
    const own = result.plan.sources.map((source) => this.firstRows.get(source) ?? Infinity);
    result.amend({ firstRow: firstRow < Infinity ? firstRow : Math.min(...own), lastRow });
  }

  private watchCatchUp(): void {
    this.catchingUp ??= findFormerWatermarks(this.supervisor, () => this.members.all.map(({ result }) => result))
      .catch((error: Error) => this.host.log.error({ stack: error.stack }, error.message))
      .finally(() => {
        this.catchingUp = undefined;
      });
  }
}
