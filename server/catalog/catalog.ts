import {
  isTimeless,
  matches,
  originsOf,
  type Catalog as PlannerCatalog,
  type Source,
  type View,
} from '../../planner/logical/catalog.js';
import type { Name } from '../../planner/sql/syntax.js';
import type { EmbeddedLog } from '../embedded/embedded-log.js';
import type { QueryDefinition, SourceDefinition } from './definitions.js';
import type { RejectList } from './reject-list.js';

interface Common {
  readonly sequence: number;
  name: string;
  sql: string;
  /** Of what others read, oldest first. A sink has none. */
  versions: readonly Source[];
}

export interface SourceEntry extends Common {
  readonly kind: 'source';
  /** The last of its versions. */
  source: Source;
  readonly rejects: RejectList;
  readonly log?: EmbeddedLog;
  /** As it is stored. ALTER replaces it. */
  definition: SourceDefinition;
}

/** A query without a name has its id for one. Others can read neither that nor a sink. */
export interface QueryRecord extends Common {
  readonly kind: 'query';
  readonly id: string;
  view?: View;
  /** The names that its own text reads. */
  uses: readonly string[];
  /** As it is stored. A change of its settings replaces it. */
  definition: QueryDefinition;
}

/** Streams, tables and queries share one set of names, which differ in more than letter case. */
export class Catalog<Query extends QueryRecord = QueryRecord> implements PlannerCatalog {
  private readonly entries = new Map<string, SourceEntry | Query>();
  private readonly queriesById = new Map<string, Query>();

  get sources(): SourceEntry[] {
    return [...this.entries.values()].filter((entry) => entry.kind === 'source');
  }

  get queries(): Query[] {
    return [...this.queriesById.values()];
  }

  get queryCount(): number {
    return this.queriesById.size;
  }

  /** By name in any letter case, or by a query's id. */
  get(name: string): SourceEntry | Query | undefined {
    return this.entries.get(name.toLowerCase()) ?? this.queriesById.get(name);
  }

  find(name: Name): Source | View | undefined {
    const entry = this.entries.get(name.text.toLowerCase());
    if (!entry || !matches(name, entry.name)) return undefined;
    return entry.kind === 'source' ? entry.source : entry.view;
  }

  /** As a plan names it. */
  sourceNamed(name: string, version: number): Source | undefined {
    return this.get(name)?.versions[version];
  }

  /** Whether it is the latest version of what it is. */
  isPresent(source: Source): boolean {
    return this.get(source.name)?.versions.at(-1) === source;
  }

  /** The declared streams and tables behind these, through any number of named queries. */
  originsOf(sources: readonly Source[]): SourceEntry[] {
    const entries = [...new Set(sources.flatMap(originsOf))].map((name) => this.get(name));
    return entries.filter((entry) => entry?.kind === 'source');
  }

  names(): string[] {
    return [...this.entries.values()].filter((entry) => entry.kind === 'source' || entry.view).map(({ name }) => name);
  }

  /** Whether all that has a time among these, or behind them, is a file. */
  haveEnded(sources: readonly Source[]): boolean {
    return this.originsOf(sources).every(({ source }) => isTimeless(source) || source.connector.kind === 'file');
  }

  dependentsOf({ name }: Common): string[] {
    return this.queries.filter(({ uses }) => uses.includes(name)).map((query) => query.name);
  }

  add(entry: SourceEntry | Query): void {
    this.entries.set(entry.name.toLowerCase(), entry);
    if (entry.kind === 'query') this.queriesById.set(entry.id, entry);
  }

  /** After some have been given other names. They keep their order. */
  reindex(): void {
    const all = [...this.entries.values()];
    this.entries.clear();
    for (const entry of all) this.entries.set(entry.name.toLowerCase(), entry);
  }

  remove(entry: SourceEntry | Query): void {
    if (this.entries.get(entry.name.toLowerCase()) === entry) this.entries.delete(entry.name.toLowerCase());
    if (entry.kind === 'query') this.queriesById.delete(entry.id);
  }
}
