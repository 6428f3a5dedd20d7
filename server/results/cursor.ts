/**
 * Goes through a named query's history from a bookmark: the starting rows, and then the changes.
 *
 * Changes that the log has dropped are computed again, by a run of the query from the start of its sources, until that
 * has caught up with the log. The query is asked beforehand whether it can be repeated. Afterwards the changes are
 * counted, in case a source has changed in a way that could not be seen.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Batch } from '../../runtime/batch/batch.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import type { Bookmark } from './bookmark.js';
import type { Collection } from './collection.js';
import { replayDiffered } from './digest.js';
import type { Repetition } from './producer.js';

const RETRY_MILLIS = 500;

export interface CursorState {
  /** Every change up to this time has been given. */
  readonly through: number;
  /** The next piece of the starting rows. */
  readonly piece: number;
  /** That of the rows at `through`. */
  readonly digest?: number;
}

interface Recomputing {
  readonly run: Repetition;
  /** What the run has given beyond the changes that were asked for. */
  ahead?: Batch;
  watermark: number;
  count: number;
  /** Where the log began when it was last looked at, and how many changes came before. */
  target?: { readonly time: number; readonly count: number };
}

export class Cursor {
  through: number;
  private piece: number;
  private digest?: number;
  /** It goes on from a checkpoint, and has yet to see that the query has come the same way. */
  private isUnchecked: boolean;
  private recomputing?: Recomputing;
  private isClosed = false;

  constructor(
    readonly bookmark: Bookmark,
    from?: CursorState,
  ) {
    const { after, hasRows } = bookmark.start;
    this.through = from?.through ?? (hasRows ? -Infinity : after);
    this.piece = from?.piece ?? 0;
    this.digest = from?.digest;
    this.isUnchecked = this.digest !== undefined;
  }

  private get result(): Collection {
    return this.bookmark.result;
  }

  get state(): CursorState {
    return { through: this.through, piece: this.piece, digest: this.digest };
  }

  /** It has yet to give all the starting rows. */
  get isStarting(): boolean {
    const { after, hasRows } = this.bookmark.start;
    return hasRows && this.through < after;
  }

  /** Nothing earlier will follow. */
  get watermark(): number {
    return this.isStarting ? this.bookmark.start.after : this.through + 1;
  }

  /** The time up to which its reader needs nothing of the log, once it has dealt with what it was given. */
  get reach(): number {
    return Math.max(this.through, this.recomputing?.target?.time ?? -Infinity);
  }

  /** Whether `read` has something to give, or some time to pass. */
  hasNews(until = Infinity): boolean {
    const { watermark } = this.result;
    return this.isStarting ? watermark > this.bookmark.start.after : this.through < Math.min(watermark, until) - 1;
  }

  /**
   * Changes before `until`, of about `mostBytes`. Apart from the starting rows, which have the present form, they are whole
   * instants as the log has them.
   */
  async read(until: number, mostBytes: number): Promise<Batch[]> {
    const { result } = this;
    if (this.isUnchecked && result.watermark > this.through) {
      if (result.changes.differsAt(this.through, this.digest))
        throw new QueryFailure(
          'history_changed',
          `${replayDiffered(result.name)}. This query had already taken the earlier ones. Create it anew.`,
        );
      this.isUnchecked = false;
    }
    if (!this.hasNews(until)) return [];
    const batches = await this.next(until, mostBytes);
    this.digest = this.isStarting ? undefined : result.changes.digestAt(this.through);
    return batches;
  }

  /** For a reader that has taken the starting rows from the bookmark itself. */
  skipStart(): void {
    this.through = this.bookmark.start.after;
  }

  close(): void {
    this.isClosed = true;
    this.recomputing?.run.close();
  }

  private async next(until: number, mostBytes: number): Promise<Batch[]> {
    const { result, bookmark } = this;
    if (this.isStarting) {
      const batch = (await bookmark.startingRows())(this.piece++, Infinity);
      if (!batch) this.skipStart();
      return batch ? [batch] : [];
    }
    if (this.recomputing?.target || this.through < result.changes.droppedThrough) return this.recompute(until);
    this.recomputing?.run.close();
    this.recomputing = undefined;
    const batches = result.changes.read(this.through, until, mostBytes);
    const last = batches.at(-1)?.lastStart;
    this.through =
      last === undefined || last === result.changes.lastTime ? Math.min(result.watermark, until) - 1 : last;
    return batches;
  }

  private async recompute(until: number): Promise<Batch[]> {
    const { result, bookmark } = this;
    const { producer, changes } = result;
    if (!this.recomputing?.target) {
      const target = { time: changes.droppedThrough, count: changes.droppedCount };
      bookmark.moveTo(target.time);
      const isRepeatable = await producer?.isRepeatable();
      if (isRepeatable === false || !producer) throw bookmark.loss;
      if (!isRepeatable || this.isClosed) return sleep(RETRY_MILLIS, [], { ref: false });
      this.recomputing ??= { run: producer.repeat(), watermark: -Infinity, count: 0 };
      this.recomputing.target = target;
    }
    const own = this.recomputing;
    const target = own.target as NonNullable<Recomputing['target']>;
    const end = Math.min(until, target.time + 1);
    if (!own.ahead && own.watermark < end) {
      const { batch, watermark } = await own.run.next().catch((error: QueryFailure) => {
        if (error.code !== 'worker_lost') throw error;
        this.recomputing = undefined;
        return { batch: undefined, watermark: -Infinity };
      });
      [own.ahead, own.watermark] = [batch && result.asLogged(batch), watermark];
    }
    const { ahead } = own;
    const batch = ahead?.slice(0, ahead.countThrough(end - 1));
    own.ahead = ahead && ahead.lastStart >= end ? ahead.since(end) : undefined;
    own.count += batch?.size ?? 0;
    const isThere = Math.min(own.watermark, end) > target.time;
    if (own.count > target.count || (isThere && own.count < target.count)) throw changedSources(result);
    if (isThere) own.target = undefined;
    const fresh = batch?.size ? batch.since(this.through + 1) : undefined;
    this.through = Math.max(this.through, Math.min(own.watermark, end) - 1);
    return fresh?.size ? [fresh] : [];
  }
}

function changedSources({ name }: Collection): QueryFailure {
  return new QueryFailure(
    'history_changed',
    `The early changes of ${name} were being computed again, but its sources no longer give the same. Create this reader anew.`,
  );
}
