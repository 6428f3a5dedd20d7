/**
 * Whole numbers of any size, which is how BIGINT and DECIMAL are computed. A value is a plain number whenever that
 * is exact, so equal values are always `===`, and bigints appear only on the rare path. NaN is NULL.
 */
import { fail } from './row-error.js';

export type Exact = number | bigint;
export type Rounding = 'round' | 'trunc' | 'floor' | 'ceil';

const SAFE = Number.MAX_SAFE_INTEGER;

export function narrowed(value: bigint): Exact {
  return value >= -SAFE && value <= SAFE ? Number(value) : value;
}

function eitherNull(a: Exact, b: Exact): boolean {
  return Number.isNaN(a) || Number.isNaN(b);
}

export function add(a: Exact, b: Exact): Exact {
  if (typeof a === 'number' && typeof b === 'number' && !(Math.abs(a + b) > SAFE)) return a + b;
  return eitherNull(a, b) ? Number.NaN : narrowed(BigInt(a) + BigInt(b));
}

export function subtract(a: Exact, b: Exact): Exact {
  return add(a, -b);
}

export function multiply(a: Exact, b: Exact): Exact {
  if (typeof a === 'number' && typeof b === 'number' && !(Math.abs(a * b) > SAFE)) return a * b;
  return eitherNull(a, b) ? Number.NaN : narrowed(BigInt(a) * BigInt(b));
}

export function modulo(a: Exact, b: Exact): Exact {
  if (eitherNull(a, b)) return Number.NaN;
  if (b === 0) fail('division by zero');
  return typeof a === 'number' && typeof b === 'number' ? a % b : narrowed(BigInt(a) % BigInt(b));
}

/** `round` takes halves away from zero. */
export function divide(a: Exact, b: Exact, rounding: Rounding): Exact {
  const rest = modulo(a, b);
  if (Number.isNaN(rest)) return Number.NaN;
  const whole =
    typeof a === 'number' && typeof b === 'number' ? (a - (rest as number)) / b : narrowed(BigInt(a) / BigInt(b));
  if (rest === 0 || rounding === 'trunc') return whole;
  const direction = a < 0 === b < 0 ? 1 : -1;
  const goesOn = rounding === 'round' ? multiply(abs(rest), 2) >= abs(b) : (rounding === 'ceil') === direction > 0;
  return goesOn ? add(whole, direction) : whole;
}

export function abs(value: Exact): Exact {
  return value < 0 ? -value : value;
}

const powersOfTen: Exact[] = [];

export function powerOfTen(exponent: number): Exact {
  powersOfTen[exponent] ??= narrowed(10n ** BigInt(exponent));
  return powersOfTen[exponent];
}

export function rescale(value: Exact, from: number, to: number, rounding: Rounding = 'round'): Exact {
  if (from === to) return value;
  return to > from ? multiply(value, powerOfTen(to - from)) : divide(value, powerOfTen(from - to), rounding);
}

export function checkInt(value: Exact): number {
  if (value > 2_147_483_647 || value < -2_147_483_648) fail(`${value} is out of range for INT; cast to BIGINT first`);
  return value as number;
}

export function checkBigint(value: Exact): Exact {
  if (typeof value === 'bigint' && BigInt.asIntN(64, value) !== value) fail(`${value} is out of range for BIGINT`);
  return value;
}

export function checkPrecision(value: Exact, precision: number, scale: number): Exact {
  if (abs(value) >= powerOfTen(precision))
    fail(`${formatDecimal(value, scale)} is out of range for DECIMAL(${precision},${scale})`);
  return value;
}

export function checkDouble(value: number): number {
  if (Math.abs(value) === Infinity) fail('the value is out of range for DOUBLE');
  return value;
}

export function formatDecimal(value: Exact, scale: number): string {
  if (scale === 0) return String(value);
  const digits = String(abs(value)).padStart(scale + 1, '0');
  return `${value < 0 ? '-' : ''}${digits.slice(0, -scale)}.${digits.slice(-scale)}`;
}

export function toDouble(value: Exact, scale: number): number {
  // One division of two exact doubles is correctly rounded.
  if (typeof value === 'number' && scale <= 15) return value / (powerOfTen(scale) as number);
  return Number.isNaN(value) ? Number.NaN : checkDouble(Number(formatDecimal(value, scale)));
}

const NUMBER = /^([+-]?)(\d*)(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i;
const LONGEST_NUMBER = 2000;

/** A number's digits, and how many of them follow the point. */
export function parseDigits(text: string): { digits: Exact; scale: number } | undefined {
  const [, sign, whole, fraction = '', exponent = '0'] = (text.length <= LONGEST_NUMBER && NUMBER.exec(text)) || [];
  if (!whole && !fraction) return undefined;
  const magnitude = narrowed(BigInt(whole + fraction));
  return { digits: sign === '-' ? subtract(0, magnitude) : magnitude, scale: fraction.length - Number(exponent) };
}
