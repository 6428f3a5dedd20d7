/** One run of a plan, as the main thread sees it. */

import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { packForTransfer, unpackBatch } from '../batch/packing.js';
import type { BlockOrder } from '../checkpoint/blocks.js';
import type { Decision } from '../checkpoint/decisions.js';
import { INTAKE_PART, partOf, type Recovery } from '../checkpoint/snapshot.js';
import type { Position, Reader } from '../connectors/reader.js';
import { costOf } from '../exchange/inbox.js';
import { outputsOf, readersOf, type TaskAddress, tasksOf, workerOf } from '../exchange/wiring.js';
import type { Reject } from '../formats/records.js';
import { type Swapped, Swapper, type SwapRequest } from '../handover/swapper.js';
import {
  type Message,
  type MessageBody,
  type MessageOf,
  type MissedRow,
  type RunOptions,
  resultChannel,
  type Whereabouts,
  type WorkerStats,
} from '../messages/messages.js';
import { type Failure, failureOf } from '../query-failure.js';
import type { Recent } from '../statistics/recent-rows.js';
import { CheckpointGatherer, type CheckpointListener } from './checkpoint-gatherer.js';
import { StatsPoll } from './stats-poll.js';

export interface Observer {
  /** Netted rows in time order. Until a returned promise settles, they count against the query's channel. */
  rows(batch: Batch, output: number): void | Promise<void>;
  /** Every row of the output that starts before `watermark` has been given, and of all outputs before `least`. */
  progress(watermark: number, output: number, least: number): void;
  /** Without a source, the rows failed in an expression. `rejects` may describe fewer than `count`. */
  rejected(source: Source | undefined, rejects: readonly Reject[], count: number, where?: Whereabouts): void;
  missed(rows: readonly MissedRow[]): void;
  /** Called once, and last, unless the execution is stopped first. `killedWorker` if one died in this query's hands. */
  ended(failure?: Failure, killedWorker?: boolean): void;
  openLog(source: Source, decoded: readonly number[], from?: Position): Reader;
  /** Resolves once they are on disk. */
  record(decisions: readonly Decision[]): Promise<void>;
}

export interface Placement {
  /** The workers that it may use, beginning with the one for its sources. */
  readonly roster: readonly number[];
  send(worker: number, body: MessageBody): void;
  forget(): void;
}

export class Execution {
  /** Those that it has, or has had, work for. */
  readonly workers: Set<number>;
  /** Which of its plans it runs. */
  epoch = 0;
  isOver = false;
  private options: RunOptions = {};
  private decisions?: readonly Decision[];
  private readonly checkpoints = new CheckpointGatherer(() => {
    if (this.unprepared === 0) this.sendHome({ type: 'checkpoint' });
    return this.unprepared === 0 && !this.isOver;
  });
  private readonly poll = new StatsPoll((withKeys) => {
    this.sendToAll({ type: 'askStats', withKeys });
    return this.isOver ? 0 : this.workers.size;
  });
  private unprepared: number;
  private readonly begun: Promise<void>;
  private begin = (): void => undefined;
  /** For each output. */
  private readonly frontiers: number[] = [];
  private lastWatermark?: number;
  private readonly logs = new Map<number, Reader>();
  private readonly awaitingRecent: ((inputs: readonly (Recent | undefined)[]) => void)[] = [];
  private readonly swapper: Swapper;

  constructor(
    public plan: PhysicalPlan,
    private readonly observer: Observer,
    readonly placement: Placement,
  ) {
    this.workers = new Set([...this.workersOf(plan), ...readersOf(plan, placement.roster)]);
    this.unprepared = this.workers.size;
    this.begun = new Promise((resolve) => {
      this.begin = resolve;
    });
    this.swapper = new Swapper({
      home: placement.roster[0],
      workers: this.workers,
      send: (worker, body) => this.send(worker, body),
      workerOf: (own, task) => this.workerOf(task, own),
      holdCheckpoints: (spoils) => this.checkpoints.hold(spoils),
      releaseCheckpoints: () => this.checkpoints.release(),
      enlist: (next) => this.enlist(next),
      adopt: (next, epoch) => {
        [this.plan, this.epoch] = [next, epoch];
        // So that a query which has just been grafted on is told how far its output has come.
        this.frontiers.length = 0;
      },
    });
  }

