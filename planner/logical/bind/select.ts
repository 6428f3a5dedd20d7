/** One SELECT, in the order in which SQL evaluates its clauses. */

import { SqlError } from '../../sql/sql-error.js';
import type { Expression, OrderItem, Select } from '../../sql/syntax.js';
import { type Column, columnsIn, conjuncts, distinctColumns, idsOf, keyOf, substitute } from '../expr.js';
import { type Assignment, columnsOf, definitionsOf, filter, keep, type Plan, project } from '../plan.js';
import { clockOf } from '../properties.js';
import type { SortKey } from '../sort-keys.js';
import { BIGINT } from '../types.js';
import { isAggregate } from './aggregates.js';
import { type Clause, ExpressionBinder } from './expressions.js';
import { firstRows } from './first-rows.js';
import { bindFrom, namesWindow, ONE_ROW } from './from.js';
import { Grouping, gathered } from './grouping.js';
import { hintsOf } from './hints.js';
import { checkOnline, Estimates } from './online.js';
import { WindowFunctions } from './over.js';
import { type BoundQuery, type Context, findField, NO_ARRIVAL, type Scope } from './scope.js';
import { expandItems, type Item, partsOf, referencedItem } from './select-list.js';
import { Subqueries } from './subqueries.js';
import { Updates } from './updates.js';
import { bindWhere } from './where.js';

export function bindSelect(
  select: Select,
  order: readonly OrderItem[],
  context: Context,
  standsForValue: boolean,
): BoundQuery {
  const { columns } = context;
  if (select.online) checkOnline(select, order, context);
  const history = context.settings.default_window === 'history' && !namesWindow(select.from);
  const hints = hintsOf(select);
  const updates = select.updates && new Updates(select.updates);
  const from = select.from ? bindFrom(select.from, { ...context, updates }, { history, hints }) : ONE_ROW;
  const scope: Scope = { fields: from.fields, outer: context.outer };
  let plan = bindWhere(from.plan, select.where, scope, context, history);

  const items = expandItems(select, from.fields);
  const grouping = isGrouped(select, order, context) ? new Grouping(plan, scope, context, history) : undefined;
  updates?.check(from, grouping !== undefined);
  for (const key of select.groupBy) grouping?.addKey(groupKey(key, items, scope));

  const outerIds = idsOf(outerFields(context.outer));
  const windows = new WindowFunctions(columns, ({ id }) => !outerIds.has(id));
  const [havingSubqueries, subqueries] = [new Subqueries(history), new Subqueries(history)];
  const grouped: Omit<Clause, 'name'> = {
    aggregate: grouping && ((call) => grouping.aggregate(call)),
    replace: grouping && ((expr, at) => grouping.replace(expr, at)),
  };
  const insideOver = new ExpressionBinder(context, scope, { ...grouped, name: 'another window function', subqueries });
  const binder = new ExpressionBinder(context, scope, {
    ...grouped,
    name: 'the SELECT list',
    subqueries,
    over: (call, over) => windows.bind(call, over, insideOver),
  });
  const exact = items.map(({ name, value }) =>
    columns.assign(name, value.kind === 'column' ? value : binder.bind(value)),
  );
  const estimates = select.online ? new Estimates(grouping, context) : undefined;
  const shown = estimates?.of(items, exact, select.at) ?? exact;
  const havingScope = withAliases(
    scope,
    exact.filter((_, index) => existsBeforeHaving(items[index])),
  );
  const having =
    select.having &&
    new ExpressionBinder(context, havingScope, { ...grouped, name: 'HAVING', subqueries: havingSubqueries }).condition(
      select.having,
    );
  const onKeys = (select.distinctOn ?? []).map((expression) => ({ expression, descending: false, nullsFirst: false }));
  const { orderBy: keys, unshown } = bindOrder([...order, ...onKeys], shown, binder, select.distinct);
  const orderBy = keys.slice(0, order.length);

  if (grouping) {
    const conditions = having ? conjuncts(substitute(having, definitionsOf(shown))) : [];
    const used = [...conditions, ...[...shown, ...unshown].map(({ expr }) => expr), ...windows.operandExprs].flatMap(
      columnsIn,
    );
    grouping.requireGrouped([...used, ...havingSubqueries.correlated, ...subqueries.correlated], select.at);
    plan = filter(
      havingSubqueries.joinTo({
        ...grouping.plan(standsForValue || !!estimates, select.at, updates),
        tasks: hints?.tasks,
        online: estimates?.online,
      }),
      conditions,
    );
  }
  const arrival = grouping || select.distinct ? NO_ARRIVAL : from.arrival;
  plan = subqueries.joinTo(plan);
  if (!windows.isEmpty) plan = windows.applyTo(plan, grouping ? [] : from.arrival.order, history);

  const carried = distinctColumns([...(arrival.time ? [arrival.time] : []), ...arrival.order]);
  plan = project(plan, [...shown, ...unshown, ...carried.map(keep)]);
  if (select.distinct) plan = distinct(plan, history, select.at);
  if (onKeys.length > 0) {
    const partitionBy = keys.slice(order.length).map(({ column }) => column);
    plan = firstRows(
      { plan, arrival, orderBy, bare: history },
      partitionBy,
      1,
      columns.create('position', BIGINT),
      select.at,
    );
  }
  // A join between streams has moved the row to another time.
  const time = arrival.time && clockOf(plan, arrival.time)?.exact ? arrival.time : undefined;
  return {
    plan,
    fields: shown.map(({ column }) => ({ name: column.name, column })),
    arrival: { ...arrival, time },
    bare: history,
    orderBy,
  };
}

