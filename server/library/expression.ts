/** Typed expressions for the builder. Each is a piece of SQL, in which values and names are always quoted. */

export type Operand<Type> = Typed<Type | null> | NonNullable<Type> | (Type extends string ? Date : never);

export function quotedName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

function sqlOf(operand: unknown): string {
  if (operand instanceof Expression) return operand.sql;
  if (operand === null || operand === undefined) return 'NULL';
  if (operand instanceof Date) return `TIMESTAMP '${operand.toISOString()}'`;
  if (typeof operand === 'string') return `'${operand.replaceAll("'", "''")}'`;
  if (typeof operand === 'boolean' || typeof operand === 'bigint' || Number.isFinite(operand)) return `(${operand})`;
  throw new TypeError(`A query cannot hold the value ${String(operand)}.`);
}

/** SQL for whatever has no method: sql<string>`UPPER(${row.name})`. What stands in `${}` stays a value. */
export function sql<Type>(texts: TemplateStringsArray, ...operands: readonly unknown[]): Expression<Type> {
  return new Expression(`(${texts.reduce((whole, text, index) => whole + sqlOf(operands[index - 1]) + text)})`);
}

type Numeric = number | bigint | null;
type Condition = Expression<boolean>;

export class Expression<Type> {
  /** Only for the type checker. */
  declare readonly type?: Type;

  constructor(readonly sql: string) {}

  eq(other: Operand<Type>): Condition {
    return sql`${this} = ${other}`;
  }

  ne(other: Operand<Type>): Condition {
    return sql`${this} <> ${other}`;
  }

  lt(other: Operand<Type>): Condition {
    return sql`${this} < ${other}`;
  }

  le(other: Operand<Type>): Condition {
    return sql`${this} <= ${other}`;
  }

  gt(other: Operand<Type>): Condition {
    return sql`${this} > ${other}`;
  }

  ge(other: Operand<Type>): Condition {
    return sql`${this} >= ${other}`;
  }

  between(low: Operand<Type>, high: Operand<Type>): Condition {
    return sql`${this} BETWEEN ${low} AND ${high}`;
  }

  in(values: readonly Operand<Type>[]): Condition {
    return new Expression(values.length === 0 ? 'FALSE' : `(${this.sql} IN (${values.map(sqlOf).join(', ')}))`);
  }

  isNull(): Condition {
    return sql`${this} IS NULL`;
  }

  like(this: Typed<string | null>, pattern: string): Condition {
    return sql`${this} LIKE ${pattern}`;
  }

  plus(this: Typed<Numeric>, other: Typed<Numeric> | number | bigint): Expression<Type> {
    return sql`${this} + ${other}`;
  }

  minus(this: Typed<Numeric>, other: Typed<Numeric> | number | bigint): Expression<Type> {
    return sql`${this} - ${other}`;
  }

  times(this: Typed<Numeric>, other: Typed<Numeric> | number | bigint): Expression<Type> {
    return sql`${this} * ${other}`;
  }

  dividedBy(this: Typed<Numeric>, other: Typed<Numeric> | number | bigint): Expression<Type> {
    return sql`${this} / ${other}`;
  }

  and(this: Typed<boolean | null>, other: Typed<boolean | null>): Condition {
    return sql`${this} AND ${other}`;
  }

  or(this: Typed<boolean | null>, other: Typed<boolean | null>): Condition {
    return sql`${this} OR ${other}`;
  }

  not(this: Typed<boolean | null>): Condition {
    return sql`NOT ${this}`;
  }
}

/** An expression, where only its type matters. */
export interface Typed<Type> {
  readonly sql: string;
  readonly type?: Type;
}

export function count(of?: Typed<unknown>): Expression<number> {
  return of ? sql`COUNT(${of})` : sql`COUNT(*)`;
}

export function countDistinct(of: Typed<unknown>): Expression<number> {
  return sql`COUNT(DISTINCT ${of})`;
}

export function sum<Type extends Numeric>(of: Typed<Type>): Expression<Type> {
  return sql`SUM(${of})`;
}

/** As a DOUBLE, so that it always arrives as a number. */
export function avg(of: Typed<Numeric>): Expression<number> {
  return sql`CAST(AVG(${of}) AS DOUBLE)`;
}

export function min<Type>(of: Typed<Type>): Expression<Type> {
  return sql`MIN(${of})`;
}

export function max<Type>(of: Typed<Type>): Expression<Type> {
  return sql`MAX(${of})`;
}
