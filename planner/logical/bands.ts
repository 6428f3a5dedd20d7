/**
 * Reads a comparison between the two sides of a join as a band, however it is written: `ABS(a.x - b.y) <= 5`,
 * `a.x BETWEEN b.y - 1 AND b.y + 1`, `a.price < 0.9 * b.price`, `a.x + b.y >= 100`, `a.ts + a.length >= b.ts`.
 *
 * A band only narrows the search, and the comparison itself still decides. So it may be too wide, but never too narrow.
 * Values are in their stored units, in which a DECIMAL is its digits.
 */
import { type Call, type Expr, isCall, keyOf, usesAny, usesOnly } from './expr.js';
import { isNumeric, isText, scaleOf } from './types.js';

/** `left − scale × right` lies from `low` through `high`, of which one may be infinite. */
export interface Band {
  readonly exprs: readonly [Expr, Expr];
  readonly scale: number;
  readonly low: number;
  readonly high: number;
  /** How large the constants were, whose rounding may move its edges. */
  readonly magnitude: number;
  /** Both are whole numbers, compared without scaling or rounding. */
  readonly isWhole: boolean;
}

/** The ids of each side's columns. */
export type SideIds = readonly ReadonlySet<number>[];

/** At most one term for each side, each times a factor, plus a constant. */
interface Sum {
  readonly terms: readonly ({ readonly expr: Expr; readonly factor: number } | undefined)[];
  readonly constant: number;
  readonly magnitude: number;
  readonly rounds: boolean;
}

const OPPOSITES: Record<string, string | undefined> = { lt: 'ge', le: 'gt', gt: 'le', ge: 'lt' };
const [LARGEST_FACTOR, LARGEST_CONSTANT, LARGEST_WHOLE] = [1e24, 1e100, 2 ** 50];

/** The bands that must hold if the condition does. */
export function bandsOf(condition: Expr, sides: SideIds): Band[] {
  const negated = isCall(condition, 'not');
  const test = negated ? condition.args[0] : condition;
  if (test.kind !== 'call' || test.args.length !== 2 || isText(test.args[0].type)) return [];
  const [a, b] = test.args;
  const fn = negated ? OPPOSITES[test.fn] : test.fn;
  if (fn === 'eq') return [...atMost(a, b, false, sides), ...atMost(b, a, false, sides)];
  if (fn === 'le' || fn === 'lt') return atMost(a, b, fn === 'lt', sides);
  return fn === 'ge' || fn === 'gt' ? atMost(b, a, fn === 'gt', sides) : [];
}

/** Bands over the same two expressions become one. One that nothing can meet is left to the condition. */
export function narrowest(bands: readonly Band[]): Band[] {
  const merged = new Map<string, Band>();
  for (const band of bands) {
    const key = `${band.exprs.map(keyOf)} ${band.scale}`;
    const { low, high, magnitude, isWhole } = merged.get(key) ?? band;
    merged.set(key, {
      ...band,
      low: Math.max(low, band.low),
      high: Math.min(high, band.high),
      magnitude: Math.max(magnitude, band.magnitude),
      isWhole: isWhole && band.isWhole,
    });
  }
  return [...merged.values()].filter(({ low, high }) => low <= high);
}

function atMost(small: Expr, large: Expr, isStrict: boolean, sides: SideIds): Band[] {
  const gap = isStrict && small.type.kind !== 'double' ? 1 : 0;
  const limit = sumOf(large, sides);
  return lowerBounds(small, sides).flatMap((bound) => {
    const difference = limit && added(bound, scaled(limit, -1));
    return difference ? bandFrom({ ...difference, constant: difference.constant + gap }) : [];
  });
}

/** Sums that the expression is no less than. */
function lowerBounds(expr: Expr, sides: SideIds): Sum[] {
  const whole = sumOf(expr, sides);
  if (whole || expr.kind !== 'call') return whole ? [whole] : [];
  const factor = conversionOf(expr);
  if (factor) return lowerBounds(expr.args[0], sides).map((sum) => converted(sum, factor, expr));
  const inside = expr.fn === 'abs' ? sumOf(expr.args[0], sides) : undefined;
  return inside ? [inside, scaled(inside, -1)] : [];
}

