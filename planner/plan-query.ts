/** From a parsed query to a physical plan. */

import { Estimator, sourcesOf } from './cost/estimator.js';
import { fixedBudget, sizedBudget } from './cost/join-cost.js';
import { searchOrders } from './cost/join-order.js';
import type { Statistics } from './cost/statistics.js';
import { bindQuery } from './logical/bind/query.js';
import type { Context } from './logical/bind/scope.js';
import type { Environment, Source } from './logical/catalog.js';
import { Columns } from './logical/columns.js';
import { Knobs, type Quality } from './logical/knobs.js';
import { columnsOf, inputsOf, keep, nodesOf, type Plan, project, transform } from './logical/plan.js';
import { closesWindows, isEvents, keyOfRows } from './logical/properties.js';
import { resultAsSource, resultOf } from './logical/result.js';
import { optimize } from './logical/rewrites/index.js';
import { isInner } from './logical/rewrites/order-joins.js';
import { MAX_PARALLELISM, type Settings } from './logical/settings.js';
import { windowWarnings } from './logical/window-warnings.js';
import { retentionFor } from './migration/lookback.js';
import { estimating } from './online/estimating.js';
import { buildFlow } from './physical/build.js';
import { projectFlow } from './physical/calculate.js';
import { type BuildContext, budgetOf, type Guidance } from './physical/context.js';
import { asChanges, netted, orderingsOf } from './physical/flow.js';
import { Graph } from './physical/graph.js';
import { digest, textOf } from './physical/labels.js';
import { fuseJoins } from './physical/multi-way/fuse.js';
import type { PhysicalPlan } from './physical/plan.js';
import { partitionsFor } from './physical/result-partitions.js';
import type { Constants, FamilyKind } from './physical/sharing-plan.js';
import { type Lifted, liftConstants } from './sharing/family.js';
import { type Joint, jointFlow } from './sharing/joint/flow.js';
import { type JoinShape, joinShapeOf } from './sharing/joint/shape.js';
import { SqlError } from './sql/sql-error.js';
import type { Query } from './sql/syntax.js';
import { sum } from './sum.js';

/** Each pair of tasks on an exchange has a channel, so their number is limited along with the tasks'. */
const MAX_CHANNELS = 50_000;
const NOT_OF_THE_SHAPE = new Set(['at', 'source']);

export interface PlanGuidance extends Guidance {
  /** Its joins are to be built together with those of other queries. */
  readonly joint?: Joint;
}

export interface PlannedQuery {
  readonly plan: PhysicalPlan;
  /** The catalog names that its own text reads. */
  readonly uses: readonly string[];
  /** Its result, for others to read under this name. */
  asSource(name: string): Source;
  /** Its constants, if it has a family. Queries of one source with the same `shape` have the same plan for that. */
  variant(kind: FamilyKind): { readonly shape: string; readonly constants: Constants } | undefined;
  /** Its joins, if they could be planned together with those of other queries. */
  joinShape(): JoinShape | undefined;
}

export function newContext(environment: Environment, settings: Settings, quality?: Quality): Context {
  return {
    environment,
    settings,
    columns: new Columns(),
    knobs: new Knobs(quality),
    named: [],
    uses: new Set(),
    depth: 0,
  };
}

/** A query whose names and types are known. Statistics are asked for between binding and planning. */
export interface BoundQuery {
  readonly sources: readonly Source[];
  /** Only the plan of a query with a join depends on statistics. */
  readonly hasJoins: boolean;
  readonly uses: PlannedQuery['uses'];
  readonly asSource: PlannedQuery['asSource'];
  /** Only once. */
  plan(statistics: Statistics, guidance?: PlanGuidance): PlannedQuery;
}

/** Its estimates will be for elastic windows of this `quality`. */
export function bindWholeQuery(
  query: Query,
  environment: Environment,
  settings: Settings,
  quality?: Quality,
): BoundQuery {
  const context = newContext(environment, settings, quality);
  const bound = bindQuery(query, context);
  context.columns.isBound = true;
  return {
    sources: sourcesOf(bound.plan),
    hasJoins: countJoins(bound.plan) > 0,
    uses: [...context.uses],
    asSource: (name) => resultAsSource(name, bound, environment.isRead === true),
    plan: (statistics, guidance = {}) => planQuery(bound, context, statistics, guidance, query),
  };
}

function countJoins(plan: Plan): number {
  return nodesOf(plan).filter(({ kind }) => kind === 'join').length;
}

function buildContext(
  plan: Plan,
  { environment, settings, columns }: Context,
  statistics: Statistics,
  guidance: Guidance,
): BuildContext {
  const { functions, memoryLimit, evaluateOver } = environment;
  const workers = Math.min(environment.workers, MAX_PARALLELISM);
  const estimator = new Estimator(plan, statistics, evaluateOver);
  const rowsRead = sum(sourcesOf(plan), (source) => estimator.rowsOf(source));
  const { parallelism } = settings;
  const context: BuildContext = {
    graph: new Graph(
      parallelism === 'auto' ? workers : parallelism,
      workers,
      statistics.size > 0 && estimator.isMeasured(plan),
      [...(guidance.running?.sources ?? [])],
    ),
    budget:
      parallelism === 'auto' ? sizedBudget(workers, rowsRead, Math.max(1, countJoins(plan))) : fixedBudget(parallelism),
    columns,
    settings,
    functions,
    estimator,
    memoryLimit,
    guidance,
    built: new Map(),
    build: (input) => buildFlow(input, context),
  };
  return context;
}

