/** Query expressions, and their ORDER BY and LIMIT. */
import { MAX_NESTING } from '../../sql/cursor.js';
import { SqlError } from '../../sql/sql-error.js';
import type { OrderItem, Query, QueryBody } from '../../sql/syntax.js';
import { Operands, tooComplex } from '../columns.js';
import { call, literal, predicate } from '../expr.js';
import { filter, inputsOf, keep, type Plan, project, type Step } from '../plan.js';
import { MAX_PLAN_SIZE, planSize } from '../properties.js';
import { BIGINT, INT } from '../types.js';
import { ExpressionBinder } from './expressions.js';
import { firstRows } from './first-rows.js';
import { ONE_ROW } from './from.js';
import { type BoundQuery, type Context, NO_ARRIVAL, visible } from './scope.js';
import { bindSelect } from './select.js';
import { referencedItem } from './select-list.js';
import { bindSetOperation } from './set-operations.js';

const MAX_VALUES_ROWS = 1000;

/** `standsForValue` is true of a subquery in an expression. */
export function bindQuery(query: Query, around: Context, standsForValue = false): BoundQuery {
  if (around.depth > MAX_NESTING) throw tooComplex(query.at);
  const isOnline = query.body.kind === 'select' && query.body.online;
  let context: Context = {
    ...around,
    updates: undefined,
    depth: around.depth + 1,
    isOnline: around.isOnline || isOnline,
  };
  for (const each of query.with) context = { ...context, named: [{ ...each, context }, ...context.named] };
  const { body, orderBy } = query;
  const ordered =
    body.kind === 'select'
      ? bindSelect(body, orderBy, context, standsForValue)
      : orderResult(bindBody(body, context), orderBy, context);
  if (planSize(ordered.plan) > MAX_PLAN_SIZE) throw tooComplex(query.at);
  return limited(ordered, query, context);
}

function bindBody(body: QueryBody, context: Context): BoundQuery {
  switch (body.kind) {
    case 'select':
      return bindSelect(body, [], context, false);
    case 'query':
      return bindQuery(body, context);
    case 'set':
      return bindSetOperation(body, [bindBody(body.left, context), bindBody(body.right, context)], context);
    case 'values':
      return bindValues(body, context);
    case 'toStream':
      return bindToStream(body, context);
  }
}

function bindValues({ rows, at }: Extract<QueryBody, { kind: 'values' }>, context: Context): BoundQuery {
  const { columns } = context;
  if (rows.length > MAX_VALUES_ROWS) {
    throw new SqlError(
      'limit_exceeded',
      `VALUES in a query has at most ${MAX_VALUES_ROWS} rows.`,
      at,
      'INSERT them into a table instead.',
    );
  }
  const uneven = rows.find((row) => row.length !== rows[0].length);
  if (uneven)
    throw new SqlError(
      'type_mismatch',
      'The rows of VALUES differ in length.',
      uneven[0].at,
      `Give each ${rows[0].length} values.`,
    );
  const binder = new ExpressionBinder(context, { fields: [], outer: context.outer }, { name: 'VALUES' });
  const count = columns.assign('rows', literal(rows.length, INT));
  const ordinal = columns.create('row', INT);
  const values = rows[0].map((_, index) => {
    const { type, exprs } = binder.typing.unify(
      rows.map((row) => binder.operand(row[index])),
      'VALUES',
    );
    const branches = exprs.flatMap((expr, row) => [predicate('eq', ordinal, literal(row, INT)), expr]);
    return columns.assign(`column${index + 1}`, call('case', type, ...branches, literal(null, type)));
  });
  const numbered: Plan = { kind: 'copies', input: project(ONE_ROW.plan, [count]), count: count.column, ordinal };
  const fields = values.map(({ column }) => ({ name: column.name, column }));
  return { plan: project(numbered, values), fields, arrival: NO_ARRIVAL, bare: true, orderBy: [] };
}

function bindToStream({ operator, query, at }: Extract<QueryBody, { kind: 'toStream' }>, context: Context): BoundQuery {
  if (context.isOnline)
    throw new SqlError(
      'unsupported',
      `ONLINE reads rows in random order, so ${operator} has no meaning in it.`,
      at,
      'Leave one of them out.',
    );
  const relation = bindQuery(query, context);
  const fields = visible(relation.fields);
  const input = project(
    relation.plan,
    fields.map(({ column }) => keep(column)),
  );
  const result = { fields, arrival: NO_ARRIVAL, bare: context.settings.default_window === 'history', orderBy: [] };
  if (operator !== 'RSTREAM')
    return { ...result, plan: { kind: 'changes', input, keep: operator === 'ISTREAM' ? 'inserts' : 'deletes' } };
  const steps = stepsOf(input);
  if (steps.length > 0) return { ...result, plan: { kind: 'repeat', input, steps } };
  const hint =
    'Add one to the window, as in WINDOW(RANGE 1 HOUR SLIDE 1 MINUTE), or add GRANULARITY(1 MINUTE) after it.';
  throw new SqlError(
    'invalid_query',
    'RSTREAM repeats a result at each step of time, and this query has no steps.',
    at,
    hint,
  );
}

/** The outermost step on each way down: a GRANULARITY overrides the SLIDE beneath it. */
export function stepsOf(plan: Plan): readonly Step[] {
  if (plan.kind === 'scan' && plan.source.connector.kind === 'result') return plan.source.connector.steps;
  return plan.kind === 'retime' && plan.step ? [plan.step] : inputsOf(plan).flatMap(stepsOf);
}

/** ORDER BY after anything but a plain SELECT sees only the result's columns. */
function orderResult(query: BoundQuery, order: readonly OrderItem[], context: Context): BoundQuery {
  if (order.length === 0) return query;
  const fields = visible(query.fields);
  const binder = new ExpressionBinder(context, { fields, outer: context.outer }, { name: 'this ORDER BY' });
  const operands = Operands.over(query.plan, context.columns);
  const orderBy = order.map(({ expression, ...direction }) => {
    const index = referencedItem(
      expression,
      fields.map(({ name }) => name),
      () => false,
    );
    return {
      column: index === undefined ? operands.column(binder.bind(expression)) : fields[index].column,
      ...direction,
    };
  });
  return { ...query, plan: operands.addTo(query.plan), orderBy };
}

function limited(query: BoundQuery, { limit, offset = 0, at }: Query, { columns }: Context): BoundQuery {
  if (limit === undefined && offset === 0) return query;
  const position = columns.create('position', BIGINT);
  const ranked = firstRows(query, [], limit === undefined ? undefined : limit + offset, position, at);
  return { ...query, plan: filter(ranked, offset > 0 ? [predicate('gt', position, literal(offset, BIGINT))] : []) };
}
