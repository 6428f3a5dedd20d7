/** Conversions between types, and the folding of constants. */
import { SqlError } from '../../sql/sql-error.js';
import type { Evaluate } from '../catalog.js';
import { call, type Expr, isCall, literal } from '../expr.js';
import {
  canCast,
  commonType,
  DOUBLE,
  formatType,
  isInteger,
  isNumeric,
  NULL_TYPE,
  type SqlType,
  sameType,
  scaleOf,
  TEXT,
} from '../types.js';

/** A bound expression and where it was written. */
export interface Operand {
  readonly expr: Expr;
  readonly at: number;
}

export class Typing {
  /** Inside CASE, a constant that fails may be in a branch that is never taken. */
  tolerant = false;

  constructor(private readonly evaluate: Evaluate) {}

  /** Builds a call, and computes it now if its arguments are constants. */
  call(fn: string, type: SqlType, args: readonly Expr[], at: number): Expr {
    const expr: Expr = { kind: 'call', fn, args, type };
    if (!args.every((arg) => arg.kind === 'literal')) return expr;
    const result = this.evaluate(expr);
    if (result.kind === 'literal') return result;
    if (this.tolerant) return expr;
    throw new SqlError('type_mismatch', sentence(result.message), at, 'Correct the value.');
  }

  /** Refuses a constant argument, such as a pattern, that would fail on every row. `samples` stand in for the others. */
  tryOut(expr: Expr, samples: readonly (Expr | undefined)[], at: number): void {
    if (expr.kind !== 'call') return;
    const args = expr.args.map((arg, index) =>
      arg.kind === 'literal' ? arg : (samples[index] ?? literal(null, arg.type)),
    );
    this.call(expr.fn, expr.type, args, at);
  }

  /** CAST. */
  cast({ expr, at }: Operand, to: SqlType): Expr {
    const from = expr.type;
    if (sameType(from, to)) return expr;
    if (from.kind === 'null') return literal(null, to);
    if (isPath(expr)) return this.cast({ expr: call('json_text', TEXT, expr), at }, to);
    if (!canCast(from, to)) {
      const message = `${formatType(from)} cannot be converted to ${formatType(to)}.`;
      throw new SqlError('type_mismatch', message, at, 'Convert it in steps, such as through TEXT, or use CASE.');
    }
    return this.call(keepsValue(from, to) ? 'retype' : 'cast', to, [expr], at);
  }

  /** Whether `expr` becomes a `type` without a CAST. */
  fits(expr: Expr, type: SqlType): boolean {
    if (isUntyped(expr) || (isInteger(expr.type) && isInteger(type))) return true;
    return commonType(expr.type, type)?.kind === type.kind;
  }

  convert(operand: Operand, type: SqlType, what: string): Expr {
    const { expr, at } = operand;
    if (isInteger(expr.type) && type.kind === 'bigint') return expr;
    if (this.fits(expr, type)) return this.cast(isLoneWord(expr, type) ? asJsonString(operand) : operand, type);
    const hint =
      type.kind === 'boolean'
        ? 'Compare it with something, as in x > 0.'
        : `Convert it with CAST(… AS ${formatType(type)}).`;
    throw new SqlError(
      'type_mismatch',
      `${what} must be ${formatType(type)}, but this is ${formatType(expr.type)}.`,
      at,
      hint,
    );
  }

  /** The type that all the operands can take. `what` names the construct, for the error. */
  commonTypeOf(operands: readonly Operand[], what: string): SqlType {
    let type = NULL_TYPE;
    for (const { expr, at } of operands.filter((operand) => !isUntyped(operand.expr))) {
      const common = commonType(type, expr.type);
      if (!common) {
        const message = `${what} cannot mix ${formatType(type)} and ${formatType(expr.type)}.`;
        throw new SqlError('type_mismatch', message, at, `Convert one of them, as in CAST(… AS ${formatType(type)}).`);
      }
      type = common;
    }
    if (isNumeric(type) && operands.some(({ expr }) => isPath(expr))) return DOUBLE;
    if (type.kind !== 'null') return type;
    return operands.find(({ expr }) => expr.type.kind === 'text')
      ? TEXT
      : (operands.find(({ expr }) => isPath(expr))?.expr.type ?? type);
  }

  unify(operands: readonly Operand[], what: string): { type: SqlType; exprs: Expr[] } {
    const type = this.commonTypeOf(operands, what);
    // Text such as '1.25' must not be rounded to the scale of the column that it is compared with.
    const decimals = type.kind === 'decimal' ? operands.map(({ expr }) => placesIn(expr)) : [];
    const scale = Math.max(0, ...new Set(decimals));
    const target: SqlType =
      type.kind === 'decimal' && operands.some(({ expr }) => isUntyped(expr)) ? { kind: 'decimal', scale } : type;
    return { type: target, exprs: operands.map((operand) => this.convert(operand, target, what)) };
  }
}

/** A dotted path into JSON takes the type that its surroundings ask for. */
export function isPath(expr: Expr): boolean {
  return isCall(expr, 'json_path');
}

/** Like a path, text in quotes is read as whatever type it meets. */
export function isUntyped(expr: Expr): boolean {
  return (expr.kind === 'literal' && expr.type.kind === 'text') || isPath(expr);
}

function sentence(message: string): string {
  return `${message[0].toUpperCase()}${message.slice(1)}.`;
}

function placesIn(expr: Expr): number {
  if (expr.kind !== 'literal' || expr.type.kind !== 'text') return scaleOf(expr.type);
  return /\.(\d{1,100})/.exec(String(expr.value))?.[1].length ?? 0;
}

/** Text that is compared with JSON but is not JSON itself can only mean a JSON string. */
function isLoneWord(expr: Expr, type: SqlType): boolean {
  if (type.kind !== 'json' || expr.kind !== 'literal' || expr.type.kind !== 'text' || expr.value === null) return false;
  return !/^\s*(?:["{[]|(?:-?\d[\d.eE+-]*|true|false|null)\s*$)/.test(String(expr.value));
}

function asJsonString({ expr, at }: Operand): Operand {
  return { expr: literal(JSON.stringify(expr.kind === 'literal' ? expr.value : null), TEXT), at };
}

/** Whether both types store a value in the same way. */
function keepsValue(from: SqlType, to: SqlType): boolean {
  if (to.kind === 'decimal')
    return to.precision === undefined && from.kind !== 'double' && isNumeric(from) && scaleOf(from) === to.scale;
  if (from.kind === 'int') return to.kind === 'bigint' || to.kind === 'double';
  return from.kind === 'date' && to.kind === 'timestamp';
}
