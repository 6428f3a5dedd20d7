/** Rewrites an aggregate over a join as sums of products, with a factor from each input, which views can keep up. */

import { type AggregateCall, isDecomposable, mergingOf } from '../../logical/aggregate-calls.js';
import { type Columns, Operands } from '../../logical/columns.js';
import {
  allOf,
  type Column,
  call,
  conjuncts,
  distinctColumns,
  type Expr,
  idsOf,
  isCall,
  keyOf,
  literal,
  predicate,
  substitute,
} from '../../logical/expr.js';
import { isSingle } from '../../logical/input-sets.js';
import {
  type Assignment,
  columnsOf,
  definitionsOf,
  type Measure,
  type Plan,
  type PlanOf,
  project,
} from '../../logical/plan.js';
import { isEvents } from '../../logical/properties.js';
import { onlyGrows } from '../../logical/rewrites/chain-histories.js';
import { isInner } from '../../logical/rewrites/order-joins.js';
import { inputsRead } from '../../logical/ties.js';
import { BIGINT, type SqlType, scaleOf } from '../../logical/types.js';

type Aggregate = PlanOf<'aggregate'>;
type MultiJoin = PlanOf<'multiJoin'>;

export interface Summed {
  /** The inner join whose rows the aggregate takes. */
  readonly join: PlanOf<'join'>;
  /** One of the aggregate's columns, in terms of the join's. */
  definitionOf(column: Column): Expr;
}

/** Matches that become events, and are then kept for ever, are the join itself if its inputs only grow. */
export function joinBeneath({ input }: Aggregate): Summed | undefined {
  const layers: Map<number, Expr>[] = [];
  const ends: unknown[] = [];
  let node = input;
  for (; node.kind === 'project' || (node.kind === 'retime' && !node.start); node = node.input) {
    if (node.kind === 'retime') ends.push(node.end);
    else layers.push(definitionsOf(node.assignments));
  }
  const isHistory = ends.length === 2 && ends[0] === 'forever' && ends[1] === 'instant' && onlyGrows(node);
  if (!isInner(node) || isEvents(node) || (ends.length > 0 && !isHistory)) return undefined;
  return { join: node, definitionOf: (column) => layers.reduce<Expr>(substitute, column) };
}

/** Gives the views, and the aggregate that merges their parts. Gives nothing if some value needs more than one input. */
export function summarized(
  node: Aggregate,
  { definitionOf }: Summed,
  join: MultiJoin,
  columns: Columns,
): { views: MultiJoin; over(views: MultiJoin): Plan } | undefined {
  if (!node.aggregates.every(isDecomposable)) return undefined;
  const ids = join.inputs.map((input) => idsOf(columnsOf(input)));
  const operands = join.inputs.map((input) => Operands.over(input, columns));
  let isPossible = true;
  const inputOf = (expr: Expr): number => {
    const read = inputsRead(expr, ids) || 1;
    isPossible &&= isSingle(read);
    return isSingle(read) ? Math.log2(read) : 0;
  };
  const local = (expr: Expr): Column => operands[inputOf(expr)].column(expr);

  const measures = new Map<string, Measure>();
  const measureOf = (type: SqlType, conditions: readonly Expr[], values: readonly Expr[]): Column => {
    const factors = operands.flatMap((own, input) => {
      const [tests, [value = literal(1, BIGINT), ...more]] = [conditions, values].map((exprs) =>
        exprs.filter((expr) => inputOf(expr) === input),
      );
      isPossible &&= more.length === 0;
      return tests.length === 0
        ? []
        : own.column(call('case', value.type, allOf(tests), value, literal(0, value.type)));
    });
    const name = `${keyOf(literal(0, type))} ${factors.map(keyOf)}`;
    const measure = measures.get(name) ?? {
      column: columns.create(values.length > 0 ? 'sum' : 'count', type),
      factors,
    };
    measures.set(name, measure);
    return measure.column;
  };
  measureOf(BIGINT, [], []);

  const keys = node.keys.map((column) => ({ column, expr: local(definitionOf(column)) }));
  const outputs = keys.map(({ expr }) => expr);
  const partOf = ({ fn, args, filter, column }: AggregateCall): Expr => {
    const filters = filter ? conjuncts(definitionOf(filter)) : [];
    if (fn === 'min' || fn === 'max') {
      // Its values become keys, since the least or greatest of them is no sum.
      const value = definitionOf(args[0]);
      const key = local(filter ? call('case', value.type, allOf(filters), value, literal(null, value.type)) : value);
      outputs.push(key);
      return key;
    }
    const values = args.length === 1 ? factorsOf(definitionOf(args[0]), ids) : [];
    const conditions = [...filters, ...values.map((value) => predicate('not', predicate('is_null', value)))];
    const counted = measureOf(BIGINT, conditions, []);
    if (fn === 'count') return counted;
    const isEmpty = predicate('eq', counted, literal(0, BIGINT));
    return call('case', column.type, isEmpty, literal(null, column.type), measureOf(column.type, conditions, values));
  };
  const parts: Assignment[] = node.aggregates.map((each) => columns.assign(each.column.name, partOf(each)));
  if (!isPossible) return undefined;

  const aggregates = node.aggregates.map((each, index) => mergingOf(each, parts[index].column, true));
  return {
    views: {
      ...join,
      inputs: join.inputs.map((input, index) => operands[index].addTo(input)),
      outputs: distinctColumns(outputs),
      measures: [...measures.values()],
    },
    over: (views) => ({ ...node, input: project(views, [...keys, ...parts]), aggregates }),
  };
}

/** Only a product of DECIMALs is taken apart: any other could overflow for one match, which no sum would show. */
function factorsOf(expr: Expr, ids: readonly ReadonlySet<number>[]): Expr[] {
  if (isSingle(inputsRead(expr, ids)) || !isCall(expr, 'multiply') || expr.type.kind !== 'decimal') return [expr];
  const [a, b] = expr.args;
  const isExact = expr.type.precision === undefined && scaleOf(a.type) + scaleOf(b.type) === expr.type.scale;
  return isExact ? expr.args.flatMap((arg) => factorsOf(arg, ids)) : [expr];
}
