import { bySpelling } from '../sql/spellings.js';
import { SqlError } from '../sql/sql-error.js';
import { suggest } from '../sql/suggest.js';
import type { TypeName } from '../sql/syntax.js';

/** `interval` is a length in milliseconds, `months` one in calendar months, and `null` the type of a bare NULL. */
export type SimpleKind =
  'boolean' | 'int' | 'bigint' | 'double' | 'text' | 'date' | 'timestamp' | 'json' | 'interval' | 'months' | 'null';

/** A computed DECIMAL has no precision: it keeps every digit. */
export type SqlType =
  | { readonly kind: SimpleKind; readonly namesVariant?: true }
  | { readonly kind: 'decimal'; readonly precision?: number; readonly scale: number };

export const BOOLEAN: SqlType = { kind: 'boolean' };
export const INT: SqlType = { kind: 'int' };
export const BIGINT: SqlType = { kind: 'bigint' };
export const DOUBLE: SqlType = { kind: 'double' };
export const TEXT: SqlType = { kind: 'text' };
export const DATE: SqlType = { kind: 'date' };
export const TIMESTAMP: SqlType = { kind: 'timestamp' };
export const JSON_TYPE: SqlType = { kind: 'json' };
export const INTERVAL: SqlType = { kind: 'interval' };
export const MONTHS: SqlType = { kind: 'months' };
export const NULL_TYPE: SqlType = { kind: 'null' };
/** In a plan that serves a family of queries, the column that says whose a row is. */
export const VARIANT: SqlType = { kind: 'int', namesVariant: true };

export const MAX_PRECISION = 1000;
/** Digits kept after the point by a DECIMAL division, and by DECIMAL written without a size. */
export const QUOTIENT_SCALE = 16;

export function decimal(scale: number): SqlType {
  return { kind: 'decimal', scale };
}

const NAMED_TYPES = bySpelling([
  ['BOOLEAN BOOL', BOOLEAN],
  ['INT INTEGER INT4 SMALLINT INT2 TINYINT', INT],
  ['BIGINT INT8 LONG', BIGINT],
  ['DOUBLE FLOAT FLOAT4 FLOAT8 REAL', DOUBLE],
  ['TEXT VARCHAR CHAR CHARACTER STRING', TEXT],
  ['DATE', DATE],
  ['TIMESTAMP TIMESTAMPTZ TIMESTAMP_LTZ DATETIME', TIMESTAMP],
  ['JSON JSONB', JSON_TYPE],
  ['INTERVAL', INTERVAL],
  ['DECIMAL NUMERIC DEC', decimal(QUOTIENT_SCALE)],
]);

export function resolveType({ name, parameters, at }: TypeName): SqlType {
  const type = NAMED_TYPES.get(name);
  if (!type) {
    const all = 'The types are BOOLEAN, INT, BIGINT, DOUBLE, DECIMAL(p,s), TEXT, DATE, TIMESTAMP and JSON.';
    throw new SqlError('unknown_name', `There is no type ${name}.`, at, suggest(name, [...NAMED_TYPES.keys()], all));
  }
  if (type.kind !== 'decimal' || parameters.length === 0) return type;
  const [precision, scale = 0] = parameters;
  if (precision < 1 || precision > MAX_PRECISION || scale > precision) {
    const hint = `In DECIMAL(p,s), p is from 1 to ${MAX_PRECISION}, and s is at most p.`;
    throw new SqlError('invalid_query', `DECIMAL(${parameters}) is not a valid size.`, at, hint);
  }
  return { kind: 'decimal', precision, scale };
}

export function formatType(type: SqlType): string {
  if (type.kind === 'decimal' && type.precision !== undefined) return `DECIMAL(${type.precision},${type.scale})`;
  if (type.kind === 'months') return 'INTERVAL YEAR TO MONTH';
  return type.kind.toUpperCase();
}

const NUMERIC_ORDER: readonly SqlType['kind'][] = ['int', 'bigint', 'decimal', 'double'];

export function isNumeric(type: SqlType): boolean {
  return NUMERIC_ORDER.includes(type.kind);
}

export function isInteger(type: SqlType): boolean {
  return type.kind === 'int' || type.kind === 'bigint';
}

export function isText(type: SqlType): boolean {
  return type.kind === 'text' || type.kind === 'json';
}

export function isTemporal(type: SqlType): boolean {
  return type.kind === 'date' || type.kind === 'timestamp';
}

export function scaleOf(type: SqlType): number {
  return type.kind === 'decimal' ? type.scale : 0;
}

export function sameType(a: SqlType, b: SqlType): boolean {
  return a.kind === b.kind && scaleOf(a) === scaleOf(b) && formatType(a) === formatType(b);
}

/** The type that values of both can be converted to without being asked. */
export function commonType(a: SqlType, b: SqlType): SqlType | undefined {
  if (a.kind === 'null') return b;
  if (b.kind === 'null' || sameType(a, b)) return a;
  if (isTemporal(a) && isTemporal(b)) return TIMESTAMP;
  if (!isNumeric(a) || !isNumeric(b)) return undefined;
  const wider = NUMERIC_ORDER.indexOf(a.kind) > NUMERIC_ORDER.indexOf(b.kind) ? a : b;
  return wider.kind === 'decimal' ? decimal(Math.max(scaleOf(a), scaleOf(b))) : wider;
}

export function canCast(from: SqlType, to: SqlType): boolean {
  if (commonType(from, to)) return true;
  const either = (test: (a: SqlType, b: SqlType) => boolean): boolean => test(from, to) || test(to, from);
  return (
    either(
      (a, b) =>
        a.kind === 'text' ||
        (a.kind === 'json' && b.kind !== 'interval') ||
        (isInteger(a) && b.kind === 'boolean') ||
        (isInteger(a) && b.kind === 'timestamp'),
    ) && to.kind !== 'months'
  );
}
