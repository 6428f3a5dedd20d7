/**
 * Expressions as JavaScript source for one row. A BOOLEAN is 1, 0 or NaN, but a condition compiles straight to
 * "is it true?" or "is it false?", which needs no third value.
 */
import type { Call, Expr } from '../../planner/physical/plan.js';
import { isNull, storageOf, TextColumn, type Value } from '../batch/column.js';
import type { Program } from '../batch/program.js';
import { fromLiteral, isExact } from '../values/conversions.js';
import { ARITHMETIC, arithmeticCode } from './arithmetic.js';
import { implementationOf } from './functions.js';
import { compareText } from './text-functions.js';
import { type UserModule, userScalar } from './user-functions.js';

/** Source text for the column object at a position, for the row in it, and for a faster source of its strings. */
export type Locate = (position: number) => { column: string; row: string; strings?: string };

const OPPOSITES: Record<string, string | undefined> = { eq: 'ne', ne: 'eq', lt: 'ge', le: 'gt', gt: 'le', ge: 'lt' };
const SYMBOLS: Record<string, string> = { eq: '===', lt: '<', le: '<=', gt: '>', ge: '>=' };

const isText = (expr: Expr): boolean => storageOf(expr.type) === 'text';
const nullCode = (expr: Expr): string => (isText(expr) ? 'null' : 'NaN');
const isNullCode = (expr: Expr, name: string): string => (isText(expr) ? `${name} === null` : `${name} !== ${name}`);

export class ExpressionCompiler {
  private temporaries = 0;
  /** Equal subexpressions get the same number. */
  private readonly numbers = new Map<Expr, number>();
  private readonly numbersByKey = new Map<string, number>();
  private readonly uses: number[] = [];
  private readonly shared = new Map<number, string>();

  /** `roots` are all the expressions that will be compiled, so that what they share is computed once for each row. */
  constructor(
    private readonly program: Program,
    private readonly locate: Locate,
    private readonly functions: UserModule,
    roots: readonly Expr[],
  ) {
    for (const root of roots) this.countUses(root);
  }

  /** Must be run for each row before the compiled expressions, and asked for after they are compiled. */
  declarations(): string {
    return Array.from({ length: this.temporaries }, (_, index) => `let t${index};`).join(' ');
  }

  value(expr: Expr): string {
    if (expr.kind === 'literal')
      return expr.value === null ? nullCode(expr) : this.program.constant(fromLiteral(expr.value, expr.type));
    const number = this.numberOf(expr);
    if (this.uses[number] < 2 || (expr.kind === 'column' && !isText(expr))) return this.compute(expr);
    if (!this.shared.has(number)) {
      const memo = this.temporary();
      this.shared.set(number, `(${memo} === undefined ? (${memo} = ${this.compute(expr)}) : ${memo})`);
    }
    return this.shared.get(number) as string;
  }

  /** Whether the expression is TRUE or, if `wanted` is false, FALSE. */
  holds(expr: Expr, wanted = true): string {
    if (expr.kind === 'call') {
      const { fn, args } = expr;
      const opposite = OPPOSITES[fn];
      if (fn === 'not') return this.holds(args[0], !wanted);
      if (fn === 'and' || fn === 'or')
        return `(${args.map((arg) => this.holds(arg, wanted)).join((fn === 'and') === wanted ? ' && ' : ' || ')})`;
      if (opposite) return this.comparison(wanted ? fn : opposite, args[0], args[1]);
    }
    return `(${this.value(expr)} === ${Number(wanted)})`;
  }

  private numberOf(expr: Expr): number {
    let number = this.numbers.get(expr);
    if (number === undefined) {
      const key = JSON.stringify(
        expr.kind === 'call' ? [expr.fn, expr.type, expr.args.map((arg) => this.numberOf(arg))] : expr,
      );
      number = this.numbersByKey.get(key) ?? this.numbersByKey.size;
      this.numbersByKey.set(key, number);
      this.numbers.set(expr, number);
    }
    return number;
  }

