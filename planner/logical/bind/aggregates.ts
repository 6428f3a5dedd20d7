/** SQL's aggregate functions, in terms of the few that the runtime maintains. */

import { bySpelling } from '../../sql/spellings.js';
import { SqlError } from '../../sql/sql-error.js';
import type { Call } from '../../sql/syntax.js';
import type { AggregateCall, AggregateFn } from '../aggregate-calls.js';
import type { UserFunction } from '../catalog.js';
import type { Columns, Operands } from '../columns.js';
import { allOf, type Column, call, type Expr, literal, predicate } from '../expr.js';
import type { SortKey } from '../sort-keys.js';
import { BIGINT, BOOLEAN, DOUBLE, decimal, INTERVAL, type SqlType, scaleOf, TEXT } from '../types.js';
import { bindArithmetic } from './arithmetic.js';
import type { ExpressionBinder } from './expressions.js';
import { checkCount, numeric, userArguments } from './functions.js';
import { isPath, type Operand, type Typing } from './typing.js';

interface Ordering {
  readonly expr: Expr;
  readonly descending: boolean;
  readonly nullsFirst: boolean;
}

interface Extras {
  readonly orderBy?: readonly Ordering[];
  readonly parameter?: number | string;
  /** Rows count only where these hold. */
  readonly where?: readonly Expr[];
}

interface Invocation {
  readonly typing: Typing;
  readonly name: string;
  readonly at: number;
  readonly args: readonly Operand[];
  readonly orderBy: readonly Ordering[];
  readonly maintain: (fn: AggregateFn, type: SqlType, args: readonly Expr[], extras?: Extras) => Column;
}

type Definition = readonly [least: number, most: number, bind: (invocation: Invocation) => Expr];

const DEFINITIONS = bySpelling<Definition>([
  [
    'count',
    [
      0,
      100,
      ({ args, maintain }) =>
        maintain(
          'count',
          BIGINT,
          args.map(({ expr }) => expr),
        ),
    ],
  ],
  ['count_if', [1, 1, (each) => each.maintain('count', BIGINT, [], { where: [truth(each)] })]],
  ['sum', [1, 1, sum]],
  ['avg', [1, 1, mean]],
  ['min any_value', [1, 1, (each) => extreme(each, 'min')]],
  ['max', [1, 1, (each) => extreme(each, 'max')]],
  ['bool_and every', [1, 1, (each) => each.maintain('min', BOOLEAN, [truth(each)])]],
  ['bool_or', [1, 1, (each) => each.maintain('max', BOOLEAN, [truth(each)])]],
  ['variance var_samp', [1, 1, (each) => spread(each, 'var_samp')]],
  ['var_pop', [1, 1, (each) => spread(each, 'var_pop')]],
  ['stddev stddev_samp', [1, 1, (each) => call('sqrt', DOUBLE, spread(each, 'var_samp'))]],
  ['stddev_pop', [1, 1, (each) => call('sqrt', DOUBLE, spread(each, 'var_pop'))]],
  [
    'median',
    [
      1,
      1,
      (each) =>
        percentile({ ...each, args: [...each.args, { expr: literal(0.5, DOUBLE), at: each.at }] }, 'percentile_cont'),
    ],
  ],
  ['percentile_cont quantile_cont', [1, 2, (each) => percentile(each, 'percentile_cont')]],
  ['percentile_disc quantile_disc', [1, 2, (each) => percentile(each, 'percentile_disc')]],
  ['arg_min min_by', [2, 2, (each) => argumentOfExtreme(each, false)]],
  ['arg_max max_by', [2, 2, (each) => argumentOfExtreme(each, true)]],
  ['string_agg listagg', [1, 2, joinedText]],
]);

export const AGGREGATE_NAMES: readonly string[] = [...DEFINITIONS.keys()];

export function isAggregate(name: string, userFunctions: ReadonlyMap<string, UserFunction>): boolean {
  return DEFINITIONS.has(name) || userFunctions.get(name)?.kind === 'aggregate';
}

/** The aggregates of one GROUP BY, or of one window frame. Those that are asked for twice are kept once. */
export class Aggregates {
  private readonly byKey = new Map<string, AggregateCall>();

  constructor(
    private readonly operands: Operands,
    private readonly columns: Columns,
  ) {}

  get calls(): AggregateCall[] {
    return [...this.byKey.values()];
  }

  bind(node: Call, binder: ExpressionBinder): Expr {
    const { name, at } = node;
    const { typing } = binder;
    const args = node.args.flatMap((arg) => (name === 'count' ? binder.operands(arg) : [binder.operand(arg)]));
    const filter = node.filter ? [binder.condition(node.filter, 'FILTER')] : [];
    const orderBy = (node.orderBy ?? []).map(({ expression, ...direction }) => ({
      expr: binder.bind(expression),
      ...direction,
    }));
    const maintain: Invocation['maintain'] = (fn, type, values, extras = {}) =>
      this.add(
        name,
        fn,
        type,
        values,
        { ...extras, where: [...filter, ...(extras.where ?? [])] },
        node.distinct === true,
      );
    const definition = DEFINITIONS.get(name);
    if (definition) {
      checkCount(name, args.length, name === 'count' && !node.star ? 1 : definition[0], definition[1], at);
      return definition[2]({ typing, name, at, args, orderBy, maintain });
    }
    const own = binder.context.environment.functions.get(name) as UserFunction;
    if (orderBy.length > 0)
      throw new SqlError('unsupported', `${name} gets its rows in no fixed order.`, at, 'Remove ORDER BY.');
    return maintain('user', own.returns, userArguments(typing, own, args, at), { parameter: name });
  }

