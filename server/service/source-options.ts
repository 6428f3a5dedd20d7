/**
 * New options for a stream or table that is being read. A replay must give the same changes as the run before it, so they
 * take effect while all its queries stand at a checkpoint.
 */
import type { Environment } from '../../planner/logical/catalog.js';
import { defineSource } from '../../planner/logical/define-source.js';
import type { Source } from '../../planner/physical/plan.js';
import { parseScript } from '../../planner/sql/statements.js';
import type { CreateSource } from '../../planner/sql/syntax.js';
import type { SourceEntry } from '../catalog/catalog.js';
import type { SourceDefinition } from '../catalog/definitions.js';
import { withColumns } from '../catalog/infer-columns.js';
import type { Service } from './service.js';

export function declaredBy(sql: string, inferred: SourceDefinition['inferred'], { evaluate }: Environment): Source {
  return defineSource(withColumns(parseScript(sql)[0] as CreateSource, inferred), evaluate);
}

/** With what its definition says beside its SQL. */
export function asStored(
  declared: Source,
  { path, keepsEncoding }: Pick<SourceDefinition, 'path' | 'keepsEncoding'>,
): Source {
  const { connector, format } = declared;
  return {
    ...declared,
    connector: connector.kind === 'file' && path ? { ...connector, path } : connector,
    format: keepsEncoding ? { ...format, keepsEncoding } : format,
  };
}

export function optionsOf({
  connector,
  format,
  lateness,
  idleTimeout,
  patience,
  onSilence,
  maxFuture,
  onLate,
  onError,
}: Source): Partial<Source> {
  return { connector, format, lateness, idleTimeout, patience, onSilence, maxFuture, onLate, onError };
}

export function withOptionsOf(source: Source, other: Source): Source {
  return { ...source, ...optionsOf(other) };
}

/** For each source whose new options are not in force yet. One whose queries cannot stand now is left for the next call. Must be called during a turn. */
export async function settleOptions(service: Service): Promise<void> {
  for (const entry of service.catalog.sources) if (entry.definition.former !== undefined) await settle(service, entry);
}

async function settle(service: Service, entry: SourceEntry): Promise<void> {
  const { sharer, environment } = service;
  const graphs = sharer.graphs.all.filter(({ plan }) => plan.sources.some((source) => entry.versions.includes(source)));
  const members = graphs.flatMap((graph) => graph.members.all);
  await Promise.all(members.map(({ result }) => result.restored));
  if (members.some(({ result }) => result.isCatchingUp)) return;
  const running = graphs.flatMap(({ supervisor }) => (supervisor.isSuspended || supervisor.isOver ? [] : supervisor));
  try {
    if (!(await Promise.all(running.map((supervisor) => supervisor.suspend()))).every(Boolean)) return;
    await service.redefine(entry, { former: undefined });
    const { sql, definition } = entry;
    const options = optionsOf(asStored(declaredBy(sql, definition.inferred, environment), definition));
    for (const source of entry.versions) Object.assign(source, options);
    for (const { result } of members) result.amend({ isOneRun: result.origin.isOneRun && entry.log !== undefined });
    await entry.log?.renewClocks();
  } finally {
    for (const supervisor of running) supervisor.resume();
  }
  for (const member of members) sharer.reconsider(member);
}
