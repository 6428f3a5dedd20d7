/**
 * Lets a new graph take queries over from the runs that serve them.
 *
 *     rehearse   the graph reads the sources from their start, unpublished, while the queries go on as they are
 *     hold       once it is close, the queries stop publishing, for as long as it takes to reach them
 *     verify     each query's result must be what the graph has come to
 *     commit     one write moves them all, with what they have published
 *
 * Until the commit nothing has changed, so a query that the graph cannot serve exactly stays where it is.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Place } from '../../planner/sharing/grouping.js';
import { type InputStats, inputsIn } from '../../runtime/messages/messages.js';
import { LONGEST_WAIT } from '../../runtime/time/rules.js';
import type { Graph } from '../graphs/graph.js';
import { EMPTIED, keysOfGraph } from '../graphs/graphs.js';
import { type Member, storeMembers } from '../graphs/member.js';
import type { SharingHost } from './host.js';
import { isSettled, noteFirstOffsets } from './seam.js';
import { Standby } from './standby.js';

const POLL_MILLIS = 10;
/** The longest that queries are held for a graph to reach them, and the least time between two such tries. */
const [HOLD_MILLIS, BETWEEN_HOLDS_MILLIS] = [250, 2000];
/** For how long a graph that has read all there is may try to reach them, once it has waited out any silence. */
const REACH_MILLIS = 15_000;

/** Gives the queries that could not be moved, each with the reason. */
export async function takeOver(
  graph: Graph,
  places: ReadonlyMap<Member, Place>,
  host: SharingHost,
): Promise<Map<Member, string>> {
  return new Takeover(graph, places, host).run();
}

/** A new run has yet to hear the silence that has moved the old one on. */
export function longestWait(inputs: readonly InputStats[]): number {
  const waits = inputs.map(({ outlook }) => (outlook?.liveAt === undefined ? (outlook?.wait ?? 0) : LONGEST_WAIT));
  return Math.min(LONGEST_WAIT, Math.max(0, ...waits));
}

class Takeover {
  private readonly standbys = new Set<Standby>();
  private readonly refused = new Map<Member, string>();

  constructor(
    private readonly graph: Graph,
    places: ReadonlyMap<Member, Place>,
    private readonly host: SharingHost,
  ) {
    for (const [member, place] of places) this.standbys.add(new Standby(member, place));
    for (const standby of this.standbys) graph.standbys.add(standby);
    // Only a run that keeps time as they have can come to their results.
    const [first] = places.keys();
    graph.isPatient = first.graph?.isPatient ?? first.isPatient;
  }

  async run(): Promise<Map<Member, string>> {
    const { graph, standbys } = this;
    graph.start(true);
    let [deadline, nextHold] = [Infinity, 0];
    try {
      while (standbys.size > 0) {
        const inputs = await this.inputsOf(graph.supervisor);
        const hasReadAll = inputs.length > 0 && inputs.every(({ caughtUp }) => caughtUp);
        const { failure } = graph.supervisor;
        if (hasReadAll) deadline = Math.min(deadline, Date.now() + REACH_MILLIS + longestWait(inputs));
        this.refuse(({ member }) => member.isOver, 'it has ended');
        // A query that has no other run, and fails even alone, has failed for that reason.
        for (const { member } of graph.plan.outputs ? [] : standbys)
          if (failure && !member.graph && !member.isOver && failure.code !== EMPTIED.code) member.result.fail(failure);
        this.refuse(() => failure !== undefined, `the new run failed: ${failure?.message}`);
        this.refuse(
          ({ member }) => Date.now() > deadline && member.graph !== undefined,
          'the new run did not reach it',
        );
        if (this.hasCaughtUp) await this.host.turns.take(() => this.attempt());
        else if (hasReadAll && Date.now() >= nextHold && this.isMoving(inputs)) {
          await this.host.turns.take(() => this.attempt());
          nextHold = Date.now() + BETWEEN_HOLDS_MILLIS;
        }
        if (standbys.size > 0) await sleep(POLL_MILLIS);
      }
    } finally {
      this.refuse(() => true, 'the move failed');
      graph.tidy();
    }
    return this.refused;
  }

  /** An orphan's first instant may need a correction, for which the whole of it must be there. */
  private get hasCaughtUp(): boolean {
    return [...this.standbys].every(
      (each) =>
        each.hasCaughtUp &&
        (each.member.graph !== undefined || each.watermark > each.member.result.watermark || each.agrees()),
    );
  }

