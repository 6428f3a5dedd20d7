/** Compares and edits the text of a CREATE statement. What an edit does not touch keeps its layout and comments. */
import { parseScript } from './statements.js';
import type { CreateSource, Name } from './syntax.js';
import { type Token, tokenize } from './tokens.js';

type Edit = readonly [from: number, to: number, text: string];

/** Some tokens: those of one column or option, or all between two parentheses. */
interface Stretch {
  readonly first: number;
  readonly last: number;
}

/** Equal for statements that differ only in layout, comments and the letter case of unquoted words. */
export function essenceOfText(sql: string): string {
  const tokens = tokenize(plainText(sql));
  return JSON.stringify(tokens.map(({ kind, key, text, hint }) => [kind, key || text, hint?.trim().split(/\s+/)]));
}

/** Without OR REPLACE, IF NOT EXISTS and the option `history`, which say how it was created and not what it is. */
export function plainText(sql: string): string {
  const tokens = tokenize(sql);
  if (tokens[0].key !== 'CREATE') return sql;
  const head = tokens.slice(0, 6);
  const edits = [
    ['OR', 'REPLACE'],
    ['IF', 'NOT', 'EXISTS'],
  ].flatMap((words): Edit[] => {
    const at = head.findIndex((_, start) => words.every((word, next) => tokens[start + next]?.key === word));
    return at < 0 ? [] : [[tokens[at].at, tokens[at + words.length].at, '']];
  });
  return withOption(edited(sql, edits), 'history', undefined);
}

/** As it must be written to name just this. */
export function quotedIfNeeded(name: string): string {
  const isPlain = /^[a-z_][a-z0-9_]*$/i.test(name) && isReadAsName(name);
  return isPlain ? name : `"${name.replaceAll('"', '""')}"`;
}

/** Writes `name` in place of the names that stand at these positions. */
export function withNameAt(sql: string, positions: readonly number[], name: string): string {
  const tokens = tokenize(sql).filter(({ at, kind }) => kind !== 'end' && positions.includes(at));
  return edited(
    sql,
    tokens.map(({ at, end }) => [at, end, quotedIfNeeded(name)]),
  );
}

/** The positions at which this name stands before a dot. */
export function qualifiersIn(sql: string, name: string): number[] {
  const tokens = tokenize(sql);
  return tokens.flatMap(({ kind, text, at }, index) =>
    kind !== 'string' && text.toLowerCase() === name.toLowerCase() && tokens[index + 1]?.key === '.' ? at : [],
  );
}

/** For a statement that declares no columns: gives it these. */
export function withColumnList(sql: string, { name }: CreateSource, columns: readonly string[]): string {
  const { end } = tokenize(sql).find(({ at }) => at === name.at) as Token;
  return edited(sql, [[end, end, ` (${columns.join(', ')})`]]);
}

/** It follows the last column. */
export function withColumn(sql: string, { columns }: CreateSource, declaration: string): string {
  const tokens = tokenize(sql);
  const { first, last } = itemAt(tokens, columns[columns.length - 1].name);
  return edited(sql, [[tokens[last].end, tokens[last].end, `,${indentBefore(sql, tokens[first])}${declaration}`]]);
}

export function withoutColumn(sql: string, column: Name): string {
  const tokens = tokenize(sql);
  return edited(sql, [removalOf(tokens, itemAt(tokens, column))]);
}

/** Without a `value`, the option is taken out. */
export function withOption(sql: string, name: string, value: string | undefined): string {
  const tokens = tokenize(sql);
  const written = `${name} = '${value?.replaceAll("'", "''")}'`;
  const list = optionsIn(tokens);
  const { end } = tokens[tokens.length - 2];
  if (!list) return value === undefined ? sql : edited(sql, [[end, end, ` WITH (${written})`]]);
  const items = itemsIn(tokens, list);
  const item = items.find(({ first }) => tokens[first].text.toLowerCase() === name.toLowerCase());
  const { end: after } = tokens[list.last];
  if (value !== undefined)
    return edited(sql, [
      item ? [tokens[item.first].at, tokens[item.last].end, written] : [after, after, `, ${written}`],
    ]);
  if (!item) return sql;
  return edited(sql, [
    items.length > 1 ? removalOf(tokens, item) : [tokens[list.first - 3].end, tokens[list.last + 1].end, ''],
  ]);
}

function isReadAsName(word: string): boolean {
  try {
    return parseScript(`SELECT ${word}.x FROM ${word}`).length === 1;
  } catch {
    return false;
  }
}

function edited(sql: string, edits: readonly Edit[]): string {
  return edits
    .toSorted(([a], [b]) => b - a)
    .reduce((text, [from, to, fresh]) => text.slice(0, from) + fresh + text.slice(to), sql);
}

function indentBefore(sql: string, { at }: Token): string {
  return /\r?\n[ \t]*$/.exec(sql.slice(Math.max(0, at - 200), at))?.[0] ?? ' ';
}

/** What is inside the parentheses that open at `open`. */
function inside(tokens: readonly Token[], open: number): Stretch {
  let close = open;
  for (let depth = 0; ; close++) {
    depth += Number(tokens[close].key === '(') - Number(tokens[close].key === ')');
    if (depth === 0) return { first: open + 1, last: close - 1 };
  }
}

function optionsIn(tokens: readonly Token[]): Stretch | undefined {
  const at = tokens.findIndex(({ key }, index) => key === 'WITH' && tokens[index + 1].key === '(');
  return at < 0 ? undefined : inside(tokens, at + 1);
}

function itemsIn(tokens: readonly Token[], { first, last }: Stretch): Stretch[] {
  const items: Stretch[] = [];
  for (let [start, at] = [first, first]; at <= last + 1; at++)
    if (at <= last && tokens[at].key === '(') at = inside(tokens, at).last + 1;
    else if (at > last || tokens[at].key === ',') {
      items.push({ first: start, last: at - 1 });
      start = at + 1;
    }
  return items;
}

function itemAt(tokens: readonly Token[], { at }: Name): Stretch {
  const columns = inside(
    tokens,
    tokens.findIndex(({ key }) => key === '('),
  );
  return itemsIn(tokens, columns).find(({ first }) => tokens[first].at === at) as Stretch;
}

/** With the comma after it or, for the last, the one before. */
function removalOf(tokens: readonly Token[], { first, last }: Stretch): Edit {
  const isLast = tokens[last + 1].key !== ',';
  return isLast ? [tokens[first - 1].at, tokens[last].end, ''] : [tokens[first].at, tokens[last + 2].at, ''];
}
