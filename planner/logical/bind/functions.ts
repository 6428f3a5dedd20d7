/** Calls of scalar functions. */
import { insteadOfFunction } from '../../sql/other-dialects.js';
import { SqlError } from '../../sql/sql-error.js';
import { suggest } from '../../sql/suggest.js';
import type { UserFunction } from '../catalog.js';
import { call, type Expr, literal } from '../expr.js';
import {
  DATE,
  DOUBLE,
  decimal,
  formatType,
  INT,
  isInteger,
  isNumeric,
  JSON_TYPE,
  type SqlType,
  scaleOf,
  TEXT,
} from '../types.js';
import { AGGREGATE_NAMES } from './aggregates.js';
import { bindArithmetic } from './arithmetic.js';
import { compare } from './comparisons.js';
import { POSITION_NAMES } from './over.js';
import { SIGNATURES, type Signature } from './signatures.js';
import { isUntyped, type Operand, type Typing } from './typing.js';

interface Invocation {
  readonly typing: Typing;
  readonly name: string;
  readonly args: readonly Operand[];
  readonly at: number;
}

interface Generic {
  readonly least: number;
  readonly most: number;
  readonly bind: (invocation: Invocation) => Expr;
}

const takes = (least: number, most: number, bind: Generic['bind']): Generic => ({ least, most, bind });
const MOST_ARGUMENTS = 1000;

/** Functions whose type follows from their arguments'. */
const GENERIC = new Map<string, Generic>([
  ['coalesce', takes(1, MOST_ARGUMENTS, ofCommonType('coalesce'))],
  ['ifnull', takes(2, 2, ofCommonType('coalesce'))],
  ['greatest', takes(1, MOST_ARGUMENTS, ofCommonType('greatest'))],
  ['least', takes(1, MOST_ARGUMENTS, ofCommonType('least'))],
  ['nullif', takes(2, 2, nullIf)],
  [
    'abs',
    takes(1, 1, (each) =>
      ofOwnType(each, each.args[0].expr.type.kind === 'interval' ? each.args[0].expr : number(each)),
    ),
  ],
  ['sign', takes(1, 1, (each) => each.typing.call('sign', INT, [number(each)], each.at))],
  ['round', takes(1, 2, rounding)],
  ['trunc', takes(1, 2, rounding)],
  ['floor', takes(1, 1, rounding)],
  ['ceil', takes(1, 1, rounding)],
  ['ceiling', takes(1, 1, (each) => rounding({ ...each, name: 'ceil' }))],
  ['mod', takes(2, 2, ({ typing, args, at }) => bindArithmetic(typing, '%', args[0], args[1], at))],
  ['concat', takes(1, MOST_ARGUMENTS, ofTexts)],
  ['concat_ws', takes(2, MOST_ARGUMENTS, ofTexts)],
  ['to_json', takes(1, 1, ({ typing, args, at }) => typing.call('to_json', JSON_TYPE, [args[0].expr], at))],
  ['date', takes(1, 1, ({ typing, args }) => typing.cast(args[0], DATE))],
  ...['year', 'month', 'day', 'hour', 'minute'].map((unit): [string, Generic] => [unit, takes(1, 1, partOfTime)]),
]);

/** Their value would depend on when or where a row happened to be computed. */
export const UNREPEATABLE = new Set([
  'now',
  'current_timestamp',
  'current_date',
  'localtimestamp',
  'clock_timestamp',
  'proctime',
  'random',
  'rand',
]);

export function unrepeatable(name: string, at: number): SqlError {
  const hint =
    "A result depends only on the events. For recent rows use a window, like WINDOW(RANGE 5 MINUTES); for an event's time, its time column or rowtime.";
  return new SqlError('unsupported', `${name.toUpperCase()} is not available in a continuous query.`, at, hint);
}

export function isBuiltIn(name: string): boolean {
  return GENERIC.has(name) || SIGNATURES.has(name) || AGGREGATE_NAMES.includes(name) || POSITION_NAMES.includes(name);
}

export function bindFunction(invocation: Invocation, userFunctions: ReadonlyMap<string, UserFunction>): Expr {
  const { typing, name, args, at } = invocation;
  const generic = GENERIC.get(name);
  if (generic) {
    checkCount(name, args.length, generic.least, generic.most, at);
    return generic.bind(invocation);
  }
  const signatures = SIGNATURES.get(name);
  if (signatures) return bindSignature(invocation, signatures);
  const own = userFunctions.get(name);
  if (own) return call('user', own.returns, literal(name, TEXT), ...userArguments(typing, own, args, at));
  throw unknownFunction(name, at, userFunctions);
}

export function unknownFunction(name: string, at: number, userFunctions: ReadonlyMap<string, UserFunction>): SqlError {
  if (UNREPEATABLE.has(name)) return unrepeatable(name, at);
  const names = [
    ...GENERIC.keys(),
    ...SIGNATURES.keys(),
    ...AGGREGATE_NAMES,
    ...POSITION_NAMES,
    ...userFunctions.keys(),
  ];
  const otherwise = 'docs/sql.md lists the functions, and --functions loads your own.';
  return new SqlError(
    'unknown_name',
    `There is no function "${name}".`,
    at,
    insteadOfFunction(name) ?? suggest(name, names, otherwise),
  );
}

