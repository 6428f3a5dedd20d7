/** INSERT and DELETE: the rows that they write to an embedded stream or table. */
import { SqlError } from '../sql/sql-error.js';
import type { Expression, Name, StatementOf } from '../sql/syntax.js';
import { ExpressionBinder } from './bind/expressions.js';
import type { Context } from './bind/scope.js';
import { termsOf } from './bind/where.js';
import type { Source, SourceColumn } from './catalog.js';
import { columnIndex } from './define-source.js';
import type { Literal } from './expr.js';
import { isInteger, isNumeric, isTemporal } from './types.js';

/** One value for each declared column. */
export type WrittenRow = readonly Literal['value'][];

export function insertedRows(
  { columns: names, rows }: StatementOf<'insert'>,
  source: Source,
  context: Context,
): WrittenRow[] {
  const targets = names ? indexesOf(names, source) : source.columns.map((_, index) => index);
  return rows.map((row) => {
    if (row.length !== targets.length) {
      const hint = `Give a value for each of ${targets.map((index) => source.columns[index].name).join(', ')}.`;
      throw new SqlError(
        'type_mismatch',
        `This row has ${row.length} values for ${targets.length} columns.`,
        row[0].at,
        hint,
      );
    }
    return fill(source, targets, row, context, (index) => source.columns[index].notNull);
  });
}

/** The key to delete, and its time if the table has one. */
export function deletedRow({ name, where }: StatementOf<'delete'>, source: Source, context: Context): WrittenRow {
  const wanted = [...new Set([...source.primaryKey, ...(source.timeColumn === undefined ? [] : [source.timeColumn])])];
  if (source.primaryKey.length === 0) {
    throw new SqlError(
      'invalid_query',
      `${source.name} has no PRIMARY KEY to delete by.`,
      name.at,
      'Only a table with a key can lose rows.',
    );
  }
  const usage = `Write WHERE ${wanted.map((index) => `${source.columns[index].name} = …`).join(' AND ')}.`;
  const refusal = (at: number): SqlError =>
    new SqlError(
      'unsupported',
      `DELETE names one key${source.timeColumn === undefined ? '' : ', and the time at which it goes'}.`,
      at,
      usage,
    );
  const pairs = termsOf(where).map((term) => {
    if (term.kind !== 'operator' || term.operator !== '=' || term.operands[0].kind !== 'name') throw refusal(term.at);
    return { name: term.operands[0].parts[term.operands[0].parts.length - 1], value: term.operands[1] };
  });
  const targets = indexesOf(
    pairs.map((pair) => pair.name),
    source,
  );
  if (targets.length !== wanted.length || !wanted.every((index) => targets.includes(index))) throw refusal(where.at);
  return fill(
    source,
    targets,
    pairs.map(({ value }) => value),
    context,
    (index) => wanted.includes(index),
  );
}

function indexesOf(names: readonly Name[], source: Source): number[] {
  const indexes = names.map((name) => columnIndex(source.columns, name, source.name));
  const twice = names.find((_, position) => indexes.indexOf(indexes[position]) !== position);
  if (twice) throw new SqlError('invalid_query', `"${twice.text}" is named twice.`, twice.at, 'Remove one.');
  return indexes;
}

function fill(
  source: Source,
  targets: readonly number[],
  values: readonly Expression[],
  context: Context,
  isRequired: (index: number) => boolean,
): WrittenRow {
  return source.columns.map((column, index) => {
    const node: Expression = values[targets.indexOf(index)] ?? { kind: 'null', at: values[0].at };
    const value = constantFor(column, node, context);
    if (value === null && isRequired(index))
      throw new SqlError('type_mismatch', `${column.name} cannot be NULL.`, node.at, 'Give it a value.');
    return value;
  });
}

/** The value of an expression without columns, as one of this type. */
export function constantFor(
  { name, type }: Pick<SourceColumn, 'name' | 'type'>,
  node: Expression,
  context: Context,
): Literal['value'] {
  const binder = new ExpressionBinder(context, { fields: [] }, { name: 'VALUES' });
  const { typing } = binder;
  const operand = binder.operand(node);
  const given = operand.expr.type;
  const isAssignable =
    (isNumeric(given) && isNumeric(type)) ||
    (isTemporal(type) && isTemporal(given)) ||
    (type.kind === 'timestamp' && isInteger(given));
  const expr = isAssignable ? typing.cast(operand, type) : typing.convert(operand, type, `The value for ${name}`);
  const result = expr.kind === 'literal' ? expr : context.environment.evaluate(expr);
  if (result.kind === 'failure')
    throw new SqlError('type_mismatch', `${name}: ${result.message}.`, operand.at, 'Correct the value.');
  return result.value;
}
