import type { Failure } from '../../runtime/query-failure.js';
import type { Catalog, QueryRecord, SourceEntry } from '../catalog/catalog.js';
import type { RejectList } from '../catalog/reject-list.js';
import type { Rejects, ReplacementStatus } from '../client/types.js';
import type { Member } from '../graphs/member.js';
import type { Bookmark } from '../results/bookmark.js';
import type { Collection } from '../results/collection.js';
import type { Sink } from '../sinks/sink.js';

export interface QueryEntry extends QueryRecord {
  /** For a sink on a named query, that query's. */
  readonly result: Collection;
  rejects: RejectList;
  /** Not there for a sink on a named query, nor for a query that is not run. */
  member?: Member;
  sink?: Sink;
  /** While a new definition is being warmed beside it. */
  replacement?: { status(): Promise<ReplacementStatus>; callOff(): void };
  /** For one that cannot be started: they hold the changes that it will need at a start at which it can. */
  readonly bookmarks?: readonly Bookmark[];
}

export type Entry = SourceEntry | QueryEntry;

export type Entries = Catalog<QueryEntry>;

export function failureOfEntry({ sink, member, result }: QueryEntry): Failure | undefined {
  return sink && !member ? sink.failure : result.failure;
}

export function rejectsOf(catalog: Entries, entry: Entry): Promise<Rejects> {
  const sources = entry.kind === 'query' ? catalog.originsOf(entry.result.plan.sources) : [];
  return entry.rejects.listed(sources.map(({ rejects }) => rejects));
}
