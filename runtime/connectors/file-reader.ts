import { createHash } from 'node:crypto';
import { open, stat } from 'node:fs/promises';
import type { Source } from '../../planner/physical/plan.js';
import { compacted } from '../batch/packing.js';
import { type Document, openDocument, unseenNotice } from '../formats/documents.js';
import { detectEncoding } from '../formats/encodings.js';
import { spansLines } from '../formats/json-documents.js';
import { NEWLINE } from '../formats/lines.js';
import { FormatError, type Records } from '../formats/records.js';
import { QueryFailure } from '../query-failure.js';
import { admit, factOf } from '../time/admission.js';
import { decodeInRanges, RANGE_BYTES, type RangeWorkers } from './line-ranges.js';
import { type Delivery, NO_NEWS, type Past, type Reader } from './reader.js';

const CHUNK_BYTES = 1024 * 1024;
const HEAD_BYTES = 256 * 1024;

/** Each chunk ends at a line end if it has one, so that decoding need not join chunks. The next is read meanwhile. */
async function* chunksOf(path: string, onRead: (position: number) => void): AsyncGenerator<Buffer> {
  const file = await open(path);
  const readAt = async (position: number): Promise<Buffer> => {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafeSlow(CHUNK_BYTES), 0, CHUNK_BYTES, position);
    return buffer.subarray(0, bytesRead < CHUNK_BYTES ? bytesRead : buffer.lastIndexOf(NEWLINE) + 1 || bytesRead);
  };
  let next = readAt(0);
  try {
    for (let position = 0, chunk = await next; chunk.length > 0; chunk = await next) {
      position += chunk.length;
      onRead(position);
      next = readAt(position);
      // A failure is met when the chunk is awaited, or never if reading stops first.
      next.catch(() => undefined);
      yield chunk;
    }
  } finally {
    await file.close();
  }
}

async function headOf(path: string): Promise<Buffer> {
  const file = await open(path);
  const { buffer, bytesRead } = await file.read(Buffer.alloc(HEAD_BYTES), 0, HEAD_BYTES, 0).finally(() => file.close());
  return buffer.subarray(0, bytesRead);
}

/** A large file of plain JSON lines is decoded by all the workers, and any other by this one. */
function openFile(
  source: Source,
  { path, size, head }: { readonly path: string; readonly size: number; readonly head: Buffer },
  decoded: readonly number[],
  workers: RangeWorkers,
  onRead: (position: number) => void,
): Document & { readonly isInRanges?: boolean } {
  if (source.format.format === 'json' && size > 2 * RANGE_BYTES) {
    const { name, markLength } = detectEncoding(head, source.format.encoding);
    if (name === 'utf-8' && markLength === 0 && head.includes(NEWLINE) && !spansLines(head)) {
      const decoder = {};
      const decode: RangeWorkers['decode'] = (worker, range) => {
        onRead(range * RANGE_BYTES);
        return workers.decode(worker, range);
      };
      return { records: decodeInRanges(size, { ...workers, decode }, decoder), decoder, isInRanges: true };
    }
  }
  return openDocument(chunksOf(path, onRead), source.format, source, decoded);
}

export function unreadable({ name }: Source, error: unknown): unknown {
  const isAboutFile = error instanceof FormatError || (error instanceof Error && 'errno' in error);
  return isAboutFile
    ? new QueryFailure('unreadable_source', `The file of ${name} cannot be read: ${error.message}.`)
    : error;
}

interface FileState {
  readonly openedAt: number;
  /** Of its size and its first bytes. */
  readonly fingerprint: string;
}

/**
 * Reads a file once. To put it in time order first, it makes no promise until the end. To go on from a position, it
 * decodes the records before that again, and passes over them.
 */
export class FileReader implements Reader {
  private document?: ReturnType<typeof openFile>;
  private state?: FileState;
  private next: number;
  private hasRows = false;
  private share = 0;

  constructor(
    private readonly source: Source,
    private readonly file: { readonly path: string; readonly sortFirst: boolean },
    private readonly decoded: readonly number[],
    private readonly workers: RangeWorkers,
    { position }: Past,
  ) {
    this.state = position?.state as FileState | undefined;
    this.next = position?.offsets.get(0) ?? 0;
  }

  /** Whether its records are what `workers` make of its lines. That is known after the first read. */
  get isInRanges(): boolean {
    return this.document?.isInRanges ?? false;
  }

  async read(): Promise<Delivery> {
    try {
      const news = this.document ? await this.readOn(this.document) : await this.open();
      return {
        ...NO_NEWS,
        share: this.share,
        ...news,
        position: { offsets: new Map([[0, this.next]]), state: this.state },
      };
    } catch (error) {
      throw unreadable(this.source, error);
    }
  }

  async close(): Promise<void> {
    await this.document?.records.return(undefined);
  }

  private async open(): Promise<undefined> {
    const { path } = this.file;
    const [{ size }, head] = await Promise.all([stat(path), headOf(path)]);
    const fingerprint = `${size} ${createHash('sha256').update(head).digest('hex')}`;
    this.state ??= { openedAt: Date.now(), fingerprint };
    if (this.state.fingerprint !== fingerprint)
      throw new FormatError('it has changed since this query began to read it. Put it back, or start the query anew');
    this.document = openFile(this.source, { path, size, head }, this.decoded, this.workers, (position) => {
      this.share = position / size;
    });
  }

  private async readOn({ records: all, decoder }: Document): Promise<Partial<Delivery>> {
    const records: Records | undefined = (await all.next()).value;
    if (!records) {
      const notice = this.hasRows ? unseenNotice(decoder.unseenColumns ?? []) : undefined;
      return { caughtUp: true, ended: true, share: 1, notice };
    }
    this.hasRows ||= records.size > 0;
    const [from, now] = [this.next, (this.state as FileState).openedAt];
    let { batch, rejects } = admit(this.source, records, { partition: 0, now });
    const last = Math.max(records.offsets[records.size - 1] ?? -1, records.rejects.at(-1)?.offset ?? -1);
    this.next = Math.max(from, last + 1);
    const offsets = factOf(batch, 'offset');
    if (offsets[0] < from) batch = batch.filter((row) => offsets[row] >= from);
    rejects = rejects.filter(({ offset = from }) => offset >= from);
    // Rows that wait for the end must not keep the file's bytes in memory.
    return { batches: [this.file.sortFirst ? compacted(batch) : batch], rejects };
  }
}
