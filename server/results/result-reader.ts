import { columnKeysOf } from '../../planner/logical/column-keys.js';
import type { Source, SqlType } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { constant } from '../../runtime/batch/batch.js';
import { NumberColumn, pick } from '../../runtime/batch/column.js';
import { concat } from '../../runtime/batch/merging.js';
import { type Delivery, NO_NEWS, POLL_MILLIS, type Position, type Reader } from '../../runtime/connectors/reader.js';
import type { Bookmark } from './bookmark.js';
import type { Collection } from './collection.js';
import { Cursor, type CursorState } from './cursor.js';
import { type Forms, withColumnsAt } from './forms.js';
import { ParentFailure } from './parent-failure.js';
import type { Activity } from './producer.js';
import type { Rounds } from './rounds.js';

const BYTES_PER_READ = 512 * 1024;

export interface Reading {
  /** The version of the named query that it reads, and which columns of that. */
  readonly source: Source;
  readonly columns: readonly number[];
  /** Resolves once the bookmark has its start. For a read that ends, it gives the watermark at which it does. */
  readonly ready: Promise<number | undefined>;
  /** For a named query that is read as a table without times. */
  readonly rounds?: Rounds;
  /** Its query has other inputs, which may lead this one or be led by it. */
  readonly hasPeers: boolean;
}

/** Gives a run the changes of a named query. A change's offset is its time, which a replay cannot alter. */
export class ResultReader implements Reader {
  private readonly openedAt = Date.now();
  private cursor?: Cursor;
  private end?: number;
  /** Where its columns are, while the result has these forms. */
  private picked?: { readonly forms: Forms; readonly positions: number[]; readonly types: SqlType[] };
  private activity?: Activity;
  private askedAt = -Infinity;
  /** The watermark from which it has caught up, once that is known. */
  private present?: number;

  constructor(
    private readonly bookmark: Bookmark,
    private readonly reading: Reading,
    private readonly from?: Position<CursorState>,
  ) {}

  private get result(): Collection {
    return this.bookmark.result;
  }

  async read(): Promise<Delivery> {
    const { result, bookmark, reading } = this;
    const common = await reading.ready;
    // A query that waits for more input has nothing to add up to the others' watermark.
    this.end ??= common === undefined ? undefined : Math.min(common, result.watermark);
    const { end } = this;
    const isFresh = !this.cursor && !this.from;
    this.cursor ??= new Cursor(bookmark, this.from?.state);
    const { cursor } = this;
    if (isFresh) return { ...NO_NEWS, position: positionOf(cursor) };
    await result.restored;
    const limit = (): number => end ?? reading.rounds?.limitFor(cursor) ?? Infinity;
    const hasEnded = (): boolean => !cursor.isStarting && cursor.watermark >= (end ?? Infinity);
    if (!cursor.hasNews(limit()) && !hasEnded()) {
      if (result.failure) throw new ParentFailure(result);
      await (reading.rounds && result.watermark > limit() ? reading.rounds.begun : result.changed).wait(POLL_MILLIS);
    }
    const [read, { isStarting }] = [this.result, cursor];
    const pieces = await cursor.read(limit(), BYTES_PER_READ);
    const batches = pieces
      .map((piece) => (isStarting ? piece : read.forms.pieceAt(piece)))
      .filter(({ size }) => size > 0);
    bookmark.moveTo(cursor.reach);
    if (end === undefined) this.watch();
    const { activity, present } = this;
    const { firstRow, lastRow } = result.origin;
    const ended = hasEnded();
    const watermark = ended ? (common ?? Infinity) : cursor.watermark;
    const silent =
      activity?.isSilent === true && activity.watermark === result.watermark && !cursor.hasNews() && !cursor.isStarting;
    return {
      batches: batches.length > 0 ? [this.admitted(batches, read)] : [],
      rejects: [],
      position: positionOf(cursor),
      watermark,
      silent,
      follows: silent ? activity.follows : undefined,
      live: activity?.isLive === true,
      caughtUp: ended || (present !== undefined && !cursor.isStarting && watermark >= present),
      ended,
      upstream: {
        firstRow: Math.max(firstRow, bookmark.since),
        lastRow: end === undefined ? lastRow : undefined,
        wholeFrom: bookmark.since - (result.plan.kind === 'events' ? 1 : 0),
        active: activity?.active ?? [],
      },
    };
  }

  async close(): Promise<void> {
    this.cursor?.close();
  }

  /** Keeps asking what the query's own sources are doing, for as long as that matters. */
  private watch(): void {
    const { result, reading, activity } = this;
    if (reading.rounds) {
      // The wall clock leads such a query, so by then it has all that was written before.
      this.present = this.openedAt + 1;
      return;
    }
    if (activity?.isCaughtUp && !result.isCatchingUp) this.present ??= result.watermark;
    if ((this.present !== undefined && !reading.hasPeers) || Date.now() - this.askedAt < POLL_MILLIS) return;
    this.askedAt = Infinity;
    void result.producer?.activity().then((answer) => {
      [this.activity, this.askedAt] = [answer, Date.now()];
    });
  }

  private admitted(batches: readonly Batch[], { forms }: Collection): Batch {
    const { source, columns } = this.reading;
    if (this.picked?.forms !== forms) {
      const positions = pick(columnKeysOf(source), columns).map((key) => forms.present.keys.indexOf(key));
      this.picked = { forms, positions, types: pick(source.columns, columns).map(({ type }) => type) };
    }
    const { positions, types } = this.picked;
    const batch = concat(batches.map((each) => withColumnsAt(each, positions, types)));
    const [time, zero] = [batch.start, constant(batch.size, 0)].map((values) => new NumberColumn(values));
    return batch.withTimes(batch.start, 'instant').withColumns([...batch.columns, time, zero, time, zero]);
  }
}

function positionOf({ state, watermark }: Cursor): Position<CursorState> {
  return { offsets: new Map([[0, watermark]]), state };
}
