import { columnsIn, type Expr, mayFail } from './expr.js';
import type { Comparison } from './plan.js';
import { isText } from './types.js';

/** `expr fn value`, where the value is stored as the expression's own values are. */
export interface ConstantTest {
  readonly expr: Expr;
  readonly fn: Comparison;
  readonly value: number | string;
}

const MIRRORED: Readonly<Record<string, Comparison>> = { eq: 'eq', lt: 'gt', le: 'ge', gt: 'lt', ge: 'le' };

export function constantTestOf(condition: Expr): ConstantTest | undefined {
  if (condition.kind !== 'call' || !Object.hasOwn(MIRRORED, condition.fn)) return undefined;
  const isMirrored = condition.args[0].kind === 'literal';
  const [expr, constant] = isMirrored ? condition.args.toReversed() : condition.args;
  if (constant.kind !== 'literal' || columnsIn(expr).length === 0 || mayFail(expr) || expr.type.kind === 'json')
    return undefined;
  const { value } = constant;
  if (value === null || (typeof value === 'string') !== isText(expr.type)) return undefined;
  return { expr, fn: isMirrored ? MIRRORED[condition.fn] : (condition.fn as Comparison), value };
}
