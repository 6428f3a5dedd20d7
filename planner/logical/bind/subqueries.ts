/**
 * Subqueries in expressions. Each becomes an aggregate that is left-joined to the outer rows, and `decorrelate`
 * removes any correlation. EXISTS and IN that must hold for the whole WHERE become semi and anti joins instead.
 */
import { SqlError } from '../../sql/sql-error.js';
import type { Expression, ExpressionOf } from '../../sql/syntax.js';
import { type AggregateFn, aggregateCall } from '../aggregate-calls.js';
import type { Columns } from '../columns.js';
import { correlation, decorrelate, liftIntoCondition, valueWhenEmpty } from '../decorrelate.js';
import {
  anyOf,
  type Column,
  call,
  conjuncts,
  type Expr,
  FALSE,
  literal,
  predicate,
  substitute,
  TRUE,
} from '../expr.js';
import { meetInHistory } from '../meet-in-history.js';
import { filter, outerColumns, type Plan, type PlanOf, project } from '../plan.js';
import { isEvents } from '../properties.js';
import { allHistory } from '../time-windows.js';
import { BIGINT, BOOLEAN } from '../types.js';
import { COMPARISONS, compareRows } from './comparisons.js';
import type { ExpressionBinder } from './expressions.js';
import { bindQuery } from './query.js';
import { type BoundQuery, visible } from './scope.js';

type Subquery = ExpressionOf<'subquery' | 'exists' | 'any'>;
type Join = PlanOf<'join'>;

const ZERO = literal(0, BIGINT);

export class Subqueries {
  private readonly joins: { right: Plan; conditions: readonly Expr[]; columns: Columns; at: number }[] = [];

  constructor(readonly history: boolean) {}

  get isEmpty(): boolean {
    return this.joins.length === 0;
  }

  /** The outer columns that the subqueries use. */
  get correlated(): Column[] {
    return this.joins.flatMap(({ right, conditions, at }) =>
      outerColumns({ kind: 'join', type: 'left', left: { kind: 'marker' }, right, conditions, at }),
    );
  }

  bind(node: Subquery, binder: ExpressionBinder): Expr {
    return this.asValue(node, bindSubquery(node, binder), binder);
  }

  asValue(node: Subquery, query: BoundQuery, binder: ExpressionBinder): Expr {
    const rows = this.history && givesBareEvents(query) ? allHistory(query.plan, 'join') : query.plan;
    const { columns } = binder.context;
    if (node.kind === 'any') return this.any(node, query, rows, binder);
    if (node.kind === 'exists') return predicate('gt', this.summarize(rows, [['count']], columns, node.at)[0], ZERO);
    const fields = visible(query.fields);
    if (fields.length !== 1) {
      throw new SqlError(
        'type_mismatch',
        `This subquery stands for one value, but has ${fields.length} columns.`,
        node.at,
        'Select one column.',
      );
    }
    const [{ column }] = fields;
    if (rows.kind === 'project' && rows.input.kind === 'aggregate' && rows.input.emptyRow) {
      const value = rows.assignments.find((each) => each.column.id === column.id)?.expr ?? column;
      return substitute(value, this.joinAggregate(rows.input, columns));
    }
    return call('only_value', column.type, ...this.summarize(rows, [['count'], ['min', column]], columns, node.at));
  }

  /** `domain` has every outer value that `input` has, and may be the simpler plan. */
  joinTo(input: Plan, domain = input): Plan {
    return this.joins.reduce<Plan>(
      (left, { columns, ...join }) => decorrelate({ kind: 'join', type: 'left', left, ...join }, domain, columns),
      input,
    );
  }

  /** TRUE if the comparison holds for some row, else NULL if it is unknown for some row, else FALSE. */
  private any(node: ExpressionOf<'any'>, query: BoundQuery, rows: Plan, binder: ExpressionBinder): Expr {
    const { columns } = binder.context;
    const { at } = node;
    const test = comparisonWith(node, query, binder);
    const verdict = (found: Expr, unknown: Expr): Expr =>
      call('case', BOOLEAN, found, TRUE, unknown, literal(null, BOOLEAN), FALSE);
    if (test.kind !== 'call' || visible(query.fields).length > 1) {
      const [all, known, best] = this.summarize(rows, [['count'], ['count', test], ['max', test]], columns, at);
      return verdict(best, predicate('lt', known, all));
    }
    // One value against one column: the column's distinct or extreme values decide, whatever the outer row.
    const [value, column] = test.args;
    const extremes = { eq: [], ne: ['min', 'max'], lt: ['max'], le: ['max'], gt: ['min'], ge: ['min'] }[
      test.fn
    ] as AggregateFn[];
    const [all, known, ...bounds] = this.summarize(
      rows,
      [['count'], ['count', column], ...extremes.map((fn) => [fn, column] as const)],
      columns,
      at,
    );
    const unknown = anyOf([
      predicate('lt', known, all),
      predicate('and', predicate('gt', all, ZERO), predicate('is_null', value)),
    ]);
    if (test.fn !== 'eq') return verdict(anyOf(bounds.map((bound) => predicate(test.fn, value, bound))), unknown);
    const member = columns.assign('member', column);
    const right: Plan = {
      kind: 'aggregate',
      input: project(rows, [member]),
      keys: [member.column],
      aggregates: [],
      at,
    };
    this.joins.push({ right, conditions: [predicate('eq', value, member.column)], columns, at });
    return verdict(predicate('not', predicate('is_null', member.column)), unknown);
  }

