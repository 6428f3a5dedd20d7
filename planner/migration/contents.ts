/** The rows on the edges into joins: which are stored, and how one plan's columns are made of another's. */
import { columnAt, type Expr, keyOf } from '../logical/expr.js';
import { essenceOf } from '../physical/labels.js';
import type { Content } from '../physical/migration-plan.js';
import type { Component, ComponentInput, OperatorSpec } from '../physical/plan.js';

export const UNCHANGED: OperatorSpec = { kind: 'calculate', conditions: [], types: [] };

export function isStored({ operators }: Component, { port, contents }: ComponentInput): boolean {
  if (!contents || contents[0].ends === 'instant') return false;
  const [first] = operators;
  if (first.kind === 'join') return first.method !== 'stores' || port >= 2;
  return first.kind !== 'probe';
}

export function isLeaf({ contents }: Pick<ComponentInput, 'contents'>): boolean {
  return contents?.some(({ leaves }) => leaves.length === 1) ?? false;
}

/** Gives nothing if some column is not there, and cannot be computed. */
export function derivation(from: Content, to: Content, also: readonly Expr[] = []): OperatorSpec | undefined {
  if (to.isSummed) return essenceOf(from.columns) === essenceOf(to.columns) ? UNCHANGED : undefined;
  const positions = new Map(from.columns.map((column, position) => [keyOf(column), position]));
  let isWhole = true;
  const placed = (expr: Expr): Expr => {
    const id = positions.get(keyOf(expr));
    if (id !== undefined) return columnAt(id, expr.type);
    if (expr.kind === 'column' || (expr.kind === 'call' && expr.fn === 'added')) isWhole = false;
    return expr.kind === 'call' ? { ...expr, args: expr.args.map(placed) } : expr;
  };
  const [conditions, outputs] = [[...also, ...to.filters.map(placed)], to.columns.map(placed)];
  return isWhole ? { kind: 'calculate', conditions, outputs, types: from.columns.map(({ type }) => type) } : undefined;
}