/** For a sum that is at most zero. */
function bandFrom({ terms: [left, right], constant, magnitude, rounds }: Sum): Band[] {
  const isModerate = (factor: number): boolean => Math.abs(Math.log(Math.abs(factor))) < Math.log(LARGEST_FACTOR);
  if (!left || !right || !isModerate(left.factor) || !isModerate(right.factor) || !(magnitude < LARGEST_CONSTANT))
    return [];
  const scale = -right.factor / left.factor;
  const isWhole = !rounds && scale === 1 && Math.max(magnitude, Math.abs(left.factor)) < LARGEST_WHOLE;
  const exact = -constant / left.factor;
  // Adding zero turns −0 into 0.
  const edge = 0 + (isWhole ? (left.factor > 0 ? Math.floor(exact) : Math.ceil(exact)) : exact);
  const range = left.factor > 0 ? { low: -Infinity, high: edge } : { low: edge, high: Infinity };
  return [{ exprs: [left.expr, right.expr], scale, ...range, magnitude: magnitude / Math.abs(left.factor), isWhole }];
}

/** Whatever depends on one side alone, and cannot be taken apart, is a term. */
function sumOf(expr: Expr, sides: SideIds): Sum | undefined {
  const rounds = expr.type.kind === 'double';
  if (expr.kind === 'literal') {
    const constant = Number(expr.value);
    return expr.value === null ? undefined : { terms: [], constant, magnitude: Math.abs(constant), rounds };
  }
  const parts = expr.kind === 'call' ? takenApart(expr, sides) : undefined;
  if (parts) return parts;
  const side = sides.findIndex((ids) => usesOnly(expr, ids) && usesAny(expr, ids));
  const terms = sides.map((_, each) => (each === side ? { expr, factor: 1 } : undefined));
  return side < 0 ? undefined : { terms, constant: 0, magnitude: 0, rounds };
}

function takenApart(expr: Call, sides: SideIds): Sum | undefined {
  const { fn, args, type } = expr;
  const factor = conversionOf(expr);
  if (!factor && !['negate', 'add', 'subtract', 'multiply'].includes(fn)) return undefined;
  const [a, b] = args.map((arg) => sumOf(arg, sides));
  if (a && factor) return converted(a, factor, expr);
  if (a && fn === 'negate') return scaled(a, -1);
  if (!a || !b) return undefined;
  if (fn !== 'multiply') return added(a, scaled(b, fn === 'add' ? 1 : -1));
  const constant = args.findIndex(({ kind }) => kind === 'literal');
  return constant >= 0 && isNumeric(type) ? scaled([b, a][constant], [a, b][constant].constant) : undefined;
}

/** What a conversion that loses no digits, or only a double's last, multiplies the stored value by. */
function conversionOf({ fn, args: [from], type }: Call): number | undefined {
  if (fn === 'retype') return 1;
  if (fn !== 'cast' || !isNumeric(from.type) || from.type.kind === 'double') return undefined;
  const digits = scaleOf(type) - scaleOf(from.type);
  return type.kind === 'double' || (isNumeric(type) && digits >= 0) ? 10 ** digits : undefined;
}

function converted(sum: Sum, factor: number, { type }: Expr): Sum {
  return { ...scaled(sum, factor), rounds: sum.rounds || type.kind === 'double' };
}

function scaled({ terms, constant, magnitude, rounds }: Sum, by: number): Sum {
  return {
    terms: terms.map((term) => term && { ...term, factor: term.factor * by }),
    constant: constant * by,
    magnitude: magnitude * Math.abs(by),
    rounds,
  };
}

function added(a: Sum, b: Sum): Sum | undefined {
  if (a.terms.some((term, side) => term && b.terms[side])) return undefined;
  return {
    terms: [0, 1].map((side) => a.terms[side] ?? b.terms[side]),
    constant: a.constant + b.constant,
    magnitude: a.magnitude + b.magnitude,
    rounds: a.rounds || b.rounds,
  };
}
