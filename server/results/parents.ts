import { looksBackOn } from '../../planner/migration/lookback.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { keysReadBy } from '../../planner/physical/properties.js';
import type { Position, Reader } from '../../runtime/connectors/reader.js';
import { isReadAsTimeless } from '../../runtime/intake/timeless.js';
import type { RunOptions } from '../../runtime/messages/messages.js';
import { formatTimestamp } from '../../runtime/values/timestamps.js';
import type { Key } from '../storage/store.js';
import { Bookmark, type Follower } from './bookmark.js';
import type { Collection } from './collection.js';
import type { CursorState } from './cursor.js';
import { ResultReader } from './result-reader.js';
import { Rounds } from './rounds.js';

export interface ResultHost {
  /** Gives nothing for a declared stream or table. */
  resultOf(source: Source): Collection | undefined;
}

export type OpenReader = (source: Source, columns: readonly number[], from?: Position) => Reader | undefined;

/** The named queries that a plan reads, each with a bookmark. */
export class Parents {
  private readonly bookmarks = new Map<Source, Bookmark>();

  constructor(
    host: ResultHost,
    private readonly plan: PhysicalPlan,
    followerOf: (parent: Collection, source: number) => Follower,
  ) {
    for (const [index, source] of plan.sources.entries()) {
      const parent = host.resultOf(source);
      if (!parent) continue;
      this.bookmarks.set(
        source,
        new Bookmark(parent, { ...followerOf(parent, index), keys: keysReadBy(plan, source) }),
      );
    }
  }

  get all(): Bookmark[] {
    return [...this.bookmarks.values()];
  }

  of(source: Source): Bookmark | undefined {
    return this.bookmarks.get(source);
  }

  /** The first instant for which the plan has all its input. */
  get since(): number {
    return Math.max(...this.timed.map(([, { since }]) => since));
  }

  /** Gives what is to be stored of the choice. */
  async choose(): Promise<[Key, unknown][]> {
    await Promise.all(this.timed.map(([, bookmark]) => bookmark.choose()));
    return this.all.flatMap(({ entries }) => entries);
  }

  /** For one run. It may be called before the starts are chosen. */
  opener({ bounded, stopAfter }: RunOptions): OpenReader {
    const { bookmarks, plan } = this;
    const timed = this.timed.map(([, { result }]) => result);
    const untimed = this.all.filter(({ result }) => !timed.includes(result));
    const [tables, rounds] = [untimed.map(({ result }) => result), new Rounds(untimed)];
    const ends = this.choose().then(() =>
      bounded ? Promise.all([commonEnd(timed, stopAfter === undefined), commonEnd(tables, true)]) : [],
    );
    return (source, columns, from) => {
      const bookmark = bookmarks.get(source);
      if (!bookmark) return undefined;
      const isTable = untimed.includes(bookmark);
      const ready = ends.then((both) => both[Number(isTable)]);
      const reading = {
        source,
        columns,
        ready,
        rounds: isTable ? rounds : undefined,
        hasPeers: plan.sources.length > 1,
      };
      return new ResultReader(bookmark, reading, from as Position<CursorState> | undefined);
    };
  }

  release(): void {
    for (const bookmark of this.all) bookmark.release();
  }

  private get timed(): [Source, Bookmark][] {
    return [...this.bookmarks].filter(([source]) => !isReadAsTimeless(source, this.plan.sources));
  }
}

/** The latest watermark that all these queries have reached, apart from those that wait for more input. */
export async function commonWatermark(results: readonly Collection[]): Promise<number> {
  const activities = results.length > 1 ? await Promise.all(results.map(({ producer }) => producer?.activity())) : [];
  const moving = results.filter(
    ({ watermark }, at) =>
      watermark < Infinity && !(activities[at]?.isSilent && activities[at].watermark === watermark),
  );
  const watermarks = (own: readonly Collection[]): number[] => own.map(({ watermark }) => watermark);
  if (moving.length > 0) return Math.min(...watermarks(moving));
  const finite = watermarks(results).filter((watermark) => watermark < Infinity);
  return finite.length > 0 ? Math.max(...finite) : Infinity;
}

/** A one-off read of queries that have finished is about their last input row, unless it goes `toTheEnd`. */
async function commonEnd(results: readonly Collection[], toTheEnd: boolean): Promise<number> {
  const watermark = await commonWatermark(results);
  if (watermark < Infinity || toTheEnd) return watermark;
  const lastOf = ({ plan, changes, origin: { lastRow } }: Collection): number =>
    Math.max(lastRow ?? changes.lastTime, plan.kind === 'events' ? changes.lastTime : 0);
  return 1 + Math.max(...results.map(lastOf));
}

/** Warns if the answer of a plan, whose input is whole only from `since`, depends on what came before. */
export function warningsSince(host: ResultHost, plan: PhysicalPlan, since: number, wantsAllEvents = false): string[] {
  if (since === -Infinity) return [];
  const { sources, kind } = plan;
  const parents = sources.filter((source) => source.connector.kind === 'result' && !isReadAsTimeless(source, sources));
  const readsOtherEvents = sources.length > 1 && sources.some((source) => source.kind === 'stream');
  if (
    parents.some((source) => looksBackOn(plan, source)) ||
    (kind === 'events' && (wantsAllEvents || readsOtherEvents))
  )
    return [
      lostHistory(
        parents.map(({ name }) => name),
        since,
      ),
    ];
  return [...new Set(parents.flatMap((source) => warningsOfResult(host, host.resultOf(source) as Collection)))];
}

const known = new WeakMap<Collection['origin'], readonly string[]>();

/** The same for a running query. Its readers' answers lack what its own does. */
export function warningsOfResult(host: ResultHost, { plan, origin }: Collection): readonly string[] {
  const warnings = known.get(origin) ?? warningsSince(host, plan, origin.since);
  known.set(origin, warnings);
  return warnings;
}

export function lostHistory(names: readonly string[], since: number): string {
  return `What ${names.join(' and ')} gave before ${formatTimestamp(since)} is no longer all known, and this answer lacks it. A larger --result-retention-size keeps more for later readers.`;
}