  private countUses(expr: Expr): void {
    const number = this.numberOf(expr);
    this.uses[number] = (this.uses[number] ?? 0) + 1;
    if (this.uses[number] === 1 && expr.kind === 'call') for (const arg of expr.args) this.countUses(arg);
  }

  private temporary(): string {
    return `t${this.temporaries++}`;
  }

  /** Evaluates the expressions in order, and gives `use` a name for each value. */
  private named(exprs: readonly Expr[], use: (...names: string[]) => string): string {
    const codes = exprs.map((expr) => this.value(expr));
    const names = codes.map((code) => (/^\w+$/.test(code) ? code : this.temporary()));
    const assignments = names.flatMap((name, index) => (name === codes[index] ? [] : `${name} = ${codes[index]}`));
    return `(${[...assignments, use(...names)].join(', ')})`;
  }

  private compute(expr: Exclude<Expr, { kind: 'literal' }>): string {
    if (expr.kind === 'column') {
      const { column, row, strings = column } = this.locate(expr.id);
      if (isText(expr)) return `${strings}.get(${row})`;
      return isExact(expr.type) ? `${column}.get(${row})` : `${column}.values[${row}]`;
    }
    if (ARITHMETIC.has(expr.fn))
      return arithmeticCode(
        expr,
        expr.args.map((arg) => this.value(arg)),
        this.program,
      );
    return this.logic(expr) ?? this.choice(expr) ?? this.timing(expr) ?? this.invocation(expr);
  }

  private logic({ fn, args }: Call): string | undefined {
    const [first, second] = args;
    if (OPPOSITES[fn]) {
      const test = (a: string, b: string): string =>
        `${a} !== ${a} || ${b} !== ${b} ? NaN : +(${numberTest(fn, a, b)})`;
      if (!isText(first)) return this.named(args, test);
      const order = this.temporary();
      return `(${order} = ${this.textOrder(first, second)}, ${test(order, '0')})`;
    }
    switch (fn) {
      case 'not':
        return `(1 - ${this.value(first)})`;
      case 'and':
      case 'or': {
        const [decisive, result, term] = [Number(fn === 'or'), this.temporary(), this.temporary()];
        const steps = args.map(
          (arg) => `(${term} = ${this.value(arg)}, ${term} !== ${term} && (${result} = NaN), ${term} === ${decisive})`,
        );
        return `(${result} = ${1 - decisive}, ${steps.join(' || ')} ? ${decisive} : ${result})`;
      }
      case 'is_null': {
        const stored = first.kind === 'column' ? this.locate(first.id) : undefined;
        return stored
          ? `(+${stored.column}.isNull(${stored.row}))`
          : this.named(args, (value) => `+(${isNullCode(first, value)})`);
      }
      case 'same':
        return this.named(args, (a, b) => `+(${a} === ${b} || (${a} !== ${a} && ${b} !== ${b}))`);
      case 'in':
        return this.membership(first, args.slice(1));
      default:
        return undefined;
    }
  }

  private membership(value: Expr, candidates: readonly Expr[]): string {
    const constants = candidates.flatMap((each): Value[] =>
      each.kind === 'literal' ? [fromLiteral(each.value, each.type)] : [],
    );
    const others = candidates.filter((each) => each.kind !== 'literal');
    const set = this.program.constant(new Set(constants));
    return this.named([value, ...others], (name, ...names) => {
      const found = [`${set}.has(${name})`, ...names.map((other) => `${name} === ${other}`)].join(' || ');
      const unknown = [constants.some(isNull), ...names.map((other) => isNullCode(value, other))].join(' || ');
      return `${isNullCode(value, name)} ? NaN : ${found} ? 1 : ${unknown} ? NaN : 0`;
    });
  }

