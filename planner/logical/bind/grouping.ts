/** GROUP BY: what the clauses after it may refer to. */
import { SqlError } from '../../sql/sql-error.js';
import type { Call, Expression } from '../../sql/syntax.js';
import { Operands } from '../columns.js';
import { type Column, columnsIn, distinctColumns, type Expr, idsOf, keyOf, substitute } from '../expr.js';
import { columnsOf, type Plan, type PlanOf } from '../plan.js';
import { includesBucket, isEvents, readsOnlyTimeless } from '../properties.js';
import { allHistory } from '../time-windows.js';
import { Aggregates } from './aggregates.js';
import { ExpressionBinder } from './expressions.js';
import type { Context, Scope } from './scope.js';
import { Subqueries } from './subqueries.js';
import type { Updates } from './updates.js';

/** Without a window, an operator that gathers events covers all history, unless it gathers by their TUMBLE or HOP. */
export function gathered(plan: Plan, keys: readonly Column[], history: boolean, grows = true): Plan {
  return history && isEvents(plan) && !includesBucket(plan, keys)
    ? allHistory(plan, grows ? 'aggregate' : 'none')
    : plan;
}

export class Grouping {
  private readonly inputIds: ReadonlySet<number>;
  private readonly operands: Operands;
  private readonly subqueries: Subqueries;
  private readonly aggregates: Aggregates;
  private readonly rows: ExpressionBinder;
  private readonly keys = new Map<string, Column>();
  private readonly definitions = new Map<number, Expr>();
  private readonly mentions = new Map<number, number>();

  constructor(
    private readonly input: Plan,
    private readonly scope: Scope,
    private readonly context: Context,
    private readonly history: boolean,
  ) {
    this.inputIds = idsOf(columnsOf(input));
    this.subqueries = new Subqueries(history);
    this.operands = new Operands(context.columns, ({ id }) => this.inputIds.has(id));
    this.aggregates = new Aggregates(this.operands, context.columns);
    this.rows = new ExpressionBinder(context, scope, { name: 'another aggregate', subqueries: this.subqueries });
  }

  addKey(key: Expression | Column): void {
    const binder = new ExpressionBinder(this.context, this.scope, { name: 'GROUP BY', subqueries: this.subqueries });
    const expr = key.kind === 'column' ? key : binder.bind(key);
    const column = this.operands.column(expr);
    this.keys.set(keyOf(expr), column);
    this.definitions.set(column.id, expr);
  }

  aggregate(node: Call): Expr {
    const mentioned = node.args.flatMap((arg) => this.rows.operands(arg)).flatMap(({ expr }) => columnsIn(expr));
    if (mentioned.length > 0 && mentioned.every((column) => isOuter(column, this.scope.outer))) {
      const message = 'This aggregate uses only columns of the outer query.';
      throw new SqlError('unsupported', message, node.at, 'Compute it in the outer query, outside this subquery.');
    }
    return this.aggregates.bind(node, this.rows);
  }

  /** An expression that is a key becomes the key's column. */
  replace(expr: Expr, at: number): Expr {
    for (const { id } of columnsIn(expr))
      if (!this.mentions.has(id) || expr.kind === 'column') this.mentions.set(id, at);
    if (expr.kind !== 'call' || this.keys.size === 0) return expr;
    return this.keys.get(keyOf(substitute(expr, this.definitions))) ?? expr;
  }

  requireGrouped(columns: readonly Column[], at: number): void {
    const stray = columns.find(({ id }) => this.inputIds.has(id) && !this.definitions.has(id));
    if (!stray) return;
    const hint = `Add it to GROUP BY, or pick one value with an aggregate such as MAX(${stray.name}).`;
    throw new SqlError(
      'invalid_query',
      `"${stray.name}" can differ within a group.`,
      this.mentions.get(stray.id) ?? at,
      hint,
    );
  }

  /** `alwaysOneRow` is for a subquery that stands for a value, where SQL's COUNT of 0 must always be there. */
  plan(alwaysOneRow: boolean, at: number, updates?: Updates): PlanOf<'aggregate'> {
    const keys = distinctColumns([...this.keys.values()]);
    const aggregates = this.aggregates.calls;
    const keepsValues = aggregates.some(
      ({ fn, distinct }) => distinct || fn.startsWith('percentile') || fn === 'string_agg',
    );
    const rows = this.operands.addTo(this.subqueries.joinTo(this.input));
    if (updates) return { kind: 'aggregate', ...updates.aggregate(rows, keys, this.context.columns), aggregates, at };
    const input = gathered(rows, keys, this.history, keys.length > 0 || keepsValues);
    if (keys.length > 0) return { kind: 'aggregate', input, keys, aggregates, at };
    if (!alwaysOneRow && isEvents(input)) return { kind: 'aggregate', input, keys, aggregates, at };
    const emptyRow = alwaysOneRow || readsOnlyTimeless(input) ? 'always' : 'first';
    return { kind: 'aggregate', input, keys, aggregates, emptyRow, at };
  }
}

function isOuter(column: Column, scope: Scope | undefined): boolean {
  return (
    scope !== undefined && (scope.fields.some((field) => field.column.id === column.id) || isOuter(column, scope.outer))
  );
}
