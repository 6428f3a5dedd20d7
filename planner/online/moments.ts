/**
 * Turns the aggregate of a SELECT ONLINE into ordinary ones, which also give the error of its estimates.
 *
 * Say that a share p of each input has been read, and π is their product. A sum so far, over π, is an unbiased estimate. So is
 *
 *     1/π² × the sum, over each set S of sampled inputs, of  −∏(p − 1) over S  ×  Y(S)
 *
 * of its variance, where Y(S) adds up the squares of the subtotals for each combination of rows of S (Jermaine, Arumugam,
 * Pol and Dobra, 2007). It is zero once all has been read. With ∏(p/q − 1) added to each factor, it is the variance
 * that the shares q would give. One copy of each joined row goes to each subtotal:
 *
 *     joins ─▶ a copy for each set ─▶ subtotals ─▶ totals and each Y ─▶ with the step's p ─▶ estimates
 */

import { type AggregateCall, aggregateCall, conditionsToCount, mergingOf } from '../logical/aggregate-calls.js';
import type { Columns } from '../logical/columns.js';
import { asDouble, number, product, total } from '../logical/double-formulas.js';
import { allOf, type Column, call, type Expr, literal, predicate } from '../logical/expr.js';
import {
  type Assignment,
  columnsOf,
  extend,
  keep,
  mapInputs,
  type Online,
  type Plan,
  type PlanOf,
  project,
} from '../logical/plan.js';
import { ROW_START } from '../logical/time-windows.js';
import { BIGINT, DOUBLE, INT } from '../logical/types.js';
import type { Sampling } from '../physical/plan.js';
import { linearInputs, linearScans, SHARES } from './sampling.js';

type Aggregate = PlanOf<'aggregate'>;

interface Sampled {
  /** Tells its rows apart. */
  readonly id: Column;
  readonly shares: readonly number[];
  /** Those for which the variance is wanted. */
  readonly supposed: readonly number[];
}

/** For each pair that is wanted, Y of each set. A set is a mask of the sampled inputs, and is found at that less one. */
type Squares = readonly (readonly Column[])[];

export function withMoments(node: Aggregate, online: Online, { shares, trials }: Sampling, columns: Columns): Plan {
  const sampled = linearScans(node.input).flatMap(({ source, fields }): Sampled[] => {
    const own = (Object.hasOwn(shares, source.name) && shares[source.name]) || [1];
    const id = fields.find(({ field }) => field === 'offset')?.column;
    if (!id || own[0] === 1) return [];
    return [{ id, shares: trials ? SHARES.map(() => own[0]) : own, supposed: trials?.[source.name] ?? own }];
  });
  const { plan: totals, squares } = totalsOf(
    { ...node, input: carrying(node.input, sampled) },
    online,
    sampled,
    columns,
  );
  const step = columns.create('step', INT);
  const hints = { ordered: true, strategy: 'broadcast', tasks: 1, isPlanners: true } as const;
  const stepped: Plan = {
    kind: 'join',
    type: 'inner',
    left: totals,
    right: latestStep(step, columns),
    conditions: [],
    hints,
    at: node.at,
  };

  const byStep = (valueAt: (step: number) => number): Expr =>
    call(
      'case',
      DOUBLE,
      ...SHARES.flatMap((_, at) => [predicate('eq', step, literal(at, INT)), number(valueAt(at))]),
      literal(null, DOUBLE),
    );
  const seenAt = (at: number): number => sampled.reduce((seen, each) => seen * each.shares[at], 1);
  const over = (set: number, of: (input: Sampled) => number): number =>
    sampled.reduce((factor, each, bit) => (set & (1 << bit) ? factor * (of(each) - 1) : factor), 1);
  const weightOf = (set: number, at: number): number =>
    (over(set, (each) => each.shares[at] / each.supposed[at]) - over(set, (each) => each.shares[at])) / seenAt(at) ** 2;
  const covariances = online.covariances.map(({ column }, pair) => ({
    column,
    expr: total(
      squares[pair].map((square, index) =>
        product(
          byStep((at) => weightOf(index + 1, at) + 0),
          square,
        ),
      ),
    ),
  }));
  return project(stepped, [
    ...[...node.keys, ...node.aggregates.map(({ column }) => column)].map(keep),
    { column: online.progress, expr: byStep((at) => SHARES[at]) },
    { column: online.scale, expr: byStep((at) => 1 / seenAt(at)) },
    ...covariances,
  ]);
}

/** Keeps the sampled rows' ids through the projections of subqueries. */
function carrying(plan: Plan, sampled: readonly Sampled[]): Plan {
  const linear = linearInputs(plan);
  const node = mapInputs(plan, (input) => (linear.includes(input) ? carrying(input, sampled) : input));
  if (node.kind !== 'project') return node;
  const has = (of: Plan, { id }: Column): boolean => columnsOf(of).some((column) => column.id === id);
  const lost = sampled.map(({ id }) => id).filter((id) => has(node.input, id) && !has(node, id));
  return { ...node, assignments: [...node.assignments, ...lost.map(keep)] };
}

