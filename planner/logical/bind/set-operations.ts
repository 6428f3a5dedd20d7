/** UNION, INTERSECT and EXCEPT, as a union whose rows are then counted. */
import { SqlError } from '../../sql/sql-error.js';
import type { QueryBody } from '../../sql/syntax.js';
import { aggregateCall } from '../aggregate-calls.js';
import { type Column, call, type Expr, literal, predicate } from '../expr.js';
import { columnsOf, extend, filter, keep, type Plan, project } from '../plan.js';
import { BIGINT, INT, TIMESTAMP } from '../types.js';
import { gathered } from './grouping.js';
import { type BoundQuery, type Context, NO_ARRIVAL, visible } from './scope.js';
import { Typing } from './typing.js';

type SetOperation = Extract<QueryBody, { kind: 'set' }>;

export function bindSetOperation(
  node: SetOperation,
  sides: readonly [BoundQuery, BoundQuery],
  context: Context,
): BoundQuery {
  const { operator, all, at } = node;
  const [left, right] = sides.map(({ fields }) => visible(fields));
  if (left.length !== right.length) {
    const message = `The sides of ${operator} have ${left.length} and ${right.length} columns.`;
    throw new SqlError('type_mismatch', message, at, 'Select the same number of columns on both.');
  }
  const typing = new Typing(context.environment.evaluate);
  const unified = left.map((field, index) =>
    typing.unify(
      [field, right[index]].map(({ column }) => ({ expr: column, at })),
      operator,
    ),
  );
  const columns = unified.map(({ type }, index) => context.columns.create(left[index].name, type));
  const valuesOf = (side: number) => columns.map((column, index) => ({ column, expr: unified[index].exprs[side] }));
  const result = {
    fields: columns.map((column) => ({ name: column.name, column })),
    arrival: NO_ARRIVAL,
    bare: sides.every(({ bare }) => bare),
    orderBy: [],
  };

  if (operator === 'UNION' && all) {
    // A window over the union must still know each row's own time.
    const times = sides.flatMap(({ arrival }) => arrival.time ?? []);
    const time = times.length === 2 ? context.columns.create('rowtime', TIMESTAMP) : undefined;
    const inputs = sides.map(({ plan }, side) =>
      project(plan, [
        ...valuesOf(side),
        ...(time ? [{ column: time, expr: call('retype', TIMESTAMP, times[side]) }] : []),
      ]),
    );
    return {
      ...result,
      plan: { kind: 'union', inputs, columns: columnsOf(inputs[0]) },
      arrival: { ...NO_ARRIVAL, time },
    };
  }
  const inputs = sides.map(({ plan, bare }, side) => gathered(project(plan, valuesOf(side)), columns, bare));
  if (operator !== 'UNION') return { ...result, plan: counted(node, inputs, columns, context) };
  return {
    ...result,
    plan: { kind: 'aggregate', input: { kind: 'union', inputs, columns }, keys: columns, aggregates: [], at },
  };
}

function counted(
  { operator, all, at }: SetOperation,
  sides: readonly Plan[],
  keys: readonly Column[],
  { columns }: Context,
): Plan {
  const marks = ['in_left', 'in_right'].map((name) => columns.create(name, INT));
  const inputs = sides.map((plan, side) =>
    extend(
      plan,
      marks.map((column, index) => ({ column, expr: literal(Number(index === side), INT) })),
    ),
  );
  const aggregates = marks.map((mark) => aggregateCall(columns.create(mark.name, BIGINT), 'sum', mark));
  const counts: Plan = {
    kind: 'aggregate',
    input: { kind: 'union', inputs, columns: [...keys, ...marks] },
    keys,
    aggregates,
    at,
  };
  const [inLeft, inRight] = aggregates.map(({ column }) => column);
  const zero: Expr = literal(0, BIGINT);
  if (!all) {
    const conditions = [
      predicate('gt', inLeft, zero),
      predicate(operator === 'INTERSECT' ? 'gt' : 'eq', inRight, zero),
    ];
    return project(filter(counts, conditions), keys.map(keep));
  }
  const copies = columns.assign(
    'copies',
    call(operator === 'INTERSECT' ? 'least' : 'subtract', BIGINT, inLeft, inRight),
  );
  return project({ kind: 'copies', input: extend(counts, [copies]), count: copies.column }, keys.map(keep));
}
