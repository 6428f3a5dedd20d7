/** What names mean at one place in a query. */
import { SqlError } from '../../sql/sql-error.js';
import { suggest } from '../../sql/suggest.js';
import type { Name, Query } from '../../sql/syntax.js';
import { type Environment, matches } from '../catalog.js';
import type { Columns } from '../columns.js';
import type { Column } from '../expr.js';
import type { Knobs } from '../knobs.js';
import type { Hop, Plan } from '../plan.js';
import type { Settings } from '../settings.js';
import type { SortKey } from '../sort-keys.js';

export interface Field {
  readonly name: string;
  readonly table?: string;
  readonly column: Column;
  /** `merged`: USING replaced it, so it needs its table's name. `pseudo`: `*` leaves it out. */
  readonly hidden?: 'merged' | 'pseudo';
}

/** Unnamed columns that remember how an event arrived, for the windows and rankings above. */
export interface Arrival {
  /** The row's own time, which for a late row is before it takes effect. */
  readonly time?: Column;
  readonly order: readonly Column[];
  /** Whether no two rows agree on `order`. */
  readonly unique: boolean;
}

export const NO_ARRIVAL: Arrival = { order: [], unique: false };

export interface Relation {
  readonly plan: Plan;
  readonly fields: readonly Field[];
  readonly arrival: Arrival;
}

export interface BoundQuery extends Relation {
  /** It names no window, so an operator that needs the past of its events reads all history. */
  readonly bare: boolean;
  readonly orderBy: readonly SortKey[];
}

export interface Scope {
  readonly fields: readonly Field[];
  readonly outer?: Scope;
}

export interface Context {
  readonly environment: Environment;
  readonly settings: Settings;
  readonly columns: Columns;
  readonly knobs: Knobs;
  /** The queries around a subquery. */
  readonly outer?: Scope;
  /** While the FROM of a SELECT with EMIT UPDATES is bound: it collects the windows that this names. */
  readonly updates?: { readonly windows: Hop[] };
  /** WITH queries, innermost first. */
  readonly named: readonly NamedQuery[];
  /** Collects the catalog names that the query reads. */
  readonly uses: Set<string>;
  /** How many queries and views lie around this one. */
  readonly depth: number;
  /** Inside a SELECT ONLINE, a stream is all its rows. */
  readonly isOnline?: boolean;
}

export interface NamedQuery {
  readonly name: Name;
  readonly columns?: readonly Name[];
  readonly query: Query;
  readonly context: Context;
}

export function visible(fields: readonly Field[]): Field[] {
  return fields.filter((field) => field.hidden === undefined);
}

export function findField(fields: readonly Field[], name: Name, table?: Name): Field | undefined {
  const named = fields.filter(
    (field) => matches(name, field.name) && (table ? matches(table, field.table ?? '') : field.hidden !== 'merged'),
  );
  const real = named.filter((field) => field.hidden !== 'pseudo');
  const candidates = real.length > 0 ? real : named;
  if (candidates.length < 2) return candidates[0];
  const tables = [...new Set(candidates.flatMap((field) => field.table ?? []))];
  const exact = candidates.filter((field) => field.name === name.text);
  if (tables.length < 2 && exact.length === 1) return exact[0];
  const hint =
    tables.length > 1
      ? `Write ${tables.map((each) => `${each}.${name.text}`).join(' or ')}.`
      : 'Give the columns different names with AS.';
  throw new SqlError('ambiguous_name', `More than one column is called "${name.text}".`, name.at, hint);
}

/** Resolves `column` or `table.column`. Any parts after that are a path into JSON. */
export function resolve(scope: Scope, parts: readonly Name[]): { field: Field; path: readonly Name[] } {
  const [first, second] = parts;
  for (let level: Scope | undefined = scope; level; level = level.outer) {
    const qualified = second && findField(level.fields, second, first);
    if (qualified) return { field: qualified, path: parts.slice(2) };
    const field = findField(level.fields, first);
    if (field && (!second || field.column.type.kind === 'json')) return { field, path: parts.slice(1) };
  }
  throw unknownColumn(allFields(scope), first, second);
}

export function fieldsOfTable(fields: readonly Field[], table: Name): Field[] {
  const found = fields.filter((field) => matches(table, field.table ?? '') && field.hidden !== 'pseudo');
  if (found.length > 0) return found;
  const message = `Nothing in FROM is called "${table.text}".`;
  throw new SqlError('unknown_name', message, table.at, suggest(table.text, tablesOf(fields)));
}

function allFields(scope: Scope): Field[] {
  return [...scope.fields, ...(scope.outer ? allFields(scope.outer) : [])];
}

function tablesOf(fields: readonly Field[]): string[] {
  return [...new Set(fields.flatMap((field) => field.table ?? []))];
}

function unknownColumn(fields: readonly Field[], first: Name, second: Name | undefined): SqlError {
  const name = second ?? first;
  const candidates = second ? fieldsOfTable(fields, first) : visible(fields);
  const tables = tablesOf(candidates);
  const message =
    tables.length === 1 ? `${tables[0]} has no column "${name.text}".` : `There is no column "${name.text}".`;
  const asText = name.quoted ? `If you meant text, use single quotes: '${name.text}'.` : undefined;
  return new SqlError(
    'unknown_name',
    message,
    name.at,
    suggest(
      name.text,
      candidates.map((field) => field.name),
      asText,
    ),
  );
}
