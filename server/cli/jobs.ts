import type { QueryEntry } from '../service/entries.js';
import { wantedBy } from '../service/lifecycle.js';
import type { Service } from '../service/service.js';

/**
 * Makes a script's sinks ready to start, and the named queries that must run by themselves. Those are the ones with
 * several readers, who must all see one history. A sole reader runs a query's text as part of its own.
 */
export async function prepareJobs(
  service: Service,
  usedBySelect: readonly string[],
  sinksStopEarly: boolean,
): Promise<QueryEntry[]> {
  const { catalog } = service;
  const readers = new Map<string, Set<string>>(usedBySelect.map((name) => [name, new Set(['the SELECT'])]));
  const running: QueryEntry[] = [];
  for (const entry of catalog.queries.toReversed()) {
    const own = [...(readers.get(entry.name) ?? [])];
    const runs = !entry.view || own.length > 1;
    if (runs) running.unshift(entry);
    for (const name of entry.uses)
      readers.set(name, new Set([...(readers.get(name) ?? []), ...(runs ? [entry.id] : own)]));
  }
  const entries: QueryEntry[] = [];
  for (const entry of running) {
    catalog.remove(entry);
    const { sink, ...query } = wantedBy(entry.definition);
    // Only a query of its own can stop before the named query does.
    const own = sink && sinksStopEarly ? { ...sink, statement: { ...sink.statement, hasOwnQuery: true } } : sink;
    entries.push(await service.addQuery({ ...query, sink: own }));
  }
  return entries;
}
