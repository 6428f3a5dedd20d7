/** Runs physical plans on a pool of workers. This side lives on the main thread. */
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { Batch } from '../batch/batch.js';
import { packForTransfer, unpackBatch } from '../batch/packing.js';
import type { Reader } from '../connectors/reader.js';
import { costOf } from '../exchange/inbox.js';
import { workerOf } from '../exchange/wiring.js';
import type { Reject } from '../formats/records.js';
import {
  type Message,
  type MessageBody,
  RESULT_CHANNEL,
  type RunOptions,
  type WorkerSettings,
  type WorkerStats,
} from './messages.js';
import { type Failure, failureOf } from './query-failure.js';
import { type CreatePool, type Pool, ThreadPool } from './thread-pool.js';

/** A worker that is too busy to answer by then is described by its last answer. */
const STATS_WAIT_MILLIS = 1000;

export interface Observer {
  /** Netted rows in time order. Until a returned promise settles, they count against the query's channel. */
  rows(batch: Batch): void | Promise<void>;
  /** Every row that starts before `watermark` has been given. */
  progress(watermark: number): void;
  /** Without a source, the rows failed in an expression. `rejects` may describe fewer than `count`. */
  rejected(source: Source | undefined, rejects: readonly Reject[], count: number): void;
  /** Called once, and last, unless the execution is stopped first. */
  ended(failure?: Failure): void;
  openLog(source: Source, decoded: readonly number[]): Reader;
}

export class Engine {
  private readonly pool: Pool;
  private readonly executions = new Map<number, Execution>();
  private runs = 0;

  constructor(
    readonly settings: WorkerSettings,
    createPool: CreatePool = (...args) => new ThreadPool(...args),
  ) {
    this.pool = createPool(settings, {
      receive: (message) => this.executions.get(message.run)?.receive(message),
      lost: (reason) => {
        for (const execution of [...this.executions.values()])
          execution.end({ code: 'worker_lost', message: `A worker thread died: ${reason}.` });
      },
    });
  }

  start(plan: PhysicalPlan, options: RunOptions, observer: Observer): Execution {
    const run = this.runs++;
    const { workers } = this.settings;
    const send = (worker: number, body: MessageBody): void => this.pool.post(worker, { ...body, run });
    const execution = new Execution(plan, run % workers, workers, observer, send, () => this.executions.delete(run));
    this.executions.set(run, execution);
    execution.sendToAll({ type: 'prepare', plan, home: run % workers, options });
    return execution;
  }

  async close(): Promise<void> {
    for (const execution of [...this.executions.values()]) execution.stop();
    await this.pool.close();
  }
}

export class Execution {
  private isOver = false;
  private prepared = 0;
  private watermark = -Infinity;
  private lastWatermark?: number;
  private readonly logs = new Map<number, Reader>();
  private readonly latestStats: WorkerStats[] = [];
  private asking?: { readonly answered: Promise<void>; readonly finish: () => void; missing: number };

  constructor(
    private readonly plan: PhysicalPlan,
    private readonly home: number,
    private readonly workers: number,
    private readonly observer: Observer,
    private readonly send: (worker: number, body: MessageBody) => void,
    private readonly forget: () => void,
  ) {}

  /** One entry for each worker. After the end, the final figures. */
  async stats(): Promise<WorkerStats[]> {
    await this.asking?.answered;
    if (!this.isOver) await (this.asking ?? this.ask()).answered;
    return this.latestStats.filter(Boolean);
  }

  stop(): void {
    if (this.isOver) return;
    this.sendToAll({ type: 'stop' });
    this.isOver = true;
    this.asking?.finish();
    for (const log of this.logs.values()) void log.close();
    this.forget();
  }

  end(failure?: Failure): void {
    if (this.isOver) return;
    this.stop();
    this.observer.ended(failure);
  }

  sendToAll(body: MessageBody): void {
    for (let worker = 0; worker < this.workers; worker++) this.send(worker, body);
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
        if (++this.prepared === this.workers) this.send(this.home, { type: 'begin' });
        break;
      case 'rows':
        if (message.batch) this.deliver(unpackBatch(message.batch));
        if (message.frontier > this.watermark) this.observer.progress(message.frontier);
        this.watermark = message.frontier;
        this.finishIfDone();
        break;
      case 'lastWatermark':
        this.lastWatermark = message.watermark;
        this.finishIfDone();
        break;
      case 'readLog':
        this.readLog(message.source, message.decoded).catch((error) => this.end(failureOf(error)));
        break;
      case 'rejects':
        this.observer.rejected(
          message.source === undefined ? undefined : this.plan.sources[message.source],
          message.rejects,
          message.count,
        );
        break;
      case 'stats':
        this.latestStats[message.worker] = message.stats;
        if (this.asking && --this.asking.missing === 0) this.asking.finish();
        break;
      case 'failed':
        this.end(message.failure);
    }
  }

  private deliver(batch: Batch): void {
    const last = workerOf(this.plan, { component: this.plan.components.length, task: 0 }, this.home, this.workers);
    const giveCredit = (): void => {
      if (!this.isOver) this.send(last, { type: 'credit', channel: RESULT_CHANNEL, amount: costOf(batch) });
    };
    const consumed = this.observer.rows(batch);
    if (consumed) consumed.then(giveCredit, (error) => this.end(failureOf(error)));
    else giveCredit();
  }

  /** The last answers also bring in whatever the workers had yet to report. */
  private finishIfDone(): void {
    if (this.lastWatermark === undefined || this.watermark < this.lastWatermark) return;
    this.lastWatermark = undefined;
    void this.stats().then(() => this.end());
  }

  private async readLog(source: number, decoded: readonly number[]): Promise<void> {
    const log = this.logs.get(source) ?? this.observer.openLog(this.plan.sources[source], decoded);
    this.logs.set(source, log);
    const delivery = await log.read(false);
    if (!this.isOver)
      this.send(this.home, {
        type: 'logDelivery',
        source,
        delivery: { ...delivery, batches: delivery.batches.map(packForTransfer) },
      });
  }

  private ask(): NonNullable<Execution['asking']> {
    let finish = (): void => undefined;
    const answered = new Promise<void>((resolve) => {
      const timer = setTimeout(() => finish(), STATS_WAIT_MILLIS);
      finish = () => {
        clearTimeout(timer);
        this.asking = undefined;
        resolve();
      };
    });
    this.asking = { answered, finish, missing: this.workers };
    this.sendToAll({ type: 'askStats' });
    return this.asking;
  }
}
