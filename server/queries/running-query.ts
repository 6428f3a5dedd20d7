import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import type { BlockSource } from '../../runtime/checkpoint/blocks.js';
import { decodeState, encodeState } from '../../runtime/checkpoint/encoding.js';
import type { Reject } from '../../runtime/formats/records.js';
import { evict } from '../../runtime/spill/evict.js';
import { sizeOf } from '../../runtime/state/durable.js';
import type { Setting } from '../../runtime/time/tuning.js';
import { outgrown } from '../../runtime/workers/memory.js';
import type { WorkerStats } from '../../runtime/workers/messages.js';
import { type Failure, failureOf } from '../../runtime/workers/query-failure.js';
import { History } from '../adaptation/history.js';
import { RejectList } from '../catalog/reject-list.js';
import type { Adaptation } from '../client/types.js';
import type { ServiceOptions } from '../service-options.js';
import { Signal } from '../signal.js';
import type { Sink } from '../sinks/sink.js';
import { ChangeLog } from './change-log.js';
import { CurrentResult, type SavedResult } from './current-result.js';
import { publicTime } from './query-run.js';
import { RowEncoder } from './row-encoder.js';
import { shownChanges } from './shown-changes.js';

const EVENTS_IN_SNAPSHOT = 1000;
const CHANGES_PER_MEASURE = 256;
/** A result spills beyond this share of the memory limit. */
const RESULT_SHARE = 0.25;

export interface SavedQuery {
  readonly watermark: number;
  readonly result: SavedResult;
  readonly rejects: { readonly count: number; readonly kept: readonly Reject[] };
  /** Only a query that has finished has these. */
  readonly finalStats?: readonly WorkerStats[];
  readonly adaptations?: readonly Adaptation[];
  readonly given?: number;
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
  /** How many changes it has published. */
  given = 0;
  failure?: Failure;
  finalStats?: readonly WorkerStats[];
  subscribers = 0;
  /** When it began, or a subscriber last left, by the wall clock. */
  lastWatched = Date.now();
  /** After a restart, the rest means nothing until this resolves. */
  restored: Promise<void> = Promise.resolve();
  private nextMeasure = 0;
  private withheld?: (() => void)[];

  /** `plan` is its first. A subscriber that left before `trustedFrom` may have seen another history than the one that is held now. */
  constructor(
    readonly plan: PhysicalPlan,
    private readonly limits: ServiceOptions,
    private trustedFrom = -Infinity,
  ) {
    this.encoder = new RowEncoder(plan.columns);
    this.result = new CurrentResult(plan, EVENTS_IN_SNAPSHOT, plan.partitions);
    this.changes = new ChangeLog(this.encoder, limits.resultRetention ?? {});
  }

  get time(): number | null {
    return publicTime(this.watermark - 1);
  }

  /** While another run is about to take it over. */
  get isHeld(): boolean {
    return this.withheld !== undefined;
  }

  /** Leaves out what a replay gives again. Throws if the result outgrows its memory. */
  publish(given: Batch, sink?: Sink): Promise<void> | undefined {
    if (this.withheld?.push(() => this.publish(given))) return undefined;
    const batch = given.since(this.watermark);
    if (batch.size === 0) return undefined;
    const shown = shownChanges(this.plan, batch);
    const written = sink?.accept(shown);
    this.result.apply(batch);
    this.changes.append(shown);
    this.given += batch.size;
    this.advance(batch.lastStart + 1);
    if (this.given < this.nextMeasure) return written;
    this.nextMeasure = this.given + CHANGES_PER_MEASURE;
    this.fitResult();
    return written;
  }

  /** For restoring the result from a checkpoint. */
  blockSource(directory: string | undefined): BlockSource {
    let room = RESULT_SHARE * this.limits.memoryLimit;
    const allocate = (bytes: number): ArrayBuffer => {
      room -= bytes;
      return (room < 0 && this.limits.resultSpill?.offer(bytes)) || new ArrayBuffer(bytes);
    };
    return { directory, allocate };
  }

  private fitResult(): void {
    const { result, limits } = this;
    const { memoryLimit, resultSpill, spill } = limits;
    const [{ bytes }, share] = [result, RESULT_SHARE * memoryLimit];
    if (bytes <= share) return;
    let onDisk = sizeOf(result.arrays).spilledBytes;
    if (resultSpill && bytes - onDisk > share)
      onDisk += evict(result.arrays, bytes - onDisk - share, share, resultSpill);
    if (onDisk > (spill?.limit ?? 0)) throw outgrown('result', limits, true);
    if ((!resultSpill || resultSpill.problem) && bytes - onDisk > memoryLimit)
      throw resultSpill?.problem ?? outgrown('result', limits, false);
  }

  advance(watermark: number): void {
    if (watermark <= this.watermark || this.withheld?.push(() => this.advance(watermark))) return;
    this.watermark = watermark;
    this.changed.notify();
  }

  hold(): void {
    this.withheld ??= [];
  }

  /** What has come meanwhile is published, unless another run gives it now. */
  release(isSuperseded: boolean): void {
    const { withheld = [] } = this;
    this.withheld = undefined;
    try {
      if (!isSuperseded) for (const step of withheld) step();
    } catch (error) {
      this.fail(failureOf(error));
    }
  }

  /** Starts with all that an equal query has published. */
  copy(twin: RunningQuery): void {
    this.restore({ ...(decodeState(encodeState(twin.save())) as SavedQuery), adaptations: [] });
    this.changes.copy(twin.changes);
    this.trustedFrom = twin.trustedFrom;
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
    const { watermark, result, rejects, finalStats, history, given } = this;
    return {
      watermark,
      given,
      result: result.save(),
      rejects: { count: rejects.count, kept: rejects.kept },
      finalStats,
      adaptations: history.entries,
    };
  }

  restore({ watermark, result, rejects, finalStats, adaptations = [], given = 0 }: SavedQuery): void {
    this.given = given;
    this.history.entries = adaptations;
    this.watermark = watermark;
    this.result.restore(result);
    this.rejects.add(rejects.kept, rejects.count);
    this.finalStats = finalStats;
  }
}
