/**
 * Changes the plan of a run, from the main thread.
 *
 *     pause    the gate stops letting rows in, between two instants; the sources are still read
 *     drain    every task comes to that time, and then nothing is on any channel
 *     unload   the tasks pack the state that other workers will need
 *     load     the new tasks are made, and take the state over
 *     resume   the gate opens
 *
 * Until `load` nothing has changed, so a swap that meets a problem is simply given up.
 */
import type { Pause, PhysicalPlan, Swap } from '../../planner/physical/plan.js';
import type { TaskAddress } from '../exchange/wiring.js';
import type { Counts, Message, MessageBody, MessageOf } from '../messages/messages.js';
import type { Traffic } from '../messages/parcels.js';
import type { Setting } from '../time/tuning.js';

export interface SwapRequest {
  /** It is made at the first time from this on that the query can pause at. */
  readonly at: number;
  readonly withEnds?: boolean;
  /** Components that the next plan lacks, and whose rows nobody wants. They are not waited for. */
  readonly unwanted?: readonly number[];
  /** Gives up, if the query has not paused yet. */
  readonly signal?: AbortSignal;
  decide(pause: Pause): Promise<Swap & { readonly tuning?: readonly Setting[] }>;
}

export interface Swapped extends Traffic {
  readonly time: number;
  /** From when the old tasks had nothing left to do until the new ones could begin. */
  readonly pauseMillis: number;
}

export interface SwapHost {
  readonly home: number;
  readonly workers: ReadonlySet<number>;
  send(worker: number, body: MessageBody): void;
  workerOf(plan: PhysicalPlan, task: TaskAddress): number;
  /** Keeps checkpoints from starting, and resolves when none is being taken. It can have that one thrown away. */
  holdCheckpoints(spoils: boolean): Promise<void>;
  releaseCheckpoints(): void;
  /** Makes the query known to the workers that the plan adds. */
  enlist(plan: PhysicalPlan): void;
  adopt(plan: PhysicalPlan, epoch: number): void;
}

type Reply = 'paused' | 'drained' | 'unloaded' | 'loaded';

/** The run has ended, or the swap has been called off. */
class Interrupted extends Error {}

export class Swapper {
  private swaps = 0;
  private waiting?: { readonly type: Reply; take(reply: Message): void; interrupt(): void };
  private isOver = false;

  constructor(private readonly host: SwapHost) {}

  /** One at a time. Gives nothing if it was interrupted, and throws if the state could not be moved. */
  async swap({ at, withEnds = false, unwanted = [], signal, decide }: SwapRequest): Promise<Swapped | undefined> {
    const { host } = this;
    const id = ++this.swaps;
    const callOff = (): void => this.waiting?.interrupt();
    if (signal?.aborted) return undefined;
    try {
      signal?.addEventListener('abort', callOff);
      const [{ time, retainedFrom }] = await this.ask([host.home], () => ({ type: 'pause', id, at }), 'paused');
      signal?.removeEventListener('abort', callOff);
      // A checkpoint that is being taken would wait for these, and will lack their state.
      const held = host.holdCheckpoints(unwanted.length > 0);
      if (unwanted.length > 0)
        for (const worker of host.workers) host.send(worker, { type: 'abandon', components: unwanted });
      await held;
      const drained = await this.ask([...host.workers], () => ({ type: 'drain', time, withEnds }), 'drained');
      const began = performance.now();
      const latestEnds = new Map(
        drained.flatMap((each) => each.latestEnds).sort((a, b) => Math.sign(a[1] - b[1]) || 0),
      );
      const traffic = await this.handOver(await decide({ time, retainedFrom, latestEnds }), time, id);
      return { ...traffic, time, pauseMillis: performance.now() - began };
    } catch (error) {
      if (error instanceof Interrupted) return undefined;
      throw error;
    } finally {
      signal?.removeEventListener('abort', callOff);
      this.waiting = undefined;
      for (const worker of host.workers) host.send(worker, { type: 'resume' });
      host.releaseCheckpoints();
    }
  }

  receive(message: Message): void {
    const isStale = message.type === 'paused' && message.id !== this.swaps;
    if (message.type === this.waiting?.type && !isStale) this.waiting.take(message);
  }

  stop(): void {
    this.isOver = true;
    this.waiting?.interrupt();
  }

  private async handOver(
    { tuning, ...swap }: Awaited<ReturnType<SwapRequest['decide']>>,
    time: number,
    epoch: number,
  ): Promise<Traffic> {
    const { host } = this;
    host.enlist(swap.plan);
    const workers = [...host.workers];
    const unloaded = await this.ask(workers, () => ({ type: 'unload', swap, time, epoch }), 'unloaded');
    const problem = unloaded.find((each) => each.problem)?.problem;
    if (problem) throw new Error(problem);
    const total = (count: (reply: MessageOf<'unloaded'>) => number): number =>
      unloaded.reduce((sum, reply) => sum + count(reply), 0);
    const retired: Counts = {
      setAside: total((reply) => reply.retired.setAside),
      missedWindow: total((reply) => reply.retired.missedWindow),
    };
    const load = (worker: number): MessageBody => {
      const parcels = unloaded
        .flatMap((reply) => reply.parcels)
        .filter(({ to }) => host.workerOf(swap.plan, to) === worker);
      return { type: 'load', parcels, warmed: swap.handover.warmed, retired, tuning };
    };
    host.adopt(swap.plan, epoch);
    await this.ask(workers, load, 'loaded');
    return { moved: total(({ traffic }) => traffic.moved), stayed: total(({ traffic }) => traffic.stayed) };
  }

  private ask<Type extends Reply>(
    workers: readonly number[],
    question: (worker: number) => MessageBody,
    type: Type,
  ): Promise<MessageOf<Type>[]> {
    return new Promise((resolve, reject) => {
      const replies: MessageOf<Type>[] = [];
      const interrupt = (): void => reject(new Interrupted());
      const take = (reply: Message): void => {
        if (replies.push(reply as MessageOf<Type>) === workers.length) resolve(replies);
      };
      this.waiting = { type, take, interrupt };
      if (this.isOver) interrupt();
      else for (const worker of workers) this.host.send(worker, question(worker));
    });
  }
}
