/** The body of `GET /v1/queries/:id`. */
import { operatorLines } from '../../planner/physical/explain.js';
import type { PhysicalPlan } from '../../planner/physical/plan.js';
import type { InputStats, TaskStats, WorkerStats } from '../../runtime/workers/messages.js';
import type { Failure } from '../../runtime/workers/query-failure.js';
import type { CheckpointStatus, Keeper } from '../recovery/keeper.js';
import type { Sink } from '../sinks/sink.js';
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
  stats(): Promise<readonly WorkerStats[]>;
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
  readonly restarts: number;
  readonly checkpoint?: CheckpointStatus;
  readonly sink?: { readonly connector: string; readonly mode: string; readonly written: number };
  readonly plan: { readonly components: readonly ComponentStatus[] };
}

/** With this many rejects for each good row, a source is more likely misread than dirty. */
const MOSTLY = 9;
const IDLE_TASK: TaskStats = { rowsIn: 0, rowsOut: 0, rowsStored: 0, stateBytes: 0 };

export async function queryStatus(
  { id, name, sql }: Identity,
  plan: PhysicalPlan,
  run: Observed,
): Promise<QueryStatus> {
  const workers = await run.stats();
  const inputs = workers.flatMap((worker) => worker.inputs ?? []);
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
      ...(keeper?.damage ?? []),
      ...(checkpoint?.problem ? [`The last checkpoint failed. ${checkpoint.problem}`] : []),
    ],
    watermark: publicTime(run.watermark),
    waitingFor,
    late: sum(inputs, (input) => input.late),
    missedWindow: sum(workers, (worker) => worker.missedWindow),
    setAside: sum([...workers, ...inputs], (each) => each.setAside),
    inputs: inputs.map(({ notice: _, ...input }) => ({ ...input, watermark: publicTime(input.watermark) })),
    restarts,
    checkpoint,
    sink: sink && { connector: sink.definition.target.kind, mode: sink.definition.mode, written: sink.written },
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

function sum<Item>(items: readonly Item[], count: (item: Item) => number): number {
  return items.reduce((total, item) => total + count(item), 0);
}
