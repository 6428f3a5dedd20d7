/**
 * Changes the plan of a run, from the main thread.
 *
 *     pause    the gate stops letting rows in, between two instants; the sources are still read
 *     drain    every task comes to that time, and then nothing is on any channel
 *     unload   the state passes to new operators as a savepoint, a few pieces in each round
 *     load     the new tasks are made, and take those over
 *     resume   the gate opens
 *
 * Until `load` nothing has changed, so a swap that meets a problem is simply given up.
 */
import type { Pause, PhysicalPlan, Swap } from '../../planner/physical/plan.js';
import type { TaskAddress } from '../exchange/wiring.js';
import type { Counts, Message, MessageBody, MessageOf } from '../messages/messages.js';
import type { Parcel, Traffic } from '../messages/parcels.js';
import type { Setting } from '../time/tuning.js';

export interface SwapRequest {
  /** It is made at the first time from this on that the query can pause at. */
  readonly at: number;
  readonly withEnds?: boolean;
  /** Components that the next plan lacks, and whose rows nobody wants. They are not waited for. */
  readonly unwanted?: readonly number[];
  /** Gives up, if the query has not paused yet. */
  readonly signal?: AbortSignal;
  /** No rows are let in afterwards, until the next swap. */
  readonly staysPaused?: boolean;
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
  /** Pauses are made one after another. */
  private last: Promise<unknown> = Promise.resolve();
  private waiting?: { readonly type: Reply; take(reply: Message): void; interrupt(): void };
  private isOver = false;

  constructor(private readonly host: SwapHost) {}

  /** Gives nothing if it was interrupted, and throws if the state could not be moved. */
  swap(request: SwapRequest): Promise<Swapped | undefined> {
    return this.whilePaused(request, async (pause, id) => {
      const began = performance.now();
      const traffic = await this.handOver(await request.decide(pause), pause.time, id);
      return { ...traffic, time: pause.time, pauseMillis: performance.now() - began };
    });
  }

  /** Runs `work` while the query stands between two instants. It may take a checkpoint. */
  freeze<Result>(signal: AbortSignal, work: () => Promise<Result>): Promise<Result | undefined> {
    return this.whilePaused({ at: -Infinity, signal }, () => {
      this.host.releaseCheckpoints();
      return work();
    });
  }

  receive(message: Message): void {
    const isStale = message.type === 'paused' && message.id !== this.swaps;
    if (message.type === this.waiting?.type && !isStale) this.waiting.take(message);
  }

  stop(): void {
    this.isOver = true;
    this.waiting?.interrupt();
  }

  private whilePaused<Result>(
    request: Omit<SwapRequest, 'decide'>,
    work: (pause: Pause, id: number) => Promise<Result>,
  ): Promise<Result | undefined> {
    const result = this.last.then(() => (request.signal?.aborted ? undefined : this.pause(request, work)));
    this.last = result.catch(() => undefined);
    return result;
  }

  private async pause<Result>(
    { at, withEnds = false, unwanted = [], signal, staysPaused = false }: Omit<SwapRequest, 'decide'>,
    work: (pause: Pause, id: number) => Promise<Result>,
  ): Promise<Result | undefined> {
    const { host } = this;
    const id = ++this.swaps;
    const callOff = (): void => this.waiting?.interrupt();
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
      const latestEnds = new Map(
        drained.flatMap((each) => each.latestEnds).sort((a, b) => Math.sign(a[1] - b[1]) || 0),
      );
      return await work({ time, retainedFrom, latestEnds }, id);
    } catch (error) {
      if (error instanceof Interrupted) return undefined;
      throw error;
    } finally {
      signal?.removeEventListener('abort', callOff);
      this.waiting = undefined;
      for (const worker of host.workers) host.send(worker, { type: 'resume', staysPaused });
      host.releaseCheckpoints();
    }
  }

  private async handOver(
    { tuning, ...swap }: Awaited<ReturnType<SwapRequest['decide']>>,
    time: number,
    epoch: number,
  ): Promise<Traffic> {
    const { host } = this;
    host.enlist(swap.plan);
    const workers = [...host.workers];
    let unloaded = await this.ask(workers, () => ({ type: 'unload', swap, time, epoch }), 'unloaded');
    for (;;) {
      const problem = unloaded.find((each) => each.problem)?.problem;
      if (problem) throw new Error(problem);
      const parcels = unloaded.flatMap((reply) => reply.parcels);
      if (parcels.length === 0 && unloaded.every(({ isDone }) => isDone)) break;
      const own = (worker: number): Parcel[] => parcels.filter(({ to }) => host.workerOf(swap.plan, to) === worker);
      unloaded = await this.ask(workers, (worker) => ({ type: 'unloadMore', parcels: own(worker) }), 'unloaded');
    }
    const total = (count: (reply: MessageOf<'unloaded'>) => number): number =>
      unloaded.reduce((sum, reply) => sum + count(reply), 0);
    const retired: Counts = {
      setAside: total((reply) => reply.retired.setAside),
      missedWindow: total((reply) => reply.retired.missedWindow),
    };
    host.adopt(swap.plan, epoch);
    await this.ask(workers, () => ({ type: 'load', warmed: swap.handover.warmed, retired, tuning }), 'loaded');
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
