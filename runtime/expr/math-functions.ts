import type { Call } from '../../planner/physical/plan.js';
import { rangeCheck, roundHalfEven, scaleOf } from '../values/conversions.js';
import { checkDouble, type Exact, parseDigits, type Rounding, rescale, toDouble } from '../values/exact.js';
import { fail } from '../values/row-error.js';

/** NaN would pass for NULL, so a result that is not a number is an error, as in PostgreSQL. */
function real(name: string, compute: (a: number, b: number) => number): (a: number, b: number) => number {
  return (a, b) => {
    const result = compute(a, b);
    return Number.isFinite(result)
      ? result
      : fail(`${name}(${b === undefined ? a : `${a}, ${b}`}) has no value as a DOUBLE`);
  };
}

function widthBucket(value: number, low: number, high: number, count: number): number {
  if (count < 1 || low === high) fail('WIDTH_BUCKET needs two different bounds and at least one bucket');
  return Math.max(0, Math.min(count, Math.floor((count * (value - low)) / (high - low))) + 1);
}

export const MATH_FUNCTIONS = {
  sqrt: real('SQRT', Math.sqrt),
  cbrt: Math.cbrt,
  exp: real('EXP', Math.exp),
  ln: real('LN', Math.log),
  log10: real('LOG', Math.log10),
  log_base: real('LOG', (base, value) => Math.log2(value) / Math.log2(base)),
  power: real('POWER', Math.pow),
  pi: () => Math.PI,
  degrees: (radians: number) => checkDouble(radians / (Math.PI / 180)),
  radians: (degrees: number) => degrees * (Math.PI / 180),
  sin: Math.sin,
  cos: Math.cos,
  tan: Math.tan,
  asin: real('ASIN', Math.asin),
  acos: real('ACOS', Math.acos),
  atan: Math.atan,
  atan2: Math.atan2,
  sign: (value: Exact) => (value > 0 ? 1 : value < 0 ? -1 : 0),
  width_bucket: widthBucket,
};

const WHOLE: Record<Rounding, (value: number) => number> = {
  round: roundHalfEven,
  trunc: Math.trunc,
  floor: Math.floor,
  ceil: Math.ceil,
};
const MOST_PLACES = 1000;

/** ROUND, TRUNC, FLOOR or CEIL, to a number of places. */
export function rounder({ fn, args, type }: Call): (value: Exact, places: number) => Exact {
  const rounding = fn as Rounding;
  const toPlaces = (digits: Exact, scale: number, places: number): Exact => {
    const kept = Math.max(-MOST_PLACES, Math.min(scale, places));
    return rescale(rescale(digits, scale, kept, rounding), kept, scale);
  };
  if (type.kind !== 'double') {
    const [scale, check] = [scaleOf(args[0].type), rangeCheck(type)];
    return (value, places) => check(rescale(toPlaces(value, scale, places), scale, scaleOf(type)));
  }
  // Places are decimal, so a double is rounded as the digits that it prints as.
  return (value, places) => {
    if (places === 0) return WHOLE[rounding](value as number);
    const { digits, scale } = parseDigits(String(value)) as { digits: Exact; scale: number };
    return toDouble(rescale(toPlaces(digits, scale, places), scale, Math.max(0, scale)), Math.max(0, scale));
  };
}