  /** Whether it only trails queries that are themselves going on. */
  private isMoving(inputs: readonly InputStats[]): boolean {
    const reached = Math.min(...inputs.map(({ watermark }) => watermark));
    return [...this.standbys].every(
      (each) =>
        each.hasCaughtUp || (each.member.graph !== undefined && each.watermark > -Infinity && reached > -Infinity),
    );
  }

  private async attempt(): Promise<void> {
    this.refuse(({ member }) => member.isRetired || member.isPaused, 'it has been replaced or paused');
    const held = [...this.standbys].map(({ member }) => member);
    const checkpointers = [...new Set(held.map(({ graph }) => graph?.supervisor.checkpointer))];
    const saved = (): Promise<unknown> => Promise.all(checkpointers.map((each) => each?.idle));
    await saved();
    for (const { result } of held) result.withhold();
    try {
      await saved();
      const deadline = Date.now() + HOLD_MILLIS;
      while (!this.hasCaughtUp && Date.now() < deadline) await sleep(1);
      if (!this.hasCaughtUp) return;
      const inputs = await this.inputsOf(this.graph.supervisor);
      const settled = await Promise.all(held.map((member) => isSettled(member, inputs, deadline)));
      const before = await Promise.all(held.map((member) => this.inputsOf(member)));
      const later = await Promise.all(held.map((member) => this.hasStartedLater(member, inputs)));
      if (later.includes(undefined)) return;
      this.refuse(({ member }) => member.isOver, 'it has ended');
      this.refuse(
        (each) =>
          later[held.indexOf(each.member)] === true || !each.hasReadEnough(inputs, before[held.indexOf(each.member)]),
        'its sources no longer have the rows that it needs',
      );
      this.refuse(({ member }) => !settled[held.indexOf(member)], 'a late row was on its way');
      this.refuse(
        (each) => each.member.graph !== undefined && !each.agrees(),
        'reading its sources again gave another result',
      );
      for (const [at, member] of held.entries()) if (!member.isRetired) noteFirstOffsets(member, before[at]);
      if (this.standbys.size > 0 && !this.graph.supervisor.failure) await this.commit();
    } finally {
      for (const { result } of held) result.release(false);
    }
  }

  /**
   * A query that has published nothing may still hold rows, which wait for another input. Gives whether the new run
   * begins after some of those, or nothing if it has yet to open its sources.
   */
  private async hasStartedLater(member: Member, inputs: readonly InputStats[]): Promise<boolean | undefined> {
    const { plan, watermark, origin } = member.result;
    if (watermark > -Infinity) return false;
    const isRead = (name: string): boolean => plan.sources.some((source) => source.name === name);
    if (this.graph.parents.all.some(({ result, since }) => isRead(result.name) && since > origin.since)) return true;
    for (const { name, extent } of await this.inputsOf(member)) {
      if (extent.firstOffsets === undefined) continue;
      const first = inputs.find((each) => each.name === name)?.extent.firstOffsets;
      if (first === undefined) return undefined;
      if (first > extent.firstOffsets) return true;
    }
    return false;
  }

  private async commit(): Promise<void> {
    const { graph, host } = this;
    const standbys = [...this.standbys];
    const places = standbys.map(({ member, place }) => [member, { graph: graph.id, ...place }] as const);
    const remove = standbys.flatMap(({ member }) =>
      member.graph?.owner && !member.graph.isBlank ? keysOfGraph(member.home) : [],
    );
    const written = storeMembers(host.options.store, places, { remove });
    graph.waitFor(written);
    await written;
    if (!graph.plan.outputs) graph.supervisor.history.entries = standbys[0].member.history.entries;
    for (const standby of standbys) {
      const { member, place } = standby;
      const old = member.graph;
      old?.remove(member);
      graph.add(member, place);
      this.dismiss(standby);
      member.result.release(true);
      standby.handOver(old !== undefined);
    }
    void graph.supervisor.checkpoint();
  }

  private refuse(test: (standby: Standby) => boolean, reason: string): void {
    for (const standby of [...this.standbys].filter(test)) {
      this.dismiss(standby);
      this.refused.set(standby.member, reason);
    }
  }

  private dismiss(standby: Standby): void {
    this.standbys.delete(standby);
    this.graph.standbys.delete(standby);
  }

  private async inputsOf(reader: Pick<Member, 'stats'>): Promise<InputStats[]> {
    return inputsIn(await reader.stats());
  }
}
