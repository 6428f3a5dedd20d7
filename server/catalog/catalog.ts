import { matches, type Catalog as PlannerCatalog, type Source, type View } from '../../planner/logical/catalog.js';
import type { Name } from '../../planner/sql/syntax.js';
import type { EmbeddedLog } from '../embedded/embedded-log.js';
import type { Runner } from '../queries/runner.js';
import type { RunningQuery } from '../queries/running-query.js';
import type { QueryDefinition, SourceDefinition } from './definitions.js';
import type { RejectList } from './reject-list.js';

interface Common {
  readonly sequence: number;
  readonly name: string;
  readonly sql: string;
}

export interface SourceEntry extends Common {
  readonly kind: 'source';
  readonly source: Source;
  readonly rejects: RejectList;
  readonly log?: EmbeddedLog;
  /** As it is stored. ALTER replaces it. */
  definition: SourceDefinition;
}

/** A query without a name has its id for one. Others can read neither that nor a sink. */
export interface QueryEntry extends Common {
  readonly kind: 'query';
  readonly id: string;
  readonly view?: View;
  readonly uses: readonly string[];
  readonly temporary?: boolean;
  readonly query: RunningQuery;
  /** Replaced when it comes to share a plan, or moves to another. */
  runner: Runner;
  /** As it is stored. A change of its settings replaces it. */
  definition: QueryDefinition;
}

export type Entry = SourceEntry | QueryEntry;

/** Streams, tables and queries share one set of names, which differ in more than letter case. */
export class Catalog implements PlannerCatalog {
  private readonly entries = new Map<string, Entry>();
  private readonly queriesById = new Map<string, QueryEntry>();

  get sources(): SourceEntry[] {
    return [...this.entries.values()].filter((entry) => entry.kind === 'source');
  }

  get queries(): QueryEntry[] {
    return [...this.queriesById.values()];
  }

  get queryCount(): number {
    return this.queriesById.size;
  }

  /** By name in any letter case, or by a query's id. */
  get(name: string): Entry | undefined {
    return this.entries.get(name.toLowerCase()) ?? this.queriesById.get(name);
  }

  find(name: Name): Source | View | undefined {
    const entry = this.entries.get(name.text.toLowerCase());
    if (!entry || !matches(name, entry.name)) return undefined;
    return entry.kind === 'source' ? entry.source : entry.view;
  }

  names(): string[] {
    return [...this.entries.values()].filter((entry) => entry.kind === 'source' || entry.view).map(({ name }) => name);
  }

  dependentsOf({ name }: Entry): string[] {
    return this.queries.filter(({ uses }) => uses.includes(name)).map((query) => query.name);
  }

  add(entry: Entry): void {
    this.entries.set(entry.name.toLowerCase(), entry);
    if (entry.kind === 'query') this.queriesById.set(entry.id, entry);
  }

  remove(entry: Entry): void {
    this.entries.delete(entry.name.toLowerCase());
    if (entry.kind === 'query') this.queriesById.delete(entry.id);
  }
}
