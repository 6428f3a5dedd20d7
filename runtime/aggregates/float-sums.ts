/**
 * Sums of doubles without rounding error, so that a result does not depend on the order of rows, and a row that is
 * taken back leaves no trace. Each sum is a few doubles, of which each holds the error of adding to the one before
 * (Knuth's two-sum). What does not fit even there goes to a bigint.
 */

import type { AggregateSpec } from '../../planner/physical/plan.js';
import { type Column, NumberColumn, TextColumn } from '../batch/column.js';
import { type Durable, type FieldNames, fieldsOf } from '../memory/durable.js';
import { numbersAt, putNumbers, Table } from '../state/savepoint.js';
import { Floats } from '../state/vectors.js';
import type { Accumulator } from './accumulator.js';

/** `digits × 2^exponent`. */
type Dyadic = readonly [digits: bigint, exponent: number];

const ZERO: Dyadic = [0n, 0];
const LIMBS = 4;
const bits = new DataView(new ArrayBuffer(8));

function dyadic(value: number): Dyadic {
  if (Number.isSafeInteger(value)) return [BigInt(value), 0];
  bits.setFloat64(0, value);
  const exponent = (bits.getUint16(0) >> 4) & 0x7ff;
  const digits = BigInt.asUintN(52, bits.getBigUint64(0)) + (exponent === 0 ? 0n : 1n << 52n);
  return [value < 0 ? -digits : digits, Math.max(exponent, 1) - 1075];
}

function plus(a: Dyadic, b: Dyadic): Dyadic {
  return a[1] <= b[1] ? [a[0] + (b[0] << BigInt(b[1] - a[1])), a[1]] : plus(b, a);
}

function times(a: Dyadic, b: Dyadic): Dyadic {
  return [a[0] * b[0], a[1] + b[1]];
}

/** The nearest double to `value / divisor`. */
function rounded([digits, exponent]: Dyadic, divisor = 1n): number {
  const magnitude = digits < 0n ? -digits : digits;
  const shift = 4 * (magnitude.toString(16).length - divisor.toString(16).length) - 64;
  const [top, bottom] = shift > 0 ? [magnitude, divisor << BigInt(shift)] : [magnitude << BigInt(-shift), divisor];
  // The last bit remembers whether anything was cut off, which decides a tie.
  const head = Number((top / bottom) | (top % bottom === 0n ? 0n : 1n));
  const half = (exponent + shift) >> 1;
  return head === 0 ? 0 : (digits < 0n ? -head : head) * 2 ** half * 2 ** (exponent + shift - half);
}

class FloatSums implements Durable {
  readonly saved: FieldNames = fieldsOf<FloatSums>()('limbs', 'overflow');
  private readonly limbs = new Floats();
  private readonly overflow = new Map<number, Dyadic>();

  open(group: number): void {
    for (let limb = LIMBS - 1; limb >= 0; limb--) this.limbs.set(LIMBS * group + limb, 0);
    if (this.overflow.size > 0) this.overflow.delete(group);
  }

  add(group: number, value: number, weight: number): void {
    if (weight !== 1 && weight !== -1) {
      this.addWide(group, times(dyadic(value), dyadic(weight)));
      return;
    }
    const limbs = this.limbs.values;
    let rest = value * weight;
    for (let at = LIMBS * group; rest !== 0 && at < LIMBS * (group + 1); at++) {
      const sum = limbs[at] + rest;
      const taken = sum - limbs[at];
      const error = limbs[at] - (sum - taken) + (rest - taken);
      if (!Number.isFinite(error)) break;
      limbs[at] = sum;
      rest = error;
    }
    if (rest !== 0) this.addWide(group, dyadic(rest));
  }

  addWide(group: number, value: Dyadic): void {
    const sum = plus(this.overflow.get(group) ?? ZERO, value);
    if (sum[0] === 0n) this.overflow.delete(group);
    else this.overflow.set(group, sum);
  }

  /** Each sum as a few doubles that add up to it, and in text whatever those cannot hold. */
  toColumns(name: string, groups: Int32Array): Record<string, Column | Float64Array> {
    const rest = TextColumn.empty(groups.length);
    for (const [row, group] of groups.entries()) rest.set(row, this.overflow.get(group)?.join(' ') ?? null);
    const partOf = (limb: number): Float64Array =>
      numbersAt(
        this.limbs.values,
        groups.map((group) => LIMBS * group + limb),
      );
    const parts = Array.from({ length: LIMBS }, (_, limb) => [`${name} ${limb}`, partOf(limb)]);
    return { ...Object.fromEntries(parts), [`${name} rest`]: rest };
  }

