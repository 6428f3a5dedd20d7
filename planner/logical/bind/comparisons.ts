import { SqlError } from '../../sql/sql-error.js';
import { allOf, anyOf, type Expr } from '../expr.js';
import { BIGINT, BOOLEAN } from '../types.js';
import type { Operand, Typing } from './typing.js';

export const COMPARISONS = new Map([
  ['=', 'eq'],
  ['<>', 'ne'],
  ['<', 'lt'],
  ['<=', 'le'],
  ['>', 'gt'],
  ['>=', 'ge'],
  ['IS NOT DISTINCT FROM', 'same'],
]);

export function compare(typing: Typing, fn: string, left: Operand, right: Operand, at: number): Expr {
  let operands = [left, right];
  // The difference of two BIGINT times is milliseconds.
  if (['bigint', 'interval'].every((kind) => operands.some(({ expr }) => expr.type.kind === kind))) {
    operands = operands.map((each) =>
      each.expr.type.kind === 'interval' ? { ...each, expr: typing.call('retype', BIGINT, [each.expr], at) } : each,
    );
  }
  return typing.call(fn, BOOLEAN, typing.unify(operands, 'A comparison').exprs, at);
}

/** Compares lists of values, such as `(a, b) < (c, d)`, from left to right. */
export function compareRows(
  typing: Typing,
  fn: string,
  left: readonly Operand[],
  right: readonly Operand[],
  at: number,
): Expr {
  if (left.length !== right.length) {
    const message = `This compares ${count(left.length)} with ${count(right.length)}.`;
    throw new SqlError('type_mismatch', message, at, 'Give both sides the same number of columns.');
  }
  const pairs = (each: string): Expr[] =>
    left.map((operand, index) => compare(typing, each, operand, right[index], at));
  if (fn === 'eq' || fn === 'same') return allOf(pairs(fn));
  if (fn === 'ne' || left.length === 1) return anyOf(pairs(fn));
  const [equal, strictly, last] = [pairs('eq'), pairs(fn[0] === 'l' ? 'lt' : 'gt'), pairs(fn)];
  return anyOf(
    left.map((_, index) => allOf([...equal.slice(0, index), (index === left.length - 1 ? last : strictly)[index]])),
  );
}

function count(values: number): string {
  return values === 1 ? '1 value' : `${values} values`;
}
