/** SELECT ONLINE: each COUNT, SUM and AVG becomes an estimate with its bounds. `planner/online` has the rest. */

import { SqlError } from '../../sql/sql-error.js';
import type { Call, Expression, OrderItem, Select } from '../../sql/syntax.js';
import { isTimeless, type Source } from '../catalog.js';
import { asDouble, normalQuantile, number, product, total } from '../double-formulas.js';
import { type Column, call, columnsIn, type Expr, literal, predicate } from '../expr.js';
import type { Assignment, Online } from '../plan.js';
import { BIGINT, DOUBLE, isNumeric } from '../types.js';
import { isAggregate } from './aggregates.js';
import type { Grouping } from './grouping.js';
import type { Context } from './scope.js';
import { type Item, partsOf } from './select-list.js';

/** With fewer rows than this, an estimate is too far from normal for its bounds to mean much. */
const FEWEST_ROWS = 30;
const ESTIMATED = ['count', 'sum', 'avg'];

export function checkOnline(
  select: Select,
  order: readonly OrderItem[],
  { depth, isOnline, environment }: Context,
): void {
  const refuse = (message: string, hint: string, at = select.at): never => {
    throw new SqlError('unsupported', message, at, hint);
  };
  if (depth > 1 || !isOnline)
    refuse('A SELECT ONLINE cannot be a part of another query.', 'Write ONLINE after the outermost SELECT only.');
  if (select.having || select.distinct || select.distinctOn?.length)
    refuse(
      'ONLINE cannot estimate what HAVING or DISTINCT will keep.',
      'Leave that out, and use ORDER BY with LIMIT.',
      select.having?.at,
    );
  const [unnamed] = order
    .map(({ expression }) => expression)
    .filter((each) => each.kind === 'number' || !isScalar(each, environment));
  if (unnamed)
    refuse(
      'ONLINE adds columns to the result, so ORDER BY must name the one that it means.',
      'Give it a name with AS, and order by that.',
      unnamed.at,
    );
}

/** Whether it has no aggregate, window function or subquery. */
function isScalar(node: Expression, { functions }: Context['environment']): boolean {
  return !partsOf([node]).some(
    (part) => 'query' in part || (part.kind === 'call' && (part.over || isAggregate(part.name, functions))),
  );
}

export class Estimates {
  private readonly progress: Column;
  private readonly scale: Column;
  private readonly covariances = new Map<string, Online['covariances'][number]>();
  private readonly bounded: Column[][] = [];

  constructor(
    private readonly grouping: Grouping | undefined,
    private readonly context: Context,
  ) {
    this.progress = context.columns.create('progress', DOUBLE);
    this.scale = context.columns.create('scale', DOUBLE);
  }

  get online(): Online {
    const { progress, scale, covariances, bounded } = this;
    return { progress, scale, covariances: [...covariances.values()], bounded };
  }

  /** `exact` has each item as it is without ONLINE. */
  of(items: readonly Item[], exact: readonly Assignment[], at: number): Assignment[] {
    const each = items.map((item, index) => this.ofItem(item, exact[index]));
    if (this.bounded.length === 0) {
      const hint = 'Select one, as in SELECT ONLINE SUM(x) AS total. For a column called online, write "online".';
      throw new SqlError('invalid_query', 'ONLINE needs a COUNT, SUM or AVG to estimate.', at, hint);
    }
    const progress = this.context.columns.assign('progress', this.progress);
    return [...each.flat(), progress];
  }

  private ofItem({ name, value, at }: Item, exact: Assignment): Assignment[] {
    if (value.kind === 'column' || isScalar(value, this.context.environment)) return [exact];
    if (
      value.kind !== 'call' ||
      !ESTIMATED.includes(value.name) ||
      value.distinct ||
      value.over ||
      !isNumeric(exact.expr.type)
    ) {
      const hint =
        'Select each COUNT, SUM or AVG of numbers by itself, without DISTINCT, and put any arithmetic inside it.';
      throw new SqlError('unsupported', 'ONLINE cannot give error bars for this.', at, hint);
    }
    const { estimate, variance, count } = this.estimateOf(value, exact.expr);
    const z = normalQuantile(this.context.settings.confidence);
    const margin = product(number(z), call('sqrt', DOUBLE, call('greatest', DOUBLE, variance, number(0))));
    const { type } = exact.expr;
    const isEnough = predicate('ge', count, literal(FEWEST_ROWS, BIGINT));
    const bound = (sign: number): Expr =>
      call('case', DOUBLE, isEnough, total([estimate, product(number(sign), margin)]), literal(null, DOUBLE));
    const results = Object.entries({ '': estimate, _low: bound(-1), _high: bound(1) }).map(([suffix, expr]) => {
      const typed = type.kind === 'double' ? expr : call('cast', type, expr);
      return this.context.columns.assign(
        name + suffix,
        call('case', type, predicate('eq', this.progress, number(1)), exact.expr, typed),
      );
    });
    this.bounded.push(results.map(({ column }) => column));
    return results;
  }

  /** A mean is a ratio of two estimates, and its variance is that of its linear part. */
  private estimateOf(node: Call, exact: Expr): { estimate: Expr; variance: Expr; count: Column } {
    const as = (name: string): Column => columnsIn((this.grouping as Grouping).aggregate({ ...node, name }))[0];
    const count = as('count');
    if (node.name !== 'avg') {
      const own = as(node.name);
      return { estimate: product(this.scale, asDouble(own)), variance: this.covariance(own, own), count };
    }
    const [sum, mean] = [as('sum'), asDouble(exact)];
    const spread = total([
      this.covariance(sum, sum),
      product(number(-2), mean, this.covariance(sum, count)),
      product(mean, mean, this.covariance(count, count)),
    ]);
    const rows = call('greatest', DOUBLE, product(this.scale, asDouble(count)), number(1));
    return { estimate: mean, variance: call('divide', DOUBLE, spread, product(rows, rows)), count };
  }

  private covariance(a: Column, b: Column): Column {
    const key = `${a.id} ${b.id}`;
    const found = this.covariances.get(key) ?? {
      of: [a, b],
      column: this.context.columns.create('covariance', DOUBLE),
    };
    this.covariances.set(key, found);
    return found.column;
  }
}

export function checkFinite(source: Source, at: number): void {
  const { name, kind, connector, validUntil } = source;
  if (connector.kind !== 'file' || connector.path === '-') {
    const message = `ONLINE estimates what the answer will be once all rows have been read, and ${name} has no end that is known.`;
    throw new SqlError('unsupported', message, at, 'Use it on files, or leave out ONLINE for the exact answer so far.');
  }
  if (validUntil !== undefined || (kind === 'table' && !isTimeless(source))) throw dependsOnTime(source, at);
}

export function dependsOnTime({ name }: Source, at: number): SqlError {
  const message = `ONLINE reads rows in random order, but here it matters when each row of ${name} comes.`;
  return new SqlError(
    'unsupported',
    message,
    at,
    'Declare the file as a table without ORDERED BY, so that all its rows count.',
  );
}
