import type { Retention } from '../../planner/logical/catalog.js';
import type { Catalog } from '../catalog/catalog.js';
import type { Supervisor } from '../recovery/supervisor.js';

/** Trims each embedded stream, but never of rows that a query would need after a crash. */
export async function trimLogs(
  catalog: Catalog,
  supervisors: () => readonly Supervisor[],
  defaults: Retention = {},
): Promise<void> {
  for (const { source, log } of catalog.sources) {
    if (source.connector.kind !== 'embedded' || source.kind === 'table') continue;
    const { millis = defaults.millis, bytes = defaults.bytes } = source.connector.retention;
    if (millis === undefined && bytes === undefined) continue;
    const needed = (): number =>
      supervisors().reduce((least, { plan, failure, keeper }) => {
        const index = failure ? -1 : plan.sources.indexOf(source);
        return index < 0 ? least : Math.min(least, keeper.checkpoints.logEntryNeeded(index));
      }, Infinity);
    await log?.trim({ millis, bytes }, needed);
  }
}
