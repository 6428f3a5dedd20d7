/**
 * A query's changes, which each reader takes at its own pace.
 *
 *     dropped │ in the store │ in the store and in memory │ only in memory
 *
 * A replay gives the same changes again, so the log need only be as durable as the query's checkpoint, and most of a
 * fast query's changes are dropped before they would be written. Retention drops the oldest, except those that a
 * reader holds. A reader that holds too much loses its hold.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import type { Retention } from '../../planner/logical/catalog.js';
import { type Batch, bytesOf } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';
import { compacted } from '../../runtime/batch/packing.js';
import { Signal } from '../signal.js';
import type { Key } from '../storage/store.js';
import { Turns } from '../turns.js';
import type { Digester } from './digest.js';
import type { Piece, StoredChanges } from './stored-changes.js';

const MB = 2 ** 20;
const [RETAINED_BYTES, BACKLOG_BYTES] = [64 * MB, 8192 * MB];
const PIECE_OVERHEAD = 2048;
const MERGED_BYTES = MB / 4;
/** Of the pieces that are stored, the newest stay in memory for the readers that keep up. */
const CACHED_BYTES = MB;
/** With the first much only in memory, it is stored without waiting for a checkpoint. With the second, the query waits. */
const UNSTORED_BYTES = { many: 80 * MB, most: 192 * MB };
const BYTES_PER_WRITE = 16 * MB;
/** A query waits for a reader that paces it, once that is this far behind. */
const PACED_BYTES = 64 * MB;
/** A reader is asked for a checkpoint once only its last ones hold this share of what it may. */
const CHECKPOINT_SHARE = 1 / 32;
const RETRY_MILLIS = 500;

export interface LogLimits {
  /** For each query's changes. */
  readonly resultRetention?: Retention;
  /** The bytes that readers may hold beyond that. */
  readonly readerBacklog?: number;
}

/** A reader's claim on the log. */
export interface Hold {
  readonly names: readonly string[];
  /** It has taken every change up to this time. */
  readonly time: number;
  /** After a crash it would go on from here. */
  readonly savedTime: number;
  /** The query waits for it, as it has no other purpose. */
  readonly paces: boolean;
  /** If not, the query cannot be replaced for now. */
  readonly isSettled?: boolean;
  checkpoint(): void;
}

interface Kept extends Piece {
  /** The bytes and rows of all earlier pieces, dropped or not. */
  readonly bytesBefore: number;
  readonly rowsBefore: number;
  batch?: Batch;
}

export interface Continuation {
  readonly put: readonly (readonly [Key, unknown])[];
  /** The log's figures afterwards. */
  readonly count: number;
  readonly digest: number;
  done(): void;
}

function pieceOf(batch: Batch, addedAt: number, digest?: number): Piece & { readonly batch: Batch } {
  return {
    batch,
    addedAt,
    digest,
    lastTime: batch.lastStart,
    rows: batch.size,
    bytes: PIECE_OVERHEAD + bytesOf(batch),
  };
}

export class ChangeLog {
  /** The time of the last change that it no longer has. */
  droppedThrough = -Infinity;
  /** How many changes it has ever had. */
  count = 0;
  /** That of the rows after the last. */
  digest = 0;
  /** The digests of earlier instants are those of another definition's rows. */
  digestsFrom = -Infinity;
  readonly holds = new Set<Hold>();
  /** Told when a hold has moved or gone. */
  readonly moved = new Signal();
  readonly backlogLimit: number;
  private readonly pieces: Kept[] = [];
  private readonly writes = new Turns();
  private bytesEver = 0;
  /** Pieces up to these times are merged no further, are in the store, and are no longer in memory. */
  private sealedThrough = -Infinity;
  private storedThrough = -Infinity;
  private evictedThrough = -Infinity;
  private overflowing?: Promise<unknown>;
  private isClosed = false;

  constructor(
    private readonly stored: StoredChanges,
    private readonly limits: LogLimits,
    private digester?: Digester,
  ) {
    this.backlogLimit = limits.readerBacklog ?? BACKLOG_BYTES;
  }

  /** The time of the last change, dropped or not. */
  get lastTime(): number {
    return this.pieces.at(-1)?.lastTime ?? this.droppedThrough;
  }

  get droppedCount(): number {
    return this.pieces[0]?.rowsBefore ?? this.count;
  }

  /** The earliest time after which a new reader can take the changes, without losing its hold at once. */
  get earliest(): number {
    const most = this.retainedBytes + this.backlogLimit / 2;
    return (
      this.pieces.findLast(({ bytesBefore }) => this.bytesEver - bytesBefore > most)?.lastTime ?? this.droppedThrough
    );
  }

