/** Keeps one plan going, and lets it adapt. With checkpoints, it goes on from the last whenever a worker dies. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { callsUser } from '../../planner/physical/properties.js';
import type { Decision } from '../../runtime/checkpoint/decisions.js';
import type { RunOptions, WorkerStats } from '../../runtime/messages/messages.js';
import { type Failure, failureOf } from '../../runtime/query-failure.js';
import { Adapter } from '../adaptation/adapter.js';
import { History } from '../adaptation/history.js';
import type { PlanningHost, Subject } from '../adaptation/replanning.js';
import type { Tuner } from '../adaptation/tuner.js';
import type { RejectList } from '../catalog/reject-list.js';
import { pause } from '../pause.js';
import { type Consumer, type Journal, QueryRun } from '../runs/query-run.js';
import type { Checkpointer, Recovered } from './checkpointer.js';

const BACKOFF_MILLIS = { first: 100, longest: 30_000 };
/** A query that kills a worker this often, with no checkpoint between, is stopped for the sake of the others. */
const MOST_STRIKES = 5;
/** Checkpoints are spaced so that about one part in this many of a query's time goes to them. */
const PAUSE_PER_CHECKPOINT = 10;
const MOST_INTERVALS_BETWEEN = 30;
const PATIENCE_MILLIS = 20_000;

const SPREADING: Failure = { code: 'spreading', message: 'The cluster has more workers.' };

const RESTARTING: Failure = { code: 'restarting', message: 'It goes on from its checkpoint.' };
/** For so long a run may take to come to stand between two instants. */
const [STAND_MILLIS, BRIEF_STAND_MILLIS] = [10_000, 1000];
const LONGEST_SAVEPOINT_MILLIS = 120_000;

export const CHECKPOINT_INTERVAL = 10_000;

export type RowTime = Extract<Decision, { kind: 'first row' | 'last row' }>;

/** Whoever the plan gives its rows to. */
export interface Outlet extends Consumer {
  /** Called before each run, with the plan that it goes on from. */
  expect?(plan: PhysicalPlan): void;
  /** Called before the watermark passes that time. */
  noteRow?(row: RowTime): void;
  fail?(failure: Failure): void;
}

/** The state of another query, which a first run starts from. */
export interface Legacy extends Omit<Recovered, 'record'> {
  readonly awaitsPlan: RunOptions['awaitsPlan'];
  /** Takes the run, which waits in the other query's plan, to its own. It calls `begun` before that gives any row. */
  inherit(run: QueryRun, begun: () => void): Promise<void>;
}

export interface Supervision {
  /** For each run. */
  options?(): RunOptions;
  /** Without one, a worker that dies ends the plan. */
  readonly checkpointer?: Checkpointer;
  readonly checkpointInterval?: number;
  readonly tuner?: Tuner;
  /** A plan that was laid out by hand does not adapt. */
  readonly isFixed?: boolean;
}

export class Supervisor {
  readonly history = new History();
  readonly checkpointer?: Checkpointer;
  /** Every row before this has been given, by this run or an earlier one. */
  watermark = -Infinity;
  restarts = 0;
  failure?: Failure;
  /** Only once it has finished. */
  finalStats?: readonly WorkerStats[];
  adapter?: Adapter;
  run?: QueryRun;
  /** Resolves once it has what it goes on from. */
  restored: Promise<void> = Promise.resolve();
  /** Resolves once it has finished, failed or been stopped. */
  ended: Promise<void> = Promise.resolve();
  private recovered?: PhysicalPlan;
  /** Why there is no run for now. */
  private hiatus?: string;
  private losses = 0;
  private strikes = 0;
  private stopping = new AbortController();
  /** Until it has been inherited. */
  private legacy?: Legacy;
  /** While it is suspended. */
  private suspension?: { readonly ended: Promise<void>; end(): void };

  constructor(
    private readonly host: PlanningHost,
    readonly first: PhysicalPlan,
    /** Its own copy, which is changed in place. */
    readonly subject: Subject,
    private readonly outlet: Outlet,
    private readonly supervision: Supervision = {},
  ) {
    this.checkpointer = supervision.checkpointer;
  }

  /** The one that runs now. */
  get plan(): PhysicalPlan {
    return this.run?.plan ?? this.recovered ?? this.first;
  }

  /** Those of its present run. */
  get rejects(): RejectList | undefined {
    return this.run?.rejects;
  }

  get isOver(): boolean {
    return this.failure !== undefined || this.finalStats !== undefined;
  }

  get isSuspended(): boolean {
    return this.suspension !== undefined;
  }

  /** What holds it up, other than a source. */
  get trouble(): string | undefined {
    const problem = this.checkpointer?.blockage;
    return this.hiatus ?? (problem && `${problem}. Weir keeps trying.`);
  }