/** The set of all sampled inputs needs no subtotals, if each combination of their rows gives one row at most. */
function totalsOf(
  node: Aggregate,
  { covariances }: Online,
  sampled: readonly Sampled[],
  columns: Columns,
): { plan: Plan; squares: Squares } {
  const { input, keys, aggregates } = node;
  const all = 2 ** sampled.length - 1;
  const copies = repeatsRows(input, sampled) ? all + 1 : all;
  const callOf = (column: Column): AggregateCall =>
    aggregates.find((each) => each.column.id === column.id) as AggregateCall;
  const ofRows =
    copies > all ? [] : covariances.map(({ of }) => columns.assign('square', product(...of.map(callOf).map(termOf))));
  const sumOf = ({ column }: Assignment, filter?: Column): AggregateCall => ({
    ...aggregateCall(columns.create('squares', DOUBLE), 'sum', column),
    filter,
  });
  const plain = { ...node, online: undefined };
  if (copies === 1) {
    const sums = ofRows.map((each) => sumOf(each));
    const plan = { ...plain, input: extend(input, ofRows), aggregates: [...aggregates, ...sums] };
    return { plan, squares: sums.map(({ column }) => [column]) };
  }

  // Nothing is in doubt at the last step, which has most of the rows.
  const isLast = predicate('ge', ROW_START, number(SHARES.length));
  const count = columns.assign('sets', call('case', INT, isLast, literal(1, INT), literal(copies, INT)));
  const set = columns.create('set', INT);
  const isSet = (mask: number): Expr => predicate('eq', set, literal(mask, INT));
  const masks = [...Array(copies).keys()];
  const ids = sampled.map(({ id }, bit) => {
    const branches = masks.filter((mask) => mask & (1 << bit)).flatMap((mask) => [isSet(mask), id]);
    return columns.assign('row', call('case', BIGINT, ...branches, literal(0, BIGINT)));
  });
  const isWhole = columns.assign('is the whole', isSet(0));
  const copied = extend(
    { kind: 'copies', input: extend(input, [count, ...ofRows]), count: count.column, ordinal: set },
    [...ids, isWhole],
  );
  const rowSquares = ofRows.map((each) => sumOf(each, isWhole.column));
  const parts = aggregates.map((each) => ({ ...each, column: columns.like(each.column) }));
  const subtotals: Plan = {
    ...plain,
    input: copied,
    keys: [...keys, set, ...ids.map(({ column }) => column)],
    aggregates: [...parts, ...rowSquares],
    emptyRow: undefined,
  };

  const partOf = (column: Column): Expr => asDouble(parts[aggregates.indexOf(callOf(column))].column);
  const products = covariances.map(({ of }) => columns.assign('square', product(...of.map(partOf))));
  const filters = masks.map((mask) => columns.assign(`is set ${mask}`, isSet(mask)));
  const squares = products.map((each, pair) => [
    ...filters.slice(1).map(({ column }) => sumOf(each, column)),
    ...(copies > all ? [] : [sumOf(keep(rowSquares[pair].column))]),
  ]);
  const totals = aggregates.map((each, index) => ({
    ...mergingOf(each, parts[index].column, true),
    filter: filters[0].column,
  }));
  return {
    plan: { ...plain, input: extend(subtotals, [...products, ...filters]), aggregates: [...totals, ...squares.flat()] },
    squares: squares.map((own) => own.map(({ column }) => column)),
  };
}

/** Whether a combination of sampled rows can meet several rows of something else. */
function repeatsRows(plan: Plan, sampled: readonly Sampled[]): boolean {
  if (plan.kind === 'scan') return !sampled.some(({ id }) => plan.fields.some(({ column }) => column.id === id.id));
  const linear = linearInputs(plan);
  const multiplies = linear.length === 0 || plan.kind === 'unnest' || (plan.kind === 'join' && plan.type === 'left');
  return multiplies || linear.some((input) => repeatsRows(input, sampled));
}

/** What one row adds to a count or a sum. */
function termOf(aggregate: AggregateCall): Expr {
  const { fn, args } = aggregate;
  const counts = allOf(conditionsToCount(aggregate));
  return call('case', DOUBLE, counts, fn === 'count' ? number(1) : asDouble(args[0]), number(0));
}

/** One row, which has the number of the step, from 0. */
function latestStep(step: Column, columns: Columns): Plan {
  const count = columns.assign('steps', literal(SHARES.length, INT));
  const steps: Plan = {
    kind: 'copies',
    input: project({ kind: 'marker' }, [count]),
    count: count.column,
    ordinal: step,
  };
  const start = total([asDouble(step), number(1)]);
  const input: Plan = { kind: 'retime', input: steps, label: 'of each step', start, end: 'instant' };
  return { kind: 'lastRows', input, partitionBy: [], ties: [], size: 1, slide: 1 };
}
