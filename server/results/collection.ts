/**
 * What a continuous query has published: its present rows, and a log of the changes that led to them.
 *
 * Subscribers, sinks, one-off reads and other queries all read this one thing, so they all see the same history. The
 * rows at an earlier instant are the present ones with the later changes undone.
 */

import { isTimeless } from '../../planner/logical/catalog.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { type Batch, NO_ROWS } from '../../runtime/batch/batch.js';
import type { BlockSource } from '../../runtime/checkpoint/blocks.js';
import { decodeState, encodeState } from '../../runtime/checkpoint/encoding.js';
import { type Durable, sizeOf } from '../../runtime/memory/durable.js';
import { evict } from '../../runtime/memory/evict.js';
import type { SpillFile } from '../../runtime/memory/spill-file.js';
import type { WorkerSettings } from '../../runtime/messages/messages.js';
import { type Failure, failureOf } from '../../runtime/query-failure.js';
import { outgrown } from '../../runtime/tasks/memory-limit.js';
import type { Setting } from '../../runtime/time/tuning.js';
import { MAX_TIME } from '../../runtime/values/timestamps.js';
import { Signal } from '../signal.js';
import type { Store } from '../storage/store.js';
import { ChangeLog, type LogLimits } from './change-log.js';
import { CurrentResult, type SavedResult } from './current-result.js';
import { digesterFor } from './digest.js';
import { Forms, formOf } from './forms.js';
import { Frames } from './frames.js';
import { Periods } from './periods.js';
import type { Producer } from './producer.js';
import { RowEncoder } from './row-encoder.js';
import { shownChanges } from './shown-changes.js';
import { StoredChanges } from './stored-changes.js';

const EVENTS_IN_SNAPSHOT = 1000;
const EVENT_BYTES = 4 * 1024 * 1024;
const CHANGES_PER_MEASURE = 256;
/** A result spills beyond this share of the memory limit. */
const RESULT_SHARE = 0.25;

export interface ResultSettings extends WorkerSettings, LogLimits {
  readonly store: Store;
  /** Where results spill. The service opens it. */
  readonly resultSpill?: SpillFile;
}

export interface SavedCollection {
  readonly watermark: number;
  readonly result: SavedResult;
  readonly given?: number;
  /** Neither is there before format 6. */
  readonly digest?: number;
  readonly origin?: Origin;
}

/** How a history began and ended. */
export interface Origin {
  /** The first instant of which anything is known, if the query's own parents had lost what came before. */
  readonly since: number;
  /** The times of the query's first input row and, once there will be no more, its last. */
  readonly firstRow: number;
  readonly lastRow?: number;
  /** Whether it is all that one run of the plan gives from the start of its sources. */
  readonly isOneRun: boolean;
  /** Whether it began as a patient query, and its watermark when that first changed. */
  readonly wasPatient?: boolean;
  readonly switchedAt?: number;
  /** Its sources' time has been moved on for a replacement, so that rows may have been late which in another run are not. */
  readonly wasPushed?: true;
  /** The last cut before which its rows may have had another key than its plan says, or none. */
  readonly keySince?: number;
  /** For each source, the sum of the offsets at which the query began, if its present run began elsewhere. */
  readonly firstOffsets?: readonly (number | undefined)[];
}

export interface CollectionOptions {
  /** Otherwise it is only a log. */
  readonly keepsRows?: boolean;
  /** Under which its changes are stored, if not its own. */
  readonly logId?: string;
  readonly forms?: Forms;
}

/** JSON has no infinities. The end of time is the last instant that a date can have. */
export function publicTime(time: number): number | null {
  return time === -Infinity ? null : Math.min(time, MAX_TIME);
}

export class Collection {
  /** These three and the plan change when the query is replaced. */
  encoder: RowEncoder;
  rows: CurrentResult;
  forms: Forms;
  readonly changes: ChangeLog;
  readonly frames: Frames;
  readonly periods = new Periods(this);
  readonly changed = new Signal();
  /** Set by whoever runs the query. */
  producer?: Producer;
  origin: Origin;
  /** For one with elastic windows, their settings in time order. */
  tuning?: readonly Setting[];
  /** Every change before this has been published. */
  watermark = -Infinity;
  /** It may have shown this watermark before a restart, so it shows no rows until it is there again. */
  formerWatermark = -Infinity;
  /** For a new reader of named queries: where they were when it was created, and when that was by the wall clock. */
  goal?: { readonly watermark: number; readonly setAt: number };
  failure?: Failure;
  subscribers = 0;
  /** When it began, or a subscriber last left, by the wall clock. */
  lastWatched = Date.now();
  /** After a restart, the rest means nothing until this resolves. */
  restored: Promise<void> = Promise.resolve();
  private readonly keepsRows: boolean;
  private nextMeasure = 0;
  /** The changes and watermarks that have come while it is withheld. */
  private withheld?: (Batch | number)[];

