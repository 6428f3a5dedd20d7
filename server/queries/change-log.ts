import type { Retention } from '../../planner/logical/catalog.js';
import { type Batch, bytesOf } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';
import { compacted } from '../../runtime/batch/packing.js';
import type { RowEncoder } from './row-encoder.js';

const RETAINED_BYTES = 64 * 1024 * 1024;
const PIECE_OVERHEAD = 2048;
const MERGED_BYTES = 256 * 1024;
const CHANGES_PER_FRAME = 2000;
/** An instant is split over frames only beyond these sizes. */
const LARGEST_FRAME = 20_000;
const FRAME_BYTES = 4 * 1024 * 1024;
/** The newest pieces keep their frames, so that subscribers who keep up share one encoding. */
const PIECES_CACHED = 16;

export interface Piece {
  /** Whole instants. */
  readonly batch: Batch;
  /** By the wall clock. */
  readonly addedAt: number;
}

interface Held extends Piece {
  readonly bytes: number;
  frames?: readonly Buffer[];
}

/** A query's recent changes, which each subscriber reads at its own pace. */
export class ChangeLog {
  /** The time of the last change that is no longer held. */
  droppedThrough = -Infinity;
  private readonly pieces: Held[] = [];
  private bytes = 0;

  constructor(
    private readonly encoder: RowEncoder,
    private readonly retention: Retention,
  ) {}

  /** The time of the last change, held or not. */
  get lastTime(): number {
    return this.pieces.at(-1)?.batch.lastStart ?? this.droppedThrough;
  }

  append(batch: Batch, addedAt = Date.now()): void {
    if (batch.size === 0) return;
    const older = this.pieces.at(-PIECES_CACHED);
    if (older) older.frames = undefined;
    const bytes = PIECE_OVERHEAD + bytesOf(batch);
    this.pieces.push({ batch, addedAt, bytes });
    this.bytes += bytes;
    if (this.bytes > (this.retention.bytes ?? RETAINED_BYTES)) this.trim();
  }

  /** Batches never change, so two logs can hold the same ones. */
  copy({ pieces, droppedThrough }: ChangeLog): void {
    this.droppedThrough = droppedThrough;
    for (const { batch, addedAt } of pieces) this.append(batch, addedAt);
  }

  /** The newest piece is never dropped for its size, so that subscribers who keep up get it. */
  trim(): void {
    const { pieces } = this;
    const { millis = Infinity, bytes = RETAINED_BYTES } = this.retention;
    const oldest = Date.now() - millis;
    while (pieces.length > 0 && ((this.bytes > bytes && pieces.length > 1) || pieces[0].addedAt < oldest)) {
      const dropped = pieces.shift() as Held;
      this.bytes -= dropped.bytes;
      this.droppedThrough = dropped.batch.lastStart;
    }
  }

  /** Merges the small pieces that follow `time`, which is between two pieces, and gives all that do. */
  settle(time: number): readonly Piece[] {
    const from = this.indexAfter(time);
    const loose = this.pieces.splice(from);
    for (let start = 0, end = 0; start < loose.length; start = end) {
      let bytes = loose[end++].bytes;
      while (end < loose.length && bytes + loose[end].bytes <= MERGED_BYTES) bytes += loose[end++].bytes;
      const batches = loose.slice(start, end).map(({ batch }) => batch);
      this.bytes -= bytes;
      this.append(batches.length > 1 ? compacted(concat(batches)) : batches[0], loose[end - 1].addedAt);
    }
    return this.pieces.slice(this.indexAfter(time));
  }

  since(time: number): Batch[] {
    return this.pieces.slice(this.indexAfter(time - 1)).map(({ batch }) => batch.since(time));
  }

  /** The `changes` frames of the next piece that has any after `time`, and the time of its last. */
  after(time: number): { frames: readonly Buffer[]; through: number } {
    const index = this.indexAfter(time);
    const piece = this.pieces[index];
    const { batch } = piece;
    const through = batch.lastStart;
    if (batch.start[0] <= time)
      return { frames: this.encode(batch.slice(batch.countThrough(time), batch.size)), through };
    const frames = piece.frames ?? this.encode(batch);
    if (index >= this.pieces.length - PIECES_CACHED) piece.frames = frames;
    return { frames, through };
  }

  private indexAfter(time: number): number {
    let [low, high] = [0, this.pieces.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.pieces[middle].batch.lastStart <= time) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  private encode(batch: Batch): Buffer[] {
    const frames: Buffer[] = [];
    const most = Math.min(LARGEST_FRAME, Math.ceil((FRAME_BYTES * batch.size) / bytesOf(batch)));
    for (let from = 0, to = 0; from < batch.size; from = to) {
      to = Math.min(from + most, batch.countThrough(batch.start[Math.min(from + CHANGES_PER_FRAME, batch.size) - 1]));
      frames.push(Buffer.from(`{"type":"changes","changes":[${this.encoder.changes(batch.slice(from, to))}]}`));
    }
    return frames;
  }
}
