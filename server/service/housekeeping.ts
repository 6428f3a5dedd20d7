/** What the service does every few seconds, apart from reviewing its queries' needs. */
import type { Retention, Source } from '../../planner/logical/catalog.js';
import type { Failure } from '../../runtime/query-failure.js';
import type { Graphs } from '../graphs/graphs.js';
import type { Bookmark } from '../results/bookmark.js';
import type { Entries } from './entries.js';

/** Trims each embedded stream, but never of rows that a query would need after a crash. */
export async function trimLogs(catalog: Entries, graphs: Graphs, defaults: Retention = {}): Promise<void> {
  for (const { source, log } of catalog.sources) {
    if (source.connector.kind !== 'embedded' || source.kind === 'table') continue;
    const { millis = defaults.millis, bytes = defaults.bytes } = source.connector.retention;
    if (millis === undefined && bytes === undefined) continue;
    const isIt = ({ name, connector }: Source): boolean => name === source.name && connector.kind === 'embedded';
    const needed = (): number =>
      graphs.all.reduce((least, { supervisor: { plan, failure, checkpointer } }) => {
        const index = failure ? -1 : plan.sources.findIndex(isIt);
        return index < 0 ? least : Math.min(least, checkpointer?.checkpoints.placeNeeded(index) ?? 0);
      }, Infinity);
    await log?.trim({ millis, bytes }, needed);
  }
}

/** Applies retention to each query's changes, and fails the readers that have lost some for good. */
export async function trimResults(catalog: Entries, graphs: Graphs): Promise<void> {
  await Promise.all(
    catalog.queries.map(({ member }) => member?.result.restored.then(() => member.result.changes.tidy())),
  );
  const tend = async (bookmark: Bookmark, fail: (failure: Failure) => void): Promise<void> => {
    await bookmark.tidy();
    if (await bookmark.isLost()) fail(bookmark.loss);
  };
  for (const { parents, supervisor } of graphs.all)
    for (const bookmark of supervisor.isOver ? [] : parents.all)
      await tend(bookmark, (loss) => supervisor.run?.stop(loss));
  for (const graph of graphs.all) await graph.dropBridge();
  for (const { sink } of catalog.queries)
    if (sink && !sink.isOver) await tend(sink.bookmark, (loss) => sink.giveUp(loss));
}
