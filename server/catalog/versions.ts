/** The versions of a stream, table or named query. Each has other columns, and a query goes on with the one that it was created on. */
import type { Catalog as PlannerCatalog, Source } from '../../planner/logical/catalog.js';

/** What may differ between two of them. For a named query, its `connector` does too. */
export type Shape = Pick<Source, 'columns' | 'primaryKey' | 'timeColumn' | 'validUntil' | 'deleteWhen'> &
  Partial<Pick<Source, 'connector'>>;

export function shapeOf({ columns, primaryKey, timeColumn, validUntil, deleteWhen, connector }: Source): Shape {
  return { columns, primaryKey, timeColumn, validUntil, deleteWhen, ...(connector.kind === 'result' && { connector }) };
}

/** Oldest first, and `present` last. */
export function versionsOf(present: Source, earlier: readonly Shape[] = []): Source[] {
  if (earlier.length === 0) return [present];
  return [...earlier, shapeOf(present)].map((shape, version) => ({ ...present, ...shape, version }));
}

/** The catalog as a query sees it that reads these sources. */
export function pinned(catalog: PlannerCatalog, sources: readonly Source[]): PlannerCatalog {
  return {
    names: () => catalog.names(),
    find: (name) => {
      const found = catalog.find(name);
      const own = sources.find((source) => source.name === found?.name);
      if (found?.kind !== 'view') return own ?? found;
      return own ? { ...found, result: own } : found;
    },
  };
}
