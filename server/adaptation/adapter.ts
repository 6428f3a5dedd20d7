/** Makes every change to the plan of one run, one after another: those that are asked for, and those that it finds worthwhile. */

import { handoverOf, identityOf, keepingAll } from '../../planner/migration/handover.js';
import { abandoning, finishing, hasTwoTracks, type Migration, migrationOf } from '../../planner/migration/methods.js';
import type { Proposal } from '../../planner/migration/resize.js';
import type { PhysicalPlan, Swap } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import type { SwapRequest } from '../../runtime/handover/swapper.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import type { Setting } from '../../runtime/time/tuning.js';
import { pause } from '../pause.js';
import type { QueryRun } from '../runs/query-run.js';
import { Signal } from '../signal.js';
import { History } from './history.js';
import { liveStatistics, type PlanningHost, replanner, type Subject } from './replanning.js';
import { checkFitsThroughMemory, Watcher } from './watcher.js';

/** A busy query is looked at often, and a quiet one ever more seldom. */
const POLL_MILLIS = { shortest: 100, longest: 5000 };
const BUSY_ROWS = 200;
const [CATCH_UP_MILLIS, BETWEEN_SLICES_MILLIS, RETUNE_MILLIS] = [20, 10, 250];
/** A query with fewer records than this yet to read has time to spare. */
const IDLE_LAG = 10_000;

const ASKED = 'It was asked for.';

/** New values for the elastic windows. */
export interface Retuning {
  /** The earliest time for them, or nothing if that cannot be told yet. */
  earliest(): Promise<number | undefined>;
  /** Gives all the settings, once the new one is on disk. */
  store(time: number): Promise<readonly Setting[]>;
}

export class Adapter {
  /** Tells of every step. */
  readonly changed = new Signal();
  private readonly watcher: Watcher;
  private interruption = new AbortController();
  private retuning?: Retuning;
  private isToCompact = false;
  /** Why it is to be planned anew, though its settings are the same. */
  private occasion?: string;
  /** One that could not be followed. */
  private declined?: number;
  /** What `check` found, which serves as long as the plan is the same. */
  private checked?: { readonly from: PhysicalPlan; readonly wanted: Subject; readonly migration: Migration };
  private poll = { millis: POLL_MILLIS.shortest, rows: 0 };

  constructor(
    private readonly host: PlanningHost,
    private readonly run: QueryRun,
    private readonly subject: Subject,
    readonly history = new History(),
    private readonly onSwap?: () => void,
  ) {
    const { transition } = run.plan;
    this.watcher = new Watcher(host, run, subject);
    if (history.count > 0) this.watcher.restart();
    if (!transition) history.abandon('The query went back to a checkpoint from before it.');
    else if (!history.current) history.begin(run.plan, transition, 'It was under way at the last checkpoint.');
    void run.ended.then(() => this.nudge());
    void this.keepAdapting();
  }

  /** Whether the plan, or the one that it is on its way to, is the one that was last asked for. */
  get hasObeyed(): boolean {
    const { revision } = this.subject;
    return (this.destination.revision ?? 0) === revision || this.declined === revision;
  }

  /** Call it when the subject has changed. */
  nudge(): void {
    this.interruption.abort();
  }

  retune(retuning: Retuning): void {
    this.retuning = retuning;
    this.nudge();
  }

  replan(occasion: string): void {
    this.occasion = occasion;
    this.nudge();
  }

  /** Frees the memory of state that has shrunk. */
  compact(): void {
    this.isToCompact = true;
    this.nudge();
  }

  /** Throws if the query could not be made what `wanted` says. */
  async check(wanted: Subject): Promise<void> {
    const { plan } = this.run;
    const from = abandoning(plan)?.plan ?? plan.transition?.target ?? plan;
    const migration = await this.migrationTo(wanted, from);
    await this.checkMemory(migration.method);
    this.checked = { from, wanted, migration };
  }

  private async migrationTo(wanted: Subject, from: PhysicalPlan): Promise<Migration> {
    const { checked, host, run } = this;
    this.checked = undefined;
    if (checked?.from === from && checked.wanted.settings === wanted.settings) return checked.migration;
    return migrationOf(from, replanner(host, wanted, await liveStatistics(host, run)), wanted.settings.migration);
  }

  private async checkMemory(method: Migration['method']): Promise<void> {
    if (method !== 'moving_state' && !hasTwoTracks(method)) return;
    checkFitsThroughMemory(
      this.run.plan,
      (await this.run.stats()).flatMap(({ tasks }) => tasks),
      this.host,
    );
  }

  private get destination(): PhysicalPlan {
    return this.run.plan.transition?.target ?? this.run.plan;
  }

  private async keepAdapting(): Promise<void> {
    const { run, host } = this;
    while (run.isAlive) {
      this.interruption = new AbortController();
      const { revision } = this.subject;
      await this.step(this.interruption.signal).catch(async (error: Error) => {
        const problem = error.message.replace(/\.$/, '');
        host.log.warn({ query: this.subject.name }, `The query could not change its plan: ${problem}.`);
        if (!run.plan.transition) this.history.abandon(`It failed: ${problem}.`);
        this.declined = revision;
        this.watcher.restart();
        await pause(POLL_MILLIS.longest, this.interruption.signal);
      });
      this.changed.notify();
    }
    if (!run.failure) this.history.abandon('The input ended first.');
  }

  private async step(signal: AbortSignal): Promise<void> {
    const at = await this.retuning?.earliest();
    if (at !== undefined) return this.applyTuning(at, signal);
    // A retuning that must wait is tried again, whatever else is being waited for.
    if (this.retuning) void pause(RETUNE_MILLIS, signal).then((isDue) => isDue && this.nudge());
    if (this.run.plan.transition) return this.seeThrough(signal);
    if (!this.hasObeyed) return this.obey(ASKED, signal);
    const { occasion } = this;
    this.occasion = undefined;
    if (occasion) return this.obey(occasion, signal);
    if (this.isToCompact) return this.applyCompaction(signal);
    if (await pause(this.watcher.isNeeded ? this.poll.millis : 2 ** 30, signal)) await this.look(signal);
  }