  /** `plan` is the first of the query's present definition. */
  constructor(
    readonly id: string,
    public name: string,
    public plan: PhysicalPlan,
    private readonly settings: ResultSettings,
    { keepsRows = true, logId = id, forms = new Forms(formOf(plan)) }: CollectionOptions = {},
  ) {
    [this.keepsRows, this.forms] = [keepsRows, forms];
    // A query over tables alone has its rows from the beginning of time.
    this.origin = { since: -Infinity, firstRow: plan.sources.every(isTimeless) ? 0 : Infinity, isOneRun: true };
    this.encoder = new RowEncoder(plan.columns);
    this.rows = new CurrentResult(plan, EVENTS_IN_SNAPSHOT, plan.partitions);
    this.changes = new ChangeLog(new StoredChanges(settings.store, logId), settings, digesterFor(plan));
    this.frames = new Frames(this.changes, () => this.forms);
  }

  /** The instant that its rows are of, or null before its first. */
  get time(): number | null {
    return this.watermark > this.origin.since ? publicTime(this.watermark - 1) : null;
  }

  get isCatchingUp(): boolean {
    return this.watermark < this.formerWatermark && !this.failure;
  }

  /** While another run is about to take it over. */
  get isWithheld(): boolean {
    return this.withheld !== undefined;
  }

  /** Its rows at `time`, in order. */
  snapshot(): Batch {
    return this.time === null ? NO_ROWS : this.rows.rows();
  }

  /** As the log does, but with the columns that it has now. */
  read(time: number, until?: number, mostBytes?: number): Batch[] {
    const { changes, forms } = this;
    const pieces = changes.read(time, until, mostBytes);
    return time < forms.since ? pieces.map((piece) => forms.pieceAt(piece)) : pieces;
  }

  /** Gives whether it is back where it was before a restart. */
  async catchUp(millis: number): Promise<boolean> {
    await this.restored;
    return this.until(() => !this.isCatchingUp, millis);
  }

  /** Gives whether the condition came to hold, before the query failed or the time ran out. */
  async until(holds: () => boolean, millis: number): Promise<boolean> {
    const deadline = Date.now() + millis;
    while (!holds() && !this.failure && Date.now() < deadline) await this.changed.wait(deadline - Date.now());
    return holds();
  }

  /** Leaves out what a replay gives again. Gives a promise if the query should wait. Throws if the rows outgrow their memory. */
  publish(given: Batch): Promise<unknown> | undefined {
    if (this.withheld?.push(given)) return undefined;
    const fresh = given.since(this.watermark);
    if (fresh.size === 0) return undefined;
    const { plan, origin } = this;
    // A relation's changes up to its first instant are logged as one, and events before it are left out.
    const batch = fresh.since(plan.kind === 'relation' ? origin.since + 1 : origin.since);
    if (batch.size < fresh.size && plan.kind === 'relation') this.apply(fresh.slice(0, fresh.size - batch.size));
    if (batch.size > 0) {
      this.logFirstInstant(batch.start[0]);
      this.apply(batch);
      this.log(batch);
      this.watermark = batch.lastStart;
    }
    this.advance(fresh.lastStart + 1);
    this.measure(fresh.size);
    return this.changes.congestion;
  }

  advance(watermark: number): void {
    if (watermark <= this.watermark || this.withheld?.push(watermark)) return;
    this.logFirstInstant(watermark);
    this.watermark = watermark;
    this.changed.notify();
  }

  amend(origin: Partial<Origin>): void {
    this.origin = { ...this.origin, ...origin };
  }

  withhold(): void {
    this.withheld ??= [];
  }

  /** What has come meanwhile is published, unless another run gives it now. */
  release(isSuperseded: boolean): void {
    const { withheld = [] } = this;
    this.withheld = undefined;
    try {
      for (const each of isSuperseded ? [] : withheld)
        if (typeof each === 'number') this.advance(each);
        else this.publish(each);
    } catch (error) {
      this.fail(failureOf(error));
    }
  }

