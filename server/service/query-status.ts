/** The body of `GET /v1/queries/:id`. */

import type { PhysicalPlan } from '../../planner/physical/plan.js';
import { takesFinalDecisions } from '../../planner/physical/properties.js';
import { sum } from '../../planner/sum.js';
import type { InputStats, WorkerStats } from '../../runtime/messages/messages.js';
import { inputsIn } from '../../runtime/messages/messages.js';
import { warningsOfTasks } from '../../runtime/operators/notices.js';
import type { Failure } from '../../runtime/query-failure.js';
import type { History } from '../adaptation/history.js';
import type { Subject } from '../adaptation/replanning.js';
import type { RejectList } from '../catalog/reject-list.js';
import type { InputStatus, QueryStatus, Waiting } from '../client/types.js';
import type { Checkpointer } from '../graphs/checkpointer.js';
import type { Member } from '../graphs/member.js';
import { othersThan } from '../graphs/plan-view.js';
import { publicTime } from '../results/collection.js';
import { describeColumns } from '../results/row-encoder.js';
import { warningsOfMissed, warningsOfRowsAhead } from '../runs/missed-rows.js';
import { planStatus } from '../runs/plan-status.js';
import type { Sink } from '../sinks/sink.js';
import { failureOfEntry, type QueryEntry } from './entries.js';
import { historyWarnings, readersOf, type StatusHost, sinceOf } from './history-status.js';
import { warningsOfPatience } from './patience.js';
import { describeWait, warningsOfLearning } from './waiting.js';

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
  readonly checkpointer?: Checkpointer;
  /** The one that runs now, if that may differ from the first. */
  readonly plan?: PhysicalPlan;
  readonly history?: History;
  readonly subject?: Subject;
  readonly isPatient?: boolean;
  readonly rejects?: RejectList;
  stats(): Promise<readonly WorkerStats[]>;
  /** The inputs of a named query that it reads, with those that it waits for first. */
  inputsOf?(name: string): Promise<readonly InputStats[] | undefined>;
}

/** With this many rejects for each good row, a source is more likely misread than dirty. */
const MOSTLY = 9;

export async function statusOf(host: StatusHost, entry: QueryEntry): Promise<QueryStatus> {
  const { member, sink, result, definition } = entry;
  // What follows is read once the workers have answered, so that it is no older than their figures.
  const workers = (await member?.stats()) ?? [];
  await result.restored;
  const { graph } = member ?? {};
  const problem = sink?.problem && `${sink.problem}. Weir keeps trying.`;
  const status = await queryStatus(entry, result.plan, {
    watermark: member ? result.watermark : (sink?.through ?? -Infinity) + 1,
    isOver: (member?.isOver ?? true) && (sink?.isOver ?? true),
    failure: failureOfEntry(entry),
    trouble: (member && troubleOf(member)) ?? problem,
    restarts: graph?.supervisor.restarts,
    checkpointer: graph?.supervisor.checkpointer,
    plan: planOf(entry),
    history: member?.history,
    subject: member?.subject,
    isPatient: member?.isPatient,
    rejects: member?.rejects,
    stats: async () => workers,
    inputsOf: (name) => inputsBehind(host, name),
  });
  const isCatchingUp = status.status === 'running' && result.isCatchingUp;
  const { paused, replaced } = definition;
  const replacement = await entry.replacement?.status();
  return {
    ...status,
    ...(sink && sinkStatus(sink, status, member ? undefined : (host.catalog.get(result.id) as QueryEntry | undefined))),
    ...(isCatchingUp && { message: 'It is catching up with where it was before the restart.' }),
    ...(replacement && status.status === 'running' && { message: `${status.message} ${replacement.message}` }),
    ...(paused &&
      !status.error && {
        status: 'paused',
        message: `It is paused until ALTER ${sink ? 'SINK' : 'QUERY'} ${entry.name} RESUME.`,
        waitingFor: [],
        waiting: undefined,
      }),
    replacement,
    replacedAt: publicTime(replaced?.at ?? -Infinity) ?? undefined,
    patientFor: member && member.patientFor.size > 0 ? [...member.patientFor] : undefined,
    warnings: [
      ...(host.scriptProblem ? [host.scriptProblem] : []),
      ...(member ? status.warnings : []),
      ...warningsOfPatience(host, entry),
      ...historyWarnings(host, entry),
      ...(sink?.warnings ?? []),
    ],
    since: sinceOf(entry),
    readers: entry.view && readersOf(result),
    options: status.options ?? definition.settings,
    settings: graph?.tuner?.latest,
    sharing:
      member && graph && !graph.owner
        ? { graph: graph.id, ...othersThan(member, graph), changes: result.changes.count }
        : undefined,
    partitions: member && result.rows.grid?.status,
  };
}

async function inputsBehind(host: StatusHost, name: string): Promise<InputStats[] | undefined> {
  const entry = host.catalog.get(name);
  if (entry?.kind !== 'query') return undefined;
  return declaredInputs((await entry.member?.stats()) ?? [], (parent) => inputsBehind(host, parent));
}

