/** Values to and from text, and from one type to another. None of these functions is given NULL. */
import type { Literal, SqlType } from '../../planner/physical/plan.js';
import { isNull, nullOf, storageOf, type Value } from '../batch/column.js';
import {
  checkBigint,
  checkDouble,
  checkInt,
  checkPrecision,
  type Exact,
  formatDecimal,
  modulo,
  narrowed,
  parseDigits,
  powerOfTen,
  rescale,
  toDouble,
} from './exact.js';
import { checkJson, compactJson, jsonToText } from './json.js';
import { fail, quoted } from './row-error.js';
import {
  checkTime,
  DAY,
  floorTo,
  formatDate,
  formatInterval,
  formatTimestamp,
  parseDate,
  parseInterval,
  parseTimestamp,
} from './timestamps.js';

/** A computed DECIMAL with this many places is a quotient, whose trailing zeros say nothing. */
const QUOTIENT_SCALE = 16;

export function scaleOf(type: SqlType): number {
  return type.kind === 'decimal' ? type.scale : 0;
}

export function isExact(type: SqlType): boolean {
  return type.kind === 'bigint' || type.kind === 'decimal';
}

export function fromLiteral(value: Literal['value'], type: SqlType): Value {
  if (value === null) return nullOf(type);
  return typeof value === 'string' && storageOf(type) === 'number' ? narrowed(BigInt(value)) : value;
}

export function toLiteral(value: Value, type: SqlType): Literal {
  return { kind: 'literal', type, value: isNull(value) ? null : typeof value === 'bigint' ? String(value) : value };
}

/** Checks that a whole number is within a type's range. */
export function rangeCheck(type: SqlType): (value: Exact) => Exact {
  if (type.kind === 'int' || type.kind === 'months') return checkInt;
  if (type.kind === 'bigint') return checkBigint;
  if (type.kind !== 'decimal') return checkTime;
  const { precision, scale } = type;
  return precision === undefined ? (value) => value : (value) => checkPrecision(value, precision, scale);
}

export function parserFor(type: SqlType): (text: string) => Value {
  if (type.kind === 'text') return (text) => text;
  const parse = trimmedParser(type);
  return (text) => parse(text.trim());
}

function trimmedParser(type: SqlType): (text: string) => Value {
  const notA = (text: string, what: string): never => fail(`${quoted(text)} is not ${what}`);
  switch (type.kind) {
    case 'boolean':
      return (text) =>
        /^(?:t|true|y|yes|on|1)$/i.test(text)
          ? 1
          : /^(?:f|false|n|no|off|0)$/i.test(text)
            ? 0
            : notA(text, 'true or false');
    case 'double':
      return (text) =>
        /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i.test(text) ? checkDouble(Number(text)) : notA(text, 'a number');
    case 'timestamp':
      return parseTimestamp;
    case 'date':
      return parseDate;
    case 'interval':
      return parseInterval;
    case 'json':
      return (text) => {
        checkJson(text);
        return compactJson(text);
      };
    default: {
      const check = rangeCheck(type);
      return (text) => {
        const { digits, scale } = parseDigits(text) ?? notA(text, 'a number');
        if (type.kind !== 'decimal' && scale > 0 && modulo(digits, powerOfTen(scale)) !== 0)
          notA(text, 'a whole number');
        return check(rescale(digits, scale, scaleOf(type)));
      };
    }
  }
}

/** How results show a value. */
export function formatterFor(type: SqlType): (value: Value) => string {
  switch (type.kind) {
    case 'boolean':
      return (value) => (value ? 'true' : 'false');
    case 'timestamp':
      return (value) => formatTimestamp(value as number);
    case 'date':
      return (value) => formatDate(value as number);
    case 'interval':
      return (value) => formatInterval(value as number);
    case 'months':
      return (value) => `${value} months`;
    case 'decimal': {
      const trims = type.precision === undefined && type.scale >= QUOTIENT_SCALE;
      return (value) => {
        const text = formatDecimal(value as Exact, type.scale);
        return trims ? text.replace(/\.?0+$/, '') : text;
      };
    }
    default:
      return String;
  }
}

export function jsonWriterFor(type: SqlType): (value: Value) => string {
  if (type.kind === 'text') return JSON.stringify;
  const format = formatterFor(type);
  return ['timestamp', 'date', 'interval', 'months'].includes(type.kind) ? (value) => `"${format(value)}"` : format;
}

export function casterFor(from: SqlType, to: SqlType): (value: Value) => Value {
  if (from.kind === 'text') return parserFor(to) as (value: Value) => Value;
  if (to.kind === 'json') return jsonWriterFor(from);
  if (to.kind === 'text') {
    return from.kind === 'timestamp'
      ? (value) =>
          formatTimestamp(value as number)
            .replace('T', ' ')
            .replace(/(?:\.000|0{0,2})Z$/, '')
      : formatterFor(from);
  }
  if (from.kind === 'json') {
    const parse = parserFor(to);
    return (value) => (value === 'null' ? nullOf(to) : parse(jsonToText(value as string) ?? ''));
  }
  if (to.kind === 'boolean') return (value) => Number(value !== 0);
  if (to.kind === 'date') return (value) => floorTo(value as number, DAY);
  if (to.kind === 'double') return (value) => toDouble(value as Exact, scaleOf(from));
  const check = rangeCheck(to);
  if (from.kind !== 'double') return (value) => check(rescale(value as Exact, scaleOf(from), scaleOf(to)));
  if (to.kind !== 'decimal') return (value) => check(narrowed(BigInt(roundHalfEven(value as number))));
  return (value) => {
    const { digits, scale } = parseDigits(String(value)) as { digits: Exact; scale: number };
    return check(rescale(digits, scale, to.scale));
  };
}

export function roundHalfEven(value: number): number {
  const nearest = Math.round(value);
  return Math.abs(value % 1) === 0.5 && nearest % 2 !== 0 ? nearest - 1 : nearest;
}
