/**
 * Lets queries share their work, without any of them noticing.
 *
 * A new query is grafted on to a graph that already holds the rows that it needs. Otherwise it starts in a graph of its
 * own, and in the background a new graph takes it over together with those that it has something in common with. A query
 * leaves in the same way.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import { groupedBy } from '../../planner/grouped-by.js';
import type { Source } from '../../planner/physical/plan.js';
import type { PlannedQuery } from '../../planner/plan-query.js';
import { type Group, groupsOf, planOf } from '../../planner/sharing/grouping.js';
import type { Failure } from '../../runtime/query-failure.js';
import type { Graph } from '../graphs/graph.js';
import { Graphs } from '../graphs/graphs.js';
import { type Member, storeAsOrphan, storeMembers } from '../graphs/member.js';
import { graft } from './grafting.js';
import type { SharingHost } from './host.js';
import { type JointGroups, planJointly } from './joint.js';
import { Laggards } from './laggards.js';
import { Moves } from './moves.js';
import { findPanes, profileOf, type QueryProfile } from './profile.js';
import { ProfileIndex } from './profile-index.js';

const TICK_MILLIS = 500;
/** So that at most about one part in this many of the time goes to reading again. */
const REST_PER_TAKEOVER = 5;
/** A graph with so many `members` or more is left as it is, until the others that might join it are this `share` of them. */
const LARGE = { members: 128, share: 0.25 };
const RETRY_MILLIS = { first: 2000, longest: 600_000 };

/** Queries that may come to run together. */
interface Circle {
  readonly index: ProfileIndex;
  /** Its queries may not be grouped as they should. */
  isStale: boolean;
  notBefore: number;
  failures: number;
  regrouping?: Promise<void>;
}

export class Sharer {
  readonly graphs: Graphs;
  private readonly circles = new Map<string, Circle>();
  private readonly profiles = new Map<Member, QueryProfile>();
  private readonly moves: Moves;
  private readonly unstarted = new Set<Member>();
  private readonly laggards = new Laggards();
  private isOpen = true;

  constructor(
    private readonly host: SharingHost,
    hasQuery: (id: string) => boolean,
  ) {
    this.graphs = new Graphs(host, hasQuery, (members, failure) => this.orphan(members, failure));
    this.moves = new Moves(host, this.graphs);
  }

  /** Starts a new query. One that `mayWait` does so with the others at the next `startWaiting`, if it can share. */
  async add(member: Member, planned: PlannedQuery, mayWait: boolean): Promise<void> {
    const own = member.graph;
    const profile = profileOf(member, this.host, planned);
    const index = profile && this.circles.get(profile.circle)?.index;
    const hasStarted = (other: Member): boolean => !this.unstarted.has(other);
    const grafting = Promise.resolve(index && graft(profile, index, hasStarted, this.host)).catch((error) =>
      this.report(error),
    );
    member.result.restored = grafting.then(() => undefined);
    await grafting;
    const isGrafted = member.graph !== own;
    if (profile) this.enrol(profile, !isGrafted);
    // Until it was stored in the other graph, a crash would have left it to its own.
    if (isGrafted) own?.tidy();
    else if (profile && mayWait) this.unstarted.add(member);
    else own?.start(true);
  }

  /** Must not be called during a turn. */
  async startWaiting(): Promise<void> {
    const waiting = [...this.unstarted];
    const profiles = waiting.flatMap((member) => this.profiles.get(member) ?? []);
    try {
      const circles = await Promise.all(
        groupedBy(profiles, ({ circle }) => circle).map((own) => this.groupsAmong(own)),
      );
      const groups = circles.flatMap((each) => each.groups);
      await Promise.all(groups.filter((group) => membersOf(group).length > 1).map((group) => this.move(group)));
    } catch (error) {
      this.report(error as Error);
    } finally {
      for (const member of waiting) if (this.unstarted.delete(member) && member.graph?.owner) member.graph.start(true);
    }
  }

  /** After a restart, once the queries have been restored and started. */
  open(members: readonly Member[]): void {
    for (const member of members) {
      if (member.result.failure) continue;
      if (!member.graph) void this.moves.leave(member);
      else if (member.isMisplaced) void this.notePatience(member);
      else this.reconsider(member);
    }
    void this.keepWatch();
  }

  close(): void {
    this.isOpen = false;
  }

  /** Its settings may have changed. */
  reconsider(member: Member): void {
    this.forget(member);
    const profile = member.result.failure ? undefined : profileOf(member, this.host);
    if (profile) this.enrol(profile, true);
  }

  /** It has become patient, or prompt. The others of its graph stay as they were. */
  async notePatience(member: Member): Promise<void> {
    this.forget(member);
    member.graph?.reviewPatience();
    for (let millis = RETRY_MILLIS.first; this.isOpen && member.isMisplaced && !member.isOver; millis *= 2) {
      if (await this.moves.leave(member))
        await sleep(Math.min(millis, RETRY_MILLIS.longest), undefined, { ref: false });
      member.graph?.reviewPatience();
    }
    if (this.isOpen && !member.isOver) this.reconsider(member);
  }

