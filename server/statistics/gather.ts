import type { SourceStatistics, Statistics } from '../../planner/cost/statistics.js';
import type { Source } from '../../planner/physical/plan.js';

/** Asks about all the sources at once. */
export async function gatherStatistics(
  sources: readonly Source[],
  statisticsOf: (source: Source, index: number) => Promise<SourceStatistics>,
): Promise<Statistics> {
  return new Map(
    await Promise.all(sources.map(async (source, index) => [source, await statisticsOf(source, index)] as const)),
  );
}
