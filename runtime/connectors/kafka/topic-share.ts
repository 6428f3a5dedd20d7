/**
 * Lets the runs on one worker fetch and decode a stream's records once between them. Each keeps its own offsets and
 * clock, and only takes what another has just read from the same offset. So one that falls behind holds nobody up.
 */
import type { Source } from '../../../planner/physical/plan.js';
import { pick } from '../../batch/column.js';
import { JsonDecoder } from '../../formats/json-decoder.js';
import { type Portion, TopicDecoder } from './topic-decoder.js';

const KEPT_BYTES = 32 * 1024 * 1024;
/** The end of a partition that was seen longer ago than this is no longer known. */
const KEPT_MILLIS = 2000;

/** The shares of one worker. */
export class TopicShares {
  private readonly shares = new Map<string, TopicShare>();

  of(source: Source, registryUrl: string | undefined): TopicShare {
    const key = JSON.stringify(source);
    const share = this.shares.get(key) ?? new TopicShare(source, registryUrl, () => this.shares.delete(key));
    this.shares.set(key, share);
    return share;
  }
}

export class TopicShare {
  /** For the columns that any of its readers needs. */
  decoder!: TopicDecoder;
  /** Why the reader that last fetched could not have some partitions. */
  problem?: string;
  private columns: readonly number[] = [];
  private readers = 0;
  private readonly recent = new Map<string, Portion>();
  private bytes = 0;
  private readonly fetching = new Map<string, Promise<readonly Portion[]>>();

  constructor(
    private readonly source: Source,
    private readonly registryUrl: string | undefined,
    private readonly onUnused?: () => void,
  ) {}

  get isShared(): boolean {
    return this.readers > 1;
  }

  join(columns: readonly number[]): void {
    if (this.readers++ > 0 && columns.every((column) => this.columns.includes(column))) return;
    this.columns = [...new Set([...this.columns, ...columns])].sort((a, b) => a - b);
    this.decoder = new TopicDecoder(this.source, new JsonDecoder(this.source, this.columns), this.registryUrl);
  }

  leave(): void {
    if (--this.readers === 0) this.onUnused?.();
  }

  /**
   * What follows these offsets, with just these columns. `fetch` is called unless another reader has it, or is getting it.
   * That reader's fetch may also bring late answers about other places, so only what this one `expects` is given.
   */
  async read(
    offsets: ReadonlyMap<number, number>,
    columns: readonly number[],
    fetch: () => Promise<readonly Portion[]>,
    expects: (portion: Portion) => boolean,
  ): Promise<Portion[]> {
    this.forgetOld();
    const narrowed = (all: readonly Portion[]): Portion[] =>
      all.filter(expects).flatMap((each) => withColumns(each, columns) ?? []);
    const known = narrowed([...offsets].flatMap((place) => this.recent.get(String(place)) ?? []));
    if (known.length > 0) return known;
    const key = String([...offsets].sort(([a], [b]) => a - b));
    // Another's failure, or its having been closed, says nothing about this reader.
    const underWay = this.fetching.get(key);
    const theirs = underWay ? narrowed(await underWay.catch(() => [])) : [];
    if (theirs.length > 0) return theirs;
    const fetching = fetch();
    this.fetching.set(key, fetching);
    const fetched = await fetching.finally(() => this.fetching.get(key) === fetching && this.fetching.delete(key));
    for (const each of this.isShared ? fetched : []) this.keep(each);
    return narrowed(fetched);
  }

  private keep(portion: Portion): void {
    const key = String([portion.partition, portion.from]);
    if (portion.nextOffset === portion.from || this.recent.has(key)) return;
    this.recent.set(key, portion);
    this.bytes += portion.bytes;
  }

  private forgetOld(): void {
    for (const [key, { bytes, answeredAt }] of this.recent) {
      if (this.bytes <= KEPT_BYTES && answeredAt > Date.now() - KEPT_MILLIS) return;
      this.recent.delete(key);
      this.bytes -= bytes;
    }
  }
}

/** Gives nothing if it was decoded before some of them were needed. */
function withColumns(portion: Portion, decoded: readonly number[]): Portion | undefined {
  if (!portion.decoded) return portion;
  const { records } = portion.decoded;
  const places = decoded.map((column) => records.decoded.indexOf(column));
  if (places.includes(-1)) return undefined;
  return {
    ...portion,
    decoded: { ...portion.decoded, records: { ...records, decoded, columns: pick(records.columns, places) } },
  };
}
