/**
 * Aggregates a HOP or CUMULATE in panes (Li and others, 2005): rows are summed up once for each slice of time that no window
 * cuts, and only those sums are copied to the windows.
 */

import { aggregateCall, argumentsOf, isDecomposable, mergingOf } from '../aggregate-calls.js';
import { hoppingWindow, panesOf } from '../bucket-windows.js';
import type { Columns } from '../columns.js';
import { call, distinctColumns, type Expr, idsOf, substitute, usesAny } from '../expr.js';
import { definitionsOf, type Plan, type PlanOf, project, transform } from '../plan.js';
import { BIGINT } from '../types.js';

export function aggregatePanes(plan: Plan, columns: Columns): Plan {
  return transform(plan, (node) => (node.kind === 'aggregate' && inPanes(node, columns)) || node);
}

function inPanes(node: PlanOf<'aggregate'>, columns: Columns): Plan | undefined {
  let definitionOf = (expr: Expr): Expr => expr;
  let window = node.input;
  for (; window.kind === 'project'; window = window.input) {
    const [above, definitions] = [definitionOf, definitionsOf(window.assignments)];
    definitionOf = (expr) => substitute(above(expr), definitions);
  }
  if (window.kind !== 'retime' || !window.hop || node.emptyRow || !node.aggregates.every(isDecomposable))
    return undefined;
  const { hop, input: bounded } = window;
  const copies = bounded.kind === 'project' ? bounded.input : undefined;
  if (copies?.kind !== 'copies' || copies.input.kind !== 'project') return undefined;

  const bounds = idsOf(hop.bounds);
  const keys = node.keys.map((column) => ({ column, expr: definitionOf(column) }));
  const [windowKeys, plainKeys] = [true, false].map((wanted) =>
    keys.filter(({ expr }) => usesAny(expr, bounds) === wanted),
  );
  const args = distinctColumns(node.aggregates.flatMap(argumentsOf)).map((column) => ({
    column,
    expr: definitionOf(column),
  }));
  if (args.some(({ expr }) => usesAny(expr, bounds)) || windowKeys.some(({ expr }) => expr.kind !== 'column'))
    return undefined;

  const { start, last, length } = panesOf(hop);
  const pane = columns.assign('pane', call('retype', hop.time.type, start));
  const keyIds = idsOf(node.keys);
  const partials = node.aggregates.map((each) => ({ ...each, column: columns.like(each.column) }));
  const rows = aggregateCall(columns.create('rows', BIGINT), 'count');
  const panes: Plan = {
    kind: 'aggregate',
    input: {
      kind: 'retime',
      input: project(copies.input.input, [...plainKeys, ...args.filter(({ column }) => !keyIds.has(column.id)), pane]),
      label: 'event at the end of its pane',
      start: last,
      end: 'instant',
      reach: length,
    },
    keys: [...plainKeys.map(({ column }) => column), pane.column],
    aggregates: [...partials, rows],
    at: node.at,
  };
  const kept = [...plainKeys, ...partials].map(({ column }) => ({ column, expr: column }));
  const windows = {
    ...hoppingWindow(panes, { ...hop, time: pane.column }, columns),
    hop: undefined,
    standsFor: rows.column,
    pane: length,
  };
  return {
    ...node,
    input: project(windows, [...kept, ...windowKeys]),
    aggregates: node.aggregates.map((each, index) => mergingOf(each, partials[index].column)),
  };
}
