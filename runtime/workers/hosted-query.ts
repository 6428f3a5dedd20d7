import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { unpackBatch } from '../batch/packing.js';
import { BlockWriter } from '../checkpoint/blocks.js';
import type { Decision } from '../checkpoint/decisions.js';
import { type Chunks, encodeState } from '../checkpoint/encoding.js';
import { INTAKE_PART, partOf, type Restored } from '../checkpoint/snapshot.js';
import type { TopicShares } from '../connectors/kafka/topic-share.js';
import { workerOf } from '../exchange/wiring.js';
import type { UserModule } from '../expr/user-functions.js';
import { describeReject, type Reject, sample } from '../formats/records.js';
import { latestEnds, Successor } from '../handover/successor.js';
import { Intake } from '../intake/intake.js';
import { Allowance } from '../intake/missed-rows.js';
import type { Durable } from '../memory/durable.js';
import {
  type Counts,
  MAIN,
  type MessageBody,
  type MessageOf,
  type RunOptions,
  type TaskMiss,
  type Whereabouts,
  type WorkerSettings,
  type WorkerStats,
} from '../messages/messages.js';
import type { Parcel } from '../messages/parcels.js';
import { noticesOf } from '../operators/notices.js';
import type { Miss } from '../operators/operator.js';
import { QueryFailure } from '../query-failure.js';
import type { Memory } from '../tasks/memory-limit.js';
import { Network, type Site } from '../tasks/network.js';
import type { Task } from '../tasks/task.js';
import { Tuning } from '../time/tuning.js';
import { reasonOf } from '../values/row-error.js';
import { Readers } from './readers.js';

/** Of the rows that are set aside together, this many are described; the rest are only counted. */
const MOST_DESCRIBED = 100;

export interface Surroundings {
  readonly worker: number;
  readonly settings: WorkerSettings;
  readonly functions: UserModule;
  readonly topics: TopicShares;
  readonly memory: Memory;
  send(to: number, message: MessageBody): void;
  resume(work: () => void): void;
}

/** The part of one query that runs on one worker. Its sources stay open when its plan changes. */
export class HostedQuery {
  private network: Network;
  private intake?: Intake;
  private readonly site: Site;
  private readonly readers: Readers;
  private readonly failed = new Map<string, { where: Whereabouts; rejects: Reject[]; count: number }>();
  private readonly misses = new Map<string, TaskMiss>();
  private readonly allowance = new Allowance();
  private savedIntake?: Chunks;
  private draining?: Pick<MessageOf<'drain'>, 'time' | 'withEnds'>;
  private successor?: Successor;
  private writesSavepoints = false;
  private blocks?: BlockWriter;

  constructor(
    plan: PhysicalPlan,
    private readonly roster: readonly number[],
    private readonly options: RunOptions,
    { intake, tasks: parts }: Restored,
    private readonly around: Surroundings,
  ) {
    const { worker, functions } = around;
    this.savedIntake = intake;
    this.readers = new Readers(plan, roster, options, around);
    this.site = {
      worker,
      workerOf: (own, task) => workerOf(own, task, roster),
      send: (to, message) => around.send(to, message),
      context: {
        functions,
        tuning: new Tuning(options.tuning),
        setAside: (error, ...rest) => this.noteFailure(reasonOf(error), ...rest),
        missedWindow: (...reported) => this.noteMiss(...reported),
        atBarrier: (task) => this.save(task),
      },
    };
    this.network = new Network(plan, this.site, 0, { parts });
  }

  get tasks(): readonly Task[] {
    return this.network.tasks;
  }

  /** The operators that are being filled for the next plan. */
  get incoming(): readonly Durable[] {
    return this.successor?.operators ?? [];
  }

  get stats(): WorkerStats {
    const tasks = this.tasks.map((task) => {
      const { component, index, stats, reached, settled, operators } = task;
      return {
        component: component.id,
        task: index,
        reached,
        settled,
        sidesStored: operators[0]?.sidesStored,
        nextEnd: Math.min(...operators.map(({ nextEnd = Infinity }) => nextEnd)),
        notices: noticesOf(operators),
        ...stats,
        stateBytes: stats.stateBytes + (this.intake?.bytesFor(task) ?? 0),
      };
    });
    const total = (name: keyof Counts): number =>
      this.tasks.reduce((sum, { chain }) => sum + chain.counts[name], this.intake?.retired[name] ?? 0);
    const { epoch } = this.network;
    return {
      worker: this.around.worker,
      epoch,
      tasks,
      setAside: total('setAside'),
      missedWindow: total('missedWindow'),
      ...this.intake?.stats,
    };
  }

