/** What ALTER does to the text of a definition. */
import { matches } from '../../planner/logical/catalog.js';
import {
  qualifiersIn,
  quotedIfNeeded,
  withColumn,
  withColumnList,
  withNameAt,
  withOption,
  withoutColumn,
} from '../../planner/sql/definition-text.js';
import { namesReadBy } from '../../planner/sql/names-read.js';
import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import { suggest } from '../../planner/sql/suggest.js';
import type { Alteration, CreateSource, StatementOf } from '../../planner/sql/syntax.js';
import { tokenize } from '../../planner/sql/tokens.js';
import type { Defining, Item } from './item.js';

/** With positions in its own text, and not in a script. */
function parsed(sql: string): Defining {
  return parseScript(sql)[0] as Defining;
}

export function alteredText(
  item: Item,
  change: Alteration,
  statement: StatementOf<'alter'>,
  isRepeat: boolean,
): { readonly sql: string; readonly acceptsPartial: boolean } {
  const { name, kind } = item;
  const isAboutColumns = change.kind === 'add' || change.kind === 'drop';
  if (!item.isSource && (isAboutColumns || kind !== 'sink')) {
    const message = `The ${isAboutColumns ? 'columns' : 'options'} of ${name} follow from its query.`;
    const hint = 'Write it anew with CREATE OR REPLACE. PATCH /v1/queries/:id changes its settings.';
    throw new SqlError('invalid_query', message, statement.name.at, hint);
  }
  if (isAboutColumns) return { sql: withColumnChange(item, change, statement, isRepeat), acceptsPartial: false };
  const options =
    change.kind === 'set' ? change.options : change.names.map((each) => ({ name: each, value: undefined }));
  const isHistory = (option: (typeof options)[number]): boolean => option.name.text.toLowerCase() === 'history';
  const odd = options.find((option) => !/^\w+$/.test(option.name.text));
  if (odd)
    throw new SqlError('invalid_option', `There is no option "${odd.name.text}".`, odd.name.at, 'Check its name.');
  return {
    sql: options
      .filter((option) => !isHistory(option))
      .reduce((sql, option) => withOption(sql, option.name.text, option.value), item.sql),
    acceptsPartial: options.some((option) => isHistory(option) && option.value?.toLowerCase() === 'partial'),
  };
}

function withColumnChange(
  { name, sql: given, inferred = [] }: Item,
  change: Extract<Alteration, { kind: 'add' | 'drop' }>,
  { text, at }: StatementOf<'alter'>,
  isRepeat: boolean,
): string {
  const first = parsed(given) as CreateSource;
  const list = inferred.map((column) => `${quotedIfNeeded(column.name)} ${column.type}`);
  const sql = first.columns.length > 0 ? given : withColumnList(given, first, list);
  const definition = parsed(sql) as CreateSource;
  const { column } = change;
  const there = definition.columns.find((each) => matches(column, each.name.text));
  if ((change.kind === 'add') === (there !== undefined) && (change.isOptional || isRepeat)) return given;
  if (change.kind === 'add') {
    if (!there) return withColumn(sql, definition, text.slice(change.from - at, change.to - at));
    throw new SqlError(
      'already_exists',
      `${name} already has a column "${column.text}".`,
      column.at,
      'Add IF NOT EXISTS.',
    );
  }
  const names = definition.columns.map((each) => each.name.text);
  if (!there) {
    const hint = suggest(column.text, names, `DESCRIBE ${name} lists them.`);
    throw new SqlError('unknown_name', `${name} has no column "${column.text}".`, column.at, hint);
  }
  const { orderedBy, validUntil, primaryKey } = definition;
  if ([orderedBy, validUntil, ...primaryKey].some((each) => each && matches(each, there.name.text)))
    throw new SqlError(
      'in_use',
      `${name} has its times or its key in ${there.name.text}.`,
      column.at,
      'Write it anew with CREATE OR REPLACE.',
    );
  if (names.length > 1) return withoutColumn(sql, there.name);
  throw new SqlError('invalid_query', `That is the only column of ${name}.`, column.at, 'Add another first.');
}

export function renamedText({ sql }: Pick<Item, 'sql'>, name: string): string {
  const statement = parsed(sql);
  return statement.kind === 'select' ? sql : withNameAt(sql, [statement.name.at], name);
}

/** The text of a reader, once what it reads as `from` is called `to`. `at` is where the RENAME stands. */
export function textReading({ name, sql }: Pick<Item, 'name' | 'sql'>, from: string, to: string, at: number): string {
  const statement = parsed(sql) as Exclude<Defining, CreateSource>;
  const is = (text: string, other: string): boolean => text.toLowerCase() === other.toLowerCase();
  const read = namesReadBy(statement.query);
  const places = read.flatMap((each) => (is(each.text, from) ? each.at : []));
  if (places.length === 0) return sql;
  const qualifiers = qualifiersIn(sql, from);
  const tokens = tokenize(sql);
  // An alias or a WITH of either name would take over some of the places.
  const isOwn = (word: string): boolean =>
    tokens.some(
      (token, index) =>
        token.kind !== 'string' &&
        is(token.text, word) &&
        tokens[index + 1]?.key !== '.' &&
        !read.some((each) => each.at === token.at) &&
        (statement.kind === 'select' || token.at !== statement.name.at),
    );
  const text = withNameAt(sql, [...places, ...qualifiers], to);
  const isCaptured = namesReadBy((parsed(text) as typeof statement).query).length !== read.length;
  const isAmbiguous = qualifiers.length > 0 && (isOwn(from) || qualifiersIn(sql, to).length > 0);
  if (is(from, to) || !(isCaptured || isAmbiguous)) return text;
  throw new SqlError(
    'ambiguous_name',
    `${name} also has a name of its own that is "${from}" or "${to}", so its SQL cannot follow.`,
    at,
    `Give ${from} an alias there first, with CREATE OR REPLACE.`,
  );
}
