/** One plan that serves several queries. `sharer.ts` explains how they come and go. */
import { setTimeout as sleep } from 'node:timers/promises';
import { keepingAll } from '../../planner/migration/handover.js';
import { wholeLookbackOf } from '../../planner/migration/lookback.js';
import type { Component, PhysicalPlan, Swap } from '../../planner/physical/plan.js';
import { componentsFor, fanOutOf, keepingOutputs, withVariants } from '../../planner/sharing/amend-plan.js';
import type { Place } from '../../planner/sharing/grouping.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { Reject } from '../../runtime/formats/records.js';
import type { SwapRequest } from '../../runtime/handover/swapper.js';
import type { Whereabouts } from '../../runtime/workers/messages.js';
import type { Failure } from '../../runtime/workers/query-failure.js';
import { RunningQuery } from '../queries/running-query.js';
import type { Scope, Update } from '../recovery/keeper.js';
import type { Audience, Supervisor } from '../recovery/supervisor.js';
import { Turns } from '../turns.js';
import { Dealer } from './dealer.js';
import type { SharingHost } from './host.js';
import { type Listener, Listeners } from './listeners.js';
import type { Seat, Venue } from './seat.js';
import { updateOf } from './stored-seats.js';

const NAMES_SHOWN = 10;
/** A change is given up if the graph cannot pause by then. */
const PAUSE_MILLIS = 1000;
/** Changes that come together are made, and checkpointed, together. */
const [PRUNE_MILLIS, SAVE_MILLIS] = [20, 500];

type Chore = 'prune' | 'save' | 'show';
type Others = NonNullable<Component['sharedWith']>;

export interface GraphEvents {
  /** These seats get no more rows from it. */
  orphaned(seats: readonly Seat[], failure?: Failure): void;
  emptied(graph: SharedGraph): void;
}

export class SharedGraph implements Audience, Venue {
  readonly seats = new Listeners<Seat>();
  /** Queries that another run still serves, and that this one is catching up with. */
  readonly understudies = new Listeners<Listener>();
  /** Holds its rows back while it takes those over. */
  commit?: Promise<void>;
  /** It holds the history of variants that have gone, or reads a source for none. Only another graph would be rid of that. */
  hasLeftovers = false;
  readonly ledger: RunningQuery;
  private readonly dealer = new Dealer((...given) => {
    this.seats.deal(...given);
    this.understudies.deal(...given);
  });
  private readonly swaps = new Turns();
  private readonly due = new Set<Chore>();
  private users?: { readonly plan: PhysicalPlan; readonly outputs: Map<number, number[]> };

  /** `first` is the plan that the supervisor began with. */
  constructor(
    readonly id: string,
    readonly supervisor: Supervisor,
    first: PhysicalPlan,
    private readonly host: SharingHost,
    private readonly events: GraphEvents,
  ) {
    this.ledger = new RunningQuery(first, host.options);
    this.ledger.history.entries = supervisor.history.entries;
    this.ledger.watermark = supervisor.watermark;
    supervisor.serve(this, this.ledger);
  }

  get plan(): PhysicalPlan {
    return this.supervisor.plan;
  }

  get names(): readonly string[] {
    return this.seats.all.map(({ entry }) => entry.name);
  }

  get isHeld(): boolean {
    return this.understudies.wanted.size > 0 || this.seats.all.some(({ entry }) => entry.query.isHeld);
  }

  seat(seat: Seat): void {
    seat.graph = this;
    this.seats.add(seat);
    this.soon('show', SAVE_MILLIS, async () => this.supervisor.showProgress());
  }

  unseat(seat: Seat): void {
    this.seats.delete(seat);
    seat.graph = undefined;
    this.soon('show', SAVE_MILLIS, async () => this.supervisor.showProgress());
    const [heir] = this.plan.outputs ? [] : this.seats.all;
    // What the one that has gone was written with may be dropped next.
    if (heir) this.supervisor.subject.syntax = heir.ownSyntax;
    this.tidy();
  }

  /** Frees what nobody needs any more. */
  tidy(): void {
    if (this.seats.wanted.size + this.understudies.wanted.size === 0) this.events.emptied(this);
    else if (this.plan.outputs) this.soon('prune', PRUNE_MILLIS, () => this.prune());
  }

  /** `decide` gives a new seat and the plan that serves it, unless it no longer can. Gives the time of the pause. */
  graft(decide: (plan: PhysicalPlan) => (Swap & { readonly seat: Seat }) | undefined): Promise<number | undefined> {
    return this.change((plan) => ({
      decide: async () => {
        const { seat, ...swap } = decide(plan) ?? { plan, handover: keepingAll(plan), seat: undefined };
        this.dealer.flush();
        if (seat) this.seat(seat);
        return swap;
      },
    }));
  }

