import { isUtf8 } from 'node:buffer';
import { type Batch, bytesOf } from '../../runtime/batch/batch.js';
import { bytesIn } from '../../runtime/batch/bytes.js';
import { JsonRows } from '../../runtime/formats/json-rows.js';
import type { Form } from '../catalog/definitions.js';
import type { ChangeLog } from './change-log.js';
import type { Forms } from './forms.js';
import { shownChanges } from './shown-changes.js';

const CHANGES_PER_FRAME = 2000;
/** An instant is split over frames only beyond these sizes. */
const LARGEST_FRAME = 20_000;
const FRAME_BYTES = 4 * 1024 * 1024;
/** Subscribers who keep up share one encoding of the newest pieces. */
const PIECES_CACHED = 16;
const CHUNK_BYTES = 256 * 1024;
const [OPENING, CLOSING] = [Buffer.from('{"type":"changes","changes":['), Buffer.from(']}')];

/** Some `changes` frames, and the time up to which they have every change. */
export interface Encoded {
  readonly frames: readonly Buffer[];
  readonly through: number;
}

/** A change log as the `changes` frames that subscribers are sent. */
export class Frames {
  private readonly cached = new Map<Batch, readonly Buffer[]>();

  private encoders = new WeakMap<Form, JsonRows>();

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
    this.encoders = new WeakMap();
  }

  /** `batch` has the columns that this form shows. */
  encode(batch: Batch, form: Form): Buffer[] {
    const encoder = this.encoders.get(form) ?? new JsonRows(form.columns, true, ',');
    this.encoders.set(form, encoder);
    const frames: Buffer[] = [];
    const most = Math.min(LARGEST_FRAME, Math.ceil((FRAME_BYTES * batch.size) / bytesOf(batch)));
    for (let from = 0, to = 0; from < batch.size; from = to) {
      to = Math.min(from + most, batch.countThrough(batch.start[Math.min(from + CHANGES_PER_FRAME, batch.size) - 1]));
      frames.push(frameOf(encoder, batch, from, to));
    }
    return frames;
  }

  private encodePiece(piece: Batch): Buffer[] {
    const [forms, time] = [this.forms(), piece.start[0]];
    const form = forms.at(time);
    return this.encode(shownChanges(form, forms.pieceAt(piece, time)), form);
  }
}

function frameOf(encoder: JsonRows, batch: Batch, from: number, to: number): Buffer {
  const parts: Uint8Array[] = [OPENING];
  for (let row = from; row < to; ) {
    const next = encoder.encode(batch, row, to, CHUNK_BYTES);
    const json = bytesIn(encoder.view, 0, encoder.bounds[next - row] - Number(next === to));
    // The encoder writes the next chunk over this one.
    parts.push(next < to ? Buffer.from(json) : json);
    row = next;
  }
  const frame = Buffer.concat([...parts, CLOSING]);
  // A client closes the socket at a text frame that is not UTF-8.
  return isUtf8(frame) ? frame : Buffer.from(frame.toString());
}
