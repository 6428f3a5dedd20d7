/** GROUP BY and window functions. */

import { type AggregateCall, conditionsToCount, mergingOf } from '../logical/aggregate-calls.js';
import type { Columns } from '../logical/columns.js';
import { allOf, call, type Expr, literal } from '../logical/expr.js';
import { keep, type PlanOf } from '../logical/plan.js';
import { endsInOrder } from '../logical/properties.js';
import type { SortKey } from '../logical/sort-keys.js';
import { ROW_END } from '../logical/time-windows.js';
import { BIGINT } from '../logical/types.js';
import { SqlError } from '../sql/sql-error.js';
import type { Frame } from '../sql/syntax.js';
import { combinedVolume, EXTREMES, valuesKept } from './aggregate-state.js';
import { projectFlow } from './calculate.js';
import type { BuildContext } from './context.js';
import {
  aggregateSpec,
  append,
  asChanges,
  CHANGES,
  EVENTS,
  type Flow,
  namesOf,
  netted,
  orderingsOf,
  positionOf,
  positionsOf,
  withVolume,
} from './flow.js';
import { digest } from './labels.js';
import { placeAggregate } from './place-aggregate.js';

/** Up to this limit a ranking is kept in a plain list, and beyond it in a tree. */
const LONGEST_LIST = 32;

export function aggregateFlow(input: Flow, node: PlanOf<'aggregate'>, context: BuildContext): Flow {
  const { graph, estimator } = context;
  const { keys, emptyRow, until } = node;
  const { combines, tasks, reason } = placeAggregate(input, node, context);
  if (combines) graph.firstSteps[digest(input.origin.leaves)] = 'combine';
  let { flow, aggregates } = combines
    ? combined(input, node, context.columns)
    : { flow: input, aggregates: node.aggregates };
  const merged = combines && input.early && graph.estimates ? combinedVolume(node, estimator) : undefined;
  if (merged) flow = withVolume(flow, merged);
  const perInstant = flow.ends === 'instant' && !emptyRow;
  flow = graph.partitioned(flow, keys, tasks);
  const slides =
    flow.ends === 'known' && !flow.retracts && endsInOrder(node.input) && aggregates.some(({ fn }) => EXTREMES.has(fn));
  const leaving = slides ? context.columns.assign('end', ROW_END) : undefined;
  if (leaving) flow = projectFlow(flow, [...flow.columns.map(keep), leaving], false);
  if (!perInstant) flow = asChanges(flow);
  if (flow.retracts && aggregates.some(({ fn }) => fn === 'user')) {
    requireRemovable(aggregates, node.at, context);
    flow = netted(flow);
  }
  if (emptyRow) flow = graph.withMarker(flow, emptyRow);
  const over = perInstant ? 'instants' : flow.retracts ? 'changes' : 'inserts';
  const body = {
    kind: 'aggregate',
    keys: positionsOf(flow, keys),
    aggregates: aggregates.map((each) => ({
      ...aggregateSpec(flow, each),
      leavesAt: leaving && !each.distinct ? positionOf(flow, leaving.column) : undefined,
    })),
    over,
    until: until && { key: keys.findIndex(({ id }) => id === until.column.id), after: until.after },
    valuesKept:
      graph.estimates && !perInstant
        ? valuesKept(node, estimator, slides ? 'inOrder' : flow.retracts ? 'freely' : 'never')
        : undefined,
  } as const;
  const what =
    node.aggregates.length > 0
      ? `aggregate ${node.aggregates.map(describeAggregate).join(', ')}${keys.length > 0 ? ' by' : ''}`
      : 'distinct';
  const text = `${what} ${namesOf(keys)}`.trimEnd() + (perInstant ? ', within each instant' : '');
  const shape = perInstant
    ? EVENTS
    : { ...CHANGES, retracts: flow.retracts || aggregates.length > 0 || until !== undefined };
  const reasons = reason ? [...(flow.reasons ?? []), reason] : flow.reasons;
  return append(flow, body, text, { ...shape, reasons, columns: [...keys, ...aggregates.map(({ column }) => column)] });
}

/** The first phase of two: each row becomes a partial result, and those that can be merged are, before they travel or wait. */
function combined(
  input: Flow,
  { keys, aggregates }: PlanOf<'aggregate'>,
  columns: Columns,
): { flow: Flow; aggregates: readonly AggregateCall[] } {
  const partials = aggregates.map((each) => columns.assign(each.column.name, partialOf(each)));
  const rows = projectFlow(input, [...keys.map(keep), ...partials], false);
  const merging = aggregates.map((each, index) => mergingOf(each, partials[index].column));
  const body = {
    kind: 'combine',
    keys: keys.length,
    aggregates: merging.map((each) => aggregateSpec(rows, each)),
    holds: rows.early,
  } as const;
  return {
    flow: append(rows, body, rows.early ? 'pre-aggregate until each step' : 'pre-aggregate where keys repeat', {
      early: false,
    }),
    aggregates: aggregates.map((each, index) => mergingOf(each, partials[index].column, true)),
  };
}

