import { setTimeout as sleep } from 'node:timers/promises';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Place } from '../../planner/sharing/grouping.js';
import { replanner } from '../adaptation/replanning.js';
import type { QueryEntry } from '../catalog/catalog.js';
import { WeirError } from '../weir-error.js';
import type { Graphs } from './graphs.js';
import type { SharingHost } from './host.js';
import { Seat } from './seat.js';
import { isOrphan, takeOver } from './takeover.js';

const DETACH_MILLIS = 10_000;

/** The queries that new graphs are catching up with. Each is in one move at a time. */
export class Moves {
  private readonly underWay = new Map<QueryEntry, Promise<unknown>>();

  constructor(
    private readonly host: SharingHost,
    private readonly graphs: Graphs,
  ) {}

  get idle(): Promise<unknown> {
    return Promise.all(this.underWay.values());
  }

  has(entry: QueryEntry): boolean {
    return this.underWay.has(entry);
  }

  /** A new graph with this plan. Gives the queries that stayed where they were, each with the reason. */
  into(plan: () => PhysicalPlan, places: ReadonlyMap<QueryEntry, Place>): Promise<Map<QueryEntry, string>> {
    const entries = [...places.keys()];
    const attempt = async (): Promise<Map<QueryEntry, string>> =>
      takeOver(await this.graphs.found(plan(), entries[0].runner.subject), places, this.host);
    const moving = attempt()
      .catch((error: Error) => new Map(entries.map((entry) => [entry, error.message.replace(/\.$/, '')])))
      .then((problems) => {
        for (const entry of entries) this.underWay.delete(entry);
        for (const [{ name }, problem] of problems)
          this.host.log.debug({ query: name }, `It was not moved: ${problem}.`);
        return problems;
      });
    for (const entry of entries) this.underWay.set(entry, moving);
    return moving;
  }

  /** For a graph of its own, unless it is alone already. Gives the reason if that could not be done, and then an orphan fails. */
  async leave(entry: QueryEntry): Promise<string | undefined> {
    while (this.has(entry)) await this.underWay.get(entry);
    const runner = entry.runner;
    if (!(runner instanceof Seat) || runner.isAlone || runner.isOver) return undefined;
    const plan = (): PhysicalPlan => replanner(this.host, runner.subject, new Map())({});
    const problem = (await this.into(plan, new Map([[entry, { output: 0 }]]))).get(entry);
    const message = `The query left a shared graph, and cannot go on, because ${problem}.`;
    if (problem && isOrphan(entry)) entry.query.fail({ code: 'cannot_resume', message });
    return problem;
  }

  /** The same, for someone who is waiting. */
  async detach(entry: QueryEntry): Promise<void> {
    const problem = await Promise.race([this.leave(entry), sleep(DETACH_MILLIS, null, { ref: false })]);
    if (problem === undefined || entry.runner.isOver) return;
    const about = `The query ${entry.name} shares its plan with others`;
    if (problem === null)
      throw new WeirError(
        503,
        'not_ready',
        `${about}, and a plan of its own is still catching up.`,
        'Ask again later.',
      );
    const hint = "Start it anew with sharing = 'off'.";
    throw new WeirError(422, 'cannot_migrate', `${about}, and cannot leave it, because ${problem}.`, hint);
  }
}
