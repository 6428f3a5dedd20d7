/**
 * Lets the runs on one worker fetch and decode a stream's records once between them. Each keeps its own offsets and
 * clock, and only takes what another has just read from the same offset. So one that falls behind holds nobody up.
 */
import type { Source } from '../../../planner/physical/plan.js';
import { pick } from '../../batch/column.js';
import { JsonDecoder } from '../../formats/json-decoder.js';
import type { Fetched } from './client.js';
import { type Decoded, TopicDecoder } from './topic-decoder.js';

const KEPT_BYTES = 32 * 1024 * 1024;
/** The end of a partition that was seen longer ago than this is no longer known. */
const KEPT_MILLIS = 2000;

export interface Unpacked extends Omit<Fetched, 'recordSet' | 'aborted'> {
  readonly nextOffset: number;
  readonly decoded?: Decoded;
  readonly bytes: number;
}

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
  private columns: readonly number[] = [];
  private readers = 0;
  private readonly recent = new Map<string, Unpacked>();
  private bytes = 0;
  private readonly fetching = new Map<string, Promise<readonly Unpacked[]>>();

  constructor(
    private readonly source: Source,
    private readonly registryUrl: string | undefined,
    private readonly onUnused?: () => void,
  ) {}

  join(columns: readonly number[]): void {
    if (this.readers++ > 0 && columns.every((column) => this.columns.includes(column))) return;
    this.columns = [...new Set([...this.columns, ...columns])].sort((a, b) => a - b);
    this.decoder = new TopicDecoder(this.source, new JsonDecoder(this.source, this.columns), this.registryUrl);
  }

  leave(): void {
    if (--this.readers === 0) this.onUnused?.();
  }

  /** What follows these offsets, with just these columns. `fetch` is called unless another reader has it, or is getting it. */
  async read(
    offsets: ReadonlyMap<number, number>,
    columns: readonly number[],
    fetch: () => Promise<readonly Unpacked[]>,
  ): Promise<Unpacked[]> {
    this.forgetOld();
    const narrowed = (all: readonly Unpacked[]): Unpacked[] => all.flatMap((each) => withColumns(each, columns) ?? []);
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
    for (const each of this.readers > 1 ? fetched : []) this.keep(each);
    return narrowed(fetched);
  }

  private keep(unpacked: Unpacked): void {
    const key = String([unpacked.partition, unpacked.from]);
    if (unpacked.nextOffset === unpacked.from || this.recent.has(key)) return;
    this.recent.set(key, unpacked);
    this.bytes += unpacked.bytes;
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
function withColumns(unpacked: Unpacked, decoded: readonly number[]): Unpacked | undefined {
  if (!unpacked.decoded) return unpacked;
  const { records, recordTimes } = unpacked.decoded;
  const places = decoded.map((column) => records.decoded.indexOf(column));
  if (places.includes(-1)) return undefined;
  return {
    ...unpacked,
    decoded: { recordTimes, records: { ...records, decoded, columns: pick(records.columns, places) } },
  };
}
