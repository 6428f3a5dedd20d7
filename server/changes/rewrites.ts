/** The parts of a change that need nothing to be warmed: new definitions, other columns and options, new names, and drops. */
import { originsOf } from '../../planner/logical/catalog.js';
import type { Source } from '../../planner/physical/plan.js';
import type { SourceEntry } from '../catalog/catalog.js';
import type { SourceDefinition } from '../catalog/definitions.js';
import { shapeOf } from '../catalog/versions.js';
import { planEntry } from '../graphs/stored-plan.js';
import type { Entries, Entry, QueryEntry } from '../service/entries.js';
import { type QueryStatement, removalOf, restartSink } from '../service/lifecycle.js';
import type { Service } from '../service/service.js';
import type { Step } from './step.js';
import type { Switch } from './switch.js';

export function removal(service: Service, entry: Entry): Switch {
  if (entry.kind === 'source') entry.rejects.close();
  return { ...removalOf(entry), take: () => service.catalog.remove(entry), tidy: () => service.discard(entry) };
}

/** For a step that is not warmed. */
export function rewriting(service: Service, step: Step): Switch | undefined {
  const { item, opened, created } = step;
  const { entry } = item;
  if (opened)
    return { put: [[['definition', opened.sequence], opened.definition]], take: () => service.catalog.add(opened) };
  if (created)
    return { put: [[['definition', created.sequence], { ...created, isPending: true }]], take: () => undefined };
  if (!entry || (item.sql === entry.sql && item.name === entry.name && step.action === 'keep')) return undefined;
  return entry.kind === 'source' ? sourceRewriting(step, entry) : queryRewriting(service, step, entry);
}

function sourceRewriting({ item, version, changesOptions }: Step, entry: SourceEntry): Switch {
  const { name, sql, inferred } = item;
  const before = entry.definition;
  const definition: SourceDefinition = {
    ...before,
    name,
    sql,
    inferred,
    earlier: version ? entry.versions.map(shapeOf) : before.earlier,
    former: before.former ?? (changesOptions ? before.sql : undefined),
    overrides: before.overrides && { ...before.overrides, columns: overridesIn(version ?? entry.source, entry) },
  };
  return {
    put: [[['definition', entry.sequence], definition]],
    take: () => {
      Object.assign(entry, { sql, definition });
      if (!version) return;
      [entry.source, entry.versions] = [version, [...entry.versions, version]];
      if (entry.log) entry.log.entries.versions = entry.versions;
    },
  };
}

/** They are kept by the positions of their columns. */
function overridesIn(
  { columns }: Source,
  { source, definition }: SourceEntry,
): NonNullable<SourceDefinition['overrides']>['columns'] {
  const own = Object.entries(definition.overrides?.columns ?? {}).map(([at, figures]) => {
    const { name, type } = source.columns[Number(at)];
    return [
      columns.findIndex((each) => each.name.toLowerCase() === name.toLowerCase() && each.type.kind === type.kind),
      figures,
    ] as const;
  });
  return Object.fromEntries(own.filter(([at]) => at >= 0));
}

/** Its result stays as it is. */
function queryRewriting(service: Service, { item, parents, sink }: Step, entry: QueryEntry): Switch {
  const { name, sql, isNamed } = item;
  const uses = parents.map((parent) => parent.item.name);
  const definition = { ...entry.definition, name: isNamed ? name : undefined, sql, uses };
  const { query: syntax } = item.statement as QueryStatement;
  return {
    put: [[['definition', entry.sequence], definition], ...(sink ? (entry.sink?.bookmark.entries ?? []) : [])],
    take: () => {
      Object.assign(entry, { sql, uses, definition });
      if (entry.view) entry.view = { ...entry.view, name, query: syntax };
      entry.member?.change({ name, syntax });
    },
    tidy: async () => sink && restartSink(service, entry, sink),
  };
}

/** Plans name their sources, so those that are stored are stored anew, and those that run go on from a checkpoint. */
export function renaming(service: Service, steps: readonly Step[]): Switch | undefined {
  const { catalog, sharer, groups, options } = service;
  const renamed = steps.flatMap(({ item: { entry, name }, ousted }) =>
    entry && !ousted && entry.name !== name ? { entry, name } : [],
  );
  if (renamed.length === 0) return undefined;
  const names = new Map(renamed.flatMap(({ entry, name }) => entry.versions.map((source) => [source, name] as const)));
  const nameOf = (source: Source): string => names.get(source) ?? source.name;
  const graphs = sharer.graphs.all.filter(({ plan }) => plan.sources.some((source) => names.has(source)));
  const members = catalog.queries.flatMap(({ member }) =>
    member?.result.plan.sources.some((source) => names.has(source)) ? member : [],
  );
  const before = renamed.flatMap(({ entry }) => (entry.kind === 'query' ? { ...entry, sink: undefined } : []));
  return {
    put: [
      ...members.map(({ home, result }) => planEntry(home, result.plan, nameOf)),
      ...graphs.map(({ id, supervisor }) => planEntry(id, supervisor.first, nameOf)),
    ],
    take: () => {
      for (const [source, name] of names) Object.assign(source, { name });
      for (const { entry, name } of renamed) {
        entry.name = name;
        if (entry.kind === 'source') continue;
        if (entry.result.id === entry.id) entry.result.name = name;
        if (entry.sink) entry.sink.identity.name = name;
        entry.member?.graph?.showProgress();
      }
      catalog.reindex();
    },
    tidy: async () => {
      if (options.isScript) return;
      for (const { members: own, supervisor } of graphs)
        if (own.all[0]) Object.assign(supervisor.subject, { syntax: own.all[0].subject.syntax });
      await Promise.all([
        ...graphs.map(({ supervisor }) => supervisor.restart()),
        ...before.map((entry) => groups.remove(entry)),
      ]);
      for (const member of members) if (!member.isOver) sharer.reconsider(member);
    },
  };
}

/** Tells each named query which declared streams and tables are behind it now. */
export function renewOrigins(catalog: Entries): void {
  const known = new Map<QueryEntry, readonly string[]>();
  const behind = (source: Source): readonly string[] => {
    const entry = source.connector.kind === 'result' ? catalog.get(source.name) : undefined;
    if (entry?.kind !== 'query') return originsOf(source);
    const origins = known.get(entry) ?? [...new Set(entry.result.plan.sources.flatMap(behind))];
    known.set(entry, origins);
    return origins;
  };
  for (const { versions } of catalog.queries)
    for (const source of versions) Object.assign(source.connector, { origins: behind(source) });
}
