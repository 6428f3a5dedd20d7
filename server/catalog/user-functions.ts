import { z } from 'zod';
import { isBuiltIn } from '../../planner/logical/bind/functions.js';
import { resolveType, type SqlType } from '../../planner/logical/types.js';
import type { UserFunction } from '../../planner/physical/plan.js';
import { Cursor } from '../../planner/sql/cursor.js';
import { parseTypeName } from '../../planner/sql/primaries.js';
import { tokenize } from '../../planner/sql/tokens.js';
import {
  type Definition,
  describeFunction,
  loadUserModule,
  type UserModule,
} from '../../runtime/expr/user-functions.js';
import { WeirError } from '../weir-error.js';

const callable = z.custom<(...args: unknown[]) => unknown>((value) => typeof value === 'function');
const typed = { args: z.array(z.string()), returns: z.string() };
const definition = z.union([
  z.object({ ...typed, compute: callable }),
  z.object({ ...typed, start: callable, add: callable, remove: callable.optional(), result: callable }),
]);

function checked(value: unknown, name: string): Definition {
  const parsed = definition.safeParse(value);
  if (parsed.success) return parsed.data;
  const forms = '{ args, returns, compute } or { args, returns, start, add, remove, result }';
  throw new Error(`its export "${name}" is not a function definition. Export ${forms}.`);
}

export interface LoadedFunctions {
  readonly module: UserModule;
  readonly signatures: ReadonlyMap<string, UserFunction>;
}

export async function loadFunctions(path: string | undefined): Promise<LoadedFunctions> {
  const typeOf = (written: string): SqlType => resolveType(parseTypeName(new Cursor(tokenize(written))));
  try {
    const module = await loadUserModule(path, checked);
    const taken = [...module.keys()].find(isBuiltIn);
    if (taken) throw new Error(`${taken} is the name of a built-in function.`);
    return {
      module,
      signatures: new Map([...module].map(([name, definition]) => [name, describeFunction(name, definition, typeOf)])),
    };
  } catch (error) {
    throw new WeirError(
      500,
      'invalid_functions',
      `${path} cannot be loaded: ${(error as Error).message}`,
      'docs/sql.md shows how to write functions.',
    );
  }
}