  private async look(signal: AbortSignal): Promise<void> {
    const workers = await this.run.stats();
    const rows = sum(inputsIn(workers), (input) => input.rows);
    const slower = Math.min(POLL_MILLIS.longest, 1.5 * this.poll.millis);
    this.poll = { rows, millis: rows - this.poll.rows >= BUSY_ROWS ? POLL_MILLIS.shortest : slower };
    const proposal = await this.watcher.propose(workers.flatMap(({ tasks }) => tasks));
    if (proposal && !signal.aborted) await this.migrate(proposal, signal);
  }

  private async obey(reason: string, signal: AbortSignal): Promise<void> {
    const { run, subject } = this;
    const migration = await this.migrationTo(subject, run.plan);
    const { target } = migration;
    if (doTheSame(run.plan, target)) {
      await this.swap({ at: -Infinity, signal }, () => ({ plan: target, handover: keepingAll(target) }));
      return;
    }
    await this.checkMemory(migration.method);
    await this.migrate({ migration, reason }, signal);
  }

  private async migrate({ migration, reason }: Proposal, signal: AbortSignal): Promise<void> {
    const { run, history, host } = this;
    const isIdle = await this.isIdle(migration);
    history.begin(run.plan, migration, reason);
    const request = { at: -Infinity, withEnds: hasTwoTracks(migration.method), signal };
    const swapped = await this.swap(request, (paused) => migration.begin(paused, isIdle));
    if (!swapped) return history.abandon(run.isOver ? 'The query ended first.' : 'Another change came first.');
    history.swapped(swapped, run.plan);
    this.watcher.restart();
    host.log.debug({ query: this.subject.name, method: migration.method }, `The query changes its plan. ${reason}`);
  }

  private async seeThrough(signal: AbortSignal): Promise<void> {
    const { run, history } = this;
    const { until, catchesUp, next } = run.plan.transition as NonNullable<PhysicalPlan['transition']>;
    const back = this.hasObeyed ? undefined : abandoning(run.plan);
    if (back) {
      if (await this.swap({ at: -Infinity, signal }, () => back)) history.abandon('Another change was asked for.');
      return;
    }
    if (next && !(await pause(BETWEEN_SLICES_MILLIS, signal))) return;
    const hasCaughtUp =
      catchesUp !== undefined && (await this.catchUp(catchesUp === 'instead' ? until : Infinity, signal));
    const at = hasCaughtUp && catchesUp === 'instead' ? -Infinity : until;
    const swapped = await this.swap({ at, signal }, () => finishing(run.plan, hasCaughtUp));
    if (!swapped) return;
    history.swapped(swapped, run.plan);
    this.watcher.restart();
  }

  /** Gives whether the warming components caught up before the query came to `limit`. */
  private async catchUp(limit: number, signal: AbortSignal): Promise<boolean> {
    const { run } = this;
    const { components, transition } = run.plan;
    for (
      let goal = Math.max(run.watermark, transition?.since ?? 0);
      goal < limit;
      goal = Math.max(goal, run.watermark)
    ) {
      if (!(await pause(CATCH_UP_MILLIS, signal))) return false;
      const tasks = (await run.stats()).flatMap((worker) => worker.tasks);
      const warming = tasks.filter(({ component }) => components[component - 1].role === 'warming');
      if (warming.length > 0 && warming.every(({ reached }) => (reached?.[0] ?? -Infinity) >= goal)) return true;
    }
    return false;
  }

  private async applyTuning(at: number, signal: AbortSignal): Promise<void> {
    const { run } = this;
    const retuning = this.retuning as Retuning;
    const { plan } = run;
    const decide: SwapRequest['decide'] = async ({ time }) => ({
      plan,
      handover: keepingAll(plan),
      tuning: await retuning.store(time),
    });
    if ((await run.swap({ at, signal, decide })) && this.retuning === retuning) this.retuning = undefined;
    this.watcher.forgetCounters();
  }

  private async applyCompaction(signal: AbortSignal): Promise<void> {
    const { plan } = this.run;
    await this.checkMemory('moving_state').finally(() => {
      this.isToCompact = false;
    });
    const swap = { plan, handover: handoverOf(plan, plan, { compacts: true }) };
    if (!(await this.swap({ at: -Infinity, signal }, () => swap))) this.isToCompact = true;
  }

  private async swap(
    request: Omit<SwapRequest, 'decide'>,
    decide: (...paused: Parameters<SwapRequest['decide']>) => Swap,
  ): ReturnType<QueryRun['swap']> {
    const swapped = await this.run.swap({ ...request, decide: async (paused) => decide(paused) });
    this.watcher.forgetCounters();
    if (swapped && !this.run.plan.transition?.next) setImmediate(() => this.onSwap?.());
    return swapped;
  }

  private async isIdle({ method }: Migration): Promise<boolean> {
    if (method !== 'hybmig') return false;
    const inputs = inputsIn(await this.run.stats());
    return inputs.every(({ caughtUp, lag = 0 }) => caughtUp && lag < IDLE_LAG);
  }
}

function doTheSame(a: PhysicalPlan, b: PhysicalPlan): boolean {
  const [these, those] = [a, b].map(({ components, batchSize, lineage }) =>
    JSON.stringify([
      batchSize,
      lineage,
      components.map((each) => [identityOf(each), each.inputs.map(({ from }) => from)]),
    ]),
  );
  return these === those;
}
