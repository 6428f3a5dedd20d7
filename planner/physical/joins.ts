/** Chooses how a join is spread over tasks, and how each task finds its matches. */
import { type Columns, Operands } from '../logical/columns.js';
import {
  allOf,
  type Column,
  conjuncts,
  distinctColumns,
  type Expr,
  idsOf,
  usesAny,
  usesOnly,
} from '../logical/expr.js';
import { formatExpr } from '../logical/format-expr.js';
import { columnsOf, type Plan, type PlanOf } from '../logical/plan.js';
import { isEvents, readsOnlyTimeless } from '../logical/properties.js';
import type { Settings } from '../logical/settings.js';
import { SqlError } from '../sql/sql-error.js';
import { bandOf } from './bands.js';
import {
  append,
  asChanges,
  CHANGES,
  EVENTS,
  type Flow,
  type Graph,
  namesOf,
  netted,
  positional,
  positionOf,
  positionsOf,
  type Shape,
} from './flow.js';
import type { JoinSide, SpecOf } from './plan.js';

type Join = PlanOf<'join'>;

export interface JoinContext {
  readonly graph: Graph;
  readonly columns: Columns;
  readonly settings: Settings;
  readonly build: (plan: Plan) => Flow;
}

const METHOD_TEXT = {
  symmetric: 'storing both sides',
  lookup: 'looking each event up',
  counting: 'counting matches',
} as const;

export function joinFlow(written: Join, { graph, columns, settings, build }: JoinContext): Flow {
  const join = withSidesChosen(written);
  const { left, right, keys, nullsMatch, rest } = splitCondition(join, columns);
  const strategy = chooseStrategy(join, nullsMatch.length > 0, settings);
  const tasks = join.hints?.tasks ?? graph.tasks;
  const method = isEvents(join.left) ? 'lookup' : join.type === 'inner' ? 'symmetric' : 'counting';
  // If only the keys decide, left rows are visited just when a key comes or goes.
  const byKeys = method === 'counting' && join.type !== 'left' && rest.length === 0;
  const other: Plan = byKeys
    ? { kind: 'aggregate', input: right, keys: distinctColumns(keys[1]), aggregates: [], at: join.at }
    : right;
  const flows = [left, other].map(build).map((flow) => (method === 'counting' ? asChanges(flow) : flow));
  const inputs =
    strategy === 'hash'
      ? flows.map((flow, side) => graph.edge(flow, 'hash', keys[side], side))
      : [spread(graph, flows[0], tasks), graph.edge(flows[1], 'broadcast', [], 1)];

  const both = { columns: flows.flatMap((flow) => flow.columns) };
  const outputs = columnsOf(written);
  const band = bandOf(left, right, rest);
  const [leftSide, rightSide] = flows.map(
    (flow, side): JoinSide => ({
      types: flow.columns.map(({ type }) => type),
      keys: positionsOf(flow, band ? [...keys[side], band.columns[side]] : keys[side]),
      band: band && (side === 0 ? { low: band.low, high: band.high } : { low: 0 - band.high, high: 0 - band.low }),
      retracts: flow.retracts,
    }),
  );
  const body = {
    kind: 'join',
    method,
    type: join.type,
    sides: [leftSide, rightSide],
    nullsMatch: band ? [...nullsMatch, false] : nullsMatch,
    condition: rest.length > 0 ? positional(both, allOf(rest)) : undefined,
    outputs: outputs.map((column) => positionOf(both, column)),
  } as const;
  const on = join.conditions.length > 0 ? ` on ${formatExpr(allOf(join.conditions))}` : '';
  const joined = append(
    { inputs, operators: [], parallelism: tasks, strategy, columns: flows[0].columns, ...shapeOf(method, flows) },
    body,
    `${join.type} join${on}, ${METHOD_TEXT[method]}${band ? `, indexed by band of ${namesOf(band.columns)}` : ''}`,
    { columns: outputs, partitionedBy: strategy === 'hash' ? keys[0].map(({ id }) => id) : undefined },
  );
  // A row whose match comes later in the same instant is sent and taken back. Later operators must not compute on it.
  return method === 'counting' ? netted(joined) : joined;
}

/** Events go on the left, where they are looked up and not stored. A table goes on the right, which is the side to broadcast. */
function withSidesChosen(join: Join): Join {
  const { left, right } = join;
  if (join.type !== 'inner' || isEvents(left)) return join;
  return isEvents(right) || (readsOnlyTimeless(left) && !readsOnlyTimeless(right))
    ? { ...join, left: right, right: left }
    : join;
}

function splitCondition(
  join: Join,
  columns: Columns,
): { left: Plan; right: Plan; keys: Column[][]; nullsMatch: boolean[]; rest: Expr[] } {
  const sides = [join.left, join.right];
  const ids = sides.map((side) => idsOf(columnsOf(side)));
  const operands = sides.map((side) => Operands.over(side, columns));
  const keys: Column[][] = [[], []];
  const nullsMatch: boolean[] = [];
  const rest: Expr[] = [];
  for (const condition of join.conditions.flatMap(conjuncts)) {
    const isEquality = condition.kind === 'call' && (condition.fn === 'eq' || condition.fn === 'same');
    const pair = (isEquality ? [condition.args, condition.args.toReversed()] : []).find((args) =>
      args.every((arg, side) => usesOnly(arg, ids[side]) && usesAny(arg, ids[side])),
    );
    if (!pair || !isEquality) {
      rest.push(condition);
      continue;
    }
    for (const side of [0, 1]) keys[side].push(operands[side].column(pair[side]));
    nullsMatch.push(condition.fn === 'same');
  }
  return { left: operands[0].addTo(join.left), right: operands[1].addTo(join.right), keys, nullsMatch, rest };
}

function chooseStrategy(join: Join, hasKeys: boolean, settings: Settings): 'hash' | 'broadcast' {
  const asked = join.hints?.strategy ?? settings.join_strategy;
  if (asked === 'hash' && !hasKeys) {
    const message = 'The hash strategy needs an equality between the two sides, and this join has none.';
    throw new SqlError('unsupported', message, join.at, "Use join_strategy 'auto' or 'broadcast'.");
  }
  return asked === 'auto' ? (hasKeys ? 'hash' : 'broadcast') : asked;
}

/** Any placement will do, so long as a row that is taken back goes where it went before. */
function spread(graph: Graph, flow: Flow, tasks: number): ReturnType<Graph['edge']> {
  if (flow.parallelism === tasks && flow.partitionedBy) return graph.edge(flow, 'forward', []);
  return graph.edge(flow, 'hash', flow.columns);
}

function shapeOf(method: SpecOf<'join'>['method'], sides: readonly Shape[]): Shape {
  if (method !== 'symmetric') return method === 'lookup' ? EVENTS : CHANGES;
  return {
    ends: sides.every(({ ends }) => ends === 'never') ? 'never' : 'known',
    retracts: sides.some(({ retracts }) => retracts),
    early: false,
  };
}
