/** Chooses how each replacement comes by its state: from the query that it replaces, or by reading its sources again. */
import { attempt, Obstacle } from '../../planner/migration/obstacle.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { ancestorsOf as membersBehind } from '../service/patience.js';
import type { Service } from '../service/service.js';
import { donorOf, heritageOf } from './heritage.js';
import { Beginnings, type Loss, reachOn } from './losses.js';
import type { Resolution } from './resolution.js';
import { ancestorsOf, isReplacement, type RunningEntry, type Step } from './step.js';

export type WarmedStep = Step & Required<Pick<Step, 'query'>>;

export interface Method {
  readonly step: WarmedStep;
  readonly beginnings: Beginnings;
  /** Why it cannot start from state, if so. */
  obstacle?: string;
  /** How far back on its result those look that are being warmed with it. */
  readonly further: number;
  /** One of those needs its history. */
  isNeeded?: boolean;
  /** For one that reads its sources again. */
  losses: readonly Loss[];
  readonly acceptsPartial: boolean;
}

/** Each after those that it reads. */
export async function chooseMethods(resolution: Resolution): Promise<Method[]> {
  const { service } = resolution;
  const steps = resolution.steps.filter((step): step is WarmedStep => step.isWarmed === true && !step.error);
  const methods = new Map<Step, Method>();
  for (const step of steps.toReversed()) {
    const readers = [...methods.values()].filter((each) => each.step.parents.includes(step));
    const served = [step, ...[...methods.keys()].filter((each) => ancestorsOf(each).includes(step))].filter(
      isReplacement,
    );
    const method: Method = {
      step,
      beginnings: await beginningsOf(service, step.replaced ? [step.replaced] : served.map(({ replaced }) => replaced)),
      losses: [],
      further: Math.max(
        0,
        ...readers.map((each) => each.further + reachOn(each.step.query.planned.plan, step.version as Source)),
      ),
      acceptsPartial: [...served, ...ancestorsOf(step)].some(({ item }) => item.acceptsPartial),
    };
    methods.set(step, method);
    await resolution.attempt(step, async () => {
      checkMayRun(service, step);
      const needy = readers.find((reader) => needsHistory(reader, step));
      method.isNeeded = needy !== undefined;
      method.obstacle = needy ? `${needy.step.item.name} needs its history` : await obstacleTo(service, step);
      if (step.replaced && !method.obstacle) step.action = 'replace';
      if (method.obstacle) await reread(method);
    });
  }
  return [...methods.values()].reverse();
}

export function isReadWarm({ parents }: Step, source: Source): boolean {
  return parents.some(({ isWarmed, version }) => isWarmed && version === source);
}

/** For one that cannot start from state. Throws if its sources lack what it needs for good. */
export async function reread(method: Method): Promise<void> {
  const { step, beginnings, acceptsPartial, obstacle } = method;
  method.losses = await beginnings.lossesOf(step.query.planned.plan, method.further, (source) =>
    isReadWarm(step, source),
  );
  const lasting = method.losses.find(({ isLasting }) => isLasting);
  if (lasting && !acceptsPartial) throw cannotRebuild(method, lasting.what);
  if (step.replaced) step.detail = `${step.detail}; ${obstacle}${lasting ? `; it will lack ${lasting.what}` : ''}`;
}

export function cannotRebuild({ step, obstacle, isNeeded }: Method, what: string): SqlError {
  const { item, replaced } = step;
  const isJoint = replaced && (isNeeded || step.parents.some(isReplacement));
  return item.refusal(
    'cannot_rebuild',
    `${item.name} needs ${what}, and no source has that any more.${replaced ? ` Its state is not enough, since ${obstacle}.` : ''}`,
    `${isJoint ? 'Replace the queries one at a time, or add' : 'Add'} WITH (history = 'partial') to go on without that.`,
  );
}

function beginningsOf(service: Service, entries: readonly RunningEntry[]): Promise<Beginnings> {
  const members = entries.flatMap(({ member }) => [member, ...membersBehind(service.catalog, member.result.plan)]);
  const createdAt = Math.min(...entries.map(({ definition }) => definition.createdAt ?? Number.NaN));
  return Beginnings.of(service, members, Number.isNaN(createdAt) ? undefined : createdAt);
}

/** A run from state gives a relation's rows, and only what changes from then on. */
function needsHistory({ step, isNeeded }: Method, parent: Step): boolean {
  const source = parent.version as Source;
  return isNeeded === true || reachOn(step.query.planned.plan, source) > Number(source.kind === 'table');
}

function checkMayRun({ catalog }: Service, step: WarmedStep): void {
  const { item, replaced } = step;
  const renamed = [step, ...step.parents].find((each) => each.item.entry && each.item.entry.name !== each.item.name);
  if (renamed)
    throw item.refusal(
      'unsupported',
      `${renamed.item.name} cannot be renamed in the transaction that ${renamed === step ? 'replaces it' : `makes ${item.name} read it`}.`,
      'Rename it before, in a statement of its own.',
    );
  if (replaced?.result.failure?.code === 'damaged_checkpoint')
    throw item.refusal(
      'unsupported',
      `What ${item.name} had published is not known, as its checkpoints are damaged.`,
      'DROP it first.',
    );
  const behind = ancestorsOf(step).flatMap((each) => (each.isWarmed || each.ousted ? [] : (each.item.entry ?? [])));
  for (const entry of [...(replaced ? [replaced] : []), ...behind]) {
    if (entry.kind === 'source' || catalog.get(entry.id) !== entry) continue;
    if (entry.definition.paused)
      throw item.refusal(
        'in_use',
        `${item.name} cannot be replaced while ${entry === replaced ? 'it' : entry.name} is paused.`,
        `Resume that first: ALTER QUERY ${entry.name} RESUME.`,
      );
    if (entry !== replaced && entry.result.failure)
      throw item.refusal(
        'in_use',
        `${item.name} cannot be replaced while ${entry.name} has failed.`,
        'Replace that too.',
      );
  }
}

/** It may leave the step with another plan, which is more like the running one. */
async function obstacleTo(service: Service, step: WarmedStep): Promise<string | undefined> {
  const { replaced, query, parents } = step;
  const warmed = parents.find(({ isWarmed }) => isWarmed);
  if (!replaced) return 'it is new';
  if (warmed) return `${warmed.item.name} is ${warmed.replaced ? 'replaced' : 'new'} too`;
  const { member, result } = replaced;
  await result.restored;
  const running = member.graph?.plan;
  if (!running || result.time === null) return 'it has no state yet';
  const donor = await donorOf(member);
  const obstacleOf = (plan: PhysicalPlan): string | undefined => {
    const heritage = attempt(() => heritageOf(service, running, plan, donor));
    return heritage instanceof Obstacle ? heritage.message : undefined;
  };
  const obstacle = obstacleOf(query.planned.plan);
  if (obstacle && donor.variant !== undefined) return `${obstacle}, or has only in a form that similar queries share`;
  if (!obstacle || running.outputs) return obstacle;
  const guidance = { running: { ...running, sources: [] }, keepsState: true };
  const alike = await service.plan(query.subject, false, guidance).catch((error) => {
    if (!(error instanceof SqlError || error instanceof Obstacle)) throw error;
  });
  if (!alike || obstacleOf(alike.plan)) return obstacle;
  query.planned = alike;
  return undefined;
}
