import { SqlError } from '../sql/sql-error.js';
import { type Column, call, type Expr, idsOf, keyOf, literal, transformExpr } from './expr.js';
import { formatExpr } from './format-expr.js';
import { type Assignment, columnsOf, extend, keep, type Plan, project } from './plan.js';
import type { SqlType } from './types.js';

const MAX_COLUMNS = 50_000;
const LONGEST_NAME = 60;

/** What each column that the optimizer has added stands for. */
const meanings = new WeakMap<Column, Expr>();

/** In terms of the binder's columns alone, which have the same ids in every plan of a query. */
export function inBoundTerms(expr: Expr): Expr {
  return transformExpr(expr, (node) => (node.kind === 'column' && meanings.get(node)) || node);
}

/** Hands out the columns of one query. */
export class Columns {
  /** Set once the binder is done. */
  isBound = false;
  private count = 0;

  create(name: string, type: SqlType): Column {
    if (this.count === MAX_COLUMNS) throw tooComplex(0);
    const column = { kind: 'column', id: this.count++, name, type } as const;
    if (this.isBound) meanings.set(column, call('added', type, literal(name, type)));
    return column;
  }

  like(column: Column): Column {
    return this.create(column.name, column.type);
  }

  assign(name: string, expr: Expr): Assignment {
    const column = this.create(name, expr.type);
    if (this.isBound) meanings.set(column, inBoundTerms(expr));
    return { column, expr };
  }
}

export function tooComplex(at: number): SqlError {
  const hint = 'Look for subqueries, views or expressions that are each used several times, one inside another.';
  return new SqlError('limit_exceeded', 'This query is too large once it is written out in full.', at, hint);
}

/** Collects the expressions that an operator needs as columns, to compute them just below it. */
export class Operands {
  readonly requested: Expr[] = [];
  private readonly assignments = new Map<string, Assignment>();

  constructor(
    private readonly columns: Columns,
    private readonly isLocal: (column: Column) => boolean,
  ) {}

  static over(plan: Plan, columns: Columns): Operands {
    const available = idsOf(columnsOf(plan));
    return new Operands(columns, ({ id }) => available.has(id));
  }

  column(expr: Expr): Column {
    this.requested.push(expr);
    if (expr.kind === 'column' && this.isLocal(expr)) return expr;
    const key = keyOf(expr);
    const assignment = this.assignments.get(key) ?? this.columns.assign(formatExpr(expr).slice(0, LONGEST_NAME), expr);
    this.assignments.set(key, assignment);
    return assignment.column;
  }

  addTo(input: Plan): Plan {
    return extend(input, [...this.assignments.values()]);
  }
}

/** Gives `plan` exactly `columns`, with NULL in those that it lacks. */
export function padded(plan: Plan, columns: readonly Column[]): Plan {
  const present = idsOf(columnsOf(plan));
  return project(
    plan,
    columns.map((column) => (present.has(column.id) ? keep(column) : { column, expr: literal(null, column.type) })),
  );
}
