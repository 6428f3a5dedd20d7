import type { Retention } from '../../planner/logical/catalog.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { Reject } from '../../runtime/formats/records.js';
import type { Setting } from '../../runtime/time/tuning.js';
import type { WorkerStats } from '../../runtime/workers/messages.js';
import type { Failure } from '../../runtime/workers/query-failure.js';
import { History } from '../adaptation/history.js';
import { RejectList } from '../catalog/reject-list.js';
import type { Adaptation } from '../client/types.js';
import { Signal } from '../signal.js';
import { ChangeLog } from './change-log.js';
import { CurrentResult, type SavedResult } from './current-result.js';
import { publicTime } from './query-run.js';
import { RowEncoder } from './row-encoder.js';

export const EVENTS_IN_SNAPSHOT = 1000;

export interface SavedQuery {
  readonly watermark: number;
  readonly result: SavedResult;
  readonly rejects: { readonly count: number; readonly kept: readonly Reject[] };
  /** Only a query that has finished has these. */
  readonly finalStats?: readonly WorkerStats[];
  readonly adaptations?: readonly Adaptation[];
}

/** What a continuous query has published: its current result, and the recent changes that subscribers read. */
export class RunningQuery {
  readonly encoder: RowEncoder;
  readonly result: CurrentResult;
  readonly changes: ChangeLog;
  readonly changed = new Signal();
  /** Rows that failed in an expression. */
  readonly rejects = new RejectList();
  readonly history = new History();
  /** For one with elastic windows, their settings in time order. */
  tuning?: readonly Setting[];
  /** Every change before this has been published. */
  watermark = -Infinity;
  failure?: Failure;
  finalStats?: readonly WorkerStats[];
  subscribers = 0;
  /** When it began, or a subscriber last left, by the wall clock. */
  lastWatched = Date.now();
  /** After a restart, the rest means nothing until this resolves. */
  restored: Promise<void> = Promise.resolve();

  /** `plan` is its first. A subscriber that left before `trustedFrom` may have seen another history than the one that is held now. */
  constructor(
    readonly plan: PhysicalPlan,
    retention: Retention,
    private readonly trustedFrom = -Infinity,
  ) {
    this.encoder = new RowEncoder(plan.columns);
    this.result = new CurrentResult(plan, EVENTS_IN_SNAPSHOT);
    this.changes = new ChangeLog(this.encoder, retention);
  }

  get time(): number | null {
    return publicTime(this.watermark - 1);
  }

  /** A replay gives again what has been published. */
  unpublished(batch: Batch): Batch {
    return batch.start[0] >= this.watermark ? batch : batch.slice(batch.countThrough(this.watermark - 1), batch.size);
  }

  advance(watermark: number): void {
    if (watermark <= this.watermark) return;
    this.watermark = watermark;
    this.changed.notify();
  }

  fail(failure: Failure): void {
    this.failure ??= failure;
    this.changed.notify();
  }

  /** Whether every change after `time` can be given. From the very start, any history is whole. */
  canResume(time: number): boolean {
    return time >= this.changes.droppedThrough && (time === -Infinity || time >= this.trustedFrom);
  }

  save(): SavedQuery {
    const { watermark, result, rejects, finalStats, history } = this;
    return {
      watermark,
      result: result.save(),
      rejects: { count: rejects.count, kept: rejects.kept },
      finalStats,
      adaptations: history.entries,
    };
  }

  restore({ watermark, result, rejects, finalStats, adaptations = [] }: SavedQuery): void {
    this.history.entries = adaptations;
    this.watermark = watermark;
    this.result.restore(result);
    this.rejects.add(rejects.kept, rejects.count);
    this.finalStats = finalStats;
  }
}
