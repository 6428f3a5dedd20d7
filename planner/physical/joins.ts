/** Builds a join's component: the edges that its scheme asks for, and the local join that each task runs. */
import { Operands, padded } from '../logical/columns.js';
import { allOf, type Column, columnsIn, distinctColumns, type Expr, idsOf, predicate } from '../logical/expr.js';
import { formatExpr } from '../logical/format-expr.js';
import { columnsOf, nodesOf, type Plan, type PlanOf, project } from '../logical/plan.js';
import { isEvents, readsOnlyTimeless } from '../logical/properties.js';
import { isTwoWay } from '../logical/settings.js';
import { ROW_END } from '../logical/time-windows.js';
import { type Choice, chooseScheme } from './choose-scheme.js';
import { askedOf, type BuildContext, budgetOf, buildInOrder } from './context.js';
import {
  append,
  asChanges,
  CHANGES,
  EVENTS,
  type Flow,
  inOrder,
  joinedShape,
  netted,
  positional,
  positionOf,
  positionsOf,
  type Shape,
} from './flow.js';
import { indexingOf } from './join-index.js';
import { contentOf, digest, joinedOrigin, originOf } from './labels.js';
import { withLocalJoin } from './merge/local-join.js';
import { asMultiJoin, multiJoinFlow } from './multi-way/flow.js';
import type { ComponentInput, JoinSide, SpecOf } from './plan.js';
import type { Route } from './schemes/scheme.js';

type Join = PlanOf<'join'>;
type Method = SpecOf<'join'>['method'];

const METHOD_TEXT = {
  symmetric: 'storing both sides',
  lookup: 'looking each event up',
  counting: 'counting matches',
  stores: 'storing rows apart from where they probe',
} as const;

export function joinFlow(written: Join, context: BuildContext): Flow {
  const { estimator, memoryLimit } = context;
  const { running, keepsState } = context.guidance;
  const asked = askedOf(written, context);
  const name = digest(
    written.type,
    nodesOf(written).flatMap((node) => (node.kind === 'scan' ? [node.ordinal] : [])),
  );
  const inSteps = (
    join: Join,
    first: 'inner' | 'semi',
    findPairs: (pairs: Join, outputs: readonly Column[]) => Flow,
  ): Flow => {
    context.graph.firstSteps[name] = first;
    return inTwoSteps(join, first, findPairs, context);
  };
  if (written.type === 'inner') buildInOrder([written.left, written.right], context);
  if (asked && !isTwoWay(asked)) {
    const atOnce = (join: Join, outputs: readonly Column[]): Flow => multiJoinFlow(asMultiJoin(join, outputs), context);
    return written.type === 'inner' ? atOnce(written, columnsOf(written)) : inSteps(written, 'inner', atOnce);
  }
  const join = withSidesChosen(written);
  const like = keepsState && !join.hints?.isPlanners ? { firstStep: running?.firstSteps?.[name] } : undefined;
  const merges = context.settings.local_join === 'merge';
  const choice = chooseScheme(join, { estimator, budget: budgetOf(join, context), memoryLimit, asked, like, merges });
  const spread = (step: Join, outputs: readonly Column[]): Flow => spreadJoin(step, outputs, choice, context);
  return choice.firstStep ? inSteps(join, choice.firstStep, spread) : spread(join, columnsOf(written));
}

/** Events go on the left, where they are looked up and not stored. A table goes on the right. */
function withSidesChosen(join: Join): Join {
  const { left, right } = join;
  if (join.type !== 'inner' || isEvents(left)) return join;
  return isEvents(right) || (readsOnlyTimeless(left) && !readsOnlyTimeless(right))
    ? { ...join, left: right, right: left }
    : join;
}

/**
 * An outer, semi or anti join whose scheme sends a left row to several tasks. They find the matches, and a second join
 * looks each left row up among those, by the columns that the condition reads.
 */
function inTwoSteps(
  join: Join,
  type: 'inner' | 'semi',
  findPairs: (pairs: Join, outputs: readonly Column[]) => Flow,
  context: BuildContext,
): Flow {
  const { graph, columns, built } = context;
  const own = idsOf(columnsOf(join.left));
  const read = distinctColumns(join.conditions.flatMap(columnsIn)).filter(({ id }) => own.has(id));
  // The pairs must not count as events unless the left rows do.
  const right: Plan =
    isEvents(join.right) && !isEvents(join.left)
      ? { kind: 'retime', input: join.right, label: 'NOW', end: ROW_END, reach: 0 }
      : join.right;
  const pairs: Join = { ...join, type, right };
  const found = findPairs(pairs, join.type === 'left' ? columnsOf(pairs) : read);
  built.set(pairs, graph.forwarded(found));
  const matched = read.map((column) => columns.assign(column.name, column));
  const lookUp: Join = {
    kind: 'join',
    type: join.type === 'semi' ? 'semi' : 'anti',
    left: join.left,
    right: project(pairs, matched),
    conditions: matched.map(({ column, expr }) => predicate('same', expr, column)),
    hints: {
      ordered: true,
      strategy: read.length > 0 ? 'hash' : 'broadcast',
      tasks: found.parallelism,
      isPlanners: true,
    },
    at: join.at,
  };
  const all = columnsOf(join);
  return context.build(
    join.type === 'left' ? { kind: 'union', columns: all, inputs: [pairs, padded(lookUp, all)] } : lookUp,
  );
}

