import type { Component, EdgeAddress, Handover, OperatorAddress, PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { packForTransfer } from '../batch/packing.js';
import { partOf } from '../checkpoint/snapshot.js';
import { Inbox } from '../exchange/inbox.js';
import { KeyWatch } from '../exchange/key-watch.js';
import { Outlet } from '../exchange/outbox.js';
import { type Router, routerFor } from '../exchange/schemes.js';
import { type ChannelPlan, channelsOf, outputsOf, type TaskAddress } from '../exchange/wiring.js';
import { MAIN, type MessageBody, resultChannel } from '../messages/messages.js';
import { type Chain, Task, type TaskContext } from './task.js';

export interface Site {
  readonly worker: number;
  workerOf(plan: PhysicalPlan, task: TaskAddress): number;
  send(to: number, message: MessageBody): void;
  readonly context: Omit<TaskContext, 'batchSize' | 'since' | 'rebuilds'>;
}

/** How a plan takes over from another. */
export interface Succession {
  readonly handover: Handover;
  readonly time: number;
  readonly before: Network;
}

interface Inlet {
  readonly inbox: Inbox;
  readonly index: number;
}

/** The tasks of one plan that run on one worker, and their ends of the channels. */
export class Network {
  readonly tasks: Task[] = [];
  readonly watches: KeyWatch[] = [];
  private readonly inlets = new Map<number, Inlet>();
  private readonly outlets = new Map<number, Outlet>();
  private readonly since: number;

  /** `epoch` tells the plans of a run apart, since a credit may still be on its way when its plan has gone. */
  constructor(
    readonly plan: PhysicalPlan,
    private readonly site: Site,
    readonly epoch: number,
    { succession, parts }: { readonly succession?: Succession; readonly parts?: ReadonlyMap<string, unknown> },
  ) {
    site.context.tuning.best = plan.knobs?.map(({ best }) => best) ?? [];
    this.since = succession?.time ?? -Infinity;
    const channels = channelsOf(plan);
    for (const component of plan.components) {
      const arriving = channels.filter(({ to }) => to.component === component.id);
      const leaving = channels.filter(({ from }) => from.component === component.id);
      for (let index = 0; index < component.parallelism; index++) {
        if (site.workerOf(plan, { component: component.id, task: index }) !== site.worker) continue;
        const inbox = component.feed ? new Inbox([0]) : this.openInbox(arriving.filter(({ to }) => to.task === index));
        const task = this.createTask(component, index, inbox, succession);
        // Before the next is made, since a probe indexes the rows of its store at once.
        const saved = parts?.get(partOf({ component: component.id, task: index }));
        if (saved) task.restore(saved);
        this.connect(
          task,
          leaving.filter(({ from }) => from.task === index),
          succession?.handover,
        );
        this.tasks.push(task);
      }
    }
  }

  taskAt({ component, task }: TaskAddress): Task | undefined {
    return this.tasks.find((each) => each.component.id === component && each.index === task);
  }

  deliver(channel: number, batch: Batch | undefined, frontier: number): void {
    const { inbox, index } = this.inlets.get(channel) as Inlet;
    if (batch) inbox.add(index, batch);
    inbox.announce(index, frontier);
  }

  deliverBarrier(channel: number): void {
    const { inbox, index } = this.inlets.get(channel) as Inlet;
    inbox.barrier(index);
  }

  credit(channel: number, amount: number, epoch: number): void {
    if (epoch === this.epoch) (this.outlets.get(channel) as Outlet).unconsumed -= amount;
  }

  private createTask(component: Component, index: number, inbox: Inbox, succession?: Succession): Task {
    const { kept = [], rebuilding = [], warmed, seeding } = succession?.handover ?? {};
    const old = kept.find(([id]) => id === component.id)?.[1];
    const chain: Chain | undefined = old
      ? succession?.before.taskAt({ component: old, task: index })?.chain
      : undefined;
    const store = component.inputs.find(({ scheme }) => scheme === 'beside')?.from;
    const own = (all: readonly OperatorAddress[]): number[] =>
      all.flatMap((each) => (each.component === component.id ? each.operator : []));
    const context = {
      ...this.site.context,
      batchSize: this.plan.batchSize,
      since: this.since,
      rebuilds: (warmed !== undefined && !seeding) || rebuilding.includes(component.id),
      seeding: seeding && { ...seeding, givers: own(seeding.givers), takers: own(seeding.takers) },
      beside: store ? this.taskAt({ component: store, task: index })?.shared : undefined,
    };
    return new Task(component, index, inbox, context, chain);
  }

  private openInbox(channels: readonly ChannelPlan[]): Inbox {
    const { plan, site, epoch } = this;
    const ports = channels.map(({ to, input }) => plan.components[to.component - 1].inputs[input].port);
    const inbox = new Inbox(ports, (index, amount) => {
      const { id: channel, from } = channels[index];
      const sender = site.workerOf(plan, from);
      if (sender === site.worker) this.credit(channel, amount, epoch);
      else site.send(sender, { type: 'credit', channel, amount, epoch });
    });
    for (const [index, { id }] of channels.entries()) this.inlets.set(id, { inbox, index });
    return inbox;
  }

  private connect(task: Task, channels: readonly ChannelPlan[], handover?: Handover): void {
    const { plan, site } = this;
    const { id } = task.component;
    const { seeding } = handover ?? {};
    // A variant that is grafted on gets its first result at the instant before.
    const whole: Router = (batch) => [batch];
    for (const [output, giver] of outputsOf(plan).entries())
      if (giver === id)
        task.outbox.connect(plan.outputs || seeding ? whole : this.onlyNew(whole), [
          this.openOutlet(resultChannel(output), MAIN),
        ]);
    for (const consumer of plan.components) {
      for (const [index, input] of consumer.inputs.entries()) {
        if (input.from !== id) continue;
        const edge = channels.filter((channel) => channel.to.component === consumer.id && channel.input === index);
        const route = this.watched(routerFor(input, edge.length), consumer.id, index);
        const carries = (edges: readonly EdgeAddress[]): boolean =>
          input.scheme === 'next' || edges.some((each) => each.component === consumer.id && each.input === index);
        const hasItsRows = seeding
          ? !carries(seeding.edges)
          : handover?.rebuilding.includes(id) && !carries(handover.rebuilt);
        task.outbox.connect(
          hasItsRows ? this.onlyNew(route) : route,
          edge.map((channel) => this.openOutlet(channel.id, site.workerOf(plan, channel.to))),
          handover?.seeded?.includes(consumer.id),
        );
      }
    }
  }

  /** Leaves out what the plan before has given already. */
  private onlyNew(route: Router): Router {
    const { since } = this;
    return (batch) => {
      const fresh = batch.since(since);
      return fresh.size > 0 ? route(fresh) : [];
    };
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
    const { site } = this;
    const isLocal = worker === site.worker;
    const outlet = new Outlet(
      (batch, frontier) => {
        if (isLocal) this.deliver(channel, batch, frontier);
        else site.send(worker, { type: 'rows', channel, batch: batch && packForTransfer(batch), frontier });
      },
      () => {
        if (isLocal) this.deliverBarrier(channel);
        // The main thread needs none: the last task's own part reaches it behind the same rows.
        else if (worker !== MAIN) site.send(worker, { type: 'barrier', channel });
      },
    );
    this.outlets.set(channel, outlet);
    return outlet;
  }
}
