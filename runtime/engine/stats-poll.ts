import type { WorkerStats } from '../messages/messages.js';

/** A worker that is too busy to answer by then is described by its last answer. */
const WAIT_MILLIS = 1000;

/** Asks a run's workers for their figures. Those who want them at the same time share one round of questions. */
export class StatsPoll {
  private readonly latest = new Map<number, WorkerStats>();
  private round?: { readonly answered: Promise<void>; readonly finish: () => void; missing: number };

  /** `ask` gives the number of workers that it has asked. */
  constructor(private readonly ask: (withKeys: boolean) => number) {}

  /** No answer is older than the call, unless its worker is too busy or the run is over. */
  async answers(withKeys: boolean): Promise<WorkerStats[]> {
    await this.round?.answered;
    while (withKeys && this.round) await this.round.answered;
    await (this.round?.answered ?? this.begin(withKeys));
    return [...this.latest.values()].sort((a, b) => a.worker - b.worker);
  }

  receive(stats: WorkerStats): void {
    this.latest.set(stats.worker, stats);
    if (this.round && --this.round.missing === 0) this.round.finish();
  }

  stopWaiting(): void {
    this.round?.finish();
  }

  private begin(withKeys: boolean): Promise<void> | undefined {
    const missing = this.ask(withKeys);
    if (missing === 0) return undefined;
    let finish = (): void => undefined;
    const answered = new Promise<void>((resolve) => {
      const timer = setTimeout(() => finish(), WAIT_MILLIS);
      finish = () => {
        clearTimeout(timer);
        this.round = undefined;
        resolve();
      };
    });
    this.round = { answered, finish, missing };
    return answered;
  }
}