  private choice(call: Call): string | undefined {
    const { fn, args } = call;
    const last = args.length - 1;
    switch (fn) {
      case 'retype':
        return this.value(args[0]);
      case 'case': {
        // A flat chain, since a long nest of conditionals would exhaust the parser's stack.
        const result = this.temporary();
        const branches = args
          .slice(0, last)
          .flatMap((arg, index) =>
            index % 2 ? [] : `(${this.holds(arg)} && (${result} = ${this.value(args[index + 1])}, true))`,
          );
        return `(${[...branches, `(${result} = ${this.value(args[last])})`].join(' || ')}, ${result})`;
      }
      case 'coalesce': {
        const result = this.temporary();
        return `(${args.map((arg) => `(${result} = ${this.value(arg)}, ${isNullCode(call, result)})`).join(' && ')}, ${result})`;
      }
      case 'greatest':
      case 'least': {
        const [best, next, symbol] = [this.temporary(), this.temporary(), fn === 'least' ? '<' : '>'];
        const better = isText(call)
          ? `${this.program.constant(compareText)}(${next}, ${best}) ${symbol} 0`
          : `${next} ${symbol} ${best}`;
        const steps = args.map(
          (arg) => `${next} = ${this.value(arg)}, (${isNullCode(call, best)} || ${better}) && (${best} = ${next})`,
        );
        return `(${best} = ${nullCode(call)}, ${steps.join(', ')}, ${best})`;
      }
      default:
        return undefined;
    }
  }

  /** Windows compute on raw times, which may be infinite. */
  private timing({ fn, args }: Call): string | undefined {
    switch (fn) {
      case 'row_start':
        return 'start[i]';
      case 'row_end':
        return 'batch.end[i]';
      case 'time_plus':
        return this.named(args, (time, by) => `${time} + ${by}`);
      case 'time_max':
        return this.named(args, (a, b) => `Math.max(${a}, ${b})`);
      case 'next_step':
        return this.named(
          args,
          (time, every, phase) => `Math.ceil((${time} - ${phase}) / ${every}) * ${every} + ${phase} + 0`,
        );
      default:
        return undefined;
    }
  }

  private invocation(call: Call): string {
    const [first, ...rest] = call.args;
    const isUsers = call.fn === 'user' && first.kind === 'literal';
    const args = isUsers ? rest : call.args;
    const { run, strict } = isUsers
      ? {
          run: userScalar(
            this.functions,
            String(first.value),
            rest.map(({ type }) => type),
            call.type,
          ),
          strict: true,
        }
      : implementationOf(call);
    return this.named(args, (...names) => {
      const guards = strict
        ? args.flatMap((arg, index) =>
            arg.kind === 'literal' && arg.value !== null ? [] : isNullCode(arg, names[index]),
          )
        : [];
      const result = `${this.program.constant(run)}(${names.join(', ')})`;
      return guards.length > 0 ? `${guards.join(' || ')} ? ${nullCode(call)} : ${result}` : result;
    });
  }

  private comparison(fn: string, a: Expr, b: Expr): string {
    if (!isText(a)) return this.named([a, b], (x, y) => numberTest(fn, x, y));
    const order = this.temporary();
    return `(${order} = ${this.textOrder(a, b)}, ${numberTest(fn, order, '0')})`;
  }

  /** Below, at or above zero, or NaN for NULL. Stored text is compared as bytes, without making a string. */
  private textOrder(a: Expr, b: Expr): string {
    if (a.kind === 'call' || b.kind === 'call')
      return `${this.program.constant(compareText)}(${this.value(a)}, ${this.value(b)})`;
    const [x, y] = [a, b].map((expr) => {
      if (expr.kind === 'column') return this.locate(expr.id);
      const column = TextColumn.empty(1);
      column.set(0, expr.value as string | null);
      return { column: this.program.constant(column), row: '0' };
    });
    return `(${x.column}.isNull(${x.row}) || ${y.column}.isNull(${y.row}) ? NaN : ${x.column}.compare(${x.row}, ${y.column}, ${y.row}))`;
  }
}

/** False when either is NaN. */
function numberTest(fn: string, a: string, b: string): string {
  return fn === 'ne' ? `${a} < ${b} || ${a} > ${b}` : `${a} ${SYMBOLS[fn]} ${b}`;
}
