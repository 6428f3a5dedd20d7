/** Functions from the operator's JavaScript module, and how values cross into it. */
import { pathToFileURL } from 'node:url';
import type { SqlType, UserFunction } from '../../planner/physical/plan.js';
import { nullOf, type Value } from '../batch/column.js';
import { formatterFor, parserFor } from '../values/conversions.js';
import { fail, RowError } from '../values/row-error.js';

type Callable = (...args: unknown[]) => unknown;

interface Typed {
  readonly args: readonly string[];
  readonly returns: string;
}

export interface UserAggregate extends Typed {
  readonly start: Callable;
  readonly add: Callable;
  readonly remove?: Callable;
  readonly result: Callable;
}

export type Definition = UserAggregate | (Typed & { readonly compute: Callable });
/** By lower-case name. */
export type UserModule = ReadonlyMap<string, Definition>;

/** `check` is for the first thread that loads it. The workers can trust what that has accepted. */
export async function loadUserModule(
  path: string | undefined,
  check = (value: unknown, _name: string): Definition => value as Definition,
): Promise<UserModule> {
  if (path === undefined) return new Map();
  const { default: fallback, ...named } = await import(pathToFileURL(path).href);
  return new Map(
    Object.entries({ ...fallback, ...named }).map(([name, value]) => [name.toLowerCase(), check(value, name)]),
  );
}

export function describeFunction(
  name: string,
  own: Definition,
  resolveType: (written: string) => SqlType,
): UserFunction {
  const kind = 'compute' in own ? 'scalar' : 'aggregate';
  return {
    name,
    kind,
    args: own.args.map(resolveType),
    returns: resolveType(own.returns),
    removes: 'remove' in own && own.remove !== undefined,
  };
}

export function toJavaScript(type: SqlType): (value: Value) => unknown {
  switch (type.kind) {
    case 'boolean':
      return Boolean;
    case 'bigint':
      return (value) => BigInt(value as number | bigint);
    case 'decimal':
      return formatterFor(type);
    case 'date':
    case 'timestamp':
      return (value) => new Date(value as number);
    case 'json':
      return (value) => JSON.parse(value as string);
    default:
      return (value) => value;
  }
}

export function fromJavaScript(type: SqlType): (value: unknown) => Value {
  const parse = parserFor(type);
  return (value) => {
    if (value === null || value === undefined) return nullOf(type);
    if (type.kind === 'json') return JSON.stringify(value);
    const isStored =
      typeof value === 'number' &&
      (type.kind === 'double' ? Number.isFinite(value) : isWholeType(type) && (value | 0) === value);
    return isStored ? value : parse(value instanceof Date ? value.toISOString() : String(value));
  };
}

function isWholeType({ kind }: SqlType): boolean {
  return kind === 'int' || kind === 'bigint' || kind === 'interval';
}

export function failureIn(name: string, error: unknown): string {
  return `${name} failed: ${error instanceof Error || error instanceof RowError ? error.message : String(error)}`;
}

export function userScalar(
  module: UserModule,
  name: string,
  args: readonly SqlType[],
  returns: SqlType,
): (...values: Value[]) => Value {
  const { compute } = module.get(name) as { compute: Callable };
  const [inputs, output] = [args.map(toJavaScript), fromJavaScript(returns)];
  return (...values) => {
    try {
      return output(compute(...values.map((value, index) => inputs[index](value))));
    } catch (error) {
      return fail(failureIn(name, error));
    }
  };
}
