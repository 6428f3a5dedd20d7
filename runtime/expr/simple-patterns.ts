/**
 * Regular expressions that JavaScript's own engine may run. It is many times faster than re2js, but it backtracks,
 * and reads some syntax differently. So it gets only patterns that mean the same to both, and in which nothing but
 * single characters is repeated, and only texts so short that even its worst case is bounded.
 */

const MOST_STEPS = 2_000_000;
const ESCAPE = String.raw`\\[dwDW^$\\.*+?()[\]{}|/]`;
const MEMBER = String.raw`(?:[a-z]-[a-z]|[A-Z]-[A-Z]|\d-\d|[^\\[\]-]|\\[dw^$\\.*+?()[\]{}|/-])`;
const CHARACTER = String.raw`[^\\^$*+?()[\]{}|]|${ESCAPE}|\[(?:\^|(?!\^))${MEMBER}+-?\]`;
const TOKEN = new RegExp(
  String.raw`(?:${CHARACTER})(?:([*+?]|\{[1-9]\d?(?:,(?:[1-9]\d?)?)?\})\??)?|\(\?:|[()|^$]`,
  'guy',
);

export interface SimplePattern {
  readonly regex: RegExp;
  readonly longestText: number;
}

/** `pattern` is valid for RE2. */
export function simplePattern(pattern: string): SimplePattern | undefined {
  const tokens = [...pattern.matchAll(TOKEN)];
  if (tokens.map(([token]) => token).join('') !== pattern) return undefined;
  const isOpen = (repeat = ''): boolean => /[*+]|,\}/.test(repeat);
  // Each place where a match can start, and each open repeat, multiplies the ways to try by the text's length.
  const exponent = 1 + tokens.filter(([, repeat]) => isOpen(repeat)).length;
  const choices = ([token, repeat]: RegExpMatchArray): number =>
    token === '|' || repeat === '?' ? 2 : Math.max(1, ...(repeat?.match(/\d+/g) ?? []).map(Number));
  const stepsPerWay = tokens.reduce((product, token) => product * choices(token), tokens.length + 1);
  try {
    return { regex: new RegExp(pattern, 'su'), longestText: (MOST_STEPS / stepsPerWay) ** (1 / exponent) - 1 };
  } catch {
    return undefined;
  }
}
