/** One worker's part in a swap. `swapper.ts` has the steps. */
import type { Swap } from '../../planner/physical/plan.js';
import { unpackBatch } from '../batch/packing.js';
import { decodeState } from '../checkpoint/encoding.js';
import { restoreState, saveState } from '../memory/durable.js';
import type { Counts, MessageOf } from '../messages/messages.js';
import type { Parcel, Share } from '../messages/parcels.js';
import { createOperator } from '../operators/create.js';
import type { Operator, OperatorContext } from '../operators/operator.js';
import type { Movable } from '../state/movable.js';
import { Network, type Site } from '../tasks/network.js';
import type { Task } from '../tasks/task.js';
import { unload } from './unload.js';

export class Successor {
  private readonly context: OperatorContext;
  private shares: readonly Share[] = [];

  constructor(
    private readonly before: Network,
    private readonly site: Site,
    private readonly order: Pick<MessageOf<'unload'>, 'swap' | 'time' | 'epoch'>,
  ) {
    const ignore = (): void => undefined;
    this.context = {
      ...site.context,
      batchSize: before.plan.batchSize,
      task: 0,
      tasks: 1,
      setAside: ignore,
      missedWindow: ignore,
    };
  }

  /** State that cannot be packed spoils the swap, but not the query. */
  unload(): Omit<MessageOf<'unloaded'>, 'run'> {
    const { before, site, context } = this;
    const { swap, time, epoch } = this.order;
    const total = (name: keyof Counts): number =>
      this.leaving().reduce((sum, { chain }) => sum + chain.counts[name], 0);
    const retired = { setAside: total('setAside'), missedWindow: total('missedWindow') };
    const isLocal = (task: Parcel['to']): boolean => site.workerOf(swap.plan, task) === site.worker;
    try {
      const { shares, ...sent } = unload(before.tasks, {
        ...swap,
        running: before.plan,
        time,
        salt: epoch + time,
        context,
        isLocal,
      });
      this.shares = shares;
      return { type: 'unloaded', ...sent, retired };
    } catch (error) {
      return {
        type: 'unloaded',
        parcels: [],
        traffic: { moved: 0, stayed: 0 },
        retired,
        problem: (error as Error).message,
      };
    }
  }

  /** Gives the tasks of the next plan, with their state. */
  load(parcels: readonly Parcel[]): Network {
    const { swap, time, epoch } = this.order;
    for (const { operators } of this.leaving()) for (const operator of operators) operator.retire?.();
    for (const { from, slice } of swap.handover.rows)
      for (const { component, operators } of this.before.tasks)
        if (slice && component.id === from.component) operators[0].shed?.(component.inputs[from.input].port, slice);
    const succession = { handover: swap.handover, time, before: this.before };
    const network = new Network(swap.plan, this.site, epoch, { succession });
    for (const { to, from, first } of swap.handover.cut ?? [])
      for (const { component, index, operators } of network.tasks) {
        const old = component.id === to ? this.before.taskAt({ component: from, task: index }) : undefined;
        if (old)
          for (const [at, operator] of operators.entries())
            restoreState(operator, saveState(old.operators[first + at]));
      }
    const movable = ({ to, operator }: Pick<Share, 'to' | 'operator'>): Operator & Movable =>
      network.taskAt(to)?.operators[operator] as Operator & Movable;
    for (const share of this.shares) movable(share).adopt(share.from as Operator & Movable, share.ids);
    for (const parcel of parcels) {
      const task = network.taskAt(parcel.to) as Task;
      const { component } = task;
      if ('input' in parcel) {
        task.hand(component.inputs[parcel.input].port, unpackBatch(parcel.chunks[0]));
        continue;
      }
      const packed = createOperator(component.operators[parcel.operator], this.context) as Operator & Movable;
      restoreState(packed, decodeState(parcel.chunks));
      movable(parcel).adopt(packed, packed.entries().ids);
    }
    return network;
  }

  private leaving(): Task[] {
    const { kept }: Swap['handover'] = this.order.swap.handover;
    return this.before.tasks.filter(({ component }) => !kept.some(([, old]) => old === component.id));
  }
}

/** For each input of the tasks' joins, when the last of its rows ends. */
export function latestEnds(tasks: readonly Task[], time: number): [name: string, end: number][] {
  return tasks.flatMap((task) =>
    task.component.inputs.flatMap(({ contents = [], port }) => {
      const { size, end } = task.rowsAt(port, time);
      const latest = end.subarray(0, size).reduce((most, each) => Math.max(most, each), -Infinity);
      return contents.map(({ name }): [string, number] => [name, latest]);
    }),
  );
}
