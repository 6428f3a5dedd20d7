/**
 * One reader's place in a named query's history, and where it began.
 *
 * A reader gets the whole history if the log has it, or if the query can be repeated. Otherwise it starts at the
 * earliest instant that the log allows, and for a relation with the rows of that instant. A reader that is to outlive a
 * crash first copies those rows to the store. So it can take them at its own pace, and in the same order again.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { formatBytes } from '../../planner/cost/figures.js';
import { type Batch, bytesOf } from '../../runtime/batch/batch.js';
import { concat } from '../../runtime/batch/merging.js';
import { packedBytes, unpackBytes } from '../../runtime/batch/packing.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import type { Key, Store } from '../storage/store.js';
import type { Hold } from './change-log.js';
import type { Collection } from './collection.js';
import { PastRows } from './past-rows.js';

const PIECE_BYTES = 1024 * 1024;
/** So many pieces of starting rows go into one write. */
const PIECES_PER_WRITE = 8;
/** A query that is between two runs cannot say whether it can be repeated. A new reader waits this long for it. */
const UNSURE_MILLIS = { longest: 3000, poll: 20 };

export interface Start {
  /** It reads the changes that follow this time. */
  readonly after: number;
  /** Whether it first gets the rows of that instant. */
  readonly hasRows: boolean;
}

const WHOLE: Start = { after: -Infinity, hasRows: false };

/** Whoever has the bookmark. */
export interface Follower {
  names(): readonly string[];
  /** For one that outlives a crash: where it is stored, and the time from which it would go on, if it has one yet. */
  readonly durable?: { readonly store: Store; readonly key: Key; savedTime(): number | undefined; checkpoint(): void };
  readonly paces?: boolean;
  /** The keys of the columns that it reads, if not all. */
  readonly keys?: readonly string[];
}

/** Gives a piece by its number, in the form that the result has at `time`, or nothing after the last. */
export type StartingRows = (piece: number, time: number) => Batch | undefined;

export class Bookmark implements Hold {
  start: Start;
  private reached: number;
  private isChosen: boolean;
  private rows?: Promise<StartingRows>;
  private scan?: PastRows;
  private hasStoredRows: boolean;
  private hasOpenedRows: boolean;
  private isReleased = false;

  /** A new one must `choose`. One that was made `withQuery` needs no choice, and has none stored. */
  constructor(
    public result: Collection,
    private readonly follower: Follower,
    withQuery = false,
  ) {
    const { durable } = follower;
    const stored = withQuery ? WHOLE : (durable?.store.get([...durable.key, 'start']) as Start | undefined);
    const { changes, forms, plan } = result;
    const isRelation = plan.kind === 'relation';
    // Before a replacement added a column, nothing is known of it.
    const complete = follower.keys ? forms.withColumnsSince(follower.keys) : forms.since;
    const after = Math.max(changes.earliest, complete - Number(!isRelation));
    this.start = stored ?? { after, hasRows: after > -Infinity && isRelation };
    this.isChosen = stored !== undefined;
    this.hasStoredRows = this.start.hasRows;
    this.hasOpenedRows = durable?.store.get([...durable.key, 'rows', 'count']) !== undefined;
    this.reached = this.start.after;
    result.changes.holds.add(this);
  }

  get names(): readonly string[] {
    return this.follower.names();
  }

  get paces(): boolean {
    return this.follower.paces === true;
  }

  /** Its reader needs no change up to this time. */
  get time(): number {
    return Math.max(this.reached, this.savedTime);
  }

  get savedTime(): number {
    const { durable } = this.follower;
    return Math.max(this.start.after, durable ? (durable.savedTime() ?? -Infinity) : this.reached);
  }

  /** The first instant of which its reader is told all. */
  get since(): number {
    const { after, hasRows } = this.start;
    return Math.max(this.result.origin.since, hasRows ? after : after + 1);
  }

  /** Whether its reader needs nothing but the log any more, and not the rows or the definition that the query has now. */
  get isSettled(): boolean {
    const { start, hasStoredRows, hasOpenedRows, savedTime, result } = this;
    return savedTime >= result.changes.droppedThrough && (!start.hasRows || !hasStoredRows || hasOpenedRows);
  }

  /** To be stored with its reader. */
  get entries(): [Key, unknown][] {
    const { durable } = this.follower;
    return durable ? [[[...durable.key, 'start'], this.start]] : [];
  }

  /** The failure of a reader that needs changes which have been dropped. */
  get loss(): QueryFailure {
    const { name, changes } = this.result;
    return new QueryFailure(
      'fell_behind',
      `It needs changes that ${name} no longer keeps, and cannot compute again. Either it fell more than the --reader-backlog of ${formatBytes(changes.backlogLimit)} behind, or the sources changed while it was being backfilled. Create it anew.`,
    );
  }

  checkpoint(): void {
    this.follower.durable?.checkpoint();
  }

