/** LIKE and regular expressions. Neither backtracks without bound, whatever pattern a user writes. */
import { createRequire } from 'node:module';
import type { RE2JS } from 're2js';
import { fail, quoted } from '../values/row-error.js';
import { lastResult } from './last-result.js';
import { type SimplePattern, simplePattern } from './simple-patterns.js';
import { checkLength } from './text-functions.js';

const MAX_PATTERN_LENGTH = 2000;

/** The pieces between `%` signs, as sticky expressions of fixed length. */
function likePieces(pattern: string, escapeCharacter: string): string[] {
  if ([...escapeCharacter].length > 1) fail('ESCAPE takes one character');
  const pieces = [''];
  const points = [...pattern];
  for (let at = 0; at < points.length; at++) {
    const isEscaped = points[at] === escapeCharacter;
    const point = isEscaped
      ? (points[++at] ?? fail('a LIKE pattern cannot end with its escape character'))
      : points[at];
    if (point === '%' && !isEscaped) pieces.push('');
    else pieces[pieces.length - 1] += point === '_' && !isEscaped ? '.' : point.replace(/[\\^$.*+?()[\]{}|/]/, '\\$&');
  }
  return pieces;
}

function like(flags: string): (text: string, pattern: string, escapeCharacter: string) => number {
  const compile = lastResult((pattern, escapeCharacter) => {
    checkPattern(pattern);
    const pieces = likePieces(pattern, escapeCharacter);
    return pieces.map(
      (piece, index) =>
        new RegExp(index === pieces.length - 1 ? `${piece}$` : piece, flags + (index === 0 ? 'y' : 'g')),
    );
  });
  // Taking the first place where each piece fits never spoils a later piece.
  return (text, pattern, escapeCharacter) => {
    let at = 0;
    for (const piece of compile(pattern, escapeCharacter)) {
      piece.lastIndex = at;
      if (!piece.test(text)) return 0;
      at = piece.lastIndex;
    }
    return 1;
  };
}

function checkPattern(pattern: string): void {
  if (pattern.length > MAX_PATTERN_LENGTH) fail(`a pattern has at most ${MAX_PATTERN_LENGTH} characters`);
}

interface Regex {
  readonly general: RE2JS;
  readonly simple?: SimplePattern;
}

function compileRegex(pattern: string, flags: string): Regex {
  checkPattern(pattern);
  if (/[^gic]/.test(flags)) fail(`${quoted(flags)} is not a list of the flags g, i and c`);
  // Loaded on first use, to keep it out of the time to start.
  const { RE2JS: engine } = createRequire(import.meta.url)('re2js') as typeof import('re2js');
  try {
    const general = engine.compile(pattern, engine.DOTALL | (flags.includes('i') ? engine.CASE_INSENSITIVE : 0));
    return { general, simple: flags.includes('i') ? undefined : simplePattern(pattern) };
  } catch (error) {
    return fail(`${quoted(pattern)} is not a regular expression in RE2 syntax (${(error as Error).message})`);
  }
}

type Compile = (pattern: string, flags: string) => Regex;

function withRegex<Fn>(make: (compile: Compile) => Fn): () => Fn {
  return () => make(lastResult(compileRegex));
}

function test({ general, simple }: Regex, text: string): boolean {
  return simple && text.length <= simple.longestText ? simple.regex.test(text) : general.test(text);
}

function group({ general, simple }: Regex, text: string, index: number): string | null {
  if (index < 0 || index > general.groupCount()) fail(`the pattern has no group ${index}`);
  if (simple && text.length <= simple.longestText) return simple.regex.exec(text)?.[index] ?? null;
  const matcher = general.matcher(text);
  return matcher.find() ? matcher.group(index) : null;
}

function replace({ general: regex }: Regex, text: string, replacement: string, all: boolean): string {
  const matcher = regex.matcher(text);
  let result = '';
  let at = 0;
  while (matcher.find()) {
    const expanded = replacement.replace(/\\([1-9&\\])/g, (_, which: string) => {
      const index = which === '&' ? 0 : Number(which);
      return which === '\\' ? which : index <= regex.groupCount() ? (matcher.group(index) ?? '') : '';
    });
    result += text.slice(at, matcher.start()) + expanded;
    at = matcher.end();
    checkLength(result.length);
    if (!all) break;
  }
  return result + text.slice(at);
}

/** Each makes the function for one place in a query, which keeps its own compiled pattern. */
export const PATTERN_FUNCTIONS = {
  like: () => like('su'),
  ilike: () => like('sui'),
  regexp_like: withRegex(
    (compile) =>
      (text: string, pattern: string, flags = '') =>
        Number(test(compile(pattern, flags), text)),
  ),
  regexp_substr: withRegex((compile) => (text: string, pattern: string) => group(compile(pattern, ''), text, 0)),
  regexp_extract: withRegex(
    (compile) =>
      (text: string, pattern: string, index = 0) =>
        group(compile(pattern, ''), text, index),
  ),
  regexp_first: withRegex((compile) => (text: string, pattern: string) => {
    const regex = compile(pattern, '');
    return group(regex, text, Math.min(1, regex.general.groupCount()));
  }),
  regexp_replace: withRegex(
    (compile) =>
      (text: string, pattern: string, replacement: string, flags = '') =>
        replace(compile(pattern, flags), text, replacement, flags.includes('g')),
  ),
  regexp_count: withRegex((compile) => (text: string, pattern: string) => {
    const matcher = compile(pattern, '').general.matcher(text);
    let count = 0;
    while (matcher.find()) count++;
    return count;
  }),
};
