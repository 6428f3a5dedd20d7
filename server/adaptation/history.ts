import type { Migration } from '../../planner/migration/methods.js';
import { outline } from '../../planner/physical/explain.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Swapped } from '../../runtime/handover/swapper.js';
import type { Adaptation } from '../client/types.js';
import { publicTime } from '../results/collection.js';

const KEPT = 10;

/** A query's latest changes of plan, oldest first. */
export class History {
  entries: readonly Adaptation[] = [];

  /** Also those that are no longer kept. */
  get count(): number {
    return this.entries.at(-1)?.number ?? 0;
  }

  get current(): Adaptation | undefined {
    const last = this.entries.at(-1);
    return last?.state === 'waiting' || last?.state === 'running' ? last : undefined;
  }

  begin(running: PhysicalPlan, { method, target }: Pick<Migration, 'method' | 'target'>, reason: string): void {
    const entry: Adaptation = {
      number: this.count + 1,
      state: 'waiting',
      method,
      reason,
      from: outline(running),
      to: outline(target),
      startedAt: Date.now(),
      progress: 0,
      pauseMillis: 0,
      rowsMoved: 0,
      rowsStayed: 0,
    };
    this.entries = [...this.entries.slice(1 - KEPT), entry];
  }

  /** `plan` is the one that runs after the swap. */
  swapped({ time, pauseMillis, moved, stayed }: Swapped, { transition }: PhysicalPlan): void {
    const next = transition?.next;
    this.amend((entry) => ({
      since: entry.since === undefined ? publicTime(time) : entry.since,
      until: publicTime(transition?.until ?? time),
      pauseMillis: Math.round(10 * Math.max(entry.pauseMillis, pauseMillis)) / 10,
      rowsMoved: entry.rowsMoved + moved,
      rowsStayed: entry.rowsStayed + stayed,
      ...(transition
        ? { state: 'running', progress: next ? next.index / (next.of + 1) : 0 }
        : { state: 'done', progress: 1 }),
    }));
  }

  abandon(problem: string): void {
    this.amend(() => ({ state: 'abandoned', problem }));
  }

  /** With the progress of one that is running. */
  at(watermark: number): Adaptation[] {
    return this.entries.map((entry) => {
      const { state, since, until } = entry;
      if (state !== 'running' || typeof since !== 'number' || typeof until !== 'number' || until === since)
        return entry;
      return {
        ...entry,
        progress: Math.max(0, Math.min(0.99, Math.round((100 * (watermark - since)) / (until - since)) / 100 || 0)),
      };
    });
  }

  private amend(changes: (entry: Adaptation) => Partial<Adaptation>): void {
    const { current } = this;
    if (current) this.entries = this.entries.with(-1, { ...current, ...changes(current) });
  }
}