  /** It `isNew` if it has never run before. */
  start(isNew = true, legacy?: Legacy): void {
    this.legacy = legacy;
    const recovering = this.recover();
    this.restored = recovering.then(
      () => undefined,
      (error) => this.fail(failureOf(error)),
    );
    this.ended = recovering.then((from) => this.supervise(from, isNew)).catch((error) => this.fail(failureOf(error)));
  }

  async stats(withKeys?: boolean): Promise<readonly WorkerStats[]> {
    await this.restored;
    return this.finalStats ?? this.run?.stats(withKeys) ?? [];
  }

  /** Gives whether the plan's state, as it is now, is on disk. */
  async checkpoint(asSavepoint = false): Promise<boolean> {
    const { checkpointer, run } = this;
    if (!checkpointer || this.failure || this.legacy || (!this.isOver && run?.isOver !== false)) return false;
    const isSaved = await checkpointer.checkpoint(this.isOver ? undefined : run, this.plan, asSavepoint);
    if (isSaved) [this.losses, this.strikes] = [0, 0];
    return isSaved;
  }

  /**
   * A checkpoint whose operators are written as savepoints, for which the run stands between two instants. Gives whether it
   * is. State that has spilled could not be loaded from one within the memory limit, so that takes a plain checkpoint.
   */
  async savepoint(): Promise<boolean> {
    const { run } = this;
    const hasSpilled = (await this.stats()).some(({ tasks }) => tasks.some(({ spilledBytes }) => spilledBytes));
    const mayStand = run?.isAlive && !this.legacy && this.watermark > -Infinity && !hasSpilled;
    let isWanted = true;
    const work = async (): Promise<boolean> => isWanted && !this.plan.transition && this.checkpoint(true);
    const frozen = mayStand && run.freeze(AbortSignal.timeout(BRIEF_STAND_MILLIS), work);
    const isDone = await Promise.race([frozen, sleep(LONGEST_SAVEPOINT_MILLIS, false, { ref: false })]);
    isWanted = false;
    if (!isDone) await this.checkpointBriefly();
    return isDone === true;
  }

  /** Before a stop, to spare it a replay. */
  async checkpointBriefly(): Promise<void> {
    if (!this.isOver) await Promise.race([this.checkpoint(), sleep(PATIENCE_MILLIS, undefined, { ref: false })]);
  }

  /** Goes on from a fresh checkpoint, on all the workers that there are now. */
  async spread(): Promise<void> {
    await this.restored;
    const { run } = this;
    if (!run?.isAlive || this.host.engine.roster.every((worker) => run.roster.includes(worker))) return this.widen();
    await this.checkpointBriefly();
    run.stop(SPREADING);
  }

  /** For a change to its sources' names. */
  async restart(): Promise<void> {
    const { run } = this;
    await this.checkpointBriefly();
    run?.stop(RESTARTING);
  }

  /**
   * Stops its run at a checkpoint after which it has given nothing, so that what it goes on with need not give the same.
   * Gives false if that cannot be done for now. One that has yet to start only stays as it is.
   */
  async suspend(): Promise<boolean> {
    const { run } = this;
    const signal = AbortSignal.timeout(STAND_MILLIS);
    const stand = (): boolean => {
      let end = (): void => undefined;
      const ended = new Promise<void>((resolve) => {
        end = resolve;
      });
      this.suspension ??= { ended, end };
      run?.stop(RESTARTING);
      return true;
    };
    if (!run || this.isOver || this.isSuspended) return stand();
    let isWanted = true;
    const frozen = run.freeze(signal, async () => isWanted && (await this.checkpoint()) && isWanted && stand());
    this.adapter?.nudge();
    const isDone = await Promise.race([frozen, sleep(STAND_MILLIS + PATIENCE_MILLIS, false, { ref: false })]);
    isWanted = false;
    return isDone === true;
  }

  resume(): void {
    this.suspension?.end();
    this.suspension = undefined;
  }

  /** After a failure whose cause has gone. */
  revive(): void {
    this.stopping.abort();
    [this.failure, this.stopping] = [undefined, new AbortController()];
    this.start(false);
  }

  /** Its outlet is not told. */
  stop(reason: Failure): void {
    this.failure ??= reason;
    this.stopping.abort();
    this.checkpointer?.close();
    this.run?.stop(reason);
    this.resume();
  }

  private widen(): void {
    const { parallelism, adaptation } = this.subject.settings;
    if (parallelism === 'auto' && adaptation === 'on') this.adapter?.replan(SPREADING.message);
  }

  private async recover(): Promise<Recovered> {
    const fresh = { plan: this.first, parts: new Map(), decisions: [], record: async () => undefined };
    const from = (await this.checkpointer?.recover()) ?? fresh;
    this.recovered = from.plan;
    this.outlet.expect?.(from.plan);
    return from;
  }

