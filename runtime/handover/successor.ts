/** One worker's part in a swap. `swapper.ts` has the steps. */

import type { Swap } from '../../planner/physical/plan.js';
import { unpackBatch } from '../batch/packing.js';
import type { TaskAddress } from '../exchange/wiring.js';
import { type Durable, restoreState, saveState } from '../memory/durable.js';
import type { Counts, MessageOf } from '../messages/messages.js';
import type { Parcel, Traffic } from '../messages/parcels.js';
import { createOperator } from '../operators/create.js';
import type { Operator, OperatorContext } from '../operators/operator.js';
import { namesByPosition, type Piece, packPiece, type Savable, unpackPiece } from '../state/savepoint.js';
import { Network, type Site } from '../tasks/network.js';
import type { Task } from '../tasks/task.js';
import { type Unloaded, unload } from './unload.js';
import { WindowRows } from './window-rows.js';

/** It writes pieces for about this long at a time, and then the worker's other queries have their turn. */
const ROUND_MILLIS = 20;

interface Incoming {
  readonly to: TaskAddress;
  readonly index: number;
  readonly operator: (Operator & Savable) | WindowRows;
}

export class Successor {
  private readonly context: OperatorContext;
  private readonly traffic: Traffic = { moved: 0, stayed: 0 };
  private readonly outgoing: Iterator<Unloaded[]>;
  /** The operators that are being filled for this worker's new tasks. */
  private readonly incoming = new Map<string, Incoming>();
  private readonly joinRows: Extract<Parcel, { input: number }>[] = [];

  constructor(
    private readonly before: Network,
    private readonly site: Site,
    private readonly order: Pick<MessageOf<'unload'>, 'swap' | 'time' | 'epoch'>,
  ) {
    const { swap, time, epoch } = order;
    const ignore = (): void => undefined;
    const { batchSize } = before.plan;
    this.context = { ...site.context, batchSize, task: 0, tasks: 1, setAside: ignore, missedWindow: ignore };
    const { context, traffic } = this;
    this.outgoing = unload(before.tasks, { ...swap, running: before.plan, time, salt: epoch + time, context, traffic });
  }

  get operators(): Durable[] {
    return [...this.incoming.values()].map(({ operator }) => operator);
  }

  /** Takes what the others have sent in the last round, and writes some more. A failure spoils the swap, but not the query. */
  round(given: readonly Parcel[], spill: () => void): Omit<MessageOf<'unloaded'>, 'run'> {
    const { site, traffic, order } = this;
    const total = (name: keyof Counts): number =>
      this.leaving().reduce((sum, { chain }) => sum + chain.counts[name], 0);
    const retired = { setAside: total('setAside'), missedWindow: total('missedWindow') };
    const parcels: Parcel[] = [];
    try {
      this.take(given);
      spill();
      let next: IteratorResult<Unloaded[]>;
      const deadline = performance.now() + ROUND_MILLIS;
      do {
        next = this.outgoing.next();
        for (const each of next.done ? [] : next.value) {
          if (!('piece' in each)) parcels.push(each);
          else if (site.workerOf(order.swap.plan, each.to) === site.worker) this.fill(each.to, each.move, each.piece);
          else parcels.push({ to: each.to, move: each.move, ...packPiece(each.piece) });
        }
        spill();
      } while (!next.done && performance.now() < deadline);
      return { type: 'unloaded', parcels, isDone: next.done === true, traffic, retired };
    } catch (error) {
      return { type: 'unloaded', parcels: [], isDone: true, traffic, retired, problem: (error as Error).message };
    }
  }

  /** Gives the tasks of the next plan, with their state. */
  load(): Network {
    const { swap, time, epoch } = this.order;
    for (const { operators } of this.leaving()) for (const operator of operators) operator.retire?.();
    for (const { from, slice } of swap.handover.rows)
      for (const { component, operators } of this.before.tasks)
        if (slice && component.id === from.component) operators[0].shed?.(component.inputs[from.input].port, slice);
    const succession = { handover: swap.handover, time, before: this.before };
    const network = new Network(swap.plan, this.site, epoch, { succession });
    for (const { to, from, first, count } of swap.handover.cut ?? [])
      for (const { component, index, operators } of network.tasks) {
        const old = component.id === to ? this.before.taskAt({ component: from, task: index }) : undefined;
        if (old)
          for (const [at, operator] of operators.slice(0, count).entries())
            restoreState(operator, saveState(old.operators[first + at]));
      }
    for (const { to, index, operator } of this.incoming.values()) {
      const task = network.taskAt(to) as Task;
      if (operator instanceof WindowRows) task.standIns.set(index, operator);
      else restoreState(task.operators[index], saveState(operator));
    }
    for (const { to, input, chunks } of this.joinRows) {
      const task = network.taskAt(to) as Task;
      task.hand(task.component.inputs[input].port, unpackBatch(chunks[0]));
    }
    return network;
  }

  private take(parcels: readonly Parcel[]): void {
    for (const parcel of parcels)
      if ('input' in parcel) this.joinRows.push(parcel);
      else this.fill(parcel.to, parcel.move, unpackPiece(parcel));
  }

  private fill(to: TaskAddress, move: number, piece: Piece): void {
    const { plan, handover } = this.order.swap;
    const { to: address, names, length } = handover.states[move];
    const spec = plan.components[to.component - 1].operators[address.operator];
    const key = `${move} ${to.task}`;
    const operator =
      this.incoming.get(key)?.operator ??
      (spec.kind === 'retime'
        ? new WindowRows(spec, length as number, this.order.time)
        : (createOperator(spec, this.context) as Operator & Savable));
    this.incoming.set(key, { to, index: address.operator, operator });
    operator.loadPiece(piece, names?.to ?? namesByPosition(spec));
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
