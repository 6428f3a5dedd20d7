/** Runs physical plans on a pool of workers. This side lives on the main thread. */
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import type { Recovery } from '../checkpoint/snapshot.js';
import { MAIN, NO_RUN, type RunOptions, type WorkerSettings } from '../messages/messages.js';
import { type CreatePool, type Pool, ThreadPool } from '../workers/thread-pool.js';
import { Execution, type Observer } from './execution.js';

export class Engine {
  private readonly pool: Pool;
  private readonly executions = new Map<number, Execution>();
  /** The worker that reads a topic for the runs that share it. */
  private readonly homes = new WeakMap<Source, number>();
  private lastRun = NO_RUN;

  constructor(
    readonly settings: WorkerSettings,
    createPool: CreatePool = (...args) => new ThreadPool(...args),
  ) {
    this.pool = createPool(settings, {
      receive: (message) => this.executions.get(message.run)?.receive(message),
      lost: (worker, message, blamed) => {
        const failure = { code: 'worker_lost', message };
        for (const [run, execution] of [...this.executions])
          if (
            execution.workers.has(worker) ||
            (!this.roster.includes(worker) && execution.placement.roster.includes(worker))
          )
            execution.end(failure, run === blamed);
      },
    });
  }

  /** The workers that there are now. */
  get roster(): readonly number[] {
    return this.pool.roster;
  }

  /** With a `recovery`, whose parts it uses up, the run goes on from there and records its decisions. */
  start(plan: PhysicalPlan, options: RunOptions, observer: Observer, recovery?: Recovery): Execution {
    const run = ++this.lastRun;
    const { roster } = this;
    const topic = options.shares ? plan.sources.find(({ connector }) => connector.kind === 'kafka') : undefined;
    const shared = roster.indexOf((topic && this.homes.get(topic)) ?? MAIN);
    const home = shared >= 0 ? shared : (run - 1) % roster.length;
    if (topic) this.homes.set(topic, roster[home]);
    const execution = new Execution(plan, observer, {
      roster: [...roster.slice(home), ...roster.slice(0, home)],
      send: (worker, body) => this.pool.post(worker, { ...body, run }),
      forget: () => this.executions.delete(run),
    });
    this.executions.set(run, execution);
    execution.prepare(options, recovery);
    return execution;
  }

  async close(): Promise<void> {
    for (const execution of [...this.executions.values()]) execution.stop();
    await this.pool.close();
  }
}
