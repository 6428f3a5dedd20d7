import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { packForTransfer, unpackBatch } from '../batch/packing.js';
import type { Decision } from '../checkpoint/decisions.js';
import { type Chunks, encodeState } from '../checkpoint/encoding.js';
import { INTAKE_PART, type Parts, partOf } from '../checkpoint/snapshot.js';
import { Inbox } from '../exchange/inbox.js';
import { KeyWatch } from '../exchange/key-watch.js';
import { Outlet } from '../exchange/outbox.js';
import { type Router, routerFor } from '../exchange/schemes.js';
import { type ChannelPlan, channelsOf, type TaskAddress, workerOf } from '../exchange/wiring.js';
import type { UserModule } from '../expr/user-functions.js';
import { describeReject, type Reject, sample } from '../formats/records.js';
import { reasonOf } from '../values/row-error.js';
import { Intake } from './intake.js';
import {
  MAIN,
  type MessageBody,
  RESULT_CHANNEL,
  type RunOptions,
  type WorkerSettings,
  type WorkerStats,
} from './messages.js';
import { QueryFailure } from './query-failure.js';
import { Readers } from './readers.js';
import { Task, type TaskContext } from './task.js';

/** Of the rows that are set aside together, this many are described; the rest are only counted. */
const MOST_DESCRIBED = 100;

export interface Surroundings {
  readonly worker: number;
  readonly settings: WorkerSettings;
  readonly functions: UserModule;
  send(to: number, message: MessageBody): void;
  resume(work: () => void): void;
}

interface Inlet {
  readonly inbox: Inbox;
  readonly index: number;
}

/** The part of one query that runs on one worker: its tasks there, and their ends of the channels. */
export class HostedQuery {
  readonly tasks: Task[] = [];
  private intake?: Intake;
  private readonly inlets = new Map<number, Inlet>();
  private readonly outlets = new Map<number, Outlet>();
  private readonly watches: KeyWatch[] = [];
  private readonly readers: Readers;
  private failed: Reject[] = [];
  private unreported = 0;
  private savedIntake?: Chunks;

  constructor(
    private readonly plan: PhysicalPlan,
    private readonly home: number,
    private readonly options: RunOptions,
    parts: Parts,
    private readonly around: Surroundings,
  ) {
    this.savedIntake = parts.get(INTAKE_PART);
    this.readers = new Readers(plan.sources, home, options, around);
    const channels = channelsOf(plan);
    const context: TaskContext = {
      batchSize: plan.batchSize,
      functions: around.functions,
      setAside: (error, weight, describe) => this.noteFailure(reasonOf(error), weight, describe),
      atBarrier: (task) => this.save(task),
    };
    for (const component of plan.components) {
      const arriving = channels.filter(({ to }) => to.component === component.id);
      const leaving = channels.filter(({ from }) => from.component === component.id);
      for (let index = 0; index < component.parallelism; index++) {
        if (this.workerOf({ component: component.id, task: index }) !== around.worker) continue;
        const inbox = component.feed ? new Inbox([0]) : this.openInbox(arriving.filter(({ to }) => to.task === index));
        const store = component.inputs.find(({ scheme }) => scheme === 'beside')?.from;
        const beside = this.tasks.find((other) => other.component.id === store && other.index === index)?.shared;
        const task = new Task(component, index, inbox, { ...context, beside });
        const saved = parts.get(partOf({ component: component.id, task: index }));
        if (saved) task.restore(saved);
        this.connect(
          task,
          leaving.filter(({ from }) => from.task === index),
        );
        this.tasks.push(task);
      }
    }
  }

  get stats(): WorkerStats {
    const tasks = this.tasks.map(({ component, index, stats, reached }) => ({
      component: component.id,
      task: index,
      reached,
      ...stats,
    }));
    const total = (name: 'setAside' | 'missedWindow'): number =>
      this.tasks.reduce((sum, { counts }) => sum + counts[name], 0);
    return { tasks, setAside: total('setAside'), missedWindow: total('missedWindow'), ...this.intake?.stats };
  }

  receive(message: MessageBody): void {
    if (message.type === 'rows')
      this.deliver(message.channel, message.batch && unpackBatch(message.batch), message.frontier);
    else if (message.type === 'credit') (this.outlets.get(message.channel) as Outlet).unconsumed -= message.amount;
    else if (message.type === 'askStats') this.report(message.withKeys);
    else if (message.type === 'barrier') this.deliverBarrier(message.channel);
    else if (message.type === 'begin') this.begin(message.decisions);
    else if (message.type === 'recorded') this.intake?.recorded();
    else if (message.type === 'checkpoint') this.intake?.cut();
    else this.readers.receive(message);
  }

  /** What is due after any work: more reading, and word of the rows that failed. */
  tend(): void {
    this.intake?.pump();
    if (this.unreported === 0) return;
    this.around.send(MAIN, { type: 'rejects', rejects: this.failed, count: this.unreported });
    this.failed = [];
    this.unreported = 0;
  }

