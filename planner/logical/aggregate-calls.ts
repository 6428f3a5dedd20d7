/** What the planner needs to know of a call of an aggregate, whichever function it is. */
import { type Column, type Expr, predicate } from './expr.js';
import type { SortKey } from './sort-keys.js';

export type AggregateFn =
  | 'count'
  | 'sum'
  | 'min'
  | 'max'
  | 'var_pop'
  | 'var_samp'
  | 'percentile_cont'
  | 'percentile_disc'
  | 'first'
  | 'string_agg'
  | 'user';

export interface AggregateCall {
  readonly column: Column;
  readonly fn: AggregateFn;
  readonly args: readonly Column[];
  readonly distinct: boolean;
  readonly filter?: Column;
  readonly orderBy: readonly SortKey[];
  /** A percentile's fraction, STRING_AGG's separator, or a user function's name. */
  readonly parameter?: number | string;
}

export function aggregateCall(column: Column, fn: AggregateFn, ...args: Column[]): AggregateCall {
  return { column, fn, args, distinct: false, orderBy: [] };
}

/** A sum of doubles is left out: rounding its parts would make the result depend on how rows were batched. */
export function isDecomposable({ fn, distinct, column }: AggregateCall): boolean {
  return (
    !distinct && (fn === 'count' || fn === 'min' || fn === 'max' || (fn === 'sum' && column.type.kind !== 'double'))
  );
}

/** What makes a decomposable aggregate of its partial results. If it `mayBeEmpty`, a count of no parts is 0. */
export function mergingOf({ column, fn }: AggregateCall, partial: Column, mayBeEmpty = false): AggregateCall {
  const merging = aggregateCall(column, fn === 'count' ? 'sum' : fn, partial);
  return fn === 'count' && mayBeEmpty ? { ...merging, parameter: 0 } : merging;
}

/** What a row must meet to add to a count or a sum. As in PostgreSQL, a list of values counts even when some are NULL. */
export function conditionsToCount({ args, filter }: AggregateCall): Expr[] {
  return [...(filter ? [filter] : []), ...(args.length === 1 ? [predicate('not', predicate('is_null', args[0]))] : [])];
}

export function argumentsOf(aggregate: AggregateCall): Column[] {
  return [
    ...aggregate.args,
    ...aggregate.orderBy.map(({ column }) => column),
    ...(aggregate.filter ? [aggregate.filter] : []),
  ];
}