function planQuery(
  bound: ReturnType<typeof bindQuery>,
  context: Context,
  statistics: Statistics,
  guidance: PlanGuidance,
  { at, emitsChanges }: Query,
): PlannedQuery {
  const {
    settings,
    environment: { isRead = false },
  } = context;
  const { shown, names, unshown } = resultOf(bound, isRead);
  const outputs = [...shown, ...unshown].map(keep);
  const building = buildContext(bound.plan, context, statistics, guidance);
  const { graph, estimator } = building;
  let lineage = '';
  let lifted: Lifted | undefined;
  let simplified = bound.plan;
  let joinShape: PlannedQuery['joinShape'] = () => undefined;
  const { plan: whole, sampling } = estimating(
    bound.plan,
    shown,
    context,
    estimator,
    guidance.sampling ?? guidance.running?.sampling,
  );
  building.isOnline = sampling !== undefined;
  const logical = optimize(project(likeRunning(whole, guidance.running), outputs), context.columns, (plan) => {
    lineage = digest(nodesOf(plan).map((node) => [node.kind, columnsOf(node).map(({ id }) => id)]));
    simplified = plan;
    joinShape = () => joinShapeOf(plan, estimator);
    if (guidance.joint) return plan;
    lifted = guidance.forFamily && liftConstants(plan, guidance.forFamily, context.columns);
    return lifted?.plan ?? searchOrders(plan, estimator, (join) => budgetOf(join, building));
  });
  if (lifted) outputs.push(keep(lifted.variant));

  const fused = guidance.joint ? logical : fuseJoins(logical, building);
  if (guidance.joint) {
    const root = nodesOf(fused).find(({ kind }) => kind === 'join') as Plan;
    building.built.set(root, jointFlow(joinShape() as JoinShape, guidance.joint, building));
  } else building.box = boxOf(fused);
  const rows = building.build(fused);
  const gathered = graph.partitioned(projectFlow(rows, outputs), []);
  const kind = isEvents(bound.plan) ? 'events' : 'relation';
  const partitions = kind === 'relation' ? partitionsFor(logical, gathered, settings) : undefined;
  graph.seal(netted(kind === 'events' ? gathered : asChanges(gathered, partitions && true), bound.orderBy));
  checkChannels(graph, at);

  const key = keyOfRows(bound.plan)?.map((id) => shown.findIndex((column) => column.id === id));
  const plan: PhysicalPlan = {
    kind,
    columns: shown.map(({ type }, index) => ({ name: names[index], type })),
    unshown: unshown.map(({ type }) => type),
    keepsUnshown: isRead || undefined,
    orderBy: orderingsOf(gathered, bound.orderBy),
    key: key?.every((at) => at >= 0) ? key : undefined,
    closesWindows: closesWindows(bound.plan) || undefined,
    sources: graph.sources,
    components: graph.components,
    horizon: graph.estimates ? estimator.horizon : undefined,
    batchSize: settings.batch_size,
    onError: settings.on_error,
    warnings: [
      ...new Set(nodesOf(logical).flatMap((node) => (node.kind === 'retime' && node.warning ? [node.warning] : []))),
      ...windowWarnings(bound.plan, emitsChanges),
    ],
    knobs: context.knobs.all.length > 0 ? context.knobs.all : undefined,
    sampling,
    partitions,
    lineage,
    firstSteps: graph.firstSteps,
  };
  return {
    plan: { ...plan, retains: retentionFor(plan, settings.migration) },
    uses: [...context.uses],
    asSource: (name) => resultAsSource(name, bound, isRead),
    variant: (family) => {
      const own = liftConstants(simplified, family, context.columns);
      const parts = [own?.plan, shown.length, bound.orderBy];
      return own && { shape: textOf(parts, NOT_OF_THE_SHAPE), constants: own.constants };
    },
    joinShape,
  };
}

/** A plan from before format 6 keeps no versions of a table's rows, so one that is to have its state must do without. */
function likeRunning(plan: Plan, running: PhysicalPlan | undefined): Plan {
  const hasVersions = running?.components.some(({ operators }) =>
    operators.some((each) => each.kind === 'lastRows' && each.version !== undefined),
  );
  const isVersioned = (node: Plan): boolean => node.kind === 'lastRows' && node.version !== undefined;
  if (hasVersions !== false || !nodesOf(plan).some(isVersioned)) return plan;
  return transform(plan, (node) => (isVersioned(node) ? { ...node, version: undefined } : node));
}

/** The node that completes the query's joins, if they are one run of inner joins. A projection right above them counts too. */
function boxOf(plan: Plan): Plan | undefined {
  const isJoin = (node: Plan): boolean => node.kind === 'join' || node.kind === 'multiJoin';
  const runAt = (node: Plan): number => {
    if (node.kind === 'project') return runAt(node.input);
    const isListed = isInner(node) || (node.kind === 'multiJoin' && !node.measures);
    return isListed ? inputsOf(node).reduce((sum, input) => sum + runAt(input), 1) : 0;
  };
  const nodes = nodesOf(plan);
  const joins = nodes.filter(isJoin);
  if (joins.length === 0 || runAt(joins[0]) < joins.length) return undefined;
  return nodes.find((node) => node.kind === 'project' && node.input === joins[0]) ?? joins[0];
}

function checkChannels({ components }: Graph, at: number): void {
  const channels = components.flatMap(({ inputs, parallelism }) =>
    inputs.map(({ from }) => parallelism * components[from - 1].parallelism),
  );
  if (channels.reduce((sum, count) => sum + count, 0) <= MAX_CHANNELS) return;
  throw new SqlError(
    'limit_exceeded',
    `This plan needs more than ${MAX_CHANNELS} channels between tasks.`,
    at,
    'Lower parallelism.',
  );
}
