/** Standard input as a source. Only the main thread can read it, and only once. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Source } from '../../planner/physical/plan.js';
import { compacted } from '../batch/packing.js';
import { type Document, openDocument, unseenNotice } from '../formats/documents.js';
import type { Records } from '../formats/records.js';
import { SAMPLE_BYTES } from '../inference/sample.js';
import { QueryFailure } from '../query-failure.js';
import { admit } from '../time/admission.js';
import { unreadable } from './file-reader.js';
import { type Delivery, NO_NEWS, POLL_MILLIS, type Reader } from './reader.js';

export const STANDARD_INPUT = '-';

/** A sample is what comes within this time of the first bytes. */
const PEEK_MILLIS = 1000;

export class Pipe {
  private chunks?: AsyncIterator<Buffer>;
  private readonly peeked: Promise<IteratorResult<Buffer>>[] = [];
  private isTaken = false;

  constructor(private readonly open: () => AsyncIterable<Buffer>) {}

  /** Its first bytes, which are still there to be read afterwards. */
  async *peek(): AsyncGenerator<Buffer> {
    let timeIsUp: Promise<undefined> | undefined;
    for (let index = 0, bytes = 0; bytes < SAMPLE_BYTES; index++) {
      this.peeked[index] ??= this.next();
      const chunk = await Promise.race([this.peeked[index], ...(timeIsUp ? [timeIsUp] : [])]);
      if (!chunk || chunk.done) return;
      timeIsUp ??= sleep(PEEK_MILLIS, undefined, { ref: false });
      bytes += chunk.value.length;
      yield chunk.value;
    }
  }

  reader(source: Source, decoded: readonly number[]): Reader {
    if (this.isTaken)
      throw new QueryFailure(
        'unreadable_source',
        'Only one source of one query can read standard input. Save it to a file first.',
      );
    this.isTaken = true;
    return new PipeReader(source, openDocument(this.all(), source.format, source, decoded));
  }

  private next(): Promise<IteratorResult<Buffer>> {
    this.chunks ??= this.open()[Symbol.asyncIterator]();
    return this.chunks.next();
  }

  private async *all(): AsyncGenerator<Buffer> {
    for (;;) {
      const { value, done } = await (this.peeked.shift() ?? this.next());
      if (done) return;
      yield value;
    }
  }
}

/** Like a file, it is put in time order first unless it sets `lateness`. Rows that have no time of their own never wait. */
class PipeReader implements Reader {
  private pending?: Promise<IteratorResult<Records>>;

  constructor(
    private readonly source: Source,
    private readonly document: Document,
  ) {}

  async read(): Promise<Delivery> {
    const { source, document } = this;
    this.pending ??= document.records.next();
    const next = await Promise.race([this.pending, sleep(POLL_MILLIS, undefined, { ref: false })]).catch((error) => {
      throw unreadable(source, error);
    });
    const now = Date.now();
    if (!next) return { ...NO_NEWS, drained: new Map([[0, now]]) };
    this.pending = undefined;
    if (next.done)
      return { ...NO_NEWS, caughtUp: true, ended: true, notice: unseenNotice(document.decoder.unseenColumns ?? []) };
    const { batch, rejects } = admit(source, next.value, { partition: 0, now });
    return { ...NO_NEWS, batches: [compacted(batch)], rejects };
  }

  async close(): Promise<void> {
    // Whoever opened standard input closes it.
    this.pending?.catch(() => undefined);
  }
}
