/** The types of `+ - * / %`, on numbers and on times. */
import { SqlError } from '../../sql/sql-error.js';
import type { Expr } from '../expr.js';
import {
  BIGINT,
  DATE,
  DOUBLE,
  decimal,
  formatType,
  INT,
  INTERVAL,
  isInteger,
  isNumeric,
  isTemporal,
  MAX_PRECISION,
  MONTHS,
  QUOTIENT_SCALE,
  type SqlType,
  scaleOf,
  TIMESTAMP,
} from '../types.js';
import { isPath, isUntyped, type Operand, type Typing } from './typing.js';

export const ARITHMETIC = new Map([
  ['+', 'add'],
  ['-', 'subtract'],
  ['*', 'multiply'],
  ['/', 'divide'],
  ['%', 'modulo'],
]);

export function bindArithmetic(typing: Typing, operator: string, left: Operand, right: Operand, at: number): Expr {
  const fn = ARITHMETIC.get(operator) ?? operator;
  const commutes = fn === 'add' || fn === 'multiply';
  const result =
    onNumbers(typing, fn, left, right, at) ??
    onTimes(typing, fn, left, right, at) ??
    (commutes ? onTimes(typing, fn, right, left, at) : undefined);
  if (result) return result;
  const types = [left, right].map(({ expr }) => expr.type);
  let hint = 'Convert one side with CAST.';
  if (types.some(isTemporal)) hint = "To move a time, add an interval, as in ts + INTERVAL '5' MINUTE.";
  else if (fn === 'add' && types.some(({ kind }) => kind === 'text'))
    hint = 'To join text use ||; to add, convert it with CAST.';
  throw new SqlError('type_mismatch', `There is no ${types.map(formatType).join(` ${operator} `)}.`, at, hint);
}

function onNumbers(typing: Typing, fn: string, left: Operand, right: Operand, at: number): Expr | undefined {
  const operands = [left, right];
  if (!operands.every(({ expr }) => isNumeric(expr.type) || isUntyped(expr) || expr.type.kind === 'null'))
    return undefined;
  const unified = typing.unify(operands, 'Arithmetic');
  if (!isNumeric(unified.type)) {
    if (unified.type.kind === 'text') return undefined;
    const type = operands.some(({ expr }) => isPath(expr)) ? DOUBLE : INT;
    return typing.call(
      fn,
      type,
      operands.map((operand) => typing.cast(operand, type)),
      at,
    );
  }
  if (unified.type.kind !== 'decimal') return typing.call(fn, unified.type, unified.exprs, at);
  if (fn !== 'multiply' && fn !== 'divide') return typing.call(fn, decimal(unified.type.scale), unified.exprs, at);
  // Products and quotients take each side at its own scale.
  const args = operands.map(({ expr }, index) => (isNumeric(expr.type) ? expr : unified.exprs[index]));
  const [a, b] = args.map(({ type }) => scaleOf(type));
  const scale = fn === 'multiply' ? a + b : Math.max(QUOTIENT_SCALE, a, b);
  if (scale > MAX_PRECISION) {
    const message = `This product has more than ${MAX_PRECISION} digits after the point.`;
    throw new SqlError('limit_exceeded', message, at, 'ROUND a factor, or convert it to DOUBLE.');
  }
  return typing.call(fn, decimal(scale), args, at);
}

function onTimes(typing: Typing, fn: string, left: Operand, right: Operand, at: number): Expr | undefined {
  const [a, b] = [left.expr.type, right.expr.type];
  const call = (name: string, type: SqlType, ...args: Expr[]): Expr => typing.call(name, type, args, at);
  const isLength = a.kind === 'interval' || a.kind === 'months';
  if (fn === 'multiply' || fn === 'divide') {
    if (a.kind === 'interval' && isNumeric(b)) return call(fn, INTERVAL, left.expr, typing.cast(right, DOUBLE));
    return a.kind === 'months' && fn === 'multiply' && b.kind === 'int'
      ? call(fn, MONTHS, left.expr, right.expr)
      : undefined;
  }
  if (fn === 'modulo') return undefined;
  if (isLength && a.kind === b.kind) return call(fn, a, left.expr, right.expr);
  // A BIGINT time column counts milliseconds.
  if (a.kind === 'bigint' && b.kind === 'interval')
    return call(fn, BIGINT, left.expr, call('retype', BIGINT, right.expr));
  if (!isTemporal(a) && !(isUntyped(left.expr) && (b.kind === 'interval' || b.kind === 'months'))) return undefined;
  if (a.kind === 'date' && isInteger(b)) return call(fn, DATE, left.expr, call('days', INTERVAL, right.expr));
  const time = typing.cast(left, TIMESTAMP);
  if (b.kind === 'months')
    return call('add_months', TIMESTAMP, time, fn === 'add' ? right.expr : call('negate', MONTHS, right.expr));
  if (b.kind === 'interval' || b.kind === 'null' || (fn === 'add' && isUntyped(right.expr))) {
    return call(fn, TIMESTAMP, time, typing.cast(right, INTERVAL));
  }
  if (fn !== 'subtract' || !typing.fits(right.expr, TIMESTAMP)) return undefined;
  if (a.kind === 'date' && b.kind !== 'timestamp')
    return call('days_between', INT, left.expr, typing.cast(right, DATE));
  return call(fn, INTERVAL, time, typing.cast(right, TIMESTAMP));
}