  close(): void {
    this.intake?.close();
  }

  private report(withKeys = false): void {
    const keys = withKeys ? this.watches.map(({ seen }) => seen) : undefined;
    this.around.send(MAIN, { type: 'stats', worker: this.around.worker, stats: { ...this.stats, keys } });
  }

  private begin(decisions?: readonly Decision[]): void {
    const { plan, around } = this;
    this.intake = new Intake(
      plan,
      this.tasks.filter(({ component }) => component.feed),
      this.options,
      {
        open: (source, decoded, past) => this.readers.open(source, decoded, past),
        record: decisions && ((made) => around.send(MAIN, { type: 'record', decisions: made })),
        saved: (state, positions) =>
          around.send(MAIN, { type: 'saved', part: INTAKE_PART, chunks: encodeState(state), positions }),
        ended: (watermark) => around.send(MAIN, { type: 'lastWatermark', watermark }),
        resume: (work) => around.resume(work),
        rejected: (source, rejects) => {
          around.send(MAIN, { type: 'rejects', source, rejects, count: rejects.length });
          const { name, onError = plan.onError } = plan.sources[source];
          if (onError === 'fail') throw new QueryFailure('row_failed', `${name}, ${describeReject(rejects[0])}`);
        },
      },
      { chunks: this.savedIntake, decisions: decisions ?? [] },
    );
    this.savedIntake = undefined;
  }

  /** State that cannot be saved spoils the checkpoint, but not the query. */
  private save(task: Task): void {
    const part = partOf({ component: task.component.id, task: task.index });
    try {
      this.around.send(MAIN, { type: 'saved', part, chunks: task.save() });
    } catch (error) {
      this.around.send(MAIN, { type: 'saved', part, chunks: [], problem: (error as Error).message });
    }
  }

  private noteFailure(message: string, weight: number, describe?: () => string): void {
    if (this.plan.onError === 'fail')
      throw new QueryFailure('row_failed', describeReject({ message, record: describe && sample(describe()) }));
    this.unreported += weight;
    if (this.failed.length < MOST_DESCRIBED) this.failed.push({ message, record: describe && sample(describe()) });
  }

  private workerOf(address: TaskAddress): number {
    return workerOf(this.plan, address, this.home, this.around.settings.workers);
  }

  private openInbox(channels: readonly ChannelPlan[]): Inbox {
    const ports = channels.map(({ to, input }) => this.plan.components[to.component - 1].inputs[input].port);
    const inbox = new Inbox(ports, (index, amount) => {
      const credit = { type: 'credit', channel: channels[index].id, amount } as const;
      const sender = this.workerOf(channels[index].from);
      if (sender === this.around.worker) this.receive(credit);
      else this.around.send(sender, credit);
    });
    for (const [index, { id }] of channels.entries()) this.inlets.set(id, { inbox, index });
    return inbox;
  }

  private connect(task: Task, channels: readonly ChannelPlan[]): void {
    const { components } = this.plan;
    if (task.component.id === components.length)
      task.outbox.connect((batch) => [batch], [this.openOutlet(RESULT_CHANNEL, MAIN)]);
    for (const consumer of components) {
      for (const [index, input] of consumer.inputs.entries()) {
        if (input.from !== task.component.id) continue;
        const edge = channels.filter((channel) => channel.to.component === consumer.id && channel.input === index);
        task.outbox.connect(
          this.watched(routerFor(input, edge.length), consumer.id, index),
          edge.map(({ id, to }) => this.openOutlet(id, this.workerOf(to))),
        );
      }
    }
  }

  private watched(route: Router, component: number, input: number): Router {
    const columns = this.plan.components[component - 1].inputs[input].watched?.map(({ column }) => column);
    if (!columns) return route;
    const watch = new KeyWatch(component, input, columns);
    this.watches.push(watch);
    return (batch) => {
      watch.note(batch);
      return route(batch);
    };
  }

  /** Within a worker a batch is handed over as it is. */
  private openOutlet(channel: number, worker: number): Outlet {
    const isLocal = worker === this.around.worker;
    const outlet = new Outlet(
      (batch, frontier) => {
        if (isLocal) this.deliver(channel, batch, frontier);
        else this.around.send(worker, { type: 'rows', channel, batch: batch && packForTransfer(batch), frontier });
      },
      () => {
        if (isLocal) this.deliverBarrier(channel);
        // The main thread needs none: the last task's own part reaches it behind the same rows.
        else if (worker !== MAIN) this.around.send(worker, { type: 'barrier', channel });
      },
    );
    this.outlets.set(channel, outlet);
    return outlet;
  }

  private deliverBarrier(channel: number): void {
    const { inbox, index } = this.inlets.get(channel) as Inlet;
    inbox.barrier(index);
  }

  private deliver(channel: number, batch: Batch | undefined, frontier: number): void {
    const { inbox, index } = this.inlets.get(channel) as Inlet;
    if (batch) inbox.add(index, batch);
    inbox.announce(index, frontier);
  }
}
