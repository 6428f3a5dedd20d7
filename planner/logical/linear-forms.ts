/** Expressions over times and whole numbers, read as sums. */
import { type Expr, isCall } from './expr.js';

/** A sum of columns, each times a factor, plus a constant. */
export interface LinearForm {
  readonly factors: ReadonlyMap<number, number>;
  readonly constant: number;
}

/** Reads an expression over times, intervals or whole numbers as a sum, if it is one. */
export function linearForm(expr: Expr): LinearForm | undefined {
  if (!['timestamp', 'date', 'interval', 'bigint', 'int'].includes(expr.type.kind)) return undefined;
  if (expr.kind === 'column') return { factors: new Map([[expr.id, 1]]), constant: 0 };
  if (expr.kind === 'literal')
    return typeof expr.value === 'number' ? { factors: new Map(), constant: expr.value } : undefined;
  if (expr.fn === 'retype') return linearForm(expr.args[0]);
  return expr.fn === 'add' || expr.fn === 'subtract'
    ? linearSum(expr.args[0], expr.fn === 'add' ? 1 : -1, expr.args[1])
    : undefined;
}

function linearSum(first: Expr, sign: 1 | -1, second: Expr): LinearForm | undefined {
  const [a, b] = [linearForm(first), linearForm(second)];
  if (!a || !b) return undefined;
  const factors = new Map(a.factors);
  for (const [id, factor] of b.factors) factors.set(id, (factors.get(id) ?? 0) + sign * factor);
  return { factors, constant: a.constant + sign * b.constant };
}

/** Sums that the condition forces to be at most zero. */
export function upperBounds(condition: Expr): LinearForm[] {
  if (condition.kind !== 'call' || condition.args.length !== 2) return [];
  const [a, b] = condition.args;
  const atMost = (low: Expr, high: Expr, gap: number): LinearForm[] => {
    if (isCall(low, 'abs')) {
      const [inside, limit] = [linearForm(low.args[0]), linearForm(high)];
      if (!inside || !limit || limit.factors.size > 0) return [];
      return [1, -1].map((sign) => ({
        factors: new Map([...inside.factors].map(([id, factor]) => [id, sign * factor])),
        constant: sign * inside.constant - limit.constant + gap,
      }));
    }
    const difference = linearSum(low, -1, high);
    return difference ? [{ ...difference, constant: difference.constant + gap }] : [];
  };
  if (condition.fn === 'eq') return [...atMost(a, b, 0), ...atMost(b, a, 0)];
  if (condition.fn === 'le' || condition.fn === 'lt') return atMost(a, b, condition.fn === 'lt' ? 1 : 0);
  if (condition.fn === 'ge' || condition.fn === 'gt') return atMost(b, a, condition.fn === 'gt' ? 1 : 0);
  return [];
}