  /** Goes on as the result of another definition, once its own log has that one's changes. Both are withheld. */
  adopt(other: Collection, forms: Forms, origin: Origin): void {
    [this.plan, this.encoder, this.rows] = [other.plan, other.encoder, other.rows];
    [this.forms, this.origin, this.watermark] = [forms, origin, other.watermark];
    [this.failure, this.formerWatermark, this.withheld] = [undefined, -Infinity, other.withheld];
    if (this.plan.kind === 'events') this.showLatestEvents();
    this.release(false);
    this.changed.notify();
  }

  /** Starts with what an equal query has published. */
  copy(twin: Collection): void {
    const { watermark, result } = decodeState(encodeState(twin.save())) as SavedCollection;
    [this.watermark, this.formerWatermark, this.origin] = [watermark, twin.formerWatermark, twin.origin];
    this.rows.restore(result);
    this.changes.copy(twin.changes);
  }

  fail(failure: Failure): void {
    this.failure ??= failure;
    this.changed.notify();
  }

  /** It shares memory with the rows, so it must be encoded before the next change. */
  save(): SavedCollection {
    const { watermark, changes, rows, origin } = this;
    return { watermark, given: changes.count, digest: changes.digest, result: rows.save(), origin };
  }

  /** With nothing saved, it is at its beginning. `mayBeGrafted` is for what was saved without its origin. */
  restore(saved: SavedCollection | undefined, mayBeGrafted: boolean): void {
    const { changes, plan } = this;
    this.watermark = saved?.watermark ?? -Infinity;
    changes.restore(this.watermark, saved?.given ?? 0, saved?.digest ?? 0);
    if (!saved) return;
    this.rows.restore(saved.result);
    const firstChange = (): number => changes.read(-Infinity, Infinity, 1)[0]?.start[0] ?? Infinity;
    this.amend(
      saved.origin ?? {
        firstRow: changes.droppedThrough > -Infinity ? changes.droppedThrough : firstChange(),
        isOneRun: !mayBeGrafted && plan.unshown.length === 0,
      },
    );
  }

  /** For restoring the rows from a checkpoint. */
  blockSource(): BlockSource {
    const { memoryLimit, resultSpill, store } = this.settings;
    let room = RESULT_SHARE * memoryLimit;
    const allocate = (bytes: number): ArrayBuffer => {
      room -= bytes;
      return (room < 0 && resultSpill?.offer(bytes)) || new ArrayBuffer(bytes);
    };
    return { directory: store.files.directory, allocate };
  }

  /** Moves to disk what these arrays have beyond a result's share of the memory. Throws if that is too much. */
  fit(arrays: readonly Durable[], bytes = sizeOf(arrays).stateBytes): void {
    const { settings } = this;
    const { memoryLimit, resultSpill, spill } = settings;
    const share = RESULT_SHARE * memoryLimit;
    if (bytes <= share) return;
    let onDisk = sizeOf(arrays).spilledBytes;
    if (resultSpill && bytes - onDisk > share) onDisk += evict(arrays, bytes - onDisk - share, share, resultSpill);
    if (onDisk > (spill?.limit ?? 0)) throw outgrown('result', settings, true);
    if ((!resultSpill || resultSpill.problem) && bytes - onDisk > memoryLimit)
      throw resultSpill?.problem ?? outgrown('result', settings, false);
  }

  /** A query's changes with the columns that its log has. */
  asLogged(batch: Batch): Batch {
    return this.plan.keepsUnshown ? batch : shownChanges(this.plan, batch);
  }

  /** Those that it has published, and not those that a new definition would have. */
  showLatestEvents(): void {
    this.rows = new CurrentResult(this.plan, EVENTS_IN_SNAPSHOT);
    for (const batch of this.read(this.changes.timeLeaving(EVENT_BYTES))) this.rows.apply(batch);
  }

  private apply(batch: Batch): void {
    if (this.keepsRows) this.rows.apply(batch);
  }

  /** Last, so that the rows and the log agree even if it throws. */
  private measure(changes: number): void {
    const { rows } = this;
    this.nextMeasure -= changes;
    if (this.nextMeasure > 0) return;
    this.nextMeasure = CHANGES_PER_MEASURE;
    this.fit(rows.arrays, rows.bytes);
  }

  private log(batch: Batch): void {
    this.changes.append(this.asLogged(batch));
  }

  private logFirstInstant(watermark: number): void {
    const { since } = this.origin;
    if (this.watermark <= since && since < watermark && since > -Infinity && this.plan.kind === 'relation')
      this.log(this.rows.asChanges(since));
  }
}
