/** Expressions as EXPLAIN shows them. */
import { formatDuration } from '../sql/durations.js';
import type { Call, Expr, Literal } from './expr.js';
import { formatType } from './types.js';

const INFIX = new Map(
  Object.entries({
    or: ['OR', 1],
    and: ['AND', 2],
    same: ['IS NOT DISTINCT FROM', 3],
    eq: ['=', 4],
    ne: ['<>', 4],
    lt: ['<', 4],
    le: ['<=', 4],
    gt: ['>', 4],
    ge: ['>=', 4],
    append: ['||', 5],
    json_get: ['->', 5],
    add: ['+', 6],
    subtract: ['-', 6],
    time_plus: ['+', 6],
    multiply: ['*', 7],
    divide: ['/', 7],
    modulo: ['%', 7],
  } as const),
);
const TIGHTEST = 8;

/** `around` is how tightly the surrounding operator binds. */
export function formatExpr(expr: Expr, around = 0): string {
  if (expr.kind === 'column') return expr.name;
  if (expr.kind === 'literal') return formatLiteral(expr);
  if (expr.fn === 'retype' || expr.fn === 'finite') return formatExpr(expr.args[0], around);
  const [text, level] = formatCall(expr);
  return level < around ? `(${text})` : text;
}

function formatCall({ fn, args, type }: Call): [text: string, level: number] {
  const [time, by] = args;
  if (fn === 'time_plus' && by.kind === 'literal' && Number(by.value) < 0)
    return [`${formatExpr(time, 6)} - ${-Number(by.value)}`, 6];
  // Their last argument is the window's grid, which its own line shows.
  if (/^windows_at$|_of_(?:window|pane)$/.test(fn)) return [`${fn}(${formatExpr(time)})`, TIGHTEST];
  const infix = INFIX.get(fn);
  if (infix) {
    const [symbol, level] = infix;
    return [args.map((arg, index) => formatExpr(arg, level + Math.min(index, 1))).join(` ${symbol} `), level];
  }
  const [first, ...rest] = args.map((arg) => formatExpr(arg));
  const operand = (): string => formatExpr(args[0], TIGHTEST);
  switch (fn) {
    case 'not':
      return [`NOT ${formatExpr(args[0], 3)}`, 3];
    case 'negate':
      return [`-${operand()}`, 7];
    case 'is_null':
      return [`${operand()} IS NULL`, 3];
    case 'in':
      return [`${operand()} IN (${rest.join(', ')})`, 4];
    case 'like':
    case 'ilike':
      return [`${operand()} ${fn.toUpperCase()} ${rest[0]}`, 4];
    case 'cast':
      return [`CAST(${first} AS ${formatType(type)})`, TIGHTEST];
    case 'user':
      return [`${first.slice(1, -1)}(${rest.join(', ')})`, TIGHTEST];
    case 'case': {
      const parts = [first, ...rest].map(
        (part, index) => `${index === rest.length ? 'ELSE' : index % 2 ? 'THEN' : 'WHEN'} ${part}`,
      );
      return [`CASE ${parts.join(' ')} END`, TIGHTEST];
    }
    default:
      return [`${fn}(${args.length === 0 ? '' : [first, ...rest].join(', ')})`, TIGHTEST];
  }
}

function formatLiteral({ value, type }: Literal): string {
  if (value === null) return 'NULL';
  switch (type.kind) {
    case 'text':
    case 'json':
      return `'${String(value).replaceAll("'", "''")}'`;
    case 'boolean':
      return value ? 'TRUE' : 'FALSE';
    case 'date':
    case 'timestamp':
      return `'${new Date(value).toISOString()}'`;
    case 'interval':
      return formatDuration(Number(value));
    case 'months':
      return `${value} MONTHS`;
    case 'decimal': {
      const digits = String(value)
        .replace('-', '')
        .padStart(type.scale + 1, '0');
      const point = digits.length - type.scale;
      return `${Number(value) < 0 ? '-' : ''}${digits.slice(0, point)}${type.scale > 0 ? '.' : ''}${digits.slice(point)}`;
    }
    default:
      return String(value);
  }
}
