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
import { type Column, FALSE, isCall, mayFail, TRUE } from '../logical/expr.js';
import { columnsOf, extend, filter, inputsOf, keep, type Plan, type PlanOf } from '../logical/plan.js';
import { BOOLEAN, VARIANT } from '../logical/types.js';
import type { Constants } from '../physical/sharing-plan.js';

export interface Lifted {
  readonly plan: Plan;
  readonly variant: Column;
  readonly constants: Constants;
}

/** Gives nothing unless the plan is a chain over one stream, and has something that can vary. */
export function liftConstants(root: Plan, columns: Columns): Lifted | undefined {
  const chain = [root];
  while (inputsOf(chain[0]).length === 1) chain.unshift(inputsOf(chain[0])[0]);
  const scan = chain.shift();
  if (scan?.kind !== 'scan' || scan.source.kind !== 'stream') return undefined;
  const conditions = chain[0]?.kind === 'filter' ? (chain.shift() as PlanOf<'filter'>).conditions : [];
  const tests = conditions.flatMap((condition) => constantTestOf(condition) ?? []);
  const others = conditions.filter((condition) => !constantTestOf(condition));
  // A row that fails must fail for just those that it would have reached, and only once.
  const fallible = others.filter(mayFail);
  const window = fallible.length === 0 ? plainWindow(chain[0]) : undefined;
  if (tests.length === 0 && !window) return undefined;

  const variant = columns.create('variant', VARIANT);
  const operands = Operands.over(scan, columns);
  const compared = tests.map(({ expr, fn }) => ({ column: operands.column(expr), fn }));
  const fanOut: Plan = {
    kind: 'fanOut',
    input: operands.addTo(
      filter(
        scan,
        others.filter((each) => !mayFail(each)),
      ),
    ),
    variant,
    tests: compared,
    holds: window && 'window',
    ownTime: window?.ownTime,
  };
  const plan = chain
    .slice(window ? 1 : 0)
    .reduce((input, node) => within(node, input, variant, columns), filter(fanOut, fallible));
  return { plan, variant, constants: { values: tests.map(({ value }) => value), length: window?.lasts } };
}

/** A RANGE of a fixed length, without steps. */
function plainWindow(node: Plan | undefined): PlanOf<'retime'> | undefined {
  if (node?.kind !== 'retime' || !node.endsInOrder || node.start || !node.ownTime) return undefined;
  return node.knob === undefined && typeof node.end === 'object' && isCall(node.end, 'time_plus') ? node : undefined;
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
