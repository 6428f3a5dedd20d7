import { type Batch, bytesOf } from '../../runtime/batch/batch.js';
import type { Form } from '../catalog/definitions.js';
import type { ChangeLog } from './change-log.js';
import type { Forms } from './forms.js';
import { RowEncoder } from './row-encoder.js';
import { shownChanges } from './shown-changes.js';

const CHANGES_PER_FRAME = 2000;
/** An instant is split over frames only beyond these sizes. */
const LARGEST_FRAME = 20_000;
const FRAME_BYTES = 4 * 1024 * 1024;
/** Subscribers who keep up share one encoding of the newest pieces. */
const PIECES_CACHED = 16;

/** Some `changes` frames, and the time up to which they have every change. */
export interface Encoded {
  readonly frames: readonly Buffer[];
  readonly through: number;
}

/** A change log as the `changes` frames that subscribers are sent. */
export class Frames {
  private readonly cached = new Map<Batch, readonly Buffer[]>();

  private readonly encoders = new WeakMap<Form, RowEncoder>();

  constructor(
    private readonly changes: ChangeLog,
    private readonly forms: () => Forms,
  ) {}

  /** Those of the next piece that has any changes after `time`, and the time of its last. */
  after(time: number): Encoded {
    const { cached } = this;
    const [batch] = this.changes.read(time, Infinity, 1);
    const frames = cached.get(batch) ?? this.encodePiece(batch);
    cached.set(batch, frames);
    if (cached.size > PIECES_CACHED) cached.delete(cached.keys().next().value as Batch);
    return { frames, through: batch.lastStart };
  }

  /** For when nobody subscribes any more. */
  forget(): void {
    this.cached.clear();
  }

  /** `batch` has the columns that this form shows. */
  encode(batch: Batch, form: Form): Buffer[] {
    const encoder = this.encoders.get(form) ?? new RowEncoder(form.columns);
    this.encoders.set(form, encoder);
    const frames: Buffer[] = [];
    const most = Math.min(LARGEST_FRAME, Math.ceil((FRAME_BYTES * batch.size) / bytesOf(batch)));
    for (let from = 0, to = 0; from < batch.size; from = to) {
      to = Math.min(from + most, batch.countThrough(batch.start[Math.min(from + CHANGES_PER_FRAME, batch.size) - 1]));
      frames.push(Buffer.from(`{"type":"changes","changes":[${encoder.changes(batch.slice(from, to))}]}`));
    }
    return frames;
  }

  private encodePiece(piece: Batch): Buffer[] {
    const [forms, time] = [this.forms(), piece.start[0]];
    const form = forms.at(time);
    return this.encode(shownChanges(form, forms.pieceAt(piece, time)), form);
  }
}
