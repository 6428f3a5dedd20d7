/**
 * Lets queries share their work, without any of them noticing.
 *
 * A *graph* is one run of one plan, and each query that it serves has a *seat* there. A new query is grafted on where the
 * rows that it needs are held already. Otherwise it starts by itself, and in the background a new graph takes it over
 * together with those that it has something in common with. A query leaves in the same way, for a graph of its own.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import { groupedBy } from '../../planner/grouped-by.js';
import type { Source } from '../../planner/physical/plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import { type Group, groupsOf, planOf } from '../../planner/sharing/grouping.js';
import type { Failure } from '../../runtime/workers/query-failure.js';
import type { Catalog, QueryEntry } from '../catalog/catalog.js';
import { Supervisor } from '../recovery/supervisor.js';
import { graft } from './grafting.js';
import type { SharedGraph } from './graph.js';
import { Graphs } from './graphs.js';
import type { SharingHost } from './host.js';
import { type JointGroups, planJointly } from './joint.js';
import { Kindred } from './kindred.js';
import { Laggards } from './laggards.js';
import { Moves } from './moves.js';
import { findPanes, profileOf, type QueryProfile } from './profile.js';
import { Seat } from './seat.js';
import { isOrphan } from './takeover.js';

const TICK_MILLIS = 500;
/** So that at most about one part in this many of the time goes to reading again. */
const REST_PER_TAKEOVER = 5;
/** A graph of `seats` or more is left as it is, until the others that might join it are this `share` of them. */
const LARGE = { seats: 128, share: 0.25 };
const RETRY_MILLIS = { first: 2000, longest: 600_000 };

/** Queries that may come to run together. */
interface Circle {
  readonly kindred: Kindred;
  /** Its queries may not be grouped as they should. */
  isStale: boolean;
  notBefore: number;
  failures: number;
  regrouping?: Promise<void>;
}

export class Sharer {
  readonly graphs: Graphs;
  private readonly circles = new Map<string, Circle>();
  private readonly profiles = new Map<QueryEntry, QueryProfile>();
  private readonly moves: Moves;
  private readonly unstarted = new Set<QueryEntry>();
  private readonly laggards = new Laggards();
  private isOpen = true;

  constructor(
    private readonly host: SharingHost,
    catalog: Catalog,
  ) {
    this.graphs = new Graphs(host, catalog, (seats, failure) => this.orphan(seats, failure));
    this.moves = new Moves(host, this.graphs);
  }

  /** All that run, whether for one query or for many. */
  supervisorsOf({ queries }: Catalog): Supervisor[] {
    const own = queries.flatMap(({ runner }) => (runner instanceof Supervisor ? runner : []));
    return [...own, ...this.graphs.all.map(({ supervisor }) => supervisor)];
  }

  /** Starts a new query. One that `mayWait` does so with the others at the next `startWaiting`, if it can share. */
  async add(entry: QueryEntry, planned: PlannedQuery, mayWait: boolean): Promise<void> {
    const profile = profileOf(entry, this.host, planned);
    const kindred = profile && this.circles.get(profile.circle)?.kindred;
    const hasStarted = (other: QueryEntry): boolean => !this.unstarted.has(other);
    const grafting = Promise.resolve(kindred && graft(profile, kindred, hasStarted, this.graphs, this.host))
      .catch((error) => this.report(error))
      .then(() => entry.runner instanceof Seat);
    entry.query.restored = grafting.then(() => undefined);
    const isGrafted = await grafting;
    if (profile) this.enrol(profile, !isGrafted);
    if (!isGrafted && profile && mayWait) this.unstarted.add(entry);
    else if (!isGrafted) (entry.runner as Supervisor).start(true);
  }