  private async supervise(recovered: Recovered, isNew: boolean): Promise<void> {
    const { host, subject, checkpointer } = this;
    const { tuner, isFixed, options } = this.supervision;
    if (checkpointer) void this.keepCheckpointing();
    for (let [from, isSpreading] = [recovered, false]; !this.isOver; ) {
      while (this.suspension) await this.suspension.ended;
      if (this.isOver) return;
      const { legacy } = this;
      const shares = checkpointer && subject.settings.sharing === 'on' && !callsUser(from.plan);
      const run = new QueryRun(
        host,
        (legacy ?? from).plan,
        { shares, awaitsPlan: legacy?.awaitsPlan, ...options?.() },
        this.consumer(),
        this.journalFor({ ...from, ...legacy }),
      );
      [this.run, this.hiatus] = [run, undefined];
      await legacy?.inherit(run, () => {
        this.legacy = undefined;
      });
      if (!from.plan.outputs && !isFixed) {
        this.adapter = new Adapter(host, run, subject, this.history, () => void this.checkpoint());
        tuner?.follow(run, this.adapter, isNew && !isSpreading && this.restarts === 0);
        if (isSpreading) this.widen();
      }
      await run.ended;
      if (!run.failure) return this.finish(run);
      isSpreading = run.failure.code === SPREADING.code;
      // What it has inherited is nowhere else before its first checkpoint.
      const canRecover = checkpointer && !(legacy && checkpointer.checkpoints.oldest === 0);
      if (run.failure.code === 'worker_lost' && canRecover) await this.backOff(run.failure, run.killedWorker);
      else if (!canRecover || !(isSpreading || run.failure.code === RESTARTING.code)) return this.fail(run.failure);
      await tuner?.idle;
      if (!this.isOver) from = await this.recover();
    }
  }

  private consumer(): Consumer {
    const { outlet } = this;
    return {
      parents: outlet.parents,
      rows: (batch, output) => (this.legacy ? undefined : outlet.rows(batch, output)),
      progress: (watermark, output) => {
        if (this.legacy) return;
        this.watermark = Math.max(this.watermark, this.run?.watermark ?? -Infinity);
        outlet.progress?.(watermark, output);
      },
      rejected: (...rejected) => outlet.rejected?.(...rejected),
      missed: (...missed) => outlet.missed?.(...missed),
    };
  }

  /** A replay finds the times of the first and last rows again, so those are not stored. */
  private journalFor(from: Recovered): Journal | undefined {
    const { outlet } = this;
    const isRowTime = (decision: Decision): decision is RowTime =>
      decision.kind === 'first row' || decision.kind === 'last row';
    const record = async (decisions: readonly Decision[]): Promise<void> => {
      for (const row of decisions.filter(isRowTime).sort((a, b) => a.time - b.time)) outlet.noteRow?.(row);
      const others = decisions.filter((each) => !isRowTime(each));
      if (others.length > 0) await from.record(others);
    };
    return outlet.noteRow && { ...from, record };
  }

  private async finish(run: QueryRun): Promise<void> {
    const finalStats = await run.stats();
    if (this.failure) return;
    this.finalStats = finalStats;
    this.host.log.info({ query: this.subject.name }, 'The query has finished.');
    await this.checkpoint();
  }

  private fail({ code, message, stack }: Failure): void {
    if (this.failure) return;
    const { name } = this.subject;
    if (this.checkpointer)
      this.host.log.error({ query: name, code, stack }, `The query ${name} has stopped. ${message}`);
    this.failure = { code, message };
    this.outlet.fail?.(this.failure);
  }

  private async backOff({ code, message }: Failure, isToBlame: boolean): Promise<void> {
    if (isToBlame && ++this.strikes >= MOST_STRIKES)
      return this.fail({
        code,
        message: `${message} That has happened ${MOST_STRIKES} times in a row while it ran this query.`,
      });
    const doublings = isToBlame ? 2 + this.strikes : Math.max(0, this.losses++ - MOST_STRIKES);
    const millis = Math.min(BACKOFF_MILLIS.longest, BACKOFF_MILLIS.first * 2 ** doublings);
    this.restarts++;
    this.hiatus = `${message} The query restarts from its last checkpoint.`;
    this.host.log.warn({ query: this.subject.name, isToBlame, millis }, this.hiatus);
    await pause(millis, this.stopping.signal);
  }

  /** One that finishes goes on until both kept checkpoints say so. */
  private async keepCheckpointing(): Promise<void> {
    const interval = this.supervision.checkpointInterval ?? CHECKPOINT_INTERVAL;
    const { signal } = this.stopping;
    if (this.isOver) return;
    // Queries that start together should not all take their turn together.
    for (let gap = interval * (1 - Math.random() / 2); await pause(gap, signal); ) {
      const began = performance.now();
      await this.checkpoint();
      const paced = Math.min(PAUSE_PER_CHECKPOINT * (performance.now() - began), MOST_INTERVALS_BETWEEN * interval);
      gap = Math.max(interval, paced);
    }
  }
}