function spreadJoin(join: Join, outputs: readonly Column[], choice: Choice, context: BuildContext): Flow {
  const { layout, model, strategy, tasks } = choice;
  const { rest } = model.condition;
  const method = methodOf(join, choice);
  const routes =
    method === 'lookup'
      ? [layout.routes[0], (layout.storeRoutes ?? layout.routes)[1]]
      : [...layout.routes, ...(layout.storeRoutes ?? [])];
  const indexing = indexingOf(model);
  const operands = [join.left, join.right].map((input) => Operands.over(input, context.columns));
  const asColumns = (exprs: readonly Expr[], port: number): Column[] =>
    exprs.map((expr) => operands[port % 2].column(expr));
  const keys = indexing.keys.map(asColumns);
  const routeKeys = routes.map((route, port) => asColumns(route.keys, port));

  const [left, right] = [operands[0].addTo(join.left), operands[1].addTo(join.right)];
  // If only the keys decide, left rows are visited just when a key comes or goes.
  const byKeys = method === 'counting' && join.type !== 'left' && rest.length === 0;
  const other: Plan = byKeys
    ? {
        kind: 'aggregate',
        input: right,
        keys: distinctColumns([...keys[1], ...routeKeys[1]]),
        aggregates: [],
        at: join.at,
      }
    : right;
  const flows = [left, other]
    .map(context.build)
    .map((flow) => (method === 'counting' ? asChanges(flow) : inOrder(flow)));
  const first = join.hints?.isPlanners && join.right.kind === 'project' ? join.right.input : undefined;
  const contents = flows.map((flow) => contentOf(flow));
  if (first?.kind === 'join' && first.type === 'semi') contents[1] = { ...contents[1], isCountedByTask: true };
  const inputs = routes.map((route, port) => ({
    ...edgeOf(flows[port % 2], route, routeKeys[port], port, choice, context),
    contents: [contents[port % 2]],
    watched:
      port < 2
        ? distinctColumns(keys[port]).map((key) => ({
            column: positionOf(flows[port], key),
            name: key.name,
            type: key.type,
          }))
        : undefined,
  }));

  const both = { columns: flows.flatMap((flow) => flow.columns) };
  const [leftSide, rightSide] = flows.map(
    (flow, side): JoinSide => ({
      types: flow.columns.map(({ type }) => type),
      keys: positionsOf(flow, keys[side]),
      ...indexing.sides[side],
      retracts: flow.retracts,
      lasts: layout.isChained && method === 'stores' ? model.sides[side].lasts : undefined,
    }),
  );
  const body = {
    kind: 'join',
    method,
    type: join.type,
    sides: [leftSide, rightSide],
    nullsMatch: indexing.nullsMatch,
    condition: rest.length > 0 ? positional(both, allOf(rest)) : undefined,
    outputs: outputs.map((column) => positionOf(both, column)),
  } as const;
  const on = join.conditions.length > 0 ? ` on ${formatExpr(allOf(join.conditions))}` : '';
  const chained = leftSide.lasts || rightSide.lasts ? ', in chained indexes' : '';
  const reasons = join.hints?.isPlanners ? [] : [...(join.reason ? [join.reason] : []), ...choice.reasons];
  const origins = flows.map(({ origin }) => origin);
  const origin =
    join.type === 'inner'
      ? joinedOrigin(origins, join.conditions)
      : originOf(
          join.type,
          origins.map(({ leaves }) => leaves),
        );
  const what = `${join.type} join${on}`;
  const indexed = append(
    {
      inputs,
      operators: [],
      parallelism: tasks,
      strategy,
      reasons,
      estimate: choice.estimate,
      columns: flows[0].columns,
      origin,
      ...shapeOf(method, flows),
    },
    body,
    `${what}, ${METHOD_TEXT[method]}${indexing.text}${chained}`,
    { columns: outputs, origin, partitionedBy: strategy === 'hash' ? routeKeys[0].map(({ id }) => id) : undefined },
  );
  const joined = join.hints?.isPlanners
    ? indexed
    : withLocalJoin(
        indexed,
        what,
        flows.map(({ columns }) => columns),
        context,
      );
  // A row whose match comes later in the same instant is sent and taken back. Later operators must not compute on it.
  if (method === 'counting') return netted(joined);
  // What follows stays where it is when the grid changes.
  return strategy === 'adaptive_grid' ? context.graph.forwarded(joined) : joined;
}

function methodOf({ left, type }: Join, { layout }: Choice): Method {
  if (isEvents(left)) return 'lookup';
  return type !== 'inner' ? 'counting' : layout.storeRoutes ? 'stores' : 'symmetric';
}

function edgeOf(
  flow: Flow,
  route: Route,
  keys: readonly Column[],
  port: number,
  { strategy }: Choice,
  { graph }: BuildContext,
): ComponentInput {
  const scheme = route.kind !== 'table' ? route.kind : strategy === 'broadcast' ? 'spread' : strategy;
  const { text, ...edge } = graph.edge(flow, scheme, keys, port);
  const routed = route.kind === 'table' ? { routing: route.routing, retracts: flow.retracts } : {};
  return { ...edge, ...routed, text: port < 2 ? text : `${text} to store` };
}

function shapeOf(method: Method, sides: readonly Shape[]): Shape {
  if (method === 'lookup' || method === 'counting') return method === 'lookup' ? EVENTS : CHANGES;
  return joinedShape(sides);
}