export function userArguments(typing: Typing, own: UserFunction, args: readonly Operand[], at: number): Expr[] {
  checkCount(own.name, args.length, own.args.length, own.args.length, at);
  return args.map((arg, index) =>
    typing.cast(
      { ...arg, expr: typing.convert(arg, own.args[index], `Argument ${index + 1} of ${own.name}`) },
      own.args[index],
    ),
  );
}

export function checkCount(name: string, count: number, least: number, most: number, at: number): void {
  if (count >= least && count <= most) return;
  const expected = least === most ? `${least}` : `${least} to ${most}`;
  const message = `${name.toUpperCase()} takes ${expected} argument${most === 1 ? '' : 's'}, not ${count}.`;
  throw new SqlError('type_mismatch', message, at, 'docs/sql.md shows how each function is called.');
}

function bindSignature({ typing, name, args, at }: Invocation, signatures: readonly Signature[]): Expr {
  const signature = signatures.find(
    ({ parameters, required }) =>
      args.length >= required &&
      args.length <= parameters.length &&
      args.every(({ expr }, index) => typing.fits(expr, parameters[index])),
  );
  if (!signature) {
    const written = (types: readonly SqlType[]): string => `${name.toUpperCase()}(${types.map(formatType).join(', ')})`;
    const forms = signatures.map(({ parameters }) => written(parameters)).join(' or ');
    throw new SqlError(
      'type_mismatch',
      `There is no ${written(args.map(({ expr }) => expr.type))}.`,
      at,
      `Use ${forms}, with CAST if needed.`,
    );
  }
  const { fn, parameters, returns } = signature;
  const converted = args.map((arg, index) => typing.convert(arg, parameters[index], name));
  const expr = typing.call(fn, name === 'date_part' ? typeOfPart(converted[0]) : returns, converted, at);
  const subject = fn.startsWith('regexp_')
    ? [literal('', TEXT)]
    : parameters.map((type) => (type.kind === 'timestamp' || type.kind === 'interval' ? literal(1, type) : undefined));
  typing.tryOut(expr, subject, at);
  return expr;
}

/** PostgreSQL's EXTRACT gives NUMERIC: exact, and not divided as a whole number. */
function typeOfPart(unit: Expr): SqlType {
  return decimal(unit.kind === 'literal' && !/^(?:second|epoch)/i.test(String(unit.value)) ? 0 : 3);
}

function partOfTime(invocation: Invocation): Expr {
  const { typing, name, args, at } = invocation;
  const unit = { expr: literal(name, TEXT), at };
  const part = bindFunction({ ...invocation, name: 'date_part', args: [unit, ...args] }, new Map());
  return typing.cast({ expr: part, at }, INT);
}

function ofCommonType(fn: string): Generic['bind'] {
  return ({ typing, name, args, at }) => {
    const { type, exprs } = typing.unify(args, name.toUpperCase());
    return typing.call(fn, type, exprs, at);
  };
}

function ofOwnType({ typing, name, at }: Invocation, value: Expr): Expr {
  return typing.call(name, value.type, [value], at);
}

function ofTexts({ typing, name, args, at }: Invocation): Expr {
  return typing.call(
    name,
    TEXT,
    args.map((arg) => typing.cast(arg, TEXT)),
    at,
  );
}

function nullIf({ typing, args, at }: Invocation): Expr {
  const { type } = args[0].expr;
  const equal = compare(typing, 'eq', args[0], args[1], at);
  return typing.call('case', type, [equal, literal(null, type), args[0].expr], at);
}

export function numeric(typing: Typing, operand: Operand, name: string): Expr {
  if (isNumeric(operand.expr.type)) return operand.expr;
  if (isUntyped(operand.expr) || operand.expr.type.kind === 'null') return typing.cast(operand, DOUBLE);
  const message = `${name.toUpperCase()} needs a number, but this is ${formatType(operand.expr.type)}.`;
  throw new SqlError('type_mismatch', message, operand.at, 'Convert it with CAST(… AS DOUBLE).');
}

function number({ typing, name, args }: Invocation): Expr {
  return numeric(typing, args[0], name);
}

function rounding(invocation: Invocation): Expr {
  const { typing, name, args, at } = invocation;
  const value = number(invocation);
  const places = args[1] ? typing.convert(args[1], INT, 'The number of places') : literal(0, INT);
  if (value.type.kind === 'double') return typing.call(name, DOUBLE, [value, places], at);
  const kept =
    places.kind === 'literal' ? Math.min(Math.max(0, Number(places.value)), scaleOf(value.type)) : scaleOf(value.type);
  return typing.call(name, isInteger(value.type) ? value.type : decimal(kept), [value, places], at);
}
