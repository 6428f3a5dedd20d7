import { keepingAll } from '../../planner/migration/handover.js';
import { wholeLookbackOf } from '../../planner/migration/lookback.js';
import type { PhysicalPlan, Swap } from '../../planner/physical/plan.js';
import { componentsFor, fanOutOf, keepingOutputs, withVariants } from '../../planner/sharing/amend-plan.js';
import type { SwapRequest } from '../../runtime/handover/swapper.js';
import { Turns } from '../turns.js';
import type { Chores } from './chores.js';
import type { Graph } from './graph.js';

/** A change is given up if the graph cannot pause by then. */
const PAUSE_MILLIS = 1000;
/** Changes that come together are made, and checkpointed, together. */
const [PRUNE_MILLIS, SAVE_MILLIS] = [20, 500];

/** Changes a shared plan while it runs, as members come and go. */
export class Amendments {
  /** The plan holds the history of variants that have gone, or reads a source for none. Only another graph would be rid of that. */
  hasLeftovers = false;
  private readonly swaps = new Turns();

  constructor(
    private readonly graph: Pick<Graph, 'members' | 'standbys' | 'supervisor'>,
    private readonly chores: Chores,
  ) {}

  graft(decide: (plan: PhysicalPlan) => Swap | undefined): Promise<number | undefined> {
    return this.change((plan) => ({ decide: async () => decide(plan) ?? { plan, handover: keepingAll(plan) } }));
  }

  /** Takes out the variants and the components that nobody uses. */
  pruneSoon(): void {
    this.chores.soon('prune', PRUNE_MILLIS, () => this.prune());
  }

  private async prune(): Promise<void> {
    const { members, standbys, supervisor } = this.graph;
    const isNeeded = (output: number, id: number): boolean =>
      [members, standbys].some(({ wanted }) => wanted.get(output)?.has(id));
    const wanted = (): Set<number> => new Set([...members.wanted.keys(), ...standbys.wanted.keys()]);
    const pruned = (plan: PhysicalPlan): PhysicalPlan =>
      [...wanted()].reduce((current, output) => {
        const { variants = [], holds } = fanOutOf(current, output) ?? {};
        const staying = variants.filter(({ id }) => isNeeded(output, id));
        if (staying.length === variants.length) return current;
        const [other] = members.among([output]);
        this.hasLeftovers ||= !holds && other !== undefined && wholeLookbackOf(other.result.plan) === Infinity;
        return withVariants(current, output, staying);
      }, plan);
    const isWhole = (): boolean =>
      pruned(supervisor.plan) === supervisor.plan && wanted().size === supervisor.plan.outputs?.filter(Boolean).length;
    if (wanted().size === 0 || supervisor.isOver || isWhole()) return;
    await this.change((plan) => {
      const outputs = wanted();
      const needed = new Set([...outputs].flatMap((output) => componentsFor(plan, output)));
      const unwanted = plan.components.flatMap(({ id }) => (needed.has(id) ? [] : id));
      return outputs.size > 0 ? { unwanted, decide: async () => keepingOutputs(pruned(plan), outputs) } : undefined;
    });
    const read = new Set(supervisor.plan.components.flatMap(({ feed }) => (feed?.kind === 'scan' ? feed.source : [])));
    this.hasLeftovers ||= read.size < supervisor.plan.sources.length;
    if (wanted().size > 0 && !isWhole()) this.chores.soon('prune', PAUSE_MILLIS, () => this.prune());
  }

  /** Gives the time at which it was made, if it was. */
  private change(
    requestFor: (plan: PhysicalPlan) => Pick<SwapRequest, 'decide' | 'unwanted'> | undefined,
  ): Promise<number | undefined> {
    const { supervisor } = this.graph;
    const signal = AbortSignal.timeout(PAUSE_MILLIS);
    return this.swaps.take(async () => {
      const request = requestFor(supervisor.plan);
      const swapped = request && (await supervisor.run?.swap({ at: -Infinity, signal, ...request }));
      if (swapped) this.chores.soon('save', SAVE_MILLIS, () => supervisor.checkpoint());
      return swapped?.time;
    });
  }
}
