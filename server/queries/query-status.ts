/** The body of `GET /v1/queries/:id`. */
import { operatorLines } from '../../planner/physical/explain.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { InputStats, TaskStats, WorkerStats } from '../../runtime/workers/messages.js';
import type { Failure } from '../../runtime/workers/query-failure.js';
import { publicTime, type QueryRun } from './query-run.js';
import { describeColumns } from './row-encoder.js';

export interface Identity {
  readonly id: string;
  readonly name: string;
  readonly sql: string;
}

export interface ComponentStatus {
  readonly id: number;
  readonly operators: readonly string[];
  readonly parallelism: number;
  readonly inputs: readonly { readonly from: number; readonly scheme: string }[];
  readonly strategy?: string;
  readonly tasks: readonly TaskStats[];
}

export interface QueryStatus extends Identity {
  readonly status: 'running' | 'retrying' | 'finished' | 'failed';
  /** The status in a sentence. */
  readonly message: string;
  readonly error?: Failure;
  readonly kind: PhysicalPlan['kind'];
  readonly columns: readonly { readonly name: string; readonly type: string }[];
  readonly warnings: readonly string[];
  readonly watermark: number | null;
  readonly waitingFor: readonly string[];
  readonly late: number;
  readonly missedWindow: number;
  readonly setAside: number;
  readonly inputs: readonly (Omit<InputStats, 'watermark' | 'notice'> & { readonly watermark: number | null })[];
  readonly plan: { readonly components: readonly ComponentStatus[] };
}

const IDLE_TASK: TaskStats = { rowsIn: 0, rowsOut: 0, rowsStored: 0, stateBytes: 0 };

export async function queryStatus(
  { id, name, sql }: Identity,
  plan: PhysicalPlan,
  run: QueryRun | undefined,
  failure = run?.failure,
): Promise<QueryStatus> {
  const workers = (await run?.stats()) ?? [];
  const inputs = workers.flatMap((worker) => worker.inputs ?? []);
  const waitingFor = run?.isOver ? [] : workers.flatMap((worker) => worker.waitingFor ?? []);
  const error = failure ?? run?.failure;
  return {
    id,
    name,
    sql,
    ...summary(error, run?.isOver === true, inputs, waitingFor),
    error,
    kind: plan.kind,
    columns: describeColumns(plan.columns),
    warnings: [...plan.warnings, ...inputs.flatMap((input) => (input.notice ? `${input.name}: ${input.notice}.` : []))],
    watermark: publicTime(run?.watermark ?? -Infinity),
    waitingFor,
    late: sum(inputs, (input) => input.late),
    missedWindow: sum(workers, (worker) => worker.missedWindow),
    setAside: sum([...workers, ...inputs], (each) => each.setAside),
    inputs: inputs.map(({ notice: _, ...input }) => ({ ...input, watermark: publicTime(input.watermark) })),
    plan: { components: describeComponents(plan, workers) },
  };
}

export function describeComponents(
  { components }: PhysicalPlan,
  workers: readonly WorkerStats[] = [],
): ComponentStatus[] {
  const stats = new Map(
    workers.flatMap(({ tasks }) => tasks).map(({ component, task, ...counts }) => [`${component}/${task}`, counts]),
  );
  return components.map((component) => ({
    id: component.id,
    operators: operatorLines(component),
    parallelism: component.parallelism,
    inputs: component.inputs.map(({ from, scheme }) => ({ from, scheme })),
    strategy: component.strategy,
    tasks: Array.from(
      { length: component.parallelism },
      (_, task) => stats.get(`${component.id}/${task}`) ?? IDLE_TASK,
    ),
  }));
}

function summary(
  error: Failure | undefined,
  isOver: boolean,
  inputs: readonly InputStats[],
  waitingFor: readonly string[],
): Pick<QueryStatus, 'status' | 'message'> {
  if (error) return { status: 'failed', message: error.message };
  if (isOver) return { status: 'finished', message: 'All its inputs have ended.' };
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

function sum<Item>(items: readonly Item[], count: (item: Item) => number): number {
  return items.reduce((total, item) => total + count(item), 0);
}