  private add(
    name: string,
    fn: AggregateFn,
    type: SqlType,
    values: readonly Expr[],
    extras: Extras,
    distinct: boolean,
  ): Column {
    const { operands } = this;
    const where = extras.where?.length ? allOf(extras.where) : undefined;
    // A row that FILTER leaves out must not fail in the argument.
    const guarded = (expr: Expr): Column =>
      operands.column(
        where && expr.kind === 'call' ? call('case', expr.type, where, expr, literal(null, expr.type)) : expr,
      );
    const orderBy = (extras.orderBy ?? []).map(
      ({ expr, ...direction }): SortKey => ({ column: guarded(expr), ...direction }),
    );
    const parts = {
      fn,
      args: values.map(guarded),
      distinct: distinct && fn !== 'min' && fn !== 'max',
      filter: where && operands.column(where),
      orderBy,
      parameter: extras.parameter,
    };
    const key = JSON.stringify(parts);
    const found = this.byKey.get(key) ?? {
      ...parts,
      column: this.columns.create(fn === 'user' || fn === 'first' ? name : fn, type),
    };
    this.byKey.set(key, found);
    return found.column;
  }
}

function truth({ typing, name, args }: Invocation): Expr {
  return typing.convert(args[0], BOOLEAN, `The argument of ${name.toUpperCase()}`);
}

function summable({ typing, name, args }: Invocation): Expr {
  return args[0].expr.type.kind === 'interval' ? args[0].expr : numeric(typing, args[0], name);
}

function sum(invocation: Invocation): Expr {
  const value = summable(invocation);
  const { kind } = value.type;
  if (kind === 'double') return call('finite', DOUBLE, invocation.maintain('sum', DOUBLE, [value]));
  const total = invocation.maintain('sum', kind === 'int' ? BIGINT : decimal(scaleOf(value.type)), [value]);
  return kind === 'interval' ? call('cast', INTERVAL, total) : total;
}

function mean(invocation: Invocation): Expr {
  const { typing, at, maintain } = invocation;
  const value = summable(invocation);
  const total = { expr: sum(invocation), at };
  const dividend = value.type.kind === 'int' ? { expr: typing.cast(total, DOUBLE), at } : total;
  return bindArithmetic(typing, '/', dividend, { expr: maintain('count', BIGINT, [value]), at }, at);
}

function extreme({ args: [{ expr, at }], maintain }: Invocation, fn: 'min' | 'max'): Expr {
  if (!isPath(expr)) return maintain(fn, expr.type, [expr]);
  const hint = 'Say how to compare it, with CAST(… AS DOUBLE) or CAST(… AS TEXT).';
  throw new SqlError('type_mismatch', `${fn.toUpperCase()} cannot tell the type of this JSON field.`, at, hint);
}

function asDouble({ typing, name }: Invocation, operand: Operand): Expr {
  return typing.cast({ ...operand, expr: numeric(typing, operand, name) }, DOUBLE);
}

function spread(invocation: Invocation, fn: 'var_pop' | 'var_samp'): Expr {
  return call('finite', DOUBLE, invocation.maintain(fn, DOUBLE, [asDouble(invocation, invocation.args[0])]));
}

/** `f(fraction) WITHIN GROUP (ORDER BY x)`, or `f(x, fraction)`. */
function percentile(invocation: Invocation, fn: 'percentile_cont' | 'percentile_disc'): Expr {
  const { name, at, args, orderBy, maintain } = invocation;
  const usage = `Write ${name.toUpperCase()}(0.95) WITHIN GROUP (ORDER BY x), with a constant from 0 to 1.`;
  if (args.length + orderBy.length !== 2)
    throw new SqlError('invalid_query', 'A percentile needs one value and one fraction.', at, usage);
  const fraction = asDouble(invocation, args[args.length - 1]);
  const parameter = fraction.kind === 'literal' && typeof fraction.value === 'number' ? fraction.value : Number.NaN;
  if (!(parameter >= 0 && parameter <= 1))
    throw new SqlError('invalid_query', 'This is not a fraction.', args[args.length - 1].at, usage);
  const { expr, descending } = orderBy[0] ?? { expr: args[0].expr, descending: false };
  const value = fn === 'percentile_cont' ? asDouble(invocation, { expr, at }) : expr;
  return maintain(fn, value.type, [value], { parameter, orderBy: [{ expr: value, descending, nullsFirst: false }] });
}

function argumentOfExtreme({ args: [value, key], maintain }: Invocation, descending: boolean): Expr {
  const where = [predicate('not', predicate('is_null', key.expr))];
  return maintain('first', value.expr.type, [value.expr], {
    where,
    orderBy: [{ expr: key.expr, descending, nullsFirst: false }],
  });
}

function joinedText({ typing, args, orderBy, maintain }: Invocation): Expr {
  const separator = args[1] ? typing.convert(args[1], TEXT, 'The separator') : literal(',', TEXT);
  if (separator.kind !== 'literal') {
    throw new SqlError('unsupported', 'The separator must be a constant.', args[1].at, "Write STRING_AGG(x, ', ').");
  }
  return maintain('string_agg', TEXT, [typing.cast(args[0], TEXT)], { orderBy, parameter: separator.value ?? '' });
}
