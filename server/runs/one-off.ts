import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { type Batch, bytesOf } from '../../runtime/batch/batch.js';
import type { WorkerStats } from '../../runtime/messages/messages.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import { warningsOfTasks } from '../../runtime/operators/notices.js';
import { QueryFailure } from '../../runtime/query-failure.js';
import { publicTime } from '../results/collection.js';
import { CurrentResult } from '../results/current-result.js';
import { warningsSince } from '../results/parents.js';
import { WeirError } from '../weir-error.js';
import { warningsOfMissed, warningsOfRowsAhead } from './missed-rows.js';
import { type Consumer, type Host, QueryRun } from './query-run.js';

export const SAMPLE_ROWS = 20;
const SAMPLE_MILLIS = 5000;
const MAX_ONE_OFF_ROWS = 1_000_000;
const MAX_ONE_OFF_BYTES = 512 * 1024 * 1024;

/** What the results of one request may still hold. */
export interface Budget {
  rows: number;
  bytes: number;
}

export function newBudget(): Budget {
  return { rows: MAX_ONE_OFF_ROWS, bytes: MAX_ONE_OFF_BYTES };
}

export interface OneOffResult {
  readonly rows: Batch;
  readonly time: number | null;
  /** If the named queries that it read had lost their earlier changes. */
  readonly since?: number;
  readonly warnings: readonly string[];
}

/**
 * Runs a query over what its sources hold now, and gives its result at the latest instant that they have reached. If
 * they `haveEnded`, as files have, their last windows close.
 */
export async function readOnce(
  host: Host,
  plan: PhysicalPlan,
  budget: Budget,
  signal: AbortSignal,
  { readers, haveEnded = false }: { readonly readers?: Consumer['readers']; readonly haveEnded?: boolean } = {},
): Promise<OneOffResult> {
  const result = new CurrentResult(plan, Infinity);
  const run: QueryRun = new QueryRun(
    host,
    plan,
    { bounded: true, stopAfter: haveEnded && plan.closesWindows ? undefined : 'present' },
    {
      readers,
      rows: (given) => {
        const batch = plan.kind === 'events' ? given.since(run.parents.since) : given;
        if (batch.size === 0) return;
        result.apply(batch);
        for (let row = 0; row < batch.size; row++) budget.rows -= batch.weight[row];
        if (plan.kind === 'events') budget.bytes -= bytesOf(batch);
        if (budget.rows >= 0 && result.bytes <= budget.bytes) return;
        throw new QueryFailure(
          'limit_exceeded',
          `The result has more than ${MAX_ONE_OFF_ROWS.toLocaleString('en-US')} rows or ${MAX_ONE_OFF_BYTES / 2 ** 20} MB. Add a LIMIT, or subscribe to it as a query.`,
        );
      },
    },
  );
  await completed(run, signal).finally(() => {
    budget.bytes -= result.bytes;
  });

  const workers = await run.stats();
  const unread = inputsIn(workers).flatMap(({ name, setAside, notice }) => [
    ...(setAside > 0 ? [`${name}: ${setAside} of its records were set aside; its rejects say why.`] : []),
    ...(notice ? [`${name}: ${notice}.`] : []),
  ]);
  const failed =
    run.rejects.count > 0
      ? [`${run.rejects.count} of the rows were set aside. The first: ${run.rejects.kept[0].message}.`]
      : [];
  const leftOut = inputsIn(workers).filter(({ outlook }) => (outlook?.earliestAhead ?? -Infinity) >= run.watermark);
  const ofTime = [...warningsOfMissed(run.rejects, inputsIn(workers), plan), ...leftOut.flatMap(warningsOfRowsAhead)];
  const { since } = run.parents;
  const warnings = [
    ...warningsSince(host, plan, since, true),
    ...unread,
    ...warningsOfTasks(workers),
    ...failed,
    ...ofTime,
  ];
  return { rows: result.rows(), time: run.time, since: publicTime(since) ?? undefined, warnings };
}

/** Runs a query over what its sources hold now, only to see what each task does. */
export async function measureOnce(host: Host, plan: PhysicalPlan, signal?: AbortSignal): Promise<WorkerStats[]> {
  const run = new QueryRun(host, plan, { bounded: true, stopAfter: 'present' }, { rows: () => undefined });
  await completed(run, signal);
  return run.stats();
}

async function completed(run: QueryRun, signal?: AbortSignal): Promise<void> {
  const abandon = (): void => run.stop({ code: 'abandoned', message: 'The client went away.' });
  signal?.addEventListener('abort', abandon);
  if (signal?.aborted) abandon();
  await run.ended;
  signal?.removeEventListener('abort', abandon);
  if (!run.failure) return;
  const { code, message } = run.failure;
  throw new WeirError(['internal_error', 'worker_lost'].includes(code) ? 500 : 422, code, message);
}

/** The first few rows that a query gives, or those that it has given by the time that patience runs out. */
export async function firstRows(host: Host, plan: PhysicalPlan): Promise<Batch> {
  const result = new CurrentResult(plan, Infinity);
  const enough = (): void => run.stop({ code: 'enough', message: '' });
  const run: QueryRun = new QueryRun(
    host,
    plan,
    { bounded: true, stopAfter: 'present' },
    {
      rows: (batch) => {
        result.apply(batch);
        if (result.size >= SAMPLE_ROWS) enough();
      },
    },
  );
  const timer = setTimeout(enough, SAMPLE_MILLIS);
  await run.ended;
  clearTimeout(timer);
  if (run.failure && run.failure.code !== 'enough') throw new WeirError(422, run.failure.code, run.failure.message);
  return result.rows();
}
