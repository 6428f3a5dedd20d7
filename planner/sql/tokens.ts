import { SqlError } from './sql-error.js';

export interface Token {
  readonly kind: 'word' | 'quoted' | 'string' | 'number' | 'symbol' | 'end';
  /** The content, with quotes and escapes removed. */
  readonly text: string;
  /** What the grammar matches on: a word in upper case, or a symbol. Empty for other kinds. */
  readonly key: string;
  readonly at: number;
  readonly end: number;
  /** The body of a hint comment that stands just before the token. */
  readonly hint?: string;
}

const BLANK = /\s+|--[^\r\n]*/y;
const WORD = /[\p{L}_][\p{L}\p{M}\p{N}_$]*/uy;
const NUMBER = /(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?/y;
const SYMBOL = /->>|->|::|<=|>=|<>|!=|=>|\|\||!~\*|!~|~\*|[-+*/%^=<>~(),.;[\]]/y;

export function tokenize(text: string): Token[] {
  const tokens: Token[] = [];
  let hint: string | undefined;
  let at = 0;
  while (at < text.length) {
    const blank = matchAt(BLANK, text, at);
    if (blank) {
      at += blank.length;
    } else if (text.startsWith('/*', at)) {
      const end = endOfComment(text, at);
      if (text[at + 2] === '+') hint = text.slice(at + 3, end - 2);
      at = end;
    } else {
      const token = readToken(text, at);
      tokens.push(hint === undefined ? token : { ...token, hint });
      hint = undefined;
      at = token.end;
    }
  }
  tokens.push({ kind: 'end', text: '', key: '', at: tokens.at(-1)?.end ?? 0, end: text.length });
  return tokens;
}

function matchAt(pattern: RegExp, text: string, at: number): string | undefined {
  pattern.lastIndex = at;
  return pattern.exec(text)?.[0];
}

function readToken(text: string, at: number): Token {
  if (text[at] === "'") return readQuoted(text, at, 'string');
  if (text[at] === '"' || text[at] === '`') return readQuoted(text, at, 'quoted');
  const word = matchAt(WORD, text, at);
  if (word) return { kind: 'word', text: word, key: word.toUpperCase(), at, end: at + word.length };
  const number = matchAt(NUMBER, text, at);
  if (number) {
    const end = at + number.length;
    const junk = matchAt(WORD, text, end);
    if (junk) {
      const hint = 'Put a space after the number, or double quotes around a name that starts with a digit.';
      throw new SqlError('syntax_error', `"${number}${junk}" is neither a number nor a name.`, at, hint);
    }
    return { kind: 'number', text: number, key: '', at, end };
  }
  const symbol = matchAt(SYMBOL, text, at);
  if (symbol)
    return { kind: 'symbol', text: symbol, key: symbol === '!=' ? '<>' : symbol, at, end: at + symbol.length };
  const character = String.fromCodePoint(text.codePointAt(at) ?? 0);
  const hint = /[‘’“”]/.test(character) ? `Use straight quotes: 'text' or "name".` : 'Remove it, or put it in quotes.';
  throw new SqlError('syntax_error', `Unexpected character ${JSON.stringify(character)}.`, at, hint);
}

function readQuoted(text: string, at: number, kind: 'string' | 'quoted'): Token {
  const quote = text[at];
  let close = text.indexOf(quote, at + 1);
  while (close >= 0 && text[close + 1] === quote) close = text.indexOf(quote, close + 2);
  if (close < 0) {
    const what = kind === 'string' ? 'text' : 'quoted name';
    throw new SqlError(
      'syntax_error',
      `This ${what} never ends.`,
      at,
      `Close it with ${quote}, and double any inside it.`,
    );
  }
  const content = text.slice(at + 1, close).replaceAll(quote + quote, quote);
  if (kind === 'quoted' && content === '') {
    throw new SqlError('syntax_error', 'A quoted name cannot be empty.', at, "Empty text is written ''.");
  }
  return { kind, text: content, key: '', at, end: close + 1 };
}

/** Block comments nest, as in PostgreSQL. */
function endOfComment(text: string, start: number): number {
  let depth = 0;
  for (let at = start; at < text.length; at++) {
    const pair = text.slice(at, at + 2);
    if (pair !== '/*' && pair !== '*/') continue;
    depth += pair === '/*' ? 1 : -1;
    at++;
    if (depth === 0) return at + 1;
  }
  throw new SqlError('syntax_error', 'This comment never ends.', start, 'Close it with */.');
}
