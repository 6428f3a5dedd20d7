/** Keeps one plan going: from its last checkpoint at the start, and again whenever a worker dies. */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Quality } from '../../planner/logical/knobs.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { callsUser } from '../../planner/physical/properties.js';
import type { Swapped, SwapRequest } from '../../runtime/handover/swapper.js';
import type { WorkerStats } from '../../runtime/workers/messages.js';
import { type Failure, failureOf } from '../../runtime/workers/query-failure.js';
import { Adapter } from '../adaptation/adapter.js';
import type { History } from '../adaptation/history.js';
import type { PlanningHost, Subject } from '../adaptation/replanning.js';
import { Tuner } from '../adaptation/tuner.js';
import type { PartitionStatus, WindowSettings } from '../client/types.js';
import { pause } from '../pause.js';
import { groupOfQuery } from '../queries/consumer-groups.js';
import { type Consumer, type Host, QueryRun } from '../queries/query-run.js';
import type { Runner } from '../queries/runner.js';
import type { RunningQuery } from '../queries/running-query.js';
import type { Sink } from '../sinks/sink.js';
import type { Store } from '../storage/store.js';
import { Keeper, type Published, type Recovered } from './keeper.js';
import { StoredChanges } from './stored-changes.js';

const BACKOFF_MILLIS = { first: 100, longest: 30_000 };
/** A query that kills a worker this often, with no checkpoint between, is stopped for the sake of the others. */
const MOST_STRIKES = 5;
/** Checkpoints are spaced so that about one part in this many of a query's time goes to them. */
const PAUSE_PER_CHECKPOINT = 10;
const MOST_INTERVALS_BETWEEN = 30;
const PATIENCE_MILLIS = 20_000;

export interface SupervisorHost extends PlanningHost {
  readonly options: Host['options'] & { readonly store: Store; readonly checkpointInterval?: number };
}

/** The queries that a shared plan gives its rows to. */
export interface Audience extends Required<Omit<Consumer, 'readers'>>, Published {
  /** Those under which Kafka's lag tools see the plan read. */
  readonly names: readonly string[];
  /** Called before each run, with the plan that it goes on from. */
  expect(plan: PhysicalPlan): void;
  fail(failure: Failure): void;
}

const SPREADING: Failure = { code: 'spreading', message: 'The cluster has more workers.' };

export const CHECKPOINT_INTERVAL = 10_000;

export class Supervisor implements Runner {
  readonly keeper: Keeper;
  readonly storedChanges: StoredChanges;
  restarts = 0;
  adapter?: Adapter;
  private run?: QueryRun;
  private audience?: Audience;
  private recovered?: PhysicalPlan;
  private readonly tuner: Tuner;
  /** Why there is no run for now. */
  private hiatus?: string;
  private losses = 0;
  private strikes = 0;
  private readonly stopping = new AbortController();

  constructor(
    private readonly host: SupervisorHost,
    private query: RunningQuery,
    private readonly identity: { readonly id: string; readonly name: string },
    readonly subject: Subject,
    readonly sink?: Sink,
  ) {
    this.tuner = new Tuner(host.options.store, identity.id, query, () => !this.keeper.status.problem);
    this.storedChanges = new StoredChanges(host.options.store, identity.id, query);
    this.keeper = new Keeper(query, this.storedChanges, identity, {
      store: host.options.store,
      log: host.log,
      flushed: async () => sink?.flushed(),
    });
  }

  get watermark(): number {
    return this.query.watermark;
  }

  get plan(): PhysicalPlan {
    return this.run?.plan ?? this.recovered ?? this.query.plan;
  }

  get history(): History {
    return this.query.history;
  }

  get windows(): WindowSettings | undefined {
    return this.tuner.latest;
  }

  get partitions(): PartitionStatus | undefined {
    return this.query.result.grid?.status;
  }

  get failure(): Failure | undefined {
    return this.query.failure;
  }

  get isOver(): boolean {
    return this.query.failure !== undefined || this.query.finalStats !== undefined;
  }

  get trouble(): string | undefined {
    const problem = this.keeper.blockage ?? this.sink?.problem;
    return this.hiatus ?? (problem && `${problem}. Weir keeps trying.`);
  }

  /** From now on the rows go to the audience, and `ledger`, which gets none, has the rest of what a query would. */
  serve(audience: Audience, ledger: RunningQuery): void {
    [this.audience, this.query] = [audience, ledger];
    this.keeper.follow(ledger, audience);
    if (this.adapter) this.adapter.history = ledger.history;
  }

  /** Of the queries that it serves. */
  get names(): readonly string[] {
    return this.audience?.names ?? [this.identity.name];
  }

  /** Goes on from a fresh checkpoint, on all the workers that there are now. */
  async spread(): Promise<void> {
    await this.query.restored;
    const { run } = this;
    if (!run?.isAlive || this.host.engine.roster.every((worker) => run.roster.includes(worker))) return this.widen();
    await this.checkpointBriefly();
    run.stop(SPREADING);
  }

  private widen(): void {
    const { parallelism, adaptation } = this.subject.settings;
    if (parallelism === 'auto' && adaptation === 'on') this.adapter?.replan(SPREADING.message);
  }

  /** Its audience has changed. */
  showProgress(): void {
    this.run?.showAs(this.groups);
  }

  /** For a shared plan, which has no adapter. */
  async swap(request: SwapRequest): Promise<Swapped | undefined> {
    return this.run?.swap(request);
  }