  /** It is not grouped with others any more. */
  forget(member: Member): void {
    const name = this.profiles.get(member)?.circle ?? '';
    const circle = this.circles.get(name);
    this.profiles.delete(member);
    circle?.index.delete(member);
    if (circle?.index.profiles.size === 0) this.circles.delete(name);
    if (this.unstarted.delete(member) && !member.failure && member.graph?.owner) member.graph.start(true);
  }

  /** A graph may still be reading it for a query that has gone. */
  forgetSource(versions: readonly Source[]): void {
    for (const graph of this.graphs.all)
      if (!graph.owner && graph.plan.sources.some((source) => versions.includes(source)))
        this.orphan(graph.members.all);
  }

  /** Gives a query a plan to itself, which can then be changed. Must not be called during a turn. */
  detach(member: Member): Promise<void> {
    this.forget(member);
    return this.moves.detach(member);
  }

  /** For one whose parent had failed, and has been mended. */
  revive(member: Member): void {
    const { graph, result } = member;
    result.failure = undefined;
    if (!graph) void this.moves.leave(member);
    else if (graph.supervisor.failure) graph.supervisor.revive();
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
      index: new ProfileIndex(),
      isStale,
      notBefore: 0,
      failures: 0,
    };
    this.circles.set(profile.circle, circle);
    this.profiles.set(profile.member, profile);
    circle.index.add(profile);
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

  private async inspect(graph: Graph): Promise<void> {
    const laggards = await this.laggards.among(graph);
    const reason = { code: 'held_up', message: 'It held the others up, or they it.' };
    if (laggards.length > 0) this.orphan(laggards, reason);
    for (const member of graph.amendments.hasLeftovers ? graph.members.all : []) {
      const circle = this.circles.get(this.profiles.get(member)?.circle ?? '');
      if (circle) circle.isStale = true;
    }
  }

  private regroupCircle(circle: Circle): Promise<void> {
    const work = async (): Promise<void> => {
      const began = Date.now();
      const isFree = ({ member }: QueryProfile): boolean =>
        !member.isOver && !this.moves.has(member) && !this.unstarted.has(member);
      const { groups, isUnsure } = await this.groupsAmong(
        worthMoving([...circle.index.profiles.values()].filter(isFree)),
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
    if (membersOf(group).some(({ member }) => this.moves.has(member) || !this.profiles.has(member))) return true;
    const { plan, places } = planOf(group);
    const problems = await this.moves.into(
      () => plan,
      new Map([...places].map(([{ member }, place]) => [member, place])),
    );
    return [...problems.keys()].some(({ isOver }) => !isOver);
  }

  /** Whatever goes wrong in sharing leaves the queries where they are. */
  private report({ message, stack }: Error): void {
    this.host.log.error({ stack }, `Queries could not be made to share. ${message}`);
  }

  /** After a `failure`, they stay apart. */
  private orphan(members: readonly Member[], failure?: Failure): void {
    for (const member of members) {
      member.graph?.remove(member);
      // Its old graph's next checkpoint may still have a place for it, but not its result to match.
      const { store } = this.host.options;
      const stored = [storeAsOrphan(store, member.id)];
      if (!member.failure && !member.result.isWithheld)
        stored.push(storeMembers(store, [[member, { graph: '', ...member.place }]]));
      Promise.all(stored).catch((error) => this.report(error));
      if (failure) this.forget(member);
      if (failure) this.host.log.warn({ query: member.name }, `The query leaves its shared graph. ${failure.message}`);
      if (this.isOpen && !member.failure) void this.moves.leave(member).then(() => failure ?? this.reconsider(member));
    }
  }
}

function membersOf(group: Group<QueryProfile>): QueryProfile[] {
  return group.flatMap(({ queries }) => queries);
}

/** Nothing for a query that has a graph of its own. */
function graphOf({ member: { graph } }: QueryProfile): Graph | undefined {
  return graph?.owner ? undefined : graph;
}

/** Newcomers to a large graph gather in smaller ones first, so that as a crowd grows each of it moves only a few times. */
function worthMoving(profiles: readonly QueryProfile[]): QueryProfile[] {
  const runs = groupedBy(profiles, (each) => graphOf(each) ?? each).sort((a, b) => b.length - a.length);
  const staying = new Set<Graph | undefined>();
  let others = profiles.length;
  for (const { length, 0: first } of runs) {
    others -= length;
    if (length < LARGE.members || others >= LARGE.share * length || graphOf(first)?.amendments.hasLeftovers) break;
    staying.add(graphOf(first));
  }
  return profiles.filter((each) => !staying.has(graphOf(each)));
}

/** Whether its queries do not all run together yet, as they best can. */
function isNew(group: Group<QueryProfile>): boolean {
  const members = membersOf(group);
  const graph = graphOf(members[0]);
  if (graph?.amendments.hasLeftovers) return true;
  return members.length > 1 && (!graph || members.some((each) => graphOf(each) !== graph));
}
