import { SqlError } from '../../sql/sql-error.js';
import { suggest } from '../../sql/suggest.js';
import type { Join, Name } from '../../sql/syntax.js';
import { tooComplex } from '../columns.js';
import { decorrelate } from '../decorrelate.js';
import { call, conjuncts, type Expr, idsOf, predicate } from '../expr.js';
import { fullJoin, meetFullyInHistory, meetInHistory } from '../meet-in-history.js';
import { type Assignment, columnsOf, extend, filter, type Hints, type Plan, type PlanOf } from '../plan.js';
import { isEvents, MAX_PLAN_SIZE, planSize } from '../properties.js';
import { allHistory } from '../time-windows.js';
import { ExpressionBinder } from './expressions.js';
import { bindFrom, bindTable } from './from.js';
import { type Arrival, type Context, type Field, findField, NO_ARRIVAL, type Relation, visible } from './scope.js';
import { Subqueries } from './subqueries.js';
import { Typing } from './typing.js';
import { bindWhere, settled } from './where.js';

export interface JoinRules {
  /** The SELECT names no window, so streams meet over all history. */
  readonly history: boolean;
  readonly hints?: Hints;
}

export function bindJoin(node: Join, context: Context, rules: JoinRules): Relation {
  const left = bindFrom(node.left, context, rules);
  const source = node.right.kind === 'table' ? node.right.source : undefined;
  const right =
    node.right.kind === 'table' ? bindTable(node.right, context, left) : bindFrom(node.right, context, rules);
  requireDistinctNames(left, right, node.right.at);
  const shared = sharedColumns(node, left, right, context);
  const scope = { fields: shared.fields, outer: context.outer };
  const isLateral = source?.kind === 'derived' && source.lateral;
  if (source?.kind === 'unnest' ? node.type !== 'inner' : isLateral && node.type !== 'inner' && node.type !== 'left') {
    const hint = 'Use a comma or CROSS JOIN; a LATERAL subquery can also follow LEFT JOIN.';
    throw new SqlError(
      'unsupported',
      `This cannot be the right side of a ${node.type.toUpperCase()} JOIN.`,
      node.right.at,
      hint,
    );
  }
  if (source?.kind === 'unnest') {
    const plan = bindWhere(filter(right.plan, shared.conditions), node.on, scope, context, rules.history, 'ON');
    return { plan: extend(plan, shared.merged), fields: shared.fields, arrival: right.arrival };
  }

  const subqueries = new Subqueries(rules.history);
  const on = node.on
    ? conjuncts(new ExpressionBinder(context, scope, { name: 'ON', subqueries }).condition(node.on))
    : [];
  const conditions = [...shared.conditions, ...on];
  const join: PlanOf<'join'> = {
    kind: 'join',
    type: 'inner',
    left: left.plan,
    right: right.plan,
    conditions,
    hints: rules.hints,
    at: node.at,
  };
  let plan: Plan;
  if (isLateral) plan = lateralJoin(withSubqueries(join, subqueries), node.type === 'left', rules, context);
  else if (node.type !== 'inner') plan = outerJoin(withSubqueries(join, subqueries), node.type, rules);
  else {
    const inner = { ...join, history: rules.history && isEvents(left.plan) && isEvents(right.plan) };
    plan = subqueries.isEmpty
      ? inner
      : filter(subqueries.joinTo(settled({ ...inner, conditions: shared.conditions })), on);
  }
  if (planSize(plan) > MAX_PLAN_SIZE) throw tooComplex(node.at);
  return { plan: extend(plan, shared.merged), fields: shared.fields, arrival: arrivalOf(plan, left, right) };
}

/** An event that is only looked up in a relation is still the same event. */
function arrivalOf(plan: Plan, left: Relation, right: Relation): Arrival {
  const events = [left, right].filter((side) => isEvents(side.plan));
  return events.length === 1 && isEvents(plan) ? { ...events[0].arrival, unique: false } : NO_ARRIVAL;
}