  /** It `isNew` if it has never run before. */
  start(isNew: boolean): void {
    const recovering = this.keeper.recover();
    this.query.restored = recovering.then(
      ({ plan }) => {
        this.recovered = plan;
        this.audience?.expect(plan);
      },
      (error) => this.fail(failureOf(error)),
    );
    this.supervise(recovering, isNew).catch((error) => this.fail(failureOf(error)));
  }

  tune(quality: Quality): void {
    this.subject.quality = quality;
    this.tuner.aim(quality);
  }

  tidy(): void {
    this.tuner.tidy();
  }

  async stats(withKeys?: boolean): Promise<readonly WorkerStats[]> {
    await this.query.restored;
    return this.query.finalStats ?? this.run?.stats(withKeys) ?? [];
  }

  /** Gives whether the query, as it is now, is on disk. */
  async checkpoint(): Promise<boolean> {
    const isSaved = this.isOver
      ? !this.failure && (await this.keeper.checkpoint(undefined, this.plan))
      : this.run?.isOver === false && (await this.keeper.checkpoint(this.run, this.plan));
    if (isSaved) [this.losses, this.strikes] = [0, 0];
    return isSaved;
  }

  /** Before a stop, to spare it a replay. A sink that cannot write would only keep the checkpoint waiting. */
  async checkpointBriefly(): Promise<void> {
    if (this.isOver || this.sink?.problem) return;
    await Promise.race([this.checkpoint(), sleep(PATIENCE_MILLIS, undefined, { ref: false })]);
  }

  async stop(reason: Failure): Promise<void> {
    this.query.fail(reason);
    this.retire(reason);
    await this.sink?.close();
  }

  /** Ends its work, but not the query. */
  retire(reason: Failure): void {
    this.stopping.abort();
    this.keeper.close();
    this.run?.stop(reason);
  }

  private async supervise(recovering: Promise<Recovered>, isNew: boolean): Promise<void> {
    const { host } = this;
    const isDone = (): boolean => this.isOver || this.stopping.signal.aborted;
    let journal = await recovering;
    void this.keepCheckpointing(this.query.finalStats !== undefined);
    if (isDone()) return;
    this.sink?.start(this.query, (failure) => this.run?.stop(failure));
    for (let isSpreading = false; ; ) {
      const options = {
        groups: this.groups,
        tuning: this.query.tuning,
        shares: this.subject.settings.sharing === 'on' && !callsUser(journal.plan),
      };
      const run = new QueryRun(host, journal.plan, options, this.consumer(), journal);
      [this.run, this.hiatus] = [run, undefined];
      if (!journal.plan.outputs) {
        this.adapter = new Adapter(host, run, this.subject, this.query.history, () => void this.checkpoint());
        this.tuner.follow(run, this.adapter, isNew && !isSpreading && this.restarts === 0);
        if (isSpreading) this.widen();
      }
      await run.ended;
      if (!run.failure) return this.finish(run);
      isSpreading = run.failure.code === SPREADING.code;
      if (run.failure.code === 'worker_lost') await this.backOff(run.failure, run.killedWorker);
      else if (!isSpreading) return this.fail(run.failure);
      await this.tuner.idle;
      if (!isDone()) journal = await this.keeper.recover();
      if (isDone()) return;
      this.audience?.expect(journal.plan);
    }
  }

  private get groups(): string[] {
    return this.names.map(groupOfQuery);
  }

  private consumer(): Consumer {
    return {
      rows: (batch, output) =>
        this.audience ? this.audience.rows(batch, output) : this.query.publish(batch, this.sink),
      progress: (watermark, output) => {
        this.audience?.progress(watermark, output);
        this.query.advance(this.run?.watermark ?? -Infinity);
      },
      rejected: (rejects, count, where) =>
        this.audience ? this.audience.rejected(rejects, count, where) : this.query.rejects.add(rejects, count),
    };
  }

  private async finish(run: QueryRun): Promise<void> {
    await this.sink?.flushed();
    const finalStats = await run.stats();
    if (this.stopping.signal.aborted) return;
    this.query.finalStats = finalStats;
    this.host.log.info({ query: this.identity.name }, 'The query has finished.');
    await this.checkpoint();
    await this.sink?.close();
  }

  private fail({ code, message, stack }: Failure): void {
    if (this.query.failure || this.stopping.signal.aborted) return;
    this.host.log.error(
      { query: this.identity.name, code, stack },
      `The query ${this.identity.name} has stopped. ${message}`,
    );
    this.query.fail({ code, message });
    this.audience?.fail({ code, message });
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
    this.host.log.warn({ query: this.identity.name, isToBlame, millis }, this.hiatus);
    await pause(millis, this.stopping.signal);
  }

  /** A query that has ended still has changes to trim. */
  private async keepCheckpointing(isFinalOnDisk: boolean): Promise<void> {
    const interval = this.host.options.checkpointInterval ?? CHECKPOINT_INTERVAL;
    // Queries that start together should not all take their turn together.
    for (let gap = interval * (1 - Math.random() / 2); await pause(gap, this.stopping.signal); ) {
      const began = performance.now();
      if (!isFinalOnDisk) await this.checkpoint();
      await this.keeper.trim();
      const paced = Math.min(PAUSE_PER_CHECKPOINT * (performance.now() - began), MOST_INTERVALS_BETWEEN * interval);
      gap = Math.max(interval, paced);
    }
  }
}
