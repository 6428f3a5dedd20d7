/** Row-by-row operators. A projection is fused into the filter or join before it, so that less is copied. */
import { allOf, columnAt, type Expr, isCall, transformExpr } from '../logical/expr.js';
import { formatExpr } from '../logical/format-expr.js';
import type { Assignment, PlanOf } from '../logical/plan.js';
import { isText } from '../logical/types.js';
import { append, type Flow, inOrder, positional, positionOf } from './flow.js';
import type { Timing } from './plan.js';

/** In EXPLAIN. Nobody reads a formula that is longer. */
const LONGEST_LINE = 300;

const ON_BYTES = new Set(['eq', 'ne', 'lt', 'le', 'gt', 'ge', 'is_null', 'in']);

/** Whether it makes strings for each row, which costs more than sending the row to another worker. */
export function isCostly(expr: Expr): boolean {
  if (expr.kind !== 'call') return false;
  const readsText = expr.args.some((arg) => arg.kind === 'column' && isText(arg.type));
  return expr.fn === 'user' || (readsText && !ON_BYTES.has(expr.fn)) || expr.args.some(isCostly);
}

export function filterFlow(flow: Flow, conditions: readonly Expr[]): Flow {
  const body = { kind: 'calculate', conditions: conditions.map((each) => positional(flow, each)) } as const;
  return append(flow, body, `filter ${formatExpr(allOf(conditions))}`);
}

export function projectFlow(flow: Flow, assignments: readonly Assignment[], explained = true): Flow {
  const outputs = assignments.map(({ expr }) => positional(flow, expr));
  const copyOf = (id: number): number[] =>
    assignments
      .filter(({ expr }) => expr.kind === 'column' && expr.id === id)
      .slice(0, 1)
      .map(({ column }) => column.id);
  const partitionedBy = flow.partitionedBy?.flatMap(copyOf);
  const changed = {
    columns: assignments.map(({ column }) => column),
    partitionedBy: partitionedBy?.length === flow.partitionedBy?.length ? partitionedBy : undefined,
  };
  const picked = outputs.flatMap((expr) => (expr.kind === 'column' ? [expr.id] : []));
  const onlyPicks = picked.length === outputs.length;
  if (onlyPicks && picked.length === flow.columns.length && picked.every((position, index) => position === index))
    return { ...flow, ...changed };

  const computed = assignments.filter(({ expr }) => expr.kind !== 'column').map(describe);
  const text = explained && computed.length > 0 ? shortened(`compute ${computed.join(', ')}`) : undefined;
  const last = flow.operators.at(-1);
  const before = flow.operators.slice(0, -1);
  if (last?.kind === 'calculate' && !last.outputs) {
    return {
      ...flow,
      ...changed,
      operators: [...before, { ...last, outputs, text: text ? `${last.text}; ${text}` : last.text }],
    };
  }
  if ((last?.kind === 'join' || last?.kind === 'multiJoin' || last?.kind === 'probe') && onlyPicks) {
    return {
      ...flow,
      ...changed,
      operators: [...before, { ...last, outputs: picked.map((position) => last.outputs[position]) }],
    };
  }
  return append(flow, { kind: 'calculate', conditions: [], outputs }, text, changed);
}

export function retimeFlow(given: Flow, node: PlanOf<'retime'>): Flow {
  const { start, end, before, ownTime, standsFor, pane, label, knob, reach } = node;
  // A knob's value is settled only for times that have come.
  const flow = knob === undefined ? given : inOrder(given);
  const placed = (expr: Expr): Expr =>
    transformExpr(positional(flow, expr), (part) =>
      isCall(part, 'in_force') ? columnAt(flow.columns.length, part.type) : part,
    );
  const timing: Timing = {
    start: start && placed(start),
    end: typeof end === 'string' ? end : placed(end),
    before: before && positionOf(flow, before),
    ownTime: ownTime && positionOf(flow, ownTime),
    standsFor: standsFor && positionOf(flow, standsFor),
    pane,
    knob,
    reach: Number.isFinite(reach) ? reach : undefined,
  };
  const ends = end === 'instant' ? end : end === 'forever' || flow.ends === 'never' ? 'never' : 'known';
  return append(flow, { kind: 'retime', timing }, `window ${label}`, {
    ends,
    early: flow.early || start !== undefined,
  });
}

function describe({ column, expr }: Assignment): string {
  const text = formatExpr(expr);
  return text.startsWith(column.name) && (text === column.name || column.name.length > 40)
    ? text
    : `${column.name} = ${text}`;
}

function shortened(text: string): string {
  return text.length > LONGEST_LINE ? `${text.slice(0, LONGEST_LINE).toWellFormed()}…` : text;
}
