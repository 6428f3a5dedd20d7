/** The items of FROM. */

import { SqlError } from '../../sql/sql-error.js';
import { suggest } from '../../sql/suggest.js';
import type { From, Name, TableReference, TableSource } from '../../sql/syntax.js';
import { matches, type Source } from '../catalog.js';
import { Operands } from '../columns.js';
import { allHistory } from '../time-windows.js';
import { BIGINT, JSON_TYPE } from '../types.js';
import { ExpressionBinder } from './expressions.js';
import { bindJoin, type JoinRules } from './joins.js';
import { checkFinite } from './online.js';
import { bindQuery } from './query.js';
import { type Context, type Field, NO_ARRIVAL, type Relation, visible } from './scope.js';
import { bindSource } from './sources.js';
import { applyBucketing, applyWindow } from './stream-windows.js';

export const ONE_ROW: Relation = { plan: { kind: 'marker' }, fields: [], arrival: NO_ARRIVAL };

export function namesWindow(from: From | undefined): boolean {
  if (!from) return false;
  return from.kind === 'table' ? from.window !== undefined : namesWindow(from.left) || namesWindow(from.right);
}

export function bindFrom(from: From, context: Context, rules: JoinRules): Relation {
  return from.kind === 'table' ? bindTable(from, context, ONE_ROW) : bindJoin(from, context, rules);
}

/** `preceding` is what stands before the item, which UNNEST expands. */
export function bindTable(reference: TableReference, context: Context, preceding: Relation): Relation {
  const { source, alias, columnAliases, window } = reference;
  if (context.isOnline && (window || 'input' in source)) {
    const hint = 'Use WHERE and GROUP BY on its time column instead.';
    throw new SqlError(
      'unsupported',
      'ONLINE reads rows in random order, so they cannot pass through a window.',
      window?.at ?? reference.at,
      hint,
    );
  }
  const held = heldWindow(reference, context);
  const bound = held ? bindSource(held, context.columns) : bindTableSource(source, context, preceding, alias);
  const table = (alias ?? nameOf(source))?.text;
  // The alias goes into the column's name too, so that EXPLAIN tells the sides of a self-join apart.
  const fields = renamed(bound.fields, columnAliases).map((field) => ({
    ...field,
    table,
    column: alias ? { ...field.column, name: `${alias.text}.${field.name}` } : field.column,
  }));
  return window && !held ? applyWindow({ ...bound, fields }, window, context) : { ...bound, fields };
}

function heldWindow({ source, window }: TableReference, { environment, named }: Context): Source | undefined {
  if (source.kind !== 'named' || window?.kind !== 'range' || window.slide > 1 || window.granularity) return undefined;
  if (!environment.held || named.some((each) => matches(source.name, each.name.text))) return undefined;
  const stream = environment.catalog.find(source.name);
  return stream?.kind === 'stream' && window.size ? environment.held.ofWindow(stream, window.size.best) : undefined;
}

function nameOf(source: TableSource): Name | undefined {
  if (source.kind === 'named') return source.name;
  return 'input' in source ? nameOf(source.input) : undefined;
}

function bindTableSource(source: TableSource, context: Context, preceding: Relation, alias?: Name): Relation {
  switch (source.kind) {
    case 'named':
      return bindName(source.name, context);
    case 'derived':
      return bindQuery(
        source.query,
        source.lateral ? { ...context, outer: { fields: preceding.fields, outer: context.outer } } : context,
      );
    case 'unnest': {
      const { columns } = context;
      const binder = new ExpressionBinder(
        context,
        { fields: preceding.fields, outer: context.outer },
        { name: 'UNNEST' },
      );
      const operands = Operands.over(preceding.plan, columns);
      const array = operands.column(
        binder.typing.convert(binder.operand(source.array), JSON_TYPE, 'The argument of UNNEST'),
      );
      const [element, ordinal] = [
        columns.create(alias?.text ?? 'value', JSON_TYPE),
        columns.create('ordinality', BIGINT),
      ];
      const fields = (source.ordinality ? [element, ordinal] : [element]).map((column) => ({
        name: column.name,
        column,
      }));
      const arrival = { ...preceding.arrival, order: [...preceding.arrival.order, ordinal] };
      return {
        plan: { kind: 'unnest', input: operands.addTo(preceding.plan), array, element, ordinal },
        fields,
        arrival,
      };
    }
    default:
      return applyBucketing(
        bindTableSource(source.input, { ...context, updates: undefined }, ONE_ROW),
        source,
        context,
      );
  }
}

function bindName(name: Name, context: Context): Relation {
  const named = context.named.find((each) => matches(name, each.name.text));
  if (named) {
    const bound = bindQuery(named.query, { ...named.context, depth: context.depth });
    return { ...bound, fields: renamed(bound.fields, named.columns) };
  }
  const { catalog } = context.environment;
  const found = catalog.find(name);
  if (!found) throw unknownRelation(name, [...context.named.map((each) => each.name.text), ...catalog.names()]);
  context.uses.add(found.name);
  if (found.kind !== 'view' && context.isOnline) return bindWhole(found, name, context);
  if (found.kind !== 'view') return bindSource(found, context.columns);
  const { held, inlinesViews } = context.environment;
  // ONLINE reads files, in an order of its own.
  const result = context.isOnline ? undefined : (held?.ofQuery(found) ?? (inlinesViews ? undefined : found.result));
  if (result) return bindSource(result, context.columns);
  const settings = { ...context.settings, default_window: found.settings.default_window };
  try {
    return bindQuery(found.query, { ...context, settings, outer: undefined, named: [], uses: new Set() });
  } catch (error) {
    // Its position is in the view's text, which the user is not looking at.
    if (error instanceof SqlError) throw new SqlError(error.code, error.message, name.at, error.hint);
    throw error;
  }
}

function bindWhole(source: Source, { at }: Name, { columns }: Context): Relation {
  checkFinite(source, at);
  const relation = bindSource(source, columns);
  return source.kind === 'stream'
    ? { ...relation, plan: allHistory(relation.plan, 'none'), arrival: NO_ARRIVAL }
    : relation;
}

export function unknownRelation(name: Name, known: readonly string[]): SqlError {
  const hint = suggest(
    name.text,
    known,
    known.length === 0 ? 'Declare it first, with CREATE STREAM or CREATE TABLE.' : undefined,
  );
  return new SqlError('unknown_name', `There is no stream or table "${name.text}".`, name.at, hint);
}

function renamed(fields: readonly Field[], names: readonly Name[] = []): Field[] {
  const shown = visible(fields);
  if (names.length > shown.length) {
    const message = `There are ${names.length} names here for ${shown.length} column${shown.length === 1 ? '' : 's'}.`;
    throw new SqlError('invalid_query', message, names[shown.length].at, 'Remove the extra names.');
  }
  return fields.map((field) => ({ ...field, name: names[shown.indexOf(field)]?.text ?? field.name }));
}
