/**
 * Queries that differ only in the constants that they filter by, or in the length of their window, are *variants* of one
 * *family*, and run as one plan. A fan-out finds the variants that each row belongs to, and numbers a copy for each.
 * Everything above it then works within each number, as if that were one more key.
 *
 *     read ─▶ filter k = 7 ─▶ window 1 MINUTE ─▶ aggregate by g
 *     read ─▶ filter k = 9 ─▶ window 1 HOUR   ─▶ aggregate by g
 *
 *     read ─▶ fan out by k = ?, holding each row once ─▶ aggregate by variant, g
 */
import { type Columns, Operands, padded } from '../logical/columns.js';
import { constantTestOf } from '../logical/constant-tests.js';
import { type Column, type Expr, FALSE, isCall, mayFail, TRUE } from '../logical/expr.js';
import { type Comparison, columnsOf, extend, filter, inputsOf, keep, type Plan, type PlanOf } from '../logical/plan.js';
import { BOOLEAN, VARIANT } from '../logical/types.js';
import type { Constants, FamilyKind } from '../physical/sharing-plan.js';
import { type Held, heldInPanes } from './panes.js';

export interface Lifted {
  readonly plan: Plan;
  readonly variant: Column;
  readonly constants: Constants;
}

/** Gives nothing unless the plan is a chain over one stream, and has something that can vary. */
export function liftConstants(root: Plan, kind: FamilyKind, columns: Columns): Lifted | undefined {
  const chain = [root];
  while (inputsOf(chain[0]).length === 1) chain.unshift(inputsOf(chain[0])[0]);
  const scan = chain.shift();
  if (scan?.kind !== 'scan' || scan.source.kind !== 'stream') return undefined;
  const conditions = chain[0]?.kind === 'filter' ? (chain.shift() as PlanOf<'filter'>).conditions : [];
  if (kind === 'panes') {
    const panes = heldInPanes(filter(scan, conditions), chain, columns);
    return panes && fannedOut(panes, [], [], columns);
  }
  const tests = conditions.flatMap((condition) => constantTestOf(condition) ?? []);
  const others = conditions.filter((condition) => !constantTestOf(condition));
  // A row that fails must fail for just those that it would have reached, and only once.
  const fallible = others.filter(mayFail);
  const operands = Operands.over(scan, columns);
  const compared = tests.map(({ expr, fn, value }) => ({ column: operands.column(expr), fn, value }));
  const safe = others.filter((each) => !mayFail(each));
  const rows = operands.addTo(filter(scan, safe));
  const held = fallible.length === 0 ? heldRows(rows, chain) : undefined;
  return held || tests.length > 0 ? fannedOut(held ?? { rows, rest: chain }, compared, fallible, columns) : undefined;
}

function fannedOut(
  { rows, rest, ownTime, standsFor, length }: Pick<Held, 'rows' | 'rest'> & Partial<Held>,
  tests: readonly { readonly column: Column; readonly fn: Comparison; readonly value: number | string }[],
  conditions: readonly Expr[],
  columns: Columns,
): Lifted {
  const variant = columns.create('variant', VARIANT);
  const fanOut: Plan = {
    kind: 'fanOut',
    input: rows,
    variant,
    tests: tests.map(({ column, fn }) => ({ column, fn })),
    holds: ownTime && 'window',
    ownTime,
    standsFor,
  };
  const plan = rest.reduce((input, node) => within(node, input, variant, columns), filter(fanOut, conditions));
  return { plan, variant, constants: { values: tests.map(({ value }) => value), length } };
}

/** If the chain begins with a RANGE of a fixed length, without steps. */
function heldRows(rows: Plan, [window, ...rest]: readonly Plan[]): Held | undefined {
  if (window?.kind !== 'retime' || !window.endsInOrder || window.start || window.knob !== undefined) return undefined;
  const { ownTime, end, lasts: length } = window;
  const isRange = ownTime && length && typeof end === 'object' && isCall(end, 'time_plus');
  return isRange ? { rows, ownTime, length, rest } : undefined;
}

/** The node, done for each variant apart. */
function within(node: Plan, input: Plan, variant: Column, columns: Columns): Plan {
  switch (node.kind) {
    case 'project':
      return { ...node, input, assignments: [...node.assignments, keep(variant)] };
    case 'aggregate':
      return node.emptyRow
        ? withEmptyRows(node, input, variant, columns)
        : { ...node, input, keys: [...node.keys, variant] };
    case 'lastRows':
    case 'sessions':
    case 'over':
    case 'running':
      return { ...node, input, partitionBy: [...node.partitionBy, variant] };
    default:
      return { ...node, input } as Plan;
  }
}

/** Each variant gets one more row, which no aggregate sees, so that its group is there even when its window is empty. */
function withEmptyRows(node: PlanOf<'aggregate'>, input: Plan, variant: Column, columns: Columns): Plan {
  const isReal = columns.create('is a row', BOOLEAN);
  const rows = extend(input, [{ column: isReal, expr: TRUE }]);
  const everyone: Plan = {
    kind: 'fanOut',
    input: { kind: 'marker', from: node.emptyRow === 'first' ? 'first' : undefined },
    variant,
    tests: [],
    holds: 'forever',
  };
  const placeholders = padded(extend(everyone, [{ column: isReal, expr: FALSE }]), columnsOf(rows));
  return {
    ...node,
    input: { kind: 'union', inputs: [rows, placeholders], columns: columnsOf(rows) },
    keys: [variant],
    aggregates: node.aggregates.map((each) => ({ ...each, filter: each.filter ?? isReal })),
    emptyRow: undefined,
  };
}
