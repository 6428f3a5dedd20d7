/** Turns the syntax of an expression into a typed one. */
import { SqlError } from '../../sql/sql-error.js';
import type { Call, Expression, ExpressionOf, Over } from '../../sql/syntax.js';
import { tooComplex } from '../columns.js';
import { call, type Expr, literal, sizeOf } from '../expr.js';
import {
  BIGINT,
  BOOLEAN,
  DOUBLE,
  decimal,
  INT,
  INTERVAL,
  isInteger,
  isNumeric,
  JSON_TYPE,
  MAX_PRECISION,
  MONTHS,
  NULL_TYPE,
  resolveType,
  scaleOf,
  TEXT,
} from '../types.js';
import { isAggregate } from './aggregates.js';
import { ARITHMETIC, bindArithmetic } from './arithmetic.js';
import { COMPARISONS, compare, compareRows } from './comparisons.js';
import { bindFunction, isBuiltIn, numeric, UNREPEATABLE, unknownFunction, unrepeatable } from './functions.js';
import { POSITION_NAMES } from './over.js';
import { type Context, findField, resolve, type Scope } from './scope.js';
import type { Subqueries } from './subqueries.js';
import { isPath, isUntyped, type Operand, Typing } from './typing.js';

const MAX_EXPRESSION_SIZE = 20_000;

/** What the clause around an expression allows in it. */
export interface Clause {
  readonly name: string;
  readonly subqueries?: Subqueries;
  readonly aggregate?: (call: Call) => Expr;
  readonly over?: (call: Call, over: Over) => Expr;
  /** Sees each part once it is bound, and may replace it. */
  readonly replace?: (expr: Expr, at: number) => Expr;
}

export class ExpressionBinder {
  readonly typing: Typing;
  /** BETWEEN and CASE repeat their operand. Binding it once keeps nested ones from taking exponential time. */
  private readonly bound = new Map<Expression, Expr>();

  constructor(
    readonly context: Context,
    readonly scope: Scope,
    private readonly clause: Clause,
  ) {
    this.typing = new Typing(context.environment.evaluate);
  }

  bind(node: Expression): Expr {
    let expr = this.bound.get(node);
    if (expr) return expr;
    expr = this.bindNode(node);
    if (sizeOf(expr) > MAX_EXPRESSION_SIZE) throw tooComplex(node.at);
    expr = this.clause.replace?.(expr, node.at) ?? expr;
    this.bound.set(node, expr);
    return expr;
  }

  operand(node: Expression): Operand {
    return { expr: this.bind(node), at: node.at };
  }

  /** The values of `(a, b)`, or the one value of anything else. */
  operands(node: Expression): Operand[] {
    return (node.kind === 'row' ? node.items : [node]).map((item) => this.operand(item));
  }

  condition(node: Expression, what = this.clause.name): Expr {
    return this.typing.convert(this.operand(node), BOOLEAN, `The condition of ${what}`);
  }

  private bindNode(node: Expression): Expr {
    switch (node.kind) {
      case 'null':
        return literal(null, NULL_TYPE);
      case 'boolean':
        return literal(Number(node.value), BOOLEAN);
      case 'string':
        return literal(node.value.toWellFormed(), TEXT);
      case 'number':
        return this.number(node);
      case 'interval':
        return interval(node);
      case 'name':
        return this.name(node);
      case 'operator':
        return this.operator(node);
      case 'call':
        return this.call(node);
      case 'case':
        return this.conditional(node);
      case 'cast':
        return this.cast(node);
      case 'row':
        throw new SqlError(
          'type_mismatch',
          'A list of values can only be compared with another.',
          node.at,
          'Remove the parentheses.',
        );
      default:
        if (!this.clause.subqueries)
          throw this.notAllowed('A subquery', node.at, 'Move it to WHERE or the SELECT list.');
        return this.clause.subqueries.bind(node, this);
    }
  }

