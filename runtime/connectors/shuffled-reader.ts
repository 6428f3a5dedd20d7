/**
 * Reads a file in random order, for SELECT ONLINE. Each row draws a *ticket* from 0 to 1, and takes effect at the first step
 * whose share is above that.
 *
 * A large file of JSON lines is gone through once for each step, and only that step's lines are decoded. Any other is
 * decoded once, and the rows of later steps wait in memory.
 */
import { type Batch, filled } from '../batch/batch.js';
import { compacted } from '../batch/packing.js';
import { factOf, withFact } from '../time/admission.js';
import type { FileReader } from './file-reader.js';
import { type Thinning, ticketOf } from './line-ranges.js';
import { type Delivery, NO_NEWS, type Past, type Reader } from './reader.js';

export class ShuffledReader implements Reader {
  /** From 0. Its rows have the time after that. */
  private step = 0;
  private pass?: FileReader;
  private fileState: unknown;
  /** For each step, if the file is decoded once. */
  private readonly waiting: Batch[][];
  /** The records of the passes before this one. They keep its rows' offsets apart from theirs. */
  private passed = 0;
  /** Rows and rejects. The order is the same each time, so a restart goes on by leaving so many out. */
  private given = 0;
  private readonly givenBefore: number;

  constructor(
    private readonly shares: readonly number[],
    private readonly seed: number,
    private readonly openPass: (thinning: Thinning, past: Past) => FileReader,
    { position }: Past,
  ) {
    this.waiting = shares.map(() => []);
    this.fileState = position?.state;
    this.givenBefore = position?.offsets.get(0) ?? 0;
    this.beginPass();
  }

  async read(): Promise<Delivery> {
    const { step, pass } = this;
    const news = pass ? await this.readFrom(pass) : this.release();
    const batches = news.batches.map((batch) => {
      const fresh = batch.slice(this.repeated(batch.size), batch.size);
      return fresh.withTimes(filled(fresh.size, step + 1), 'instant');
    });
    const rejects = news.rejects.slice(this.repeated(news.rejects.length));
    const ended = news.ended && (this.shares[step] === 1 || step + 1 === this.shares.length);
    if (news.ended) this.step++;
    if (news.ended && !ended && pass?.isInRanges) this.beginPass();
    else if (news.ended) this.pass = undefined;
    const [from, to] = [this.shares[step - 1] ?? 0, this.shares[step]];
    return {
      ...news,
      batches,
      rejects,
      ended,
      caughtUp: ended,
      watermark: this.step + 1,
      share: from + (to - from) * (news.share ?? 0),
      position: { offsets: new Map([[0, Math.max(this.given, this.givenBefore)]]), state: this.fileState },
    };
  }

  async close(): Promise<void> {
    await this.pass?.close();
  }

  private beginPass(): void {
    const { step, shares, seed, fileState: state } = this;
    const position = state === undefined ? undefined : { offsets: new Map(), state };
    this.pass = this.openPass({ seed, from: shares[step - 1] ?? 0, to: shares[step] }, { position, decisions: [] });
  }

  private async readFrom(pass: FileReader): Promise<Delivery> {
    const news = await pass.read();
    const { passed } = this;
    this.fileState = news.position?.state;
    if (!pass.isInRanges) return { ...news, batches: news.batches.map((batch) => this.deal(batch)) };
    if (news.ended) this.passed += news.position?.offsets.get(0) ?? 0;
    return {
      ...news,
      // One step's lines may all lack a column that others have.
      notice: this.shares[this.step] === 1 ? news.notice : undefined,
      batches: news.batches.map((batch) =>
        withFact(
          batch,
          'offset',
          factOf(batch, 'offset').map((offset) => offset + passed),
        ),
      ),
      rejects: news.rejects.map((reject) => ({ ...reject, offset: (reject.offset ?? 0) + passed })),
    };
  }

  /** Gives the rows of the first step. */
  private deal(batch: Batch): Batch {
    const offsets = factOf(batch, 'offset');
    const steps = Uint8Array.from(offsets.subarray(0, batch.size), (offset) => {
      const ticket = ticketOf(offset, this.seed);
      return this.shares.findIndex((share) => ticket < share);
    });
    const [first, ...later] = this.shares.map((_, step) => batch.filter((row) => steps[row] === step));
    for (const [at, rows] of later.entries()) if (rows.size > 0) this.waiting[at + 1].push(compacted(rows));
    return first;
  }

  private release(): Delivery {
    const own = this.waiting[this.step];
    return { ...NO_NEWS, batches: own.splice(0, 1), ended: own.length === 0, share: Number(own.length === 0) };
  }

  /** How many of the next so many were given before a restart. */
  private repeated(count: number): number {
    this.given += count;
    return Math.min(count, Math.max(0, this.givenBefore - (this.given - count)));
  }
}