function partialOf(aggregate: AggregateCall): Expr {
  const { fn, args, filter } = aggregate;
  if (fn !== 'count')
    return filter ? call('case', args[0].type, filter, args[0], literal(null, args[0].type)) : args[0];
  const counted = conditionsToCount(aggregate);
  return counted.length === 0
    ? literal(1, BIGINT)
    : call('case', BIGINT, allOf(counted), literal(1, BIGINT), literal(0, BIGINT));
}

export function framedFlow(input: Flow, node: PlanOf<'over' | 'running'>, context: BuildContext): Flow {
  const placed = context.graph.partitioned(input, node.partitionBy);
  const changes = node.kind === 'over' ? asChanges(placed) : placed;
  const flow = changes.retracts ? netted(changes) : changes;
  if (node.kind === 'over' || node.frame.from !== null) requireRemovable(node.aggregates, node.at, context);
  const framed = {
    partitionBy: positionsOf(flow, node.partitionBy),
    orderBy: orderingsOf(flow, node.orderBy),
    ties: positionsOf(flow, node.ties),
    frame: node.frame,
    aggregates: node.aggregates.map((each) => aggregateSpec(flow, each)),
    positions: node.positions.map(({ fn, column, args }) => ({ fn, type: column.type, args: positionsOf(flow, args) })),
  };
  const columns = [...flow.columns, ...[...node.aggregates, ...node.positions].map(({ column }) => column)];
  const calls = [
    ...node.aggregates.map(describeAggregate),
    ...node.positions.map(({ column, args }) => `${column.name}(${namesOf(args.slice(0, 1))})`),
  ];
  const where = `${node.partitionBy.length > 0 ? ` per ${namesOf(node.partitionBy)}` : ''}${describeOrder(node.orderBy)}`;
  if (node.kind === 'running') {
    return append(
      flow,
      { kind: 'running', ...framed, lag: node.lag },
      `running ${calls.join(', ')}${where}, ${describeFrame(node.frame)}`,
      { columns },
    );
  }
  const text =
    node.limit === undefined
      ? `${calls.join(', ')}${where}, ${describeFrame(node.frame)}`
      : `top ${node.limit}${where}`;
  const { limit = 0, aggregates, positions } = node;
  const onlyNumbers =
    aggregates.length === 0 && positions.length <= 1 && positions.every(({ fn }) => fn === 'row_number');
  if (!flow.retracts && onlyNumbers && limit >= 1 && limit <= LONGEST_LIST) {
    const { partitionBy, orderBy, ties } = framed;
    const body = { kind: 'bestRows', partitionBy, orderBy, ties, limit, numbered: positions.length > 0 } as const;
    return append(flow, body, text, { ...CHANGES, columns });
  }
  return netted(
    append(flow, { kind: 'over', ...framed, limit: node.limit, retracts: flow.retracts }, text, {
      ...CHANGES,
      columns,
    }),
  );
}

function requireRemovable(aggregates: readonly AggregateCall[], at: number, { functions }: BuildContext): void {
  const stuck = aggregates.find(({ fn, parameter }) => fn === 'user' && !functions.get(String(parameter))?.removes);
  if (!stuck) return;
  const hint = 'Give it a remove function, or use it over TUMBLE or over all history.';
  throw new SqlError('unsupported', `Rows leave this window, but ${stuck.parameter} cannot take a row back.`, at, hint);
}

function describeAggregate({ column, fn, args, distinct, filter }: AggregateCall): string {
  const inside = args.length === 0 && fn === 'count' ? '*' : `${distinct ? 'DISTINCT ' : ''}${namesOf(args)}`;
  return `${fn === 'user' || fn === 'first' ? column.name : fn}(${inside})${filter ? ` where ${filter.name}` : ''}`;
}

function describeOrder(keys: readonly SortKey[]): string {
  return keys.length === 0
    ? ''
    : ` by ${keys.map(({ column, descending }) => column.name + (descending ? ' DESC' : '')).join(', ')}`;
}

function describeFrame({ unit, from, to }: Frame): string {
  return `${unit} from ${from ?? 'the first'} to ${to ?? 'the last'}`;
}