  private number({ text, at }: ExpressionOf<'number'>): Expr {
    const [whole, fraction] = text.split('.');
    if (/e/i.test(text) || text.length > MAX_PRECISION)
      return this.typing.cast({ expr: literal(text, TEXT), at }, DOUBLE);
    const digits = BigInt(`${whole.replace(/^-?/, (sign) => `${sign}0`)}${fraction ?? ''}`);
    const value = Number.isSafeInteger(Number(digits)) ? Number(digits) : String(digits);
    if (fraction !== undefined || BigInt.asIntN(64, digits) !== digits)
      return literal(value, decimal(fraction?.length ?? 0));
    return literal(value, BigInt.asIntN(32, digits) === digits ? INT : BIGINT);
  }

  private name({ parts }: ExpressionOf<'name'>): Expr {
    const [{ text, at }] = parts;
    if (
      parts.length === 1 &&
      UNREPEATABLE.has(text.toLowerCase()) &&
      !findField(this.scope.fields, parts[0]) &&
      !this.scope.outer
    ) {
      throw unrepeatable(text, at);
    }
    const { field, path } = resolve(this.scope, parts);
    if (path.length === 0) return field.column;
    const json = this.typing.convert(
      { expr: field.column, at },
      JSON_TYPE,
      `To have a field "${path[0].text}", ${field.name}`,
    );
    return call('json_path', JSON_TYPE, json, ...path.map((step) => literal(step.text, TEXT)));
  }

  private operator({ operator, operands: nodes, at }: ExpressionOf<'operator'>): Expr {
    const { typing } = this;
    const comparison = COMPARISONS.get(operator);
    if (comparison) return compareRows(typing, comparison, this.operands(nodes[0]), this.operands(nodes[1]), at);
    if (operator === 'AND' || operator === 'OR' || operator === 'NOT') {
      return typing.call(
        operator.toLowerCase(),
        BOOLEAN,
        nodes.map((each) => this.condition(each, operator)),
        at,
      );
    }
    const operands = nodes.map((each) => this.operand(each));
    const [left, right] = operands;
    if (ARITHMETIC.has(operator))
      return right ? bindArithmetic(typing, operator, left, right, at) : this.signed(operator, left);
    const invoke = (name: string, args: readonly Operand[]): Expr =>
      bindFunction({ typing, name, args, at }, new Map());
    switch (operator) {
      case 'IS NULL':
        return typing.call('is_null', BOOLEAN, [isPath(left.expr) ? typing.cast(left, TEXT) : left.expr], at);
      case 'IN':
        return right && !operands[2]
          ? compare(typing, 'eq', left, right, at)
          : typing.call('in', BOOLEAN, typing.unify(operands, 'IN').exprs, at);
      case 'LIKE':
      case 'ILIKE': {
        const args = operands.map((each) => typing.convert(each, TEXT, `Each side of ${operator}`));
        const like = typing.call(operator.toLowerCase(), BOOLEAN, args, at);
        typing.tryOut(like, [literal('', TEXT)], at);
        return like;
      }
      case '^':
        return invoke('power', operands);
      case '||':
        if (!operands.some(({ expr }) => typing.fits(expr, TEXT))) typing.convert(left, TEXT, 'One side of ||');
        return typing.call(
          'append',
          TEXT,
          operands.map((each) => typing.cast(each, TEXT)),
          at,
        );
      case '->':
      case '->>': {
        const key = isInteger(right.expr.type)
          ? typing.convert(right, INT, 'An index')
          : typing.convert(right, TEXT, 'A JSON key');
        const member = typing.call(
          'json_get',
          JSON_TYPE,
          [typing.convert(left, JSON_TYPE, `The left side of ${operator}`), key],
          at,
        );
        return operator === '->' ? member : typing.call('json_text', TEXT, [member], at);
      }
      default: {
        const flags = { expr: literal(operator.endsWith('*') ? 'i' : '', TEXT), at };
        const found = invoke('regexp_like', [left, right, flags]);
        return operator.startsWith('!') ? typing.call('not', BOOLEAN, [found], at) : found;
      }
    }
  }