function distinct(plan: Plan, history: boolean, at: number): Plan {
  const keys = columnsOf(plan);
  return { kind: 'aggregate', input: gathered(plan, keys, history), keys, aggregates: [], at };
}

function isGrouped(select: Select, order: readonly OrderItem[], context: Context): boolean {
  if (select.groupBy.length > 0 || select.having) return true;
  const written = [...select.items, ...order].flatMap((each) => ('expression' in each ? [each.expression] : []));
  return partsOf(written).some(
    (part) => part.kind === 'call' && !part.over && isAggregate(part.name, context.environment.functions),
  );
}

/** In GROUP BY a name means an input column if it can, and else a column of the result. */
function groupKey(key: Expression, items: readonly Item[], scope: Scope): Expression | Column {
  if (key.kind === 'name' && findField(scope.fields, key.parts[0])) return key;
  const index = referencedItem(
    key,
    items.map(({ name }) => name),
    () => false,
  );
  return index === undefined ? key : items[index].value;
}

/** HAVING can use the result's names where no input column has them. */
function withAliases(scope: Scope, shown: readonly Assignment[]): Scope {
  const taken = new Set([scope.fields, outerFields(scope.outer)].flat().map(({ name }) => name.toLowerCase()));
  const aliases = shown.filter(({ column }) => !taken.has(column.name.toLowerCase()));
  return { ...scope, fields: [...scope.fields, ...aliases.map(({ column }) => ({ name: column.name, column }))] };
}

function existsBeforeHaving({ value }: Item): boolean {
  return (
    value.kind === 'column' || !partsOf([value]).some((part) => 'query' in part || (part.kind === 'call' && part.over))
  );
}

function outerFields(scope: Scope | undefined): Column[] {
  return scope ? [...scope.fields.map(({ column }) => column), ...outerFields(scope.outer)] : [];
}

function bindOrder(
  order: readonly OrderItem[],
  shown: readonly Assignment[],
  binder: ExpressionBinder,
  isDistinct: boolean,
): { orderBy: SortKey[]; unshown: Assignment[] } {
  const unshown: Assignment[] = [];
  const keys = shown.map(({ expr }) => keyOf(expr));
  const orderBy = order.map(({ expression, ...direction }) => {
    const index = referencedItem(
      expression,
      shown.map(({ column }) => column.name),
      (a, b) => keys[a] === keys[b],
    );
    const expr = index === undefined ? binder.bind(expression) : shown[index].expr;
    const same = shown[keys.indexOf(keyOf(expr))];
    if (same) return { column: same.column, ...direction };
    if (isDistinct) {
      throw new SqlError(
        'invalid_query',
        'With DISTINCT, ORDER BY can use only what is selected.',
        expression.at,
        'Add it to the SELECT list.',
      );
    }
    unshown.push(binder.context.columns.assign('order', expr));
    return { column: unshown[unshown.length - 1].column, ...direction };
  });
  return { orderBy, unshown };
}