  fromColumns(name: string, rows: Table, groups: Int32Array): void {
    for (let limb = 0; limb < LIMBS; limb++)
      putNumbers(
        this.limbs.values,
        groups.map((group) => LIMBS * group + limb),
        rows.numbers(`${name} ${limb}`),
      );
    const rest = rows.column(`${name} rest`);
    for (let row = 0; row < rows.size; row++) {
      if (rest.isNull(row)) continue;
      const [digits, exponent] = String(rest.get(row)).split(' ');
      this.addWide(groups[row], [BigInt(digits), Number(exponent)]);
    }
  }

  exactly(group: number): Dyadic {
    return this.limbs.values
      .subarray(LIMBS * group, LIMBS * (group + 1))
      .reduce((sum, limb) => plus(sum, dyadic(limb)), this.overflow.get(group) ?? ZERO);
  }

  nearest(group: number): number {
    const limbs = this.limbs.values;
    const at = LIMBS * group;
    return limbs[at + 2] === 0 && limbs[at + 3] === 0 && !this.overflow.has(group)
      ? limbs[at] + limbs[at + 1]
      : rounded(this.exactly(group));
  }
}

export class DoubleSum implements Accumulator {
  readonly saved: FieldNames = fieldsOf<DoubleSum>()('sums', 'counts');
  protected readonly sums = new FloatSums();
  protected readonly counts = new Floats();
  protected column = new NumberColumn(new Float64Array(0));

  constructor(protected readonly spec: AggregateSpec) {}

  read(columns: readonly Column[]): void {
    this.column = columns[this.spec.args[0]] as NumberColumn;
  }

  open(group: number): void {
    this.sums.open(group);
    this.counts.set(group, 0);
  }

  add(group: number, row: number, weight: number): void {
    const value = this.column.values[row];
    if (Number.isNaN(value)) return;
    this.counts.values[group] += weight;
    this.sums.add(group, value, weight);
  }

  write(group: number, into: Column, row: number): void {
    into.set(row, this.counts.values[group] === 0 ? Number.NaN : this.sums.nearest(group));
  }

  toRows(groups: Int32Array, more: Record<string, Column | Float64Array> = {}): Table {
    const count = numbersAt(this.counts.values, groups);
    return new Table(groups.length, { count }, this.sums.toColumns('sum', groups), more);
  }

  fromRows(rows: Table, groups: Int32Array): void {
    this.sums.fromColumns('sum', rows, groups);
    putNumbers(this.counts.values, groups, rows.numbers('count'));
  }
}

/** Splits a double into two halves whose products are exact (Dekker, 1971). */
const SPLITTER = 2 ** 27 + 1;

export class Variance extends DoubleSum {
  override readonly saved: FieldNames = fieldsOf<Variance>()('sums', 'counts', 'squares');
  private readonly squares = new FloatSums();

  override open(group: number): void {
    super.open(group);
    this.squares.open(group);
  }

  override add(group: number, row: number, weight: number): void {
    super.add(group, row, weight);
    const value = this.column.values[row];
    if (Number.isNaN(value) || value === 0) return;
    if (Math.abs(value) > 1e100 || Math.abs(value) < 1e-100) {
      this.squares.addWide(group, times(times(dyadic(value), dyadic(value)), dyadic(weight)));
      return;
    }
    const high = SPLITTER * value - (SPLITTER * value - value);
    const low = value - high;
    this.squares.add(group, high * high, weight);
    this.squares.add(group, 2 * high * low, weight);
    this.squares.add(group, low * low, weight);
  }

  override toRows(groups: Int32Array): Table {
    return super.toRows(groups, this.squares.toColumns('squares', groups));
  }

  override fromRows(rows: Table, groups: Int32Array): void {
    super.fromRows(rows, groups);
    this.squares.fromColumns('squares', rows, groups);
  }

  override write(group: number, into: Column, row: number): void {
    const count = BigInt(this.counts.values[group]);
    const divisor = count * (this.spec.fn === 'var_samp' ? count - 1n : count);
    const sum = this.sums.exactly(group);
    const spread = plus(times([count, 0], this.squares.exactly(group)), times(sum, [-sum[0], sum[1]]));
    into.set(row, divisor === 0n ? Number.NaN : rounded(spread, divisor));
  }
}