  private signed(sign: string, operand: Operand): Expr {
    const { kind } = operand.expr.type;
    const value = kind === 'interval' || kind === 'months' ? operand.expr : numeric(this.typing, operand, 'a sign');
    return sign === '-' ? this.typing.call('negate', value.type, [value], operand.at) : value;
  }

  private call(node: Call): Expr {
    const { name, at } = node;
    const written = name.toUpperCase();
    const { functions } = this.context.environment;
    if (node.over) {
      if (this.clause.over) return this.clause.over(node, node.over);
      throw this.notAllowed(`${written} … OVER`, at, 'Compute it in a subquery, and use its result outside.');
    }
    if (isAggregate(name, functions)) {
      if (this.clause.aggregate) return this.clause.aggregate(node);
      throw this.notAllowed(written, at, 'To filter on an aggregate use HAVING; otherwise compute it in a subquery.');
    }
    if (POSITION_NAMES.includes(name))
      throw new SqlError('invalid_query', `${written} needs OVER.`, at, 'Add OVER (ORDER BY …).');
    // Before its arguments, which may be words that only it would understand.
    if (!isBuiltIn(name) && !functions.has(name)) throw unknownFunction(name, at, functions);
    const expr = bindFunction(
      { typing: this.typing, name, args: node.args.map((arg) => this.operand(arg)), at },
      functions,
    );
    if (node.distinct || node.filter || node.orderBy?.length) {
      throw new SqlError(
        'invalid_query',
        `${written} is not an aggregate.`,
        at,
        'Remove DISTINCT, FILTER or ORDER BY.',
      );
    }
    return expr;
  }

  private conditional({ branches, otherwise, at }: ExpressionOf<'case'>): Expr {
    const { typing } = this;
    const wasTolerant = typing.tolerant;
    const tests = branches.map(({ when }) => this.condition(when, 'WHEN'));
    typing.tolerant = true;
    const results = [...branches.map(({ result }) => result), otherwise ?? ({ kind: 'null', at } as const)].map(
      (each) => this.operand(each),
    );
    typing.tolerant = wasTolerant;
    const { type, exprs } = typing.unify(results, 'CASE');
    return typing.call(
      'case',
      type,
      [...tests.flatMap((test, index) => [test, exprs[index]]), exprs[tests.length]],
      at,
    );
  }

  private cast({ operand: node, type: typeName, orNull, at }: ExpressionOf<'cast'>): Expr {
    const { typing } = this;
    const operand = this.operand(node);
    let type = resolveType(typeName);
    const from = operand.expr.type;
    // DECIMAL without a size keeps every digit that an exact value has.
    if (type.kind === 'decimal' && type.precision === undefined) {
      if (isNumeric(from) && from.kind !== 'double') type = decimal(scaleOf(from));
      else if (operand.expr.kind === 'literal' && isUntyped(operand.expr)) {
        type = typing.unify([operand, { expr: literal(0, decimal(0)), at }], 'CAST').type;
      }
    }
    const wasTolerant = typing.tolerant;
    typing.tolerant ||= orNull === true;
    let expr = typing.cast(operand, type);
    typing.tolerant = wasTolerant;
    if (orNull && expr.kind === 'call' && expr.fn === 'cast') expr = typing.call('try_cast', type, expr.args, at);
    const [length] = typeName.parameters;
    return type.kind === 'text' && length !== undefined
      ? typing.call('left', TEXT, [expr, literal(length, INT)], at)
      : expr;
  }

  private notAllowed(what: string, at: number, hint: string): SqlError {
    return new SqlError('invalid_query', `${what} cannot be used in ${this.clause.name}.`, at, hint);
  }
}

function interval({ millis, months, at }: ExpressionOf<'interval'>): Expr {
  if (months === 0) return literal(millis, INTERVAL);
  if (millis === 0) return literal(months, MONTHS);
  const hint = "Add them one after the other: ts + INTERVAL '1' MONTH + INTERVAL '2' DAY.";
  throw new SqlError('unsupported', 'One interval cannot hold both months and smaller units.', at, hint);
}
