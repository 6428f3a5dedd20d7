/** ALTER … SET STATISTICS: what a user says about a source, in place of its sample. */

import type { Context } from '../logical/bind/scope.js';
import { isTimeless, type Source, type SourceColumn } from '../logical/catalog.js';
import { columnIndex } from '../logical/define-source.js';
import { DOUBLE, isText } from '../logical/types.js';
import { constantFor } from '../logical/written-rows.js';
import { SqlError } from '../sql/sql-error.js';
import type { Expression, Figure, StatementOf } from '../sql/syntax.js';
import { sum } from '../sum.js';
import type { ColumnOverride, Overrides } from './statistics.js';

const MOST_ITEMS = 256;
const LARGEST = 1e15;

export function withOverrides(
  earlier: Overrides,
  { column, figures }: StatementOf<'setStatistics'>,
  source: Source,
  context: Context,
): Overrides {
  const long = figures.find(({ items }) => items.length > MOST_ITEMS);
  if (long) throw refusal(long, `has more than ${MOST_ITEMS} values`, 'Keep those that matter most.');
  if (!column)
    return figures.length === 0
      ? {}
      : Object.assign({ ...earlier }, ...figures.map((each) => ofSource(each, source, context)));
  const index = columnIndex(source.columns, column, source.name);
  const { [index]: before, ...others } = earlier.columns ?? {};
  const own = Object.assign({ ...before }, ...figures.map((each) => ofColumn(each, source.columns[index], context)));
  return { ...earlier, columns: figures.length === 0 ? others : { ...others, [index]: own } };
}

function ofSource(figure: Figure, source: Source, context: Context): Overrides {
  const wanted = isTimeless(source) ? 'rows' : 'rate';
  if (figure.name.text.toLowerCase() === wanted) return { [wanted]: amountOf(figure, context) };
  const own = wanted === 'rows' ? 'rows = 10000' : 'rate = 1000, in rows a second';
  throw refusal(
    figure,
    `cannot be set for ${source.name}`,
    `Set ${own}, or after ALTER COLUMN: distinct, frequent or histogram.`,
  );
}

function ofColumn(figure: Figure, column: SourceColumn, context: Context): ColumnOverride {
  const valueIn = (node: Expression): number | string | null => {
    const value = constantFor(column, node, context);
    if (value === null || isText(column.type)) return value;
    if (Number.isFinite(Number(value))) return Number(value);
    throw refusal(figure, 'has a value too large for a DOUBLE', 'Leave that one out.');
  };
  switch (figure.name.text.toLowerCase()) {
    case 'distinct':
      return { distinct: Math.max(1, amountOf(figure, context)) };
    case 'frequent': {
      const frequent = figure.items.map(
        ({ value, share }) => [valueIn(value), share ? numberOf(share, context) : 0] as const,
      );
      const total = sum(frequent, ([, share]) => share);
      if (frequent.every(([, share]) => share > 0) && total <= 1 + 1e-9) return { frequent };
      throw refusal(
        figure,
        'needs a share for each value, and at most 1 in all',
        "Write frequent = ('ORD' 0.3, 'DFW' 0.1).",
      );
    }
    case 'histogram': {
      const histogram = figure.items.map(({ value, share }) => (share ? null : valueIn(value)));
      const rises = histogram.every(
        (bound, index) => typeof bound === 'number' && bound >= Number(histogram[index - 1] ?? bound),
      );
      if (rises && histogram.length > 1) return { histogram: histogram as number[] };
      throw refusal(figure, 'needs two or more numbers or times, in rising order', 'Write histogram = (0, 10, 1000).');
    }
    default:
      throw refusal(figure, 'cannot be set for a column', 'Set distinct, frequent or histogram.');
  }
}

function amountOf(figure: Figure, context: Context): number {
  const [{ value, share }, second] = figure.items;
  const amount = share || second ? 0 : numberOf(value, context);
  if (amount > 0 && amount <= LARGEST) return amount;
  throw refusal(figure, 'must be one number, above 0 and at most 1e15', `Write ${figure.name.text} = 1000.`);
}

function numberOf(node: Expression, context: Context): number {
  return Number(constantFor({ name: 'a statistic', type: DOUBLE }, node, context));
}

function refusal({ name }: Figure, problem: string, hint: string): SqlError {
  return new SqlError('invalid_option', `${name.text} ${problem}.`, name.at, hint);
}