  prepare(options: RunOptions, recovery?: Recovery): void {
    const { plan, placement } = this;
    const { roster } = placement;
    const places = new Map([
      [INTAKE_PART, roster[0]],
      ...tasksOf(plan).map((task) => [partOf(task), this.workerOf(task)] as const),
    ]);
    [this.options, this.decisions] = [options, recovery?.decisions];
    for (const worker of this.workers) {
      const parts = new Map([...(recovery?.parts ?? [])].filter(([part]) => places.get(part) === worker));
      placement.send(worker, { type: 'prepare', plan, roster, options, parts });
    }
  }

  /** For the next checkpoint. A barrier can overtake a message from here, so it waits until every worker has answered one. */
  async writeBlocks(order: BlockOrder): Promise<void> {
    this.sendToAll({ type: 'blocks', order });
    await this.stats();
  }

  /** Only while it stands between two instants. */
  async writeSavepoints(areWanted: boolean): Promise<void> {
    this.sendToAll({ type: 'savepoints', areWanted });
    await this.stats();
  }

  /** One at a time. The plan does not change while it is being taken. */
  checkpoint(listener: CheckpointListener): void {
    this.checkpoints.take(listener);
  }

  async swap(request: SwapRequest): Promise<Swapped | undefined> {
    await this.begun;
    return this.swapper.swap(request);
  }

  async freeze<Result>(signal: AbortSignal, work: () => Promise<Result>): Promise<Result | undefined> {
    await this.begun;
    return this.swapper.freeze(signal, work);
  }

  async push(times: readonly (number | undefined)[]): Promise<void> {
    await this.begun;
    this.sendHome({ type: 'push', times });
  }

  showAs(groups: readonly string[]): void {
    this.sendHome({ type: 'groups', groups });
  }

  async setPatient(isPatient: boolean): Promise<void> {
    await this.begun;
    this.sendHome({ type: 'patience', isPatient });
  }

  /** For each source, if the plan has a join. */
  recent(): Promise<readonly (Recent | undefined)[]> {
    return new Promise((resolve) => {
      this.awaitingRecent.push(resolve);
      if (this.isOver) resolve([]);
      else this.sendHome({ type: 'askRecent' });
    });
  }

  /** One entry for each worker. After the end, the final figures. */
  async stats(withKeys = false): Promise<WorkerStats[]> {
    return (await this.poll.answers(withKeys)).map((each) =>
      each.epoch === this.epoch ? each : { ...each, tasks: [], keys: [] },
    );
  }

  stop(): void {
    if (this.isOver) return;
    this.sendToAll({ type: 'stop' });
    this.isOver = true;
    this.poll.stopWaiting();
    for (const log of this.logs.values()) void log.close();
    this.checkpoints.giveUp();
    this.checkpoints.release();
    for (const resolve of this.awaitingRecent) resolve([]);
    this.swapper.stop();
    this.begin();
    this.placement.forget();
  }

  end(failure?: Failure, killedWorker?: boolean): void {
    if (this.isOver) return;
    this.stop();
    this.observer.ended(failure, killedWorker);
  }

  receive(message: Message): void {
    try {
      this.handle(message);
    } catch (error) {
      this.end(failureOf(error));
    }
  }

