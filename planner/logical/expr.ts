import { BOOLEAN, type SqlType } from './types.js';

/** A column's `id` is unique in its query. In a physical plan it is the column's position in its input. */
export interface Column {
  readonly kind: 'column';
  readonly id: number;
  readonly name: string;
  readonly type: SqlType;
}

/**
 * Booleans are 0 or 1, times are epoch milliseconds, and a DECIMAL is its digits without the point.
 * A whole number too large for a JSON number is a string of digits.
 */
export interface Literal {
  readonly kind: 'literal';
  readonly value: number | string | null;
  readonly type: SqlType;
}

/** Operators, casts and CASE are calls too. The binder has already given the arguments the types that `fn` needs. */
export interface Call {
  readonly kind: 'call';
  readonly fn: string;
  readonly args: readonly Expr[];
  readonly type: SqlType;
}

export type Expr = Column | Literal | Call;

/** For a physical plan. */
export function columnAt(position: number, type: SqlType): Column {
  return { kind: 'column', id: position, name: '', type };
}

export function literal(value: Literal['value'], type: SqlType): Literal {
  return { kind: 'literal', value, type };
}

export function call(fn: string, type: SqlType, ...args: Expr[]): Call {
  return { kind: 'call', fn, args, type };
}

export function predicate(fn: string, ...args: Expr[]): Call {
  return call(fn, BOOLEAN, ...args);
}

export const TRUE = literal(1, BOOLEAN);
export const FALSE = literal(0, BOOLEAN);

export function isCall<Fn extends string>(expr: Expr, fn: Fn): expr is Call & { fn: Fn } {
  return expr.kind === 'call' && expr.fn === fn;
}

export function allOf(terms: readonly Expr[]): Expr {
  if (terms.length === 0) return TRUE;
  return terms.length === 1 ? terms[0] : { kind: 'call', fn: 'and', args: terms, type: BOOLEAN };
}

export function anyOf(terms: readonly Expr[]): Expr {
  return terms.length === 1 ? terms[0] : { kind: 'call', fn: 'or', args: terms, type: BOOLEAN };
}

export function conjuncts(expr: Expr): Expr[] {
  if (isCall(expr, 'and')) return expr.args.flatMap(conjuncts);
  return expr.kind === 'literal' && expr.value === 1 ? [] : [expr];
}

/** Rebuilds an expression from the leaves up. */
export function transformExpr(expr: Expr, visit: (expr: Expr) => Expr): Expr {
  if (expr.kind !== 'call') return visit(expr);
  const args = expr.args.map((arg) => transformExpr(arg, visit));
  return visit(args.every((arg, index) => arg === expr.args[index]) ? expr : { ...expr, args });
}

export function substitute(expr: Expr, replacements: ReadonlyMap<number, Expr>): Expr {
  return transformExpr(expr, (node) => (node.kind === 'column' ? (replacements.get(node.id) ?? node) : node));
}

/** Every mention of a column, repeats included. */
export function columnsIn(expr: Expr): Column[] {
  if (expr.kind === 'call') return expr.args.flatMap(columnsIn);
  return expr.kind === 'column' ? [expr] : [];
}

export function idsOf(columns: readonly Column[]): Set<number> {
  return new Set(columns.map((column) => column.id));
}

export function distinctColumns(columns: readonly Column[]): Column[] {
  return [...new Map(columns.map((column) => [column.id, column])).values()];
}

export function usesOnly(expr: Expr, ids: ReadonlySet<number>): boolean {
  return columnsIn(expr).every((column) => ids.has(column.id));
}

export function usesAny(expr: Expr, ids: ReadonlySet<number>): boolean {
  return columnsIn(expr).some((column) => ids.has(column.id));
}

/** Equal for expressions that compute the same thing in the same way. */
export function keyOf(expr: Expr): string {
  if (expr.kind === 'column') return `#${expr.id}`;
  const type = Object.values(expr.type).join(':');
  return expr.kind === 'literal'
    ? `${type}=${JSON.stringify(expr.value)}`
    : `${expr.fn}/${type}(${expr.args.map(keyOf)})`;
}

const sizes = new WeakMap<Expr, number>();

/** The number of nodes when written out. Shared subtrees count each time, but are measured once. */
export function sizeOf(expr: Expr): number {
  if (expr.kind !== 'call') return 1;
  let size = sizes.get(expr);
  if (size === undefined) {
    size = expr.args.reduce((sum, arg) => sum + sizeOf(arg), 1);
    sizes.set(expr, size);
  }
  return size;
}

const INFALLIBLE = new Set([
  'and',
  'or',
  'not',
  'is_null',
  'eq',
  'ne',
  'lt',
  'le',
  'gt',
  'ge',
  'same',
  'in',
  'case',
  'coalesce',
  'retype',
  'like',
  'ilike',
]);

/** Whether evaluating it can set a row aside. */
export function mayFail(expr: Expr): boolean {
  return expr.kind === 'call' && (!INFALLIBLE.has(expr.fn) || expr.args.some(mayFail));
}

export function callsUser(expr: Expr): boolean {
  return expr.kind === 'call' && (expr.fn === 'user' || expr.args.some(callsUser));
}