  viewFor(seat: Seat): ReturnType<Venue['viewFor']> {
    const { plan } = this;
    const { output } = seat.place;
    const ids = componentsFor(plan, output);
    const own = plan.outputs ? keepingOutputs(plan, new Set([output])).plan.components : plan.components;
    const components = own.map((component, index) => {
      const others = this.othersAt(plan.outputs ? this.outputsUsing(ids[index]) : [output], seat);
      return { ...component, sharedWith: others.queries > 0 ? others : undefined };
    });
    return {
      plan: { ...(plan.outputs ? seat.entry.query.plan : plan), columns: seat.entry.query.plan.columns, components },
      components: ids,
    };
  }

  othersThan(seat: Seat): Others {
    return this.othersAt([...this.seats.wanted.keys()], seat);
  }

  outputsUsing(component: number): readonly number[] {
    const { plan } = this;
    if (this.users?.plan !== plan) {
      const outputs = new Map(plan.components.map(({ id }): [number, number[]] => [id, []]));
      for (const output of (plan.outputs ?? [0]).keys())
        for (const id of componentsFor(plan, output)) outputs.get(id)?.push(output);
      this.users = { plan, outputs };
    }
    return this.users.outputs.get(component) ?? [];
  }

  rows(batch: Batch, output: number): Promise<void> | undefined {
    this.dealer.add(output, batch);
    return this.commit;
  }

  progress(watermark: number, output: number): void {
    this.dealer.advance(output, watermark);
  }

  rejected(rejects: readonly Reject[], count: number, where?: Whereabouts): void {
    const concerned = where
      ? this.outputsUsing(where.component).flatMap((output) => this.seats.at(output))
      : this.seats.all;
    for (const { place, entry } of concerned)
      if (where?.variant === undefined || where.variant === place.variant) entry.query.rejects.add(rejects, count);
  }

  /** A checkpoint may be from before a graft, or from before a query left. */
  expect(plan: PhysicalPlan): void {
    this.dealer.flush();
    const lost = [...this.seats.wanted.keys()].flatMap((output) => {
      const ids = new Set(fanOutOf(plan, output)?.variants.map(({ id }) => id));
      const isLost = ({ variant, graft }: Place): boolean =>
        graft !== plan.grafts?.[output] || (variant !== undefined && !ids.has(variant));
      return this.seats.at(output).filter(({ place }) => isLost(place));
    });
    if (lost.length > 0) this.events.orphaned(lost);
    for (const seat of this.seats.all) seat.advance(this.ledger.watermark);
    this.tidy();
  }

  /** Only equal queries fail together. A damaged checkpoint is left for the operator to restore. */
  fail(failure: Failure): void {
    this.dealer.flush();
    if (this.plan.outputs && failure.code !== 'damaged_checkpoint') this.events.orphaned(this.seats.all, failure);
    else for (const { entry } of this.seats.all) entry.query.fail(failure);
  }

  /** Each seat restores itself. */
  restore(): void {}

  trim(): boolean {
    return this.seats.all.filter(({ storedChanges }) => storedChanges.trim()).length > 0;
  }

  update(scope: Scope): Update {
    this.dealer.flush();
    return updateOf(this, this.seats.all, scope);
  }

  private othersAt(outputs: readonly number[], seat: Seat): Others {
    const names: string[] = [];
    for (const other of this.seats.among(outputs))
      if (other !== seat && names.push(other.entry.name) === NAMES_SHOWN) break;
    return { queries: outputs.reduce((sum, output) => sum + this.seats.countAt(output), -1), names };
  }

  private async prune(): Promise<void> {
    const isNeeded = (output: number, id: number): boolean =>
      [this.seats, this.understudies].some(({ wanted }) => wanted.get(output)?.has(id));
    const wanted = (): Set<number> => new Set([...this.seats.wanted.keys(), ...this.understudies.wanted.keys()]);
    const pruned = (plan: PhysicalPlan): PhysicalPlan =>
      [...wanted()].reduce((current, output) => {
        const { variants = [], holds } = fanOutOf(current, output) ?? {};
        const staying = variants.filter(({ id }) => isNeeded(output, id));
        if (staying.length === variants.length) return current;
        const [kin] = this.seats.among([output]);
        this.hasLeftovers ||= !holds && kin !== undefined && wholeLookbackOf(kin.entry.query.plan) === Infinity;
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
      const swapped = request && (await this.supervisor.swap({ at: -Infinity, signal, ...request }));
      if (swapped) this.soon('save', SAVE_MILLIS, () => this.supervisor.checkpoint());
      return swapped?.time;
    });
  }

  private soon(job: Chore, millis: number, work: () => Promise<unknown>): void {
    if (this.due.has(job)) return;
    this.due.add(job);
    void sleep(millis, undefined, { ref: false }).then(() => {
      this.due.delete(job);
      return work().catch((error: Error) => this.host.log.error({ stack: error.stack }, error.message));
    });
  }
}