  receive(message: MessageBody): void {
    const { network, intake, around } = this;
    if (message.type === 'rows')
      network.deliver(message.channel, message.batch && unpackBatch(message.batch), message.frontier);
    else if (message.type === 'credit') network.credit(message.channel, message.amount, message.epoch);
    else if (message.type === 'askStats') this.report(message.withKeys);
    else if (message.type === 'askRecent') around.send(MAIN, { type: 'recent', inputs: intake?.recent ?? [] });
    else if (message.type === 'barrier') network.deliverBarrier(message.channel);
    else if (message.type === 'begin') this.begin(message.decisions);
    else if (message.type === 'recorded') intake?.recorded();
    else if (message.type === 'patience') intake?.setPatient(message.isPatient);
    else if (message.type === 'misses') intake?.identify(message.misses);
    else if (message.type === 'groups') this.options.groups?.splice(0, Infinity, ...message.groups);
    else if (message.type === 'blocks') this.blocks = new BlockWriter(message.order, around.worker);
    else if (message.type === 'savepoints') this.writesSavepoints = message.areWanted;
    else if (message.type === 'checkpoint') this.checkpoint();
    else if (message.type === 'pause')
      intake?.pause(message.at, (pause) => around.send(MAIN, { type: 'paused', id: message.id, ...pause }));
    else if (message.type === 'abandon') this.abandon(message.components);
    else if (message.type === 'drain') this.draining = message;
    else if (message.type === 'unload') this.unload(message);
    else if (message.type === 'unloadMore') this.unloadMore(message.parcels);
    else if (message.type === 'load') this.load(message);
    else if (message.type === 'resume') this.resume(message.staysPaused);
    else if (message.type === 'push') intake?.push(message.times);
    else this.readers.receive(message);
  }

  /** What is due after any work: more reading, and word of the rows that failed. */
  tend(): void {
    const { draining, tasks, around } = this;
    this.intake?.pump();
    if (draining && tasks.every((task) => task.hasReached(draining.time))) {
      this.draining = undefined;
      around.send(MAIN, { type: 'drained', latestEnds: draining.withEnds ? latestEnds(tasks, draining.time) : [] });
    }
    for (const failed of this.failed.values()) around.send(MAIN, { type: 'rejects', ...failed });
    this.failed.clear();
    const misses = [...this.misses.values()];
    this.misses.clear();
    if (misses.length > 0 && this.intake) this.intake.identify(misses);
    else if (misses.length > 0) around.send(this.roster[0], { type: 'misses', misses });
  }

  close(): void {
    this.intake?.close();
    this.readers.close();
  }

  private report(withKeys = false): void {
    const keys = withKeys ? this.network.watches.map(({ seen }) => seen) : undefined;
    this.around.send(MAIN, { type: 'stats', stats: { ...this.stats, keys } });
  }

  private checkpoint(): void {
    if (!this.intake?.cut()) this.around.send(MAIN, { type: 'unsaved' });
  }

  private abandon(components: readonly number[]): void {
    for (const task of this.tasks) if (components.includes(task.component.id)) task.abandon();
  }

  private unload(order: Omit<MessageOf<'unload'>, 'run'>): void {
    this.successor = new Successor(this.network, this.site, order);
    this.unloadMore([]);
  }

  private unloadMore(parcels: readonly Parcel[]): void {
    const { around, successor } = this;
    around.send(
      MAIN,
      (successor as Successor).round(parcels, () => around.memory.fitIncoming(this)),
    );
  }

  private resume(staysPaused: boolean): void {
    this.successor = undefined;
    this.intake?.resume(staysPaused);
  }

  private load({ tuning, warmed, retired }: Omit<MessageOf<'load'>, 'run'>): void {
    if (tuning) this.site.context.tuning.settings = tuning;
    this.network = (this.successor as Successor).load();
    this.successor = undefined;
    this.intake?.connect(this.network.plan, this.feeds(), warmed, retired);
    this.around.send(MAIN, { type: 'loaded' });
  }

  private feeds(): Task[] {
    return this.tasks.filter(({ component }) => component.feed);
  }

  private begin(decisions?: readonly Decision[]): void {
    const { around } = this;
    const { plan } = this.network;
    this.intake = new Intake(
      plan,
      this.feeds(),
      this.options,
      {
        open: (source, decoded, past) => this.readers.open(source, decoded, past),
        record: decisions && ((made) => around.send(MAIN, { type: 'record', decisions: made })),
        saved: (state, positions) =>
          around.send(MAIN, { type: 'saved', part: INTAKE_PART, chunks: encodeState(state), positions }),
        ended: (watermark) => around.send(MAIN, { type: 'lastWatermark', watermark }),
        missed: (rows) => around.send(MAIN, { type: 'missed', rows }),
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
  private *save(task: Task): Generator<void> {
    const part = partOf({ component: task.component.id, task: task.index });
    try {
      this.around.send(MAIN, {
        type: 'saved',
        part,
        chunks: yield* task.save(this.blocks, this.writesSavepoints),
        blocks: this.blocks?.takeBlocks(),
      });
    } catch (error) {
      this.around.send(MAIN, { type: 'saved', part, chunks: [], problem: (error as Error).message });
    }
  }

  /** A row may miss several windows, and is reported once. */
  private noteMiss(miss: Miss, where: Whereabouts, describe: () => string): void {
    const key = `${miss.time} ${miss.start} ${where.component} ${where.variant}`;
    if (!this.misses.has(key) && this.allowance.take(1) > 0)
      this.misses.set(key, { ...miss, where, record: sample(describe()) });
  }

  private noteFailure(message: string, weight: number, where: Whereabouts, describe?: () => string): void {
    if (this.network.plan.onError === 'fail')
      throw new QueryFailure('row_failed', describeReject({ message, record: describe && sample(describe()) }));
    const key = `${where.component}/${where.variant}`;
    const failed = this.failed.get(key) ?? { where, rejects: [], count: 0 };
    this.failed.set(key, failed);
    failed.count += weight;
    if (failed.rejects.length < MOST_DESCRIBED)
      failed.rejects.push({ message, record: describe && sample(describe()) });
  }
}
