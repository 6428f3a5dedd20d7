import { open, stat } from 'node:fs/promises';
import type { Source } from '../../planner/physical/plan.js';
import { compacted } from '../batch/packing.js';
import { type Document, openDocument, unseenNotice } from '../formats/documents.js';
import { detectEncoding } from '../formats/encodings.js';
import { spansLines } from '../formats/json-documents.js';
import { NEWLINE } from '../formats/lines.js';
import { FormatError, type Records } from '../formats/records.js';
import { admit } from '../time/admission.js';
import { StreamClock } from '../time/stream-clock.js';
import { QueryFailure } from '../workers/query-failure.js';
import { decodeInRanges, RANGE_BYTES, type RangeWorkers } from './line-ranges.js';
import { type Delivery, NO_NEWS, type Reader } from './reader.js';

const CHUNK_BYTES = 1024 * 1024;
const HEAD_BYTES = 256 * 1024;

/** Each chunk ends at a line end if it has one, so that decoding need not join chunks. The next is read meanwhile. */
async function* chunksOf(path: string): AsyncGenerator<Buffer> {
  const file = await open(path);
  const readAt = async (position: number): Promise<Buffer> => {
    const { buffer, bytesRead } = await file.read(Buffer.allocUnsafeSlow(CHUNK_BYTES), 0, CHUNK_BYTES, position);
    return buffer.subarray(0, bytesRead < CHUNK_BYTES ? bytesRead : buffer.lastIndexOf(NEWLINE) + 1 || bytesRead);
  };
  let next = readAt(0);
  try {
    for (let position = 0, chunk = await next; chunk.length > 0; chunk = await next) {
      position += chunk.length;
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
async function openFile(
  source: Source,
  path: string,
  decoded: readonly number[],
  workers: RangeWorkers,
): Promise<Document> {
  const { size } = await stat(path);
  if (source.format.format === 'json' && size > 2 * RANGE_BYTES) {
    const head = await headOf(path);
    const { name, markLength } = detectEncoding(head, source.format.encoding);
    if (name === 'utf-8' && markLength === 0 && head.includes(NEWLINE) && !spansLines(head)) {
      const decoder = {};
      return { records: decodeInRanges(size, workers, decoder), decoder };
    }
  }
  return openDocument(chunksOf(path), source.format, source, decoded);
}

export function unreadable({ name }: Source, error: unknown): unknown {
  const isAboutFile = error instanceof FormatError || (error instanceof Error && 'errno' in error);
  return isAboutFile
    ? new QueryFailure('unreadable_source', `The file of ${name} cannot be read: ${error.message}.`)
    : error;
}

/** Reads a file once. To put it in time order first, it makes no promise until the end. */
export class FileReader implements Reader {
  private document?: Document;
  private readonly clock?: StreamClock;
  private readonly openedAt = Date.now();
  private hasRows = false;

  constructor(
    private readonly source: Source,
    private readonly file: { readonly path: string; readonly sortFirst: boolean },
    private readonly decoded: readonly number[],
    private readonly workers: RangeWorkers,
  ) {
    if (!file.sortFirst) this.clock = new StreamClock(source);
    this.clock?.addPartition(0, this.openedAt);
  }

  async read(): Promise<Delivery> {
    const records = await this.nextRecords();
    if (!records) {
      const notice = this.hasRows ? unseenNotice(this.document?.decoder.unseenColumns ?? []) : undefined;
      return { ...NO_NEWS, caughtUp: true, ended: true, notice };
    }
    this.hasRows ||= records.size > 0;
    const { batch, rejects } = admit(this.source, records, { partition: 0, now: this.openedAt }, this.clock);
    // Rows that wait for the end must not keep the file's bytes in memory.
    const batches = [this.clock ? batch : compacted(batch)];
    return { ...NO_NEWS, batches, rejects, watermark: this.clock?.progress(this.openedAt).watermark ?? -Infinity };
  }

  async close(): Promise<void> {
    await this.document?.records.return(undefined);
  }

  private async nextRecords(): Promise<Records | undefined> {
    try {
      this.document ??= await openFile(this.source, this.file.path, this.decoded, this.workers);
      return (await this.document.records.next()).value;
    } catch (error) {
      throw unreadable(this.source, error);
    }
  }
}