/** Through any number of named queries, and those that are waited for first. */
async function declaredInputs(workers: readonly WorkerStats[], inputsOf: Observed['inputsOf']): Promise<InputStats[]> {
  const awaited = workers.flatMap((worker) => worker.waitingFor ?? []);
  const own = inputsIn(workers).sort((a, b) => Number(awaited.includes(b.name)) - Number(awaited.includes(a.name)));
  const all = (await Promise.all(own.map(async (input) => (await inputsOf?.(input.name)) ?? [input]))).flat();
  return all.filter(({ name }, at) => all.findIndex((other) => other.name === name) === at);
}

/** A sink on a named query has no components of its own. */
export function planOf({ member, result }: QueryEntry): PhysicalPlan {
  return member?.plan ?? { ...result.plan, components: [], warnings: [] };
}

function troubleOf({ graph }: Member): string | undefined {
  return graph ? graph.supervisor.trouble : 'It has left a shared graph, and is reading its sources again.';
}

/** One on a named query, its `parent`, is as safe from a crash as that query's checkpoint makes it. */
function sinkStatus(sink: Sink, status: QueryStatus, parent?: QueryEntry): Partial<QueryStatus> {
  const { definition, written, result, through } = sink;
  const { name } = result;
  const own = {
    setAside: status.setAside + sink.setAside,
    sink: { connector: definition.target.kind, mode: definition.mode, written },
  };
  if (!parent) return own;
  const { time = null } = parent.member?.graph?.supervisor.checkpointer?.status ?? {};
  const caughtUp = through >= result.changes.lastTime;
  const input = {
    name,
    rows: written,
    late: 0,
    mostLate: 0,
    setAside: 0,
    watermark: publicTime(result.watermark),
    caughtUp,
  };
  const message = caughtUp ? `Waiting for more from ${name}.` : `Writing the changes of ${name}.`;
  return {
    ...own,
    inputs: [input],
    checkpoint: { time, bytes: 0, written: 0 },
    ...(status.status === 'running' && { message, waitingFor: caughtUp ? [name] : [] }),
  };
}

export async function queryStatus(
  { id, name, sql }: Identity,
  plan: PhysicalPlan,
  run: Observed,
): Promise<QueryStatus> {
  const workers = await run.stats();
  const inputs = inputsIn(workers);
  const waitingFor = run.isOver ? [] : workers.flatMap((worker) => worker.waitingFor ?? []);
  const { failure: error, restarts = 0, checkpointer } = run;
  const checkpoint = checkpointer?.status;
  const { isPatient = takesFinalDecisions(plan), rejects } = run;
  const declared = await declaredInputs(workers, run.inputsOf);
  const nextEnd = Math.min(...workers.flatMap(({ tasks }) => tasks.map((task) => task.nextEnd ?? Infinity)));
  const waiting =
    waitingFor.length > 0
      ? describeWait(declared[0], isPatient ? nextEnd : Infinity, declared.length > 1, Date.now())
      : undefined;
  return {
    id,
    name,
    sql,
    ...summary(run, inputs, waitingFor, isPatient ? waiting : undefined),
    error,
    kind: plan.kind,
    columns: describeColumns(plan.columns),
    warnings: [
      ...plan.warnings,
      ...inputs.flatMap(warningsOf),
      ...(run.isOver ? [] : declared.flatMap((input) => [...warningsOfRowsAhead(input), ...warningsOfLearning(input)])),
      ...warningsOfMissed(rejects, declared, plan),
      ...warningsOfTasks(workers),
      ...(checkpointer?.damage ?? []),
      ...(checkpoint?.problem ? [`The last checkpoint failed. ${checkpoint.problem}`] : []),
    ],
    watermark: publicTime(run.watermark),
    waitingFor,
    waiting,
    patient: isPatient,
    late: sum(inputs, (input) => input.late),
    missedWindow: sum(workers, (worker) => worker.missedWindow),
    setAside: sum([...workers, ...inputs], (each) => each.setAside),
    inputs: inputs.map(inputStatus),
    restarts,
    checkpoint,
    options: run.subject?.settings,
    adaptations: run.history?.at(run.watermark) ?? [],
    plan: planStatus(run.plan ?? plan, workers),
  };
}

function inputStatus({ notice: _, extent, outlook, ...input }: InputStats): InputStatus {
  const { lateness, learned, wait } = outlook ?? {};
  const time = outlook && { lateness, learnedLateness: learned, patience: wait, live: extent.isLive };
  return { ...input, watermark: publicTime(input.watermark), ...time };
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
  waiting?: Waiting,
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
  if (waitingFor.length === 0) return { status: 'running', message: 'Up to date.' };
  return {
    status: 'running',
    message: `Waiting for more from ${waitingFor.join(' and ')}.${waiting ? ` ${waiting.reason}` : ''}`,
  };
}
