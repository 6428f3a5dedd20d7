/** Templates for arithmetic. NULL is NaN, so it passes through without a test. */
import type { Call } from '../../planner/physical/plan.js';
import type { Program } from '../batch/program.js';
import { isExact, rangeCheck, roundHalfEven, scaleOf } from '../values/conversions.js';
import * as exact from '../values/exact.js';
import { fail } from '../values/row-error.js';

const SYMBOLS: Record<string, string> = { add: '+', subtract: '-', multiply: '*' };
const EXACT: Record<string, unknown> = { add: exact.add, subtract: exact.subtract, multiply: exact.multiply };

function divideDoubles(a: number, b: number): number {
  return b === 0 && !Number.isNaN(a) ? fail('division by zero') : a / b;
}

function moduloDoubles(a: number, b: number): number {
  return b === 0 && !Number.isNaN(a) ? fail('division by zero') : a % b;
}

export const ARITHMETIC = new Set(['add', 'subtract', 'multiply', 'divide', 'modulo', 'negate', 'abs', 'finite']);

export function arithmeticCode({ fn, args, type }: Call, [a, b]: readonly string[], program: Program): string {
  const use = (helper: unknown, ...operands: string[]): string => `${program.constant(helper)}(${operands.join(', ')})`;
  const checked = (code: string): string => use(type.kind === 'double' ? exact.checkDouble : rangeCheck(type), code);
  if (fn === 'finite') return checked(a);
  if (fn === 'negate') return checked(`-(${a})`);
  if (fn === 'abs') return checked(use(exact.abs, a));
  if (fn === 'modulo') return use(isExact(type) ? exact.modulo : moduloDoubles, a, b);
  if (!isExact(type)) {
    const result = fn === 'divide' ? use(divideDoubles, a, b) : `(${a}) ${SYMBOLS[fn]} (${b})`;
    if (type.kind === 'interval') return checked(use(roundHalfEven, result));
    return checked(fn === 'divide' && type.kind !== 'double' ? `Math.trunc(${result})` : result);
  }
  if (fn !== 'divide') return checked(use(EXACT[fn], a, b));
  if (type.kind === 'bigint') return checked(use(exact.divide, a, b, "'trunc'"));
  const shift = exact.powerOfTen(scaleOf(type) + scaleOf(args[1].type) - scaleOf(args[0].type));
  return use(exact.divide, use(exact.multiply, a, program.constant(shift)), b, "'round'");
}