  /** Gives a promise if the query should wait for it before it gives more. */
  get congestion(): Promise<unknown> | undefined {
    const isCongested = (): boolean =>
      !this.isClosed &&
      (this.bytesAfter(this.storedThrough) > UNSTORED_BYTES.most ||
        [...this.holds].some(({ paces, time }) => paces && this.bytesAfter(time) > PACED_BYTES));
    const wait = async (): Promise<void> => {
      while (isCongested()) await (this.overflow() ?? this.moved.wait(RETRY_MILLIS));
    };
    return isCongested() ? wait() : undefined;
  }

  /** Resolves once no write is under way. */
  get idle(): Promise<unknown> {
    return this.writes.idle;
  }

  /** The time of the last change in the first piece that has any after `time`, or Infinity. */
  endOfPieceAfter(time: number): number {
    return this.pieces[this.indexAfter(time)]?.lastTime ?? Infinity;
  }

  bytesAfter(time: number): number {
    return this.bytesEver - (this.pieces[this.indexAfter(time)]?.bytesBefore ?? this.bytesEver);
  }

  /** That of the rows at an instant which the query has passed, if it is known. */
  digestAt(time: number): number | undefined {
    const { digester, pieces, droppedThrough } = this;
    if (!digester || time < Math.max(droppedThrough, this.digestsFrom)) return undefined;
    const at = this.indexAfter(time);
    const piece = pieces[at];
    if (!piece) return this.digest;
    if (piece.digest === undefined || time === (pieces[at - 1]?.lastTime ?? droppedThrough)) return piece.digest;
    const batch = piece.batch ?? this.stored.batchOf(piece);
    return digester(piece.digest, batch.slice(0, batch.countThrough(time)));
  }

  /** Whether the rows at that instant are known to differ from those that had this digest. */
  differsAt(time: number, digest: number | undefined): boolean {
    return digest !== undefined && (this.digestAt(time) ?? digest) !== digest;
  }

  append(batch: Batch, addedAt = Date.now()): void {
    if (batch.size === 0) return;
    this.add(batch, addedAt, this.digest);
    this.digest = this.digester?.(this.digest, batch) ?? 0;
    if (this.bytesAfter(-Infinity) > this.retainedBytes) this.trim();
    void this.overflow();
  }

  /** Whole instants after `time` and before `until`, of about `mostBytes`, but at least one piece. */
  read(time: number, until = Infinity, mostBytes = Infinity): Batch[] {
    const batches: Batch[] = [];
    for (let at = this.indexAfter(time), bytes = 0; at < this.pieces.length && bytes < mostBytes; at++) {
      const piece = this.pieces[at];
      const batch = (piece.batch ?? this.stored.batchOf(piece)).since(time + 1);
      const wanted = batch.slice(0, batch.countThrough(until - 1));
      if (wanted.size > 0) batches.push(wanted);
      bytes = wanted.size < batch.size ? Infinity : bytes + piece.bytes;
    }
    return batches;
  }

  /** Starts with the latest changes of an equal query. Batches never change, so two logs can hold the same ones. */
  copy(twin: ChangeLog): void {
    this.droppedThrough = twin.timeLeaving(UNSTORED_BYTES.many);
    const pieces = twin.pieces.slice(twin.indexAfter(this.droppedThrough));
    this.count = pieces[0]?.rowsBefore ?? twin.count;
    for (const piece of pieces) this.add(piece.batch ?? twin.stored.batchOf(piece), piece.addedAt, piece.digest);
    this.digest = twin.digest;
  }

  /**
   * Goes on as another log does after `time`, with `first` for that instant itself. All that it has must have been stored.
   * It changes only at `done`, which is called once the entries are stored.
   */
  continuation(other: ChangeLog, time: number, first: Batch): Continuation {
    const digestBefore = ({ start }: Batch): number | undefined => other.digestAt(start[0] - 1);
    const addedAt = Date.now();
    const pieces = [first, ...other.read(time)].flatMap((batch) =>
      batch.size > 0 ? pieceOf(batch, addedAt, batch === first ? undefined : digestBefore(batch)) : [],
    );
    const { digest, digester } = other;
    return {
      put: this.stored.entriesFor(pieces),
      count: pieces.reduce((sum, { rows }) => sum + rows, this.count),
      digest,
      done: () => {
        for (const piece of pieces) this.push(piece);
        this.stored.noteStored(pieces);
        this.sealedThrough = this.storedThrough = this.lastTime;
        [this.digest, this.digester, this.digestsFrom] = [digest, digester, time];
      },
    };
  }

  /** `count` changes came before `watermark`. */
  restore(watermark: number, count: number, digest: number): void {
    this.digest = digest;
    const { pieces, droppedThrough } = this.stored.load(watermark);
    this.droppedThrough = droppedThrough;
    this.count = pieces.reduce((before, { rows }) => before - rows, count);
    for (const piece of pieces) this.push(piece);
    this.sealedThrough = this.storedThrough = this.evictedThrough = this.lastTime;
  }