function lateralJoin(join: PlanOf<'join'>, keepsLeft: boolean, { history }: JoinRules, context: Context): Plan {
  const left = settled(join.left);
  const right = history && isEvents(join.right) ? allHistory(join.right, 'join') : join.right;
  return decorrelate({ ...join, type: keepsLeft ? 'left' : 'inner', left, right }, left, context.columns);
}

function outerJoin(written: PlanOf<'join'>, type: 'left' | 'right' | 'full', { history }: JoinRules): Plan {
  const [kept, other] = (type === 'right' ? [written.right, written.left] : [written.left, written.right]).map(settled);
  const join: PlanOf<'join'> = { ...written, type: 'left', left: kept, right: other };
  const remembered = (side: Plan): Plan => (history && isEvents(side) ? allHistory(side, 'join') : side);
  const betweenStreams = history && isEvents(kept) && isEvents(other);
  if (type !== 'full') return betweenStreams ? meetInHistory(join) : { ...join, right: remembered(other) };
  return (
    (betweenStreams ? meetFullyInHistory(join) : undefined) ??
    fullJoin({ ...join, left: remembered(kept), right: remembered(other) })
  );
}

/** Computes the subqueries of ON beside the one side that they depend on. */
function withSubqueries(join: PlanOf<'join'>, subqueries: Subqueries): PlanOf<'join'> {
  if (subqueries.isEmpty) return join;
  const dependsOn = (side: Plan): boolean => subqueries.correlated.some(({ id }) => idsOf(columnsOf(side)).has(id));
  if (!dependsOn(join.right)) return { ...join, left: subqueries.joinTo(settled(join.left)) };
  if (!dependsOn(join.left)) return { ...join, right: subqueries.joinTo(settled(join.right)) };
  const hint = 'Let it depend on one side only, or use an inner join.';
  throw new SqlError('unsupported', 'A subquery in the ON of this join depends on both of its sides.', join.at, hint);
}

function requireDistinctNames(left: Relation, right: Relation, at: number): void {
  const taken = new Set(left.fields.map(({ table }) => table?.toLowerCase()));
  const twice = right.fields.find(({ table }) => table !== undefined && taken.has(table.toLowerCase()))?.table;
  if (twice === undefined) return;
  throw new SqlError(
    'ambiguous_name',
    `"${twice}" appears twice in FROM.`,
    at,
    `Give each an alias: ${twice} a, ${twice} b.`,
  );
}

/** USING and NATURAL: equal columns, each pair shown as one. */
function sharedColumns(
  node: Join,
  left: Relation,
  right: Relation,
  context: Context,
): { fields: Field[]; conditions: Expr[]; merged: Assignment[] } {
  const { at } = node;
  const typing = new Typing(context.environment.evaluate);
  const names =
    node.using === 'natural'
      ? visible(left.fields)
          .map(({ name }) => ({ text: name, quoted: false, at }))
          .filter((name) => findField(visible(right.fields), name))
      : (node.using ?? []);
  const pairs = names.map((name) => [left, right].map((side) => fieldForUsing(side, name)));
  const merged: Assignment[] = [];
  const conditions: Expr[] = [];
  const leading = pairs.map((pair): Field => {
    const { type, exprs } = typing.unify(
      pair.map(({ column }) => ({ expr: column, at })),
      'USING',
    );
    conditions.push(predicate('eq', ...exprs));
    const { name } = pair[0];
    if (node.type !== 'full') return { name, column: pair[node.type === 'right' ? 1 : 0].column };
    merged.push(context.columns.assign(name, call('coalesce', type, ...exprs)));
    return { name, column: merged[merged.length - 1].column };
  });
  const replaced = new Set(pairs.flat());
  const rest = [...left.fields, ...right.fields].map(
    (field): Field => (replaced.has(field) ? { ...field, hidden: 'merged' } : field),
  );
  return { fields: [...leading, ...rest], conditions, merged };
}

function fieldForUsing(side: Relation, name: Name): Field {
  const field = findField(side.fields, name);
  if (field) return field;
  const hint = suggest(
    name.text,
    visible(side.fields).map((each) => each.name),
  );
  throw new SqlError('unknown_name', `USING needs a column "${name.text}" on both sides.`, name.at, hint);
}
