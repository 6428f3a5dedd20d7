/** The body of `GET /v1/queries/:id`. */

import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { sum } from '../../planner/sum.js';
import { warningsOfTasks } from '../../runtime/operators/notices.js';
import type { InputStats, WorkerStats } from '../../runtime/workers/messages.js';
import { inputsIn } from '../../runtime/workers/messages.js';
import type { Failure } from '../../runtime/workers/query-failure.js';
import type { History } from '../adaptation/history.js';
import type { Subject } from '../adaptation/replanning.js';
import type { QueryStatus, WindowSettings } from '../client/types.js';
import type { Keeper } from '../recovery/keeper.js';
import type { Sink } from '../sinks/sink.js';
import { planStatus } from './plan-status.js';
import { publicTime } from './query-run.js';
import { describeColumns } from './row-encoder.js';

export interface Identity {
  readonly id: string;
  readonly name: string;
  readonly sql: string;
}

/** A run, or a continuous query with all its runs. */
export interface Observed {
  readonly watermark: number;
  readonly isOver: boolean;
  readonly failure?: Failure;
  /** What holds it up, other than a source. */
  readonly trouble?: string;
  readonly restarts?: number;
  readonly keeper?: Keeper;
  readonly sink?: Sink;
  /** The one that runs now, if that may differ from the first. */
  readonly plan?: PhysicalPlan;
  readonly history?: History;
  readonly subject?: Subject;
  readonly windows?: WindowSettings;
  readonly sharing?: QueryStatus['sharing'];
  readonly partitions?: QueryStatus['partitions'];
  stats(): Promise<readonly WorkerStats[]>;
}

/** With this many rejects for each good row, a source is more likely misread than dirty. */
const MOSTLY = 9;

export function statusOf(entry: Identity & { query: { plan: PhysicalPlan }; runner: Observed }): Promise<QueryStatus> {
  return queryStatus(entry, entry.query.plan, entry.runner);
}

export async function queryStatus(
  { id, name, sql }: Identity,
  plan: PhysicalPlan,
  run: Observed,
): Promise<QueryStatus> {
  const workers = await run.stats();
  const inputs = inputsIn(workers);
  const waitingFor = run.isOver ? [] : workers.flatMap((worker) => worker.waitingFor ?? []);
  const { failure: error, restarts = 0, keeper, sink } = run;
  const checkpoint = keeper?.status;
  return {
    id,
    name,
    sql,
    ...summary(run, inputs, waitingFor),
    error,
    kind: plan.kind,
    columns: describeColumns(plan.columns),
    warnings: [
      ...plan.warnings,
      ...inputs.flatMap(warningsOf),
      ...warningsOfTasks(workers),
      ...(keeper?.damage ?? []),
      ...(sink?.warnings ?? []),
      ...(checkpoint?.problem ? [`The last checkpoint failed. ${checkpoint.problem}`] : []),
    ],
    watermark: publicTime(run.watermark),
    waitingFor,
    late: sum(inputs, (input) => input.late),
    missedWindow: sum(workers, (worker) => worker.missedWindow),
    setAside: sum([...workers, ...inputs], (each) => each.setAside) + (sink?.setAside ?? 0),
    inputs: inputs.map(({ notice: _, extent: __, ...input }) => ({ ...input, watermark: publicTime(input.watermark) })),
    restarts,
    checkpoint,
    sink: sink && { connector: sink.definition.target.kind, mode: sink.definition.mode, written: sink.written },
    options: run.subject?.settings,
    adaptations: run.history?.at(run.watermark) ?? [],
    settings: run.windows,
    sharing: run.sharing,
    partitions: run.partitions,
    plan: planStatus(run.plan ?? plan, workers),
  };
}

function warningsOf({ name, rows, setAside, notice }: InputStats): string[] {
  const isMostlyRejected = rows > 0 && setAside >= MOSTLY * rows;
  const rejected = `${name}: ${setAside} of its ${rows + setAside} records were set aside, so its declaration may not fit them.`;
  return [...(isMostlyRejected ? [rejected] : []), ...(notice ? [`${name}: ${notice}.`] : [])];
}

function summary(
  { failure: error, isOver, trouble }: Observed,
  inputs: readonly InputStats[],
  waitingFor: readonly string[],
): Pick<QueryStatus, 'status' | 'message'> {
  if (error) return { status: 'failed', message: error.message };
  if (isOver) return { status: 'finished', message: 'All its inputs have ended.' };
  if (trouble) return { status: 'retrying', message: trouble };
  const troubled = inputs.find(({ problem }) => problem !== undefined);
  if (troubled)
    return { status: 'retrying', message: `${troubled.name} cannot be read: ${troubled.problem}. Weir keeps trying.` };
  const rejected = inputs.find(({ rows, setAside }) => rows === 0 && setAside > 0);
  if (rejected)
    return {
      status: 'running',
      message: `Every record of ${rejected.name} so far was set aside; its rejects say why.`,
    };
  return {
    status: 'running',
    message: waitingFor.length > 0 ? `Waiting for more from ${waitingFor.join(' and ')}.` : 'Up to date.',
  };
}
