import { SqlError } from './sql-error.js';
import { closest } from './suggest.js';
import type { Name } from './syntax.js';
import type { Token } from './tokens.js';

export const MAX_NESTING = 250;

/** Words that are never a name unless quoted. */
const RESERVED = new Set(
  `ALL AND ANY AS ASC BETWEEN CASE CAST CROSS DESC DISTINCT ELSE END EXCEPT FALSE FETCH FOR FROM FULL GROUP HAVING ILIKE
  IN INNER INTERSECT INTO IS JOIN LATERAL LEFT LIKE LIMIT NATURAL NOT NULL OFFSET ON OR ORDER OUTER RIGHT SELECT SOME
  TABLE THEN TRUE UNION USING WHEN WHERE WINDOW WITH`.split(/\s+/),
);

/** A position in a list of tokens, with the small steps that the grammar is made of. */
export class Cursor {
  private index = 0;
  private depth = 0;

  constructor(private readonly tokens: readonly Token[]) {}

  peek(ahead = 0): Token {
    return this.tokens[Math.max(0, Math.min(this.index + ahead, this.tokens.length - 1))];
  }

  next(): Token {
    const token = this.peek();
    if (token.kind !== 'end') this.index++;
    return token;
  }

  /** Whether these keywords or symbols come next, in this order. */
  sees(...keys: string[]): boolean {
    return keys.every((key, ahead) => this.peek(ahead).key === key);
  }

  seesAny(keys: readonly string[], ahead = 0): boolean {
    return keys.includes(this.peek(ahead).key);
  }

  accept(...keys: string[]): boolean {
    const found = this.sees(...keys);
    if (found) this.index += keys.length;
    return found;
  }

  acceptAny<Key extends string>(keys: readonly Key[]): Key | undefined {
    return keys.find((key) => this.accept(key));
  }

  expect(...keys: string[]): void {
    for (const key of keys) this.expectAny([key]);
  }

  expectAny<Key extends string>(keys: readonly Key[]): Key {
    const found = this.acceptAny(keys);
    if (found === undefined) throw this.unexpected(keys.map(quoteSymbol).join(' or '), keys);
    return found;
  }

  seesName(ahead = 0): boolean {
    const token = this.peek(ahead);
    return token.kind === 'quoted' || (token.kind === 'word' && !RESERVED.has(token.key));
  }

  name(what = 'a name'): Name {
    if (!this.seesName()) throw this.unexpected(what);
    return this.label();
  }

  /** A name in a place where even a reserved word cannot mean anything else. */
  label(): Name {
    const { kind, text, at } = this.peek();
    if (kind !== 'word' && kind !== 'quoted') throw this.unexpected('a name');
    this.index++;
    return { text, at, quoted: kind === 'quoted' };
  }

  wholeNumber(what: string, least = 0): number {
    const { kind, text, at } = this.peek();
    if (kind !== 'number') throw this.unexpected(what);
    const value = Number(text);
    if (!Number.isSafeInteger(value) || value < least) {
      throw new SqlError('syntax_error', `${text} cannot be ${what}.`, at, `Use a whole number of at least ${least}.`);
    }
    this.index++;
    return value;
  }

  list<Item>(item: () => Item): Item[] {
    const items = [item()];
    while (this.accept(',')) items.push(item());
    return items;
  }

  parenthesized<Result>(inside: () => Result): Result {
    this.expect('(');
    const result = inside();
    this.expect(')');
    return result;
  }

  /** The key of the token that follows the parenthesis which opens `opening` tokens on. */
  afterParentheses(opening: number): string {
    let ahead = opening;
    let open = 0;
    do {
      const token = this.peek(ahead++);
      if (token.kind === 'end') break;
      if (token.key === '(') open++;
      if (token.key === ')') open--;
    } while (open > 0);
    return this.peek(ahead).key;
  }

  /** Runs one level of the grammar. Later stages recurse over the tree, so its depth is limited here. */
  nested<Result>(parse: () => Result): Result {
    const depth = this.depth;
    this.deepen();
    const result = parse();
    this.depth = depth;
    return result;
  }

  /** Counts one more link of a left-leaning chain, such as `a + b + c`, against the current level. */
  deepen(): void {
    if (++this.depth <= MAX_NESTING) return;
    const message = `This statement nests more than ${MAX_NESTING} levels deep.`;
    throw new SqlError('limit_exceeded', message, this.peek().at, 'Split it into smaller expressions or queries.');
  }

  unexpected(expected: string, keywords: readonly string[] = []): SqlError {
    return unexpectedToken(this.peek(), this.peek(-1), expected, keywords);
  }
}

export function unexpectedToken(
  token: Token,
  previous: Token,
  expected: string,
  keywords: readonly string[],
): SqlError {
  const found = token.kind === 'end' ? 'the end of the text' : `"${token.text.slice(0, 40)}"`;
  const error = (at: number, hint: string): SqlError =>
    new SqlError('syntax_error', `Expected ${expected}, but found ${found}.`, at, hint);
  // A misspelt keyword is often taken for an alias, so that the fault shows one token later.
  for (const suspect of [token, previous]) {
    if (suspect.kind !== 'word' || suspect.text.length < 3 || RESERVED.has(suspect.key)) continue;
    const keyword = closest(suspect.text, keywords);
    if (keyword && keyword !== suspect.key) return error(suspect.at, `Did you mean ${keyword} for "${suspect.text}"?`);
  }
  if (previous.key === ',' && token !== previous)
    return error(token.at, 'Remove the comma before it, or finish the list.');
  if (RESERVED.has(token.key) && /name|alias|expression|table/.test(expected))
    return error(token.at, `${token.key} is a keyword; as a name it needs double quotes.`);
  return error(token.at, 'Check the text just before it, for a missing word, comma or parenthesis.');
}

function quoteSymbol(key: string): string {
  return /^\w/.test(key) ? key : `"${key}"`;
}
