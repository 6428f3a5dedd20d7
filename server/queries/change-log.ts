import { type Batch, bytesOf } from '../../runtime/batch/batch.js';
import type { RowEncoder } from './row-encoder.js';

export const RETAINED_BYTES = 64 * 1024 * 1024;
const PIECE_OVERHEAD = 2048;
const CHANGES_PER_FRAME = 2000;
/** An instant is split over frames only beyond these sizes. */
const LARGEST_FRAME = 20_000;
const FRAME_BYTES = 4 * 1024 * 1024;
/** The newest pieces keep their frames, so that subscribers who keep up share one encoding. */
const PIECES_CACHED = 16;

interface Piece {
  /** Whole instants. */
  readonly batch: Batch;
  readonly bytes: number;
  frames?: readonly Buffer[];
}

/** A query's recent changes, which each subscriber reads at its own pace. Pieces are numbered from 0. */
export class ChangeLog {
  /** The oldest piece that is still held. */
  first = 0;
  /** The time of the last change that is no longer held. */
  droppedThrough = -Infinity;
  private readonly pieces = new Map<number, Piece>();
  private bytes = 0;

  constructor(
    private readonly encoder: RowEncoder,
    private readonly retainedBytes = RETAINED_BYTES,
  ) {}

  get end(): number {
    return this.first + this.pieces.size;
  }

  append(batch: Batch): void {
    if (batch.size === 0) return;
    const bytes = PIECE_OVERHEAD + bytesOf(batch);
    const older = this.pieces.get(this.end - PIECES_CACHED);
    if (older) older.frames = undefined;
    this.pieces.set(this.end, { batch, bytes });
    this.bytes += bytes;
    while (this.bytes > this.retainedBytes && this.pieces.size > 1) {
      const oldest = this.piece(this.first);
      this.pieces.delete(this.first++);
      this.bytes -= oldest.bytes;
      this.droppedThrough = oldest.batch.lastStart;
    }
  }

  lastTimeOf(number: number): number {
    return this.piece(number).batch.lastStart;
  }

  /** The `changes` frames for what a piece has after `after`. */
  frames(number: number, after: number): readonly Buffer[] {
    const piece = this.piece(number);
    const { batch } = piece;
    if (batch.start[0] <= after) return this.encode(batch.slice(batch.countThrough(after), batch.size));
    const frames = piece.frames ?? this.encode(batch);
    if (number >= this.end - PIECES_CACHED) piece.frames = frames;
    return frames;
  }

  private piece(number: number): Piece {
    return this.pieces.get(number) as Piece;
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
