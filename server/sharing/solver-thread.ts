/** Solves one integer program with HiGHS, off the main thread. */
import { createRequire } from 'node:module';
import { parentPort, workerData } from 'node:worker_threads';

/** The part of the library that Weir uses. */
type LoadHighs = () => Promise<{
  solve(text: string, options: object): { Columns: Record<string, { Primal?: number }> };
}>;

const { text, seconds } = workerData as { text: string; seconds: number };
const highs = await (createRequire(import.meta.url)('highs') as LoadHighs)();
const { Columns } = highs.solve(text, { time_limit: seconds, mip_rel_gap: 0.01 });
parentPort?.postMessage(Object.keys(Columns).filter((name) => (Columns[name].Primal ?? 0) > 0.5));
