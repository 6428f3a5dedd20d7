/** From a parsed query to a physical plan. */
import { Estimator, sourcesOf } from './cost/estimator.js';
import { fixedBudget, sizedBudget } from './cost/join-cost.js';
import { searchOrders } from './cost/join-order.js';
import type { Statistics } from './cost/statistics.js';
import { bindQuery } from './logical/bind/query.js';
import { type Context, visible } from './logical/bind/scope.js';
import type { Environment, Source } from './logical/catalog.js';
import { Columns } from './logical/columns.js';
import { distinctColumns, idsOf } from './logical/expr.js';
import { keep, nodesOf, type Plan, project } from './logical/plan.js';
import { isEvents } from './logical/properties.js';
import { optimize } from './logical/rewrites/index.js';
import { MAX_PARALLELISM, type Settings } from './logical/settings.js';
import { buildFlow } from './physical/build.js';
import { projectFlow } from './physical/calculate.js';
import { type BuildContext, budgetOf } from './physical/context.js';
import { asChanges, netted, orderingsOf } from './physical/flow.js';
import { Graph } from './physical/graph.js';
import { fuseJoins } from './physical/multi-way/fuse.js';
import type { PhysicalPlan } from './physical/plan.js';
import { SqlError } from './sql/sql-error.js';
import type { Query } from './sql/syntax.js';

/** Each pair of tasks on an exchange has a channel, so their number is limited along with the tasks'. */
const MAX_CHANNELS = 50_000;

export interface PlannedQuery {
  readonly plan: PhysicalPlan;
  /** The catalog names that its own text reads. */
  readonly uses: readonly string[];
}

export function newContext(environment: Environment, settings: Settings): Context {
  return { environment, settings, columns: new Columns(), named: [], uses: new Set(), depth: 0 };
}

/** A query whose names and types are known. Statistics are asked for between binding and planning. */
export interface BoundQuery {
  readonly sources: readonly Source[];
  /** Only the plan of a query with a join depends on statistics. */
  readonly hasJoins: boolean;
  plan(statistics: Statistics): PlannedQuery;
}

export function bindWholeQuery(query: Query, environment: Environment, settings: Settings): BoundQuery {
  const context = newContext(environment, settings);
  const bound = bindQuery(query, context);
  return {
    sources: sourcesOf(bound.plan),
    hasJoins: countJoins(bound.plan) > 0,
    plan: (statistics) => planQuery(bound, context, statistics, query.at),
  };
}

function countJoins(plan: Plan): number {
  return nodesOf(plan).filter(({ kind }) => kind === 'join').length;
}

function buildContext(plan: Plan, { environment, settings, columns }: Context, statistics: Statistics): BuildContext {
  const { functions, memoryLimit, evaluateOver } = environment;
  const workers = Math.min(environment.workers, MAX_PARALLELISM);
  const estimator = new Estimator(plan, statistics, evaluateOver);
  const rowsRead = sourcesOf(plan).reduce((sum, source) => sum + estimator.rowsOf(source), 0);
  const { parallelism } = settings;
  const context: BuildContext = {
    graph: new Graph(
      parallelism === 'auto' ? workers : parallelism,
      workers,
      statistics.size > 0 && estimator.isMeasured(plan),
    ),
    budget:
      parallelism === 'auto' ? sizedBudget(workers, rowsRead, Math.max(1, countJoins(plan))) : fixedBudget(parallelism),
    columns,
    settings,
    functions,
    estimator,
    memoryLimit,
    built: new Map(),
    build: (input) => buildFlow(input, context),
  };
  return context;
}

function planQuery(
  bound: ReturnType<typeof bindQuery>,
  context: Context,
  statistics: Statistics,
  at: number,
): PlannedQuery {
  const { settings } = context;
  const fields = visible(bound.fields);
  const shown = fields.map(({ column }) => column);
  const shownIds = idsOf(shown);
  const unshown = distinctColumns(bound.orderBy.map(({ column }) => column).filter(({ id }) => !shownIds.has(id)));
  const outputs = [...shown, ...unshown].map(keep);
  const building = buildContext(bound.plan, context, statistics);
  const { graph, estimator } = building;
  const logical = optimize(project(bound.plan, outputs), context.columns, (plan) =>
    searchOrders(plan, estimator, (join) => budgetOf(join, building)),
  );

  const rows = building.build(fuseJoins(logical, building));
  const gathered = graph.partitioned(projectFlow(rows, outputs), []);
  const kind = isEvents(bound.plan) ? 'events' : 'relation';
  graph.seal(netted(kind === 'events' ? gathered : asChanges(gathered), bound.orderBy));
  checkChannels(graph, at);

  const names = uniqueNames(fields.map(({ name }) => name));
  const plan: PhysicalPlan = {
    kind,
    columns: shown.map(({ type }, index) => ({ name: names[index], type })),
    unshown: unshown.map(({ type }) => type),
    orderBy: orderingsOf(gathered, bound.orderBy),
    sources: graph.sources,
    components: graph.components,
    horizon: graph.estimates ? estimator.horizon : undefined,
    batchSize: settings.batch_size,
    onError: settings.on_error,
    warnings: [
      ...new Set(nodesOf(logical).flatMap((node) => (node.kind === 'retime' && node.warning ? [node.warning] : []))),
    ],
  };
  return { plan, uses: [...context.uses] };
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

/** `id, id` becomes `id, id_1`. */
function uniqueNames(names: readonly string[]): string[] {
  const written = new Set(names);
  const taken = new Set<string>();
  return names.map((name) => {
    let unique = name;
    for (let suffix = 1; taken.has(unique) || (unique !== name && written.has(unique)); suffix++)
      unique = `${name}_${suffix}`;
    taken.add(unique);
    return unique;
  });
}
