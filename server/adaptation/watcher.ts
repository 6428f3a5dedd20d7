/** Looks at a running query's counters, and proposes a migration when one is called for. */

import { formatBytes } from '../../planner/cost/figures.js';
import type { Settings } from '../../planner/logical/settings.js';
import { Advisor } from '../../planner/migration/advisor.js';
import { migrationOf } from '../../planner/migration/methods.js';
import { Obstacle } from '../../planner/migration/obstacle.js';
import { type Proposal, Resizer, sizesItself } from '../../planner/migration/resize.js';
import { demandOf } from '../../planner/physical/demand.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { hasJoin } from '../../planner/physical/properties.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { sum } from '../../planner/sum.js';
import type { WorkerStats } from '../../runtime/messages/messages.js';
import type { QueryRun } from '../runs/query-run.js';
import { liveStatistics, type PlanningHost, replanner, type Subject } from './replanning.js';

const SMALL_STATE = 2 ** 26;

type Tasks = WorkerStats['tasks'];

export class Watcher {
  private readonly advisor: Advisor;
  private readonly resizer = new Resizer();

  constructor(
    private readonly host: PlanningHost,
    private readonly run: QueryRun,
    private readonly subject: Subject,
  ) {
    this.advisor = new Advisor(this.processors);
  }

  get isNeeded(): boolean {
    return this.subject.settings.adaptation === 'on' && hasJoin(this.run.plan) && !this.run.plan.sampling;
  }

  restart(): void {
    this.advisor.restart(this.processors);
  }

  forgetCounters(): void {
    this.advisor.forgetCounters();
  }

  async propose(tasks: Tasks): Promise<Proposal | undefined> {
    const { plan } = this.run;
    const { task_memory: memory }: Settings = this.subject.settings;
    const capacity = memory === 'none' ? undefined : memory;
    if (tasks.length < sum(plan.components, ({ parallelism }) => parallelism)) return undefined;
    try {
      checkFitsThroughMemory(plan, tasks, this.host);
      return sizesItself(plan, capacity) ? this.resize(tasks, capacity) : await this.reoptimize(tasks);
    } catch (error) {
      if (!(error instanceof Obstacle || error instanceof SqlError)) throw error;
      this.host.log.debug({ query: this.subject.name }, `The query keeps its plan, because ${error.message}.`);
      this.restart();
      return undefined;
    }
  }

  /** As the optimizer counts them. */
  private get processors(): number {
    const { parallelism } = this.subject.settings;
    return parallelism === 'auto' ? this.host.environment.workers : parallelism;
  }

  private resize(tasks: Tasks, capacity?: number): Proposal | undefined {
    const storedIn = (id: number): number[] => {
      const own = tasks.filter(({ component }) => component === id);
      return [0, 1].map((side) => sum(own, ({ sidesStored }) => sidesStored?.[side] ?? 0));
    };
    return this.resizer.poll(this.run.plan, storedIn, capacity);
  }

  private async reoptimize(tasks: Tasks): Promise<Proposal | undefined> {
    const { host, run, subject, advisor } = this;
    const look = advisor.look(
      run.plan,
      tasks.map((task) => ({ ...task, ...task.settled, time: task.reached?.[0] ?? -Infinity })),
    );
    if (!look) return undefined;
    const replan = replanner(host, subject, await liveStatistics(host, run));
    const best = replan({ running: run.plan });
    const reason = advisor.judge(look, run.plan, best);
    if (!reason) return undefined;
    const migration = migrationOf(run.plan, replan, subject.settings.migration, best);
    const both = sum(tasks, ({ stateBytes }) => stateBytes) + demandOf(migration.target).bytes;
    if (migration.method !== 'moving_state' && both > host.environment.memoryLimit)
      throw new Obstacle('the two plans would not fit in memory together');
    return { migration, reason };
  }
}

/** The rows of a join pass through memory all at once, when they are handed to another plan. */
export function checkFitsThroughMemory(
  { components }: PhysicalPlan,
  tasks: Tasks,
  { environment }: PlanningHost,
): void {
  const isJoin = (id: number): boolean => components[id - 1]?.inputs.some(({ contents }) => contents) ?? false;
  const spilled = sum(tasks, ({ component, spilledBytes = 0 }) => (isJoin(component) ? spilledBytes : 0));
  if (spilled > Math.max(environment.memoryLimit, SMALL_STATE))
    throw new Obstacle(`it has ${formatBytes(spilled)} of state on disk, which would all have to pass through memory`);
}