  /** Applies retention. The newest piece is never dropped for its size, so that subscribers who keep up get it. */
  trim(): void {
    const { pieces, retainedBytes, backlogLimit, droppedThrough } = this;
    const oldest = Date.now() - (this.limits.resultRetention?.millis ?? Infinity);
    const holds = [...this.holds].filter(({ time }) => time >= droppedThrough);
    const needed = holds.reduce((least, { savedTime }) => Math.min(least, savedTime), Infinity);
    const paced = holds.reduce((least, { paces, time }) => (paces ? Math.min(least, time) : least), Infinity);
    const isDropped = ({ lastTime, addedAt, bytesBefore }: Kept): boolean => {
      const bytes = lastTime === this.lastTime ? 0 : this.bytesEver - bytesBefore;
      if (lastTime <= needed) return bytes > retainedBytes || addedAt < oldest;
      return lastTime <= paced && bytes > retainedBytes + backlogLimit;
    };
    while (pieces.length > 0 && isDropped(pieces[0])) this.droppedThrough = (pieces.shift() as Kept).lastTime;
    for (const hold of holds)
      if (this.bytesAfter(hold.savedTime) - this.bytesAfter(hold.time) > CHECKPOINT_SHARE * backlogLimit)
        hold.checkpoint();
  }

  /** Applies retention in the store too. What a full disk keeps from it is done next time. */
  async tidy(): Promise<void> {
    this.trim();
    if (this.stored.hasAnyThrough(this.droppedThrough)) await this.storeThrough(-Infinity).catch(() => undefined);
  }

  /** Stores all that it has now. No piece has changes from both before and after the call. */
  flush(): Promise<void> {
    this.seal();
    return this.storeThrough(this.lastTime);
  }

  /** Nothing more is stored. */
  close(): void {
    this.isClosed = true;
    this.moved.notify();
  }

  private get retainedBytes(): number {
    return this.limits.resultRetention?.bytes ?? RETAINED_BYTES;
  }

  private add(batch: Batch, addedAt: number, digest?: number): void {
    this.push(pieceOf(batch, addedAt, digest));
  }

  private push(piece: Piece & { readonly batch?: Batch }): void {
    this.pieces.push({ ...piece, bytesBefore: this.bytesEver, rowsBefore: this.count });
    this.bytesEver += piece.bytes;
    this.count += piece.rows;
  }

  private overflow(): Promise<unknown> | undefined {
    if (this.overflowing || this.isClosed || this.bytesAfter(this.storedThrough) <= UNSTORED_BYTES.many)
      return this.overflowing;
    this.overflowing = this.flush()
      .catch(() => sleep(RETRY_MILLIS, undefined, { ref: false }))
      .finally(() => {
        this.overflowing = undefined;
      });
    return this.overflowing;
  }

  /** Merges the small pieces that have come since the last time. */
  private seal(): void {
    const loose = this.pieces.splice(this.indexAfter(this.sealedThrough));
    [this.bytesEver, this.count] = [loose[0]?.bytesBefore ?? this.bytesEver, loose[0]?.rowsBefore ?? this.count];
    for (let start = 0, end = 0; start < loose.length; start = end) {
      let bytes = loose[end++].bytes;
      while (end < loose.length && bytes + loose[end].bytes <= MERGED_BYTES) bytes += loose[end++].bytes;
      const batches = loose.slice(start, end).map(({ batch }) => batch as Batch);
      this.add(
        batches.length > 1 ? compacted(concat(batches)) : batches[0],
        loose[end - 1].addedAt,
        loose[start].digest,
      );
    }
    this.sealedThrough = this.lastTime;
  }

  private storeThrough(time: number): Promise<void> {
    return this.writes.take(async () => {
      for (let isDone = this.isClosed; !isDone; ) {
        const [from, end] = [this.indexAfter(this.storedThrough), this.indexAfter(time)];
        let to = from;
        while (to < end && this.pieces[to].bytesBefore - this.pieces[from].bytesBefore < BYTES_PER_WRITE) to++;
        const fresh = this.pieces.slice(from, to);
        await this.stored.write(fresh, this.droppedThrough);
        this.storedThrough = fresh.at(-1)?.lastTime ?? this.storedThrough;
        this.evict();
        isDone = to >= end || this.isClosed;
      }
    });
  }

  private evict(): void {
    const through = Math.min(this.storedThrough, this.timeLeaving(CACHED_BYTES));
    for (const piece of this.pieces.slice(this.indexAfter(this.evictedThrough), this.indexAfter(through)))
      piece.batch = undefined;
    this.evictedThrough = Math.max(this.evictedThrough, through);
  }

  /** The earliest time after which there are at most so many bytes, beside the newest piece. */
  timeLeaving(bytes: number): number {
    const newest = this.pieces.at(-1)?.bytesBefore ?? 0;
    return this.pieces.findLast(({ bytesBefore }) => newest - bytesBefore > bytes)?.lastTime ?? this.droppedThrough;
  }

  private indexAfter(time: number): number {
    let [low, high] = [0, this.pieces.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.pieces[middle].lastTime <= time) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
