import { createReadStream } from 'node:fs';
import type { Source } from '../../planner/physical/plan.js';
import { compacted } from '../batch/packing.js';
import { type Document, openDocument, unseenNotice } from '../formats/documents.js';
import { FormatError } from '../formats/records.js';
import { admit } from '../time/admission.js';
import { StreamClock } from '../time/stream-clock.js';
import { QueryFailure } from '../workers/query-failure.js';
import { type Delivery, NO_NEWS, type Reader } from './reader.js';

const CHUNK_BYTES = 512 * 1024;

/** Reads a file once. To put it in time order first, it makes no promise until the end. */
export class FileReader implements Reader {
  private readonly document: Document;
  private readonly clock?: StreamClock;
  private readonly openedAt = Date.now();
  private hasRows = false;

  constructor(
    private readonly source: Source,
    { path, sortFirst }: { readonly path: string; readonly sortFirst: boolean },
    decoded: readonly number[],
  ) {
    const chunks = (async function* () {
      yield* createReadStream(path, { highWaterMark: CHUNK_BYTES });
    })();
    this.document = openDocument(chunks, source.format, source, decoded);
    if (!sortFirst) this.clock = new StreamClock(source);
    this.clock?.addPartition(0, this.openedAt);
  }

  async read(): Promise<Delivery> {
    const { value: records, done } = await this.document.records.next().catch((error: Error) => {
      if (!(error instanceof FormatError) && !('errno' in error)) throw error;
      throw new QueryFailure('unreadable_source', `The file of ${this.source.name} cannot be read: ${error.message}.`);
    });
    if (done)
      return {
        ...NO_NEWS,
        caughtUp: true,
        ended: true,
        notice: this.hasRows ? unseenNotice(this.document.decoder.unseenColumns) : undefined,
      };
    this.hasRows ||= records.size > 0;
    const { batch, rejects } = admit(this.source, records, { partition: 0, now: this.openedAt }, this.clock);
    // Rows that wait for the end must not keep the file's bytes in memory.
    const batches = [this.clock ? batch : compacted(batch)];
    return { ...NO_NEWS, batches, rejects, watermark: this.clock?.progress(this.openedAt).watermark ?? -Infinity };
  }

  async close(): Promise<void> {
    await this.document.records.return(undefined);
  }
}
