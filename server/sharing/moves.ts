import { setTimeout as sleep } from 'node:timers/promises';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Place } from '../../planner/sharing/grouping.js';
import { replanner } from '../adaptation/replanning.js';
import type { Graphs } from '../graphs/graphs.js';
import type { Member } from '../graphs/member.js';
import { WeirError } from '../weir-error.js';
import type { SharingHost } from './host.js';
import { takeOver } from './takeover.js';

const DETACH_MILLIS = 10_000;

/** The queries that new graphs are catching up with. Each is in one move at a time. */
export class Moves {
  private readonly underWay = new Map<Member, Promise<unknown>>();

  constructor(
    private readonly host: SharingHost,
    private readonly graphs: Graphs,
  ) {}

  get idle(): Promise<unknown> {
    return Promise.all(this.underWay.values());
  }

  has(member: Member): boolean {
    return this.underWay.has(member);
  }

  /** A new graph with this plan. Gives the queries that stayed where they were, each with the reason. */
  into(plan: () => PhysicalPlan, places: ReadonlyMap<Member, Place>): Promise<Map<Member, string>> {
    const members = [...places.keys()];
    const attempt = async (): Promise<Map<Member, string>> =>
      takeOver(await this.graphs.found(plan(), members[0].subject), places, this.host);
    const moving = attempt()
      .catch((error: Error) => new Map(members.map((member) => [member, error.message.replace(/\.$/, '')])))
      .then((problems) => {
        for (const member of members) this.underWay.delete(member);
        for (const [{ name }, problem] of problems)
          this.host.log.debug({ query: name }, `It was not moved: ${problem}.`);
        return problems;
      });
    for (const member of members) this.underWay.set(member, moving);
    return moving;
  }

  /** For a graph of its own, unless it is alone already. Gives the reason if that could not be done, and then an orphan fails. */
  async leave(member: Member): Promise<string | undefined> {
    while (this.has(member)) await this.underWay.get(member);
    if (member.isAlone || member.isOver) return undefined;
    const plan = (): PhysicalPlan => replanner(this.host, member.subject, new Map())({});
    const problem = (await this.into(plan, new Map([[member, { output: 0 }]]))).get(member);
    const message = `The query left a shared graph, and cannot go on, because ${problem}.`;
    if (problem && !member.graph && !member.isRetired) member.result.fail({ code: 'cannot_resume', message });
    return problem;
  }

  /** The same, for someone who is waiting. */
  async detach(member: Member): Promise<void> {
    const problem = await Promise.race([this.leave(member), sleep(DETACH_MILLIS, null, { ref: false })]);
    if (problem === undefined || member.isOver) return;
    const about = `The query ${member.name} shares its plan with others`;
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
