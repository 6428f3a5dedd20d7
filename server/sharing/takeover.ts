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
import type { InputStats } from '../../runtime/workers/messages.js';
import { inputsIn } from '../../runtime/workers/messages.js';
import type { QueryEntry } from '../catalog/catalog.js';
import type { Runner } from '../queries/runner.js';
import { keysOfRun } from '../recovery/checkpoints.js';
import { Supervisor } from '../recovery/supervisor.js';
import type { SharedGraph } from './graph.js';
import type { SharingHost } from './host.js';
import { Seat } from './seat.js';
import { together } from './stored-seats.js';
import { Understudy } from './understudy.js';

const POLL_MILLIS = 10;
/** The longest that queries are held for a graph to reach them, and the least time between two such tries. */
const [HOLD_MILLIS, BETWEEN_HOLDS_MILLIS] = [250, 2000];
/** For how long a graph that has read all there is may try to reach them. */
const PATIENCE_MILLIS = 15_000;

export const MOVED = { code: 'moved', message: 'Another run has taken the query over.' };

/** Gives the queries that could not be moved, each with the reason. */
export async function takeOver(
  graph: SharedGraph,
  places: ReadonlyMap<QueryEntry, Place>,
  host: SharingHost,
): Promise<Map<QueryEntry, string>> {
  return new Takeover(graph, places, host).run();
}

export function isOrphan({ runner }: QueryEntry): boolean {
  return runner instanceof Seat && !runner.graph;
}

/** The governor goes on counting it. */
export function replaceRunner(entry: QueryEntry, next: Runner, { governor }: SharingHost): void {
  governor.replace(entry.runner, next);
  entry.runner = next;
}

class Takeover {
  private readonly understudies = new Set<Understudy>();
  private readonly refused = new Map<QueryEntry, string>();

  constructor(
    private readonly graph: SharedGraph,
    places: ReadonlyMap<QueryEntry, Place>,
    private readonly host: SharingHost,
  ) {
    for (const [entry, place] of places) this.understudies.add(new Understudy(entry, place));
    for (const understudy of this.understudies) graph.understudies.add(understudy);
  }

  async run(): Promise<Map<QueryEntry, string>> {
    const { graph, understudies } = this;
    graph.supervisor.start(true);
    let [deadline, nextHold] = [Infinity, 0];
    try {
      while (understudies.size > 0) {
        const inputs = await this.inputsOf(graph.supervisor);
        const hasReadAll = inputs.length > 0 && inputs.every(({ caughtUp }) => caughtUp);
        const { failure } = graph.supervisor;
        if (hasReadAll) deadline = Math.min(deadline, Date.now() + PATIENCE_MILLIS);
        this.refuse(({ entry }) => entry.runner.isOver, 'it has ended');
        // A query that has no other run, and fails even alone, has failed for that reason.
        for (const { entry } of graph.plan.outputs ? [] : understudies)
          if (failure && isOrphan(entry) && !entry.query.failure && failure.code !== MOVED.code)
            entry.query.fail(failure);
        this.refuse(() => failure !== undefined, `the new run failed: ${failure?.message}`);
        this.refuse(({ entry }) => Date.now() > deadline && !isOrphan(entry), 'the new run did not reach it');
        if (this.hasCaughtUp) await this.host.turns.take(() => this.attempt());
        else if (hasReadAll && Date.now() >= nextHold && this.isMoving(inputs)) {
          await this.host.turns.take(() => this.attempt());
          nextHold = Date.now() + BETWEEN_HOLDS_MILLIS;
        }
        if (understudies.size > 0) await sleep(POLL_MILLIS);
      }
    } finally {
      this.refuse(() => true, 'the move failed');
      graph.tidy();
    }
    return this.refused;
  }

  /** An orphan's first instant may need a correction, for which the whole of it must be there. */
  private get hasCaughtUp(): boolean {
    return [...this.understudies].every(
      (each) =>
        each.hasCaughtUp && (!isOrphan(each.entry) || each.watermark > each.entry.query.watermark || each.agrees()),
    );
  }

  /** Whether it only trails queries that are themselves going on. */
  private isMoving(inputs: readonly InputStats[]): boolean {
    const reached = Math.min(...inputs.map(({ watermark }) => watermark));
    return [...this.understudies].every(
      (each) => each.hasCaughtUp || (!isOrphan(each.entry) && each.watermark > -Infinity && reached > -Infinity),
    );
  }

