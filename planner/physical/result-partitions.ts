/** Whether a result is kept in partitions, and how rows are dealt to those. `server/results/windows/result-grid.ts` explains why. */
import { nodesOf, type Plan } from '../logical/plan.js';
import type { Settings } from '../logical/settings.js';
import type { Flow } from './flow.js';
import type { ResultPartitions } from './plan.js';

/** Golab, Prahladka and Özsu (2005, §5) refresh a window this often, and find this grid the best for updates. */
const [EPOCHS, USUAL_GRID] = [36, '4x4'];
/** For a result whose rows leave at times that are not known, where no ROWS window says how many there are. */
const ROWS_PER_EPOCH = 65_536;

/** Their rows are replaced all the time, and in no order. */
const RESTLESS: readonly Plan['kind'][] = ['aggregate', 'over'];

/** `result` has the rows of the relation, with their ends if they bring any. */
export function partitionsFor(plan: Plan, result: Flow, settings: Settings): ResultPartitions | undefined {
  const nodes = nodesOf(plan);
  const isLarge = settings.spill === 'expected' && !nodes.some(({ kind }) => RESTLESS.includes(kind));
  const windows = nodes.flatMap((node) => (node.kind === 'retime' && node.lasts ? node : []));
  const counts = nodes.flatMap((node) =>
    node.kind === 'lastRows' && node.partitionBy.length === 0 && typeof node.size === 'number' ? node.size : [],
  );
  const wanted = settings.result_partitions;
  const grid =
    wanted === 'auto' ? isLarge && windows.length + counts.length > 0 && USUAL_GRID : wanted !== 'none' && wanted;
  if (!grid) return undefined;
  const [rows, columns] = grid.split('x').map(Number);
  if (result.ends !== 'known' || windows.length === 0) {
    const epoch = counts.length > 0 ? Math.ceil(Math.max(...counts) / (rows * columns)) : ROWS_PER_EPOCH;
    return { rows, columns, by: 'count', epoch };
  }
  const step = Math.max(...windows.map((window) => window.step?.every ?? 1));
  const lasts = Math.max(...windows.map((window) => window.lasts as number));
  return { rows, columns, by: 'time', epoch: step * Math.max(1, Math.round(lasts / step / EPOCHS)) };
}
