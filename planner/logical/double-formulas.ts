/** Arithmetic on doubles, as expressions. */
import { call, type Expr, literal } from './expr.js';
import { DOUBLE } from './types.js';

export function number(value: number): Expr {
  return literal(value, DOUBLE);
}

export function asDouble(expr: Expr): Expr {
  return expr.type.kind === 'double' ? expr : call('cast', DOUBLE, expr);
}

export function product(...factors: readonly Expr[]): Expr {
  return factors.reduce((a, b) => call('multiply', DOUBLE, a, b));
}

/** NULL counts as 0. */
export function total(terms: readonly Expr[]): Expr {
  return terms.map((term) => call('coalesce', DOUBLE, term, number(0))).reduce((a, b) => call('add', DOUBLE, a, b));
}

/** The z for which a normal variable is within z deviations of its mean with this probability. */
export function normalQuantile(probability: number): number {
  const within = (z: number): number => {
    let [term, sum] = [z, z];
    for (let odd = 3; term > 1e-17 * sum; odd += 2) {
      term *= (z * z) / odd;
      sum += term;
    }
    return Math.sqrt(2 / Math.PI) * Math.exp((-z * z) / 2) * sum;
  };
  let z = 0;
  for (let step = 4; step > 1e-9; step /= 2) if (within(z + step) <= probability) z += step;
  return Math.round(1e6 * z) / 1e6;
}