  private async attempt(): Promise<void> {
    const held = [...this.understudies].map(({ entry }) => entry);
    const keepers = [...new Set(held.map(({ runner }) => runner.keeper))];
    const saved = (): Promise<unknown> => Promise.all(keepers.map((keeper) => keeper?.idle));
    await saved();
    for (const { query } of held) query.hold();
    try {
      await saved();
      const deadline = Date.now() + HOLD_MILLIS;
      while (!this.hasCaughtUp && Date.now() < deadline) await sleep(1);
      if (!this.hasCaughtUp) return;
      const inputs = await this.inputsOf(this.graph.supervisor);
      const unsettled = await this.unsettledRunners(inputs, deadline);
      this.refuse(({ entry }) => entry.runner.isOver, 'it has ended');
      this.refuse((each) => !each.hasReadEnough(inputs), 'its sources no longer have the rows that it needs');
      this.refuse(({ entry }) => unsettled.has(entry), 'a late row was on its way');
      this.refuse((each) => !isOrphan(each.entry) && !each.agrees(), 'reading its sources again gave another result');
      if (this.understudies.size > 0 && !this.graph.supervisor.failure) await this.commit();
    } finally {
      for (const { query } of held) query.release(false);
    }
  }

  /**
   * Whether a Kafka record is late can depend on the wall clock. An event that the new run has put before the seam, and
   * the old one is yet to give after it, would be lost.
   */
  private async unsettledRunners(inputs: readonly InputStats[], deadline: number): Promise<Set<QueryEntry>> {
    const isAtRisk = ({ query: { plan, watermark } }: QueryEntry): boolean =>
      plan.kind === 'events' &&
      watermark > -Infinity &&
      plan.sources.some(({ connector }) => connector.kind === 'kafka');
    const extentOf = (name: string): InputStats['extent'] | undefined =>
      inputs.find((each) => each.name === name)?.extent;
    const entries = [...this.understudies]
      .map(({ entry }) => entry)
      .filter((entry) => isAtRisk(entry) && !isOrphan(entry));
    const unsettled = await Promise.all(
      entries.map(async (entry) => {
        const hasReadAsFar = ({ name, extent }: InputStats): boolean =>
          extent.offsets >= (extentOf(name)?.offsets ?? 0);
        let own = await this.inputsOf(entry.runner);
        while (!own.every(hasReadAsFar) && Date.now() < deadline) own = await this.inputsOf(entry.runner);
        const isAlike = ({ name, extent }: InputStats): boolean =>
          extent.lastLate < entry.query.watermark || extent.lastLate === extentOf(name)?.lastLate;
        return own.every((input) => hasReadAsFar(input) && isAlike(input)) ? [] : [entry];
      }),
    );
    return new Set(unsettled.flat());
  }

  private async commit(): Promise<void> {
    const { graph, host } = this;
    const moves = [...this.understudies].map((understudy) => {
      const { entry, place } = understudy;
      return { understudy, seat: new Seat(entry, place), old: entry.runner, wasOrphan: isOrphan(entry) };
    });
    const { writes, done } = together(moves.map(({ seat }) => seat.update(graph.id)));
    const remove = moves.flatMap(({ old, seat }) => (old instanceof Supervisor ? keysOfRun(seat.entry.id) : []));
    const written = host.options.store.write({ ...writes, remove });
    graph.commit = written.catch(() => undefined);
    await written.finally(() => {
      graph.commit = undefined;
    });
    done();
    if (!graph.plan.outputs) graph.ledger.history.entries = moves[0].old.history?.entries ?? [];
    for (const { understudy, seat, old, wasOrphan } of moves) {
      const { entry } = seat;
      if (old instanceof Seat) old.graph?.unseat(old);
      if (old instanceof Supervisor) {
        old.retire(MOVED);
        void old.keeper.checkpoints.removeFiles().catch(() => undefined);
      }
      graph.seat(seat);
      replaceRunner(entry, seat, host);
      this.dismiss(understudy);
      entry.query.finalStats = undefined;
      entry.query.release(true);
      understudy.handOver(seat, !wasOrphan);
    }
    void graph.supervisor.checkpoint();
  }

  private refuse(test: (understudy: Understudy) => boolean, reason: string): void {
    for (const understudy of [...this.understudies].filter(test)) {
      this.dismiss(understudy);
      this.refused.set(understudy.entry, reason);
    }
  }

  private dismiss(understudy: Understudy): void {
    this.understudies.delete(understudy);
    this.graph.understudies.delete(understudy);
  }

  private async inputsOf(runner: Runner): Promise<InputStats[]> {
    return inputsIn(await runner.stats());
  }
}