  private handle(message: Message): void {
    switch (message.type) {
      case 'prepared':
        // A worker that a later plan adds answers too.
        if (this.unprepared === 0 || --this.unprepared > 0) break;
        this.sendHome({ type: 'begin', decisions: this.decisions });
        this.begin();
        break;
      case 'record':
        void this.observer.record(message.decisions).then(() => this.sendHome({ type: 'recorded' }));
        break;
      case 'saved':
        this.checkpoints.gather(message, tasksOf(this.plan).length);
        break;
      case 'unsaved':
        this.checkpoints.giveUp();
        break;
      case 'recent':
        this.awaitingRecent.shift()?.(message.inputs);
        break;
      case 'rows':
        this.deliver(message);
        break;
      case 'lastWatermark':
        this.lastWatermark = message.watermark;
        this.finishIfDone();
        break;
      case 'readLog':
        this.readLog(message).catch((error) => this.end(failureOf(error)));
        break;
      case 'askLogEnds':
        void this.tellEnds(message);
        break;
      case 'missed':
        this.observer.missed(message.rows);
        break;
      case 'rejects':
        this.observer.rejected(
          message.source === undefined ? undefined : this.plan.sources[message.source],
          message.rejects,
          message.count,
          message.where,
        );
        break;
      case 'stats':
        this.poll.receive(message.stats);
        break;
      case 'failed':
        this.end(message.failure);
        break;
      default:
        this.swapper.receive(message);
    }
  }

  private workerOf(task: TaskAddress, plan = this.plan): number {
    return workerOf(plan, task, this.placement.roster);
  }

  private workersOf(plan: PhysicalPlan): number[] {
    return tasksOf(plan).map((task) => this.workerOf(task, plan));
  }

  private send(worker: number, body: MessageBody): void {
    if (!this.isOver) this.placement.send(worker, body);
  }

  private sendToAll(body: MessageBody): void {
    for (const worker of this.workers) this.send(worker, body);
  }

  private sendHome(body: MessageBody): void {
    this.send(this.placement.roster[0], body);
  }

  private enlist(next: PhysicalPlan): void {
    const { plan, options, workers } = this;
    for (const worker of this.workersOf(next)) {
      if (!workers.has(worker))
        this.send(worker, { type: 'prepare', plan, roster: this.placement.roster, options, parts: new Map() });
      workers.add(worker);
    }
  }

  private get watermark(): number {
    return outputsOf(this.plan).reduce(
      (least, giver, output) => (giver ? Math.min(least, this.frontiers[output] ?? -Infinity) : least),
      Infinity,
    );
  }

  private deliver({ channel, batch, frontier }: MessageOf<'rows'>): void {
    const output = resultChannel(channel);
    if (batch) this.give(unpackBatch(batch), output);
    if (frontier > (this.frontiers[output] ?? -Infinity)) {
      this.frontiers[output] = frontier;
      this.observer.progress(frontier, output, this.watermark);
    }
    this.finishIfDone();
  }

  private give(batch: Batch, output: number): void {
    const last = this.workerOf({ component: outputsOf(this.plan)[output], task: 0 });
    const credit = {
      type: 'credit',
      channel: resultChannel(output),
      amount: costOf(batch),
      epoch: this.epoch,
    } as const;
    const giveCredit = (): void => this.send(last, credit);
    const consumed = this.observer.rows(batch, output);
    if (consumed) consumed.then(giveCredit, (error) => this.end(failureOf(error)));
    else giveCredit();
  }

  /** The last answers also bring in whatever the workers had yet to report. */
  private finishIfDone(): void {
    if (this.lastWatermark === undefined || this.watermark < this.lastWatermark) return;
    this.lastWatermark = undefined;
    void this.stats(true).then(() => this.end());
  }

  private async tellEnds({ source, errand }: MessageOf<'askLogEnds'>): Promise<void> {
    this.sendHome({ type: 'logEnds', errand, result: (await this.logs.get(source)?.ends?.()) ?? new Map() });
  }

  private async readLog({ source, decoded, from }: MessageOf<'readLog'>): Promise<void> {
    const log = this.logs.get(source) ?? this.observer.openLog(this.plan.sources[source], decoded, from);
    this.logs.set(source, log);
    const delivery = await log.read();
    this.sendHome({
      type: 'logDelivery',
      source,
      delivery: { ...delivery, batches: delivery.batches.map(packForTransfer) },
    });
  }
}