  /** Must not be called during a turn. */
  async startWaiting(): Promise<void> {
    const waiting = [...this.unstarted];
    const profiles = waiting.flatMap((entry) => this.profiles.get(entry) ?? []);
    try {
      const circles = await Promise.all(
        groupedBy(profiles, ({ circle }) => circle).map((own) => this.groupsAmong(own)),
      );
      const groups = circles.flatMap((each) => each.groups);
      await Promise.all(groups.filter((group) => membersOf(group).length > 1).map((group) => this.move(group)));
    } catch (error) {
      this.report(error as Error);
    } finally {
      for (const entry of waiting)
        if (this.unstarted.delete(entry) && entry.runner instanceof Supervisor) entry.runner.start(true);
    }
  }

  /** After a restart, once the queries have been restored and started. */
  open(entries: readonly QueryEntry[]): void {
    for (const entry of entries) {
      if (entry.query.failure) continue;
      if (isOrphan(entry)) void this.moves.leave(entry);
      else this.reconsider(entry);
    }
    void this.keepWatch();
  }

  close(): void {
    [this.isOpen, this.graphs.isClosing] = [false, true];
  }

  /** Its settings may have changed. */
  reconsider(entry: QueryEntry): void {
    this.forget(entry);
    const profile = entry.query.failure ? undefined : profileOf(entry, this.host);
    if (profile) this.enrol(profile, true);
  }

  /** It is not grouped with others any more. */
  forget(entry: QueryEntry): void {
    const name = this.profiles.get(entry)?.circle ?? '';
    const circle = this.circles.get(name);
    this.profiles.delete(entry);
    circle?.kindred.delete(entry);
    if (circle?.kindred.profiles.size === 0) this.circles.delete(name);
    if (this.unstarted.delete(entry) && !entry.query.failure) (entry.runner as Supervisor).start(true);
  }

  /** A graph may still be reading it for a query that has gone. */
  forgetSource(source: Source): void {
    for (const graph of this.graphs.all) if (graph.plan.sources.includes(source)) this.orphan(graph.seats.all);
  }

  /** Gives a query a plan to itself, which can then be changed. Must not be called during a turn. */
  detach(entry: QueryEntry): Promise<void> {
    this.forget(entry);
    return this.moves.detach(entry);
  }

  /** Groups the queries now, without waiting for their time to come. */
  async regroup(): Promise<void> {
    for (const circle of [...this.circles.values()]) {
      await circle.regrouping;
      await this.regroupCircle(circle);
    }
    await this.moves.idle;
  }

  private enrol(profile: QueryProfile, isStale: boolean): void {
    const circle = this.circles.get(profile.circle) ?? {
      kindred: new Kindred(),
      isStale,
      notBefore: 0,
      failures: 0,
    };
    this.circles.set(profile.circle, circle);
    this.profiles.set(profile.entry, profile);
    circle.kindred.add(profile);
    circle.isStale ||= isStale;
    if (isStale && circle.failures > 0) [circle.failures, circle.notBefore] = [0, 0];
  }

  private async keepWatch(): Promise<void> {
    while (this.isOpen) {
      await sleep(TICK_MILLIS, undefined, { ref: false });
      for (const circle of this.circles.values())
        if (circle.isStale && Date.now() >= circle.notBefore) void this.regroupCircle(circle);
      for (const graph of this.graphs.all)
        if (this.isOpen) await this.inspect(graph).catch((error) => this.report(error));
    }
  }

  private async inspect(graph: SharedGraph): Promise<void> {
    const laggards = await this.laggards.among(graph);
    const reason = { code: 'held_up', message: 'It held the others up, or they it.' };
    if (laggards.length > 0) this.orphan(laggards, reason);
    for (const { entry } of graph.hasLeftovers ? graph.seats.all : []) {
      const circle = this.circles.get(this.profiles.get(entry)?.circle ?? '');
      if (circle) circle.isStale = true;
    }
  }