  /** Takes the whole history if that can be computed again. */
  async choose(): Promise<void> {
    if (!this.isChosen && this.start.after > -Infinity && (await this.isRepeatable()))
      [this.start, this.hasStoredRows] = [WHOLE, false];
    this.isChosen = true;
  }

  /** For a reader that wants nothing before the query's present instant, apart from the rows of that. */
  startNow(withRows: boolean): void {
    const { watermark, changes, plan } = this.result;
    const after = watermark < Infinity ? watermark - 1 : changes.lastTime;
    this.start = { after, hasRows: withRows && after > -Infinity && plan.kind === 'relation' };
    [this.isChosen, this.hasStoredRows, this.reached] = [true, this.start.hasRows, after];
  }

  /** For a reader that has the state of another, which had come through this time. */
  startAfter(after: number): void {
    this.start = { after, hasRows: false };
    [this.isChosen, this.hasStoredRows, this.reached] = [true, false, after];
  }

  /** From now on it reads another collection, which has the same changes from its place on. */
  repoint(result: Collection): void {
    const { changes, changed } = this.result;
    changes.holds.delete(this);
    this.result = result;
    result.changes.holds.add(this);
    changed.notify();
  }

  moveTo(time: number): void {
    this.reached = time;
    if (this.paces) this.result.changes.moved.notify();
  }

  /** Whether its reader needs changes that are neither in the log nor can be computed again. */
  async isLost(): Promise<boolean> {
    const { changes, producer } = this.result;
    const isBehind = (): boolean => this.time < changes.droppedThrough;
    return isBehind() && (await producer?.isRepeatable()) === false && isBehind();
  }

  /** Once the query has passed the starting instant. Unless the reader is durable, each piece is given once, in order. */
  startingRows(): Promise<StartingRows> {
    this.rows ??= this.openRows().catch((error) => {
      this.rows = undefined;
      throw error;
    });
    return this.rows;
  }

  /** Removes the starting rows from the store, once no crash can bring the reader back to them. */
  async tidy(): Promise<void> {
    const { durable } = this.follower;
    if (!durable || !this.hasStoredRows || (durable.savedTime() ?? -Infinity) < this.start.after) return;
    await durable.store.write({ remove: [[...durable.key, 'rows']] });
    this.hasStoredRows = false;
  }

  release(): void {
    const { holds, moved } = this.result.changes;
    this.isReleased = true;
    this.scan?.close();
    holds.delete(this);
    moved.notify();
  }

  private async isRepeatable(): Promise<boolean> {
    const { producer } = this.result;
    for (const deadline = Date.now() + UNSURE_MILLIS.longest; producer && Date.now() < deadline; ) {
      const answer = await producer.isRepeatable();
      if (answer !== undefined) return answer;
      await sleep(UNSURE_MILLIS.poll);
    }
    return false;
  }

  private async openRows(): Promise<StartingRows> {
    const { durable } = this.follower;
    if (!durable) {
      const scan = await this.openScan();
      const pieces = piecesOf(scan);
      this.hasOpenedRows = true;
      return (_, time) => this.converted(pieces.next().value, scan.formTime, time);
    }
    const { store, key } = durable;
    const keyOf = (piece: number | 'count' | 'form'): Key => [...key, 'rows', piece];
    let count = store.get(keyOf('count')) as number | undefined;
    if (count === undefined) {
      const put: [Key, unknown][] = [];
      count = 0;
      try {
        for (const piece of piecesOf(await this.openScan())) {
          if (put.push([keyOf(count++), packedBytes(piece)]) === PIECES_PER_WRITE)
            await store.write({ put: put.splice(0) });
          if (this.isReleased) throw this.loss;
        }
      } finally {
        this.scan?.close();
      }
      await store.write({ put: [...put, [keyOf('count'), count], [keyOf('form'), this.scan?.formTime]] });
    }
    const [total, formTime] = [count, store.get(keyOf('form')) as number];
    this.hasOpenedRows = true;
    return (piece, time) =>
      piece < total ? this.converted(unpackBytes(store.get(keyOf(piece)) as Uint8Array), formTime, time) : undefined;
  }

  private converted(rows: Batch | undefined, from: number, to: number): Batch | undefined {
    return rows && this.result.forms.convert(rows, from, to);
  }

  private async openScan(): Promise<PastRows> {
    this.scan = await PastRows.open(this.result, this.start.after);
    if (this.isReleased) this.scan?.close();
    if (!this.scan || this.isReleased) throw this.loss;
    return this.scan;
  }
}

function* piecesOf(rows: Iterable<Batch>): Generator<Batch, undefined> {
  let [gathered, bytes] = [[] as Batch[], 0];
  for (const batch of rows) {
    gathered.push(batch);
    bytes += bytesOf(batch);
    if (bytes < PIECE_BYTES) continue;
    yield concat(gathered);
    [gathered, bytes] = [[], 0];
  }
  if (gathered.length > 0) yield concat(gathered);
}