  private summarize(
    rows: Plan,
    wanted: readonly (readonly [AggregateFn, Expr?])[],
    columns: Columns,
    at: number,
  ): Expr[] {
    const values = new Map(
      wanted.flatMap(([, expr]) => (expr ? [[expr, columns.assign('value', expr)] as const] : [])),
    );
    const aggregates = wanted.map(([fn, expr]) => {
      const args = expr ? [(values.get(expr) as { column: Column }).column] : [];
      return aggregateCall(columns.create(fn, fn === 'count' ? BIGINT : args[0].type), fn, ...args);
    });
    return [
      ...this.joinAggregate(
        { kind: 'aggregate', input: project(rows, [...values.values()]), keys: [], aggregates, at },
        columns,
      ).values(),
    ];
  }

  private joinAggregate(aggregate: PlanOf<'aggregate'>, columns: Columns): Map<number, Expr> {
    this.joins.push({ right: { ...aggregate, emptyRow: undefined }, conditions: [], columns, at: aggregate.at });
    return new Map(aggregate.aggregates.map((each) => [each.column.id, valueWhenEmpty(each)]));
  }
}

/** A term of WHERE that only asks whether a subquery has a matching row. */
export interface Membership {
  readonly subquery: ExpressionOf<'exists' | 'any'>;
  readonly negated: boolean;
}

export function asMembership(term: Expression, negated = false): Membership | undefined {
  if (term.kind === 'operator' && term.operator === 'NOT') return asMembership(term.operands[0], !negated);
  return term.kind === 'exists' || term.kind === 'any' ? { subquery: term, negated } : undefined;
}

/** Keeps the rows of `input` for which the term is true. `subqueries` belongs to `binder`. */
export function joinMembership(
  input: Plan,
  domain: Plan,
  { subquery, negated }: Membership,
  binder: ExpressionBinder,
  subqueries: Subqueries,
): Plan {
  const query = bindSubquery(subquery, binder);
  const overHistory = subqueries.history && givesBareEvents(query);
  const betweenStreams = overHistory && isEvents(input);
  let conditions: Expr[] = [];
  if (subquery.kind === 'any') {
    // Unless a time bound may apply, only an equality makes a good join; summaries serve the rest.
    const isUnbounded = negated && outerColumns(query.plan).length === 0;
    if (betweenStreams ? isUnbounded : negated || subquery.operator !== '=') {
      const holds = subqueries.asValue(subquery, query, binder);
      const rows = betweenStreams ? subqueries.joinTo(allHistory(input, 'join')) : subqueries.joinTo(input, domain);
      return filter(rows, [negated ? predicate('not', holds) : holds]);
    }
    const test = comparisonWith(subquery, query, binder);
    conditions = negated ? [predicate('not', predicate('same', test, FALSE))] : conjuncts(test);
  }
  const join: Join = {
    kind: 'join',
    type: negated ? 'anti' : 'semi',
    left: subqueries.joinTo(input, domain),
    right: query.plan,
    conditions,
    at: subquery.at,
  };
  const lifted = liftIntoCondition(join);
  if (betweenStreams && correlation(lifted).length === 0) return meetInHistory(lifted);
  return decorrelate(
    overHistory ? { ...join, right: allHistory(join.right, 'join') } : join,
    domain,
    binder.context.columns,
  );
}

function bindSubquery(node: Subquery, binder: ExpressionBinder): BoundQuery {
  return bindQuery(node.query, { ...binder.context, outer: binder.scope }, true);
}

function givesBareEvents({ bare, plan }: BoundQuery): boolean {
  return bare && isEvents(plan);
}

function comparisonWith(
  { operator, operand, at }: ExpressionOf<'any'>,
  query: BoundQuery,
  binder: ExpressionBinder,
): Expr {
  const candidates = visible(query.fields).map(({ column }) => ({ expr: column, at }));
  return compareRows(binder.typing, COMPARISONS.get(operator) ?? operator, binder.operands(operand), candidates, at);
}