  private regroupCircle(circle: Circle): Promise<void> {
    const work = async (): Promise<void> => {
      const began = Date.now();
      const isFree = ({ entry }: QueryProfile): boolean =>
        !entry.runner.isOver && !this.moves.has(entry) && !this.unstarted.has(entry);
      const { groups, isUnsure } = await this.groupsAmong(
        worthMoving([...circle.kindred.profiles.values()].filter(isFree)),
      );
      const problems = await Promise.all(groups.filter(isNew).map((group) => this.move(group)));
      circle.failures = isUnsure || problems.some(Boolean) ? circle.failures + 1 : 0;
      circle.isStale ||= circle.failures > 0;
      const backOff = Math.min(RETRY_MILLIS.longest, RETRY_MILLIS.first * (2 ** circle.failures - 1));
      circle.notBefore = Date.now() + backOff + REST_PER_TAKEOVER * (Date.now() - began);
    };
    if (circle.regrouping) return circle.regrouping;
    circle.isStale = false;
    circle.regrouping = work()
      .catch((error) => this.report(error))
      .finally(() => {
        circle.regrouping = undefined;
      });
    return circle.regrouping;
  }

  private async groupsAmong(profiles: readonly QueryProfile[]): Promise<JointGroups> {
    await findPanes(profiles);
    const { groups, isUnsure } = await planJointly(
      profiles.filter(({ isJoinable }) => isJoinable),
      this.host,
    );
    const joint = new Set(groups.flatMap(membersOf));
    const others = groupedBy(
      profiles.filter((each) => !joint.has(each)),
      ({ clock }) => clock,
    );
    return { groups: [...groups, ...others.flatMap(groupsOf)], isUnsure };
  }

  /** Gives whether some query stayed where it was. */
  private async move(group: Group<QueryProfile>): Promise<boolean> {
    if (membersOf(group).some(({ entry }) => this.moves.has(entry) || !this.profiles.has(entry))) return true;
    const { plan, places } = planOf(group);
    const problems = await this.moves.into(
      () => plan,
      new Map([...places].map(([{ entry }, place]) => [entry, place])),
    );
    return [...problems.keys()].some(({ runner }) => !runner.isOver);
  }

  /** Whatever goes wrong in sharing leaves the queries where they are. */
  private report({ message, stack }: Error): void {
    this.host.log.error({ stack }, `Queries could not be made to share. ${message}`);
  }

  /** After a `failure`, they stay apart. */
  private orphan(seats: readonly Seat[], failure?: Failure): void {
    for (const seat of seats) {
      const { entry } = seat;
      seat.graph?.unseat(seat);
      seat.storeAsOrphan(this.host.options.store).catch((error) => this.report(error));
      if (failure) this.forget(entry);
      if (failure) this.host.log.warn({ query: entry.name }, `The query leaves its shared graph. ${failure.message}`);
      if (this.isOpen && !seat.failure) void this.moves.leave(entry).then(() => failure ?? this.reconsider(entry));
    }
  }
}

function membersOf(group: Group<QueryProfile>): QueryProfile[] {
  return group.flatMap(({ queries }) => queries);
}

function graphOf({ entry: { runner } }: QueryProfile): SharedGraph | undefined {
  return runner instanceof Seat ? (runner.graph as SharedGraph | undefined) : undefined;
}

/** Newcomers to a large graph gather in smaller ones first, so that as a crowd grows each of it moves only a few times. */
function worthMoving(profiles: readonly QueryProfile[]): QueryProfile[] {
  const runs = groupedBy(profiles, (each) => graphOf(each) ?? each).sort((a, b) => b.length - a.length);
  const staying = new Set<SharedGraph | undefined>();
  let others = profiles.length;
  for (const { length, 0: first } of runs) {
    others -= length;
    if (length < LARGE.seats || others >= LARGE.share * length || graphOf(first)?.hasLeftovers) break;
    staying.add(graphOf(first));
  }
  return profiles.filter((each) => !staying.has(graphOf(each)));
}

/** Whether its queries do not all run together yet, as they best can. */
function isNew(group: Group<QueryProfile>): boolean {
  const members = membersOf(group);
  const graph = graphOf(members[0]);
  if (graph?.hasLeftovers) return true;
  return members.length > 1 && (!graph || members.some((each) => graphOf(each) !== graph));
}
