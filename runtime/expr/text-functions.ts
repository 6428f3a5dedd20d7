/** Positions and lengths count code points, from 1, as in PostgreSQL. */
import { createHash } from 'node:crypto';
import { fail } from '../values/row-error.js';

const MAX_TEXT_LENGTH = 16 * 1024 * 1024;
const SURROGATE = /[\ud800-\udfff]/;

export function checkLength(length: number): void {
  if (length > MAX_TEXT_LENGTH) fail('the text would be longer than 16 million characters');
}

function lengthOf(text: string): number {
  return SURROGATE.test(text) ? [...text].length : text.length;
}

function slice(text: string, from: number, to?: number): string {
  return SURROGATE.test(text) ? [...text].slice(from, to).join('') : text.slice(from, to);
}

/** By code point, which is also the order of the stored bytes. */
export function compareText(a: string | null, b: string | null): number {
  if (a === null || b === null) return Number.NaN;
  if (a === b) return 0;
  if (SURROGATE.test(a) || SURROGATE.test(b)) return Buffer.compare(Buffer.from(a), Buffer.from(b));
  return a < b ? -1 : 1;
}

function trim(text: string, characters: string, left: boolean, right: boolean): string {
  const points = [...text];
  let [from, to] = [0, points.length];
  while (left && from < to && characters.includes(points[from])) from++;
  while (right && from < to && characters.includes(points[to - 1])) to--;
  return points.slice(from, to).join('');
}

function padding(text: string, length: number, fill: string): string {
  checkLength(length);
  const missing = length - lengthOf(text);
  return missing > 0 && fill !== '' ? slice(fill.repeat(Math.ceil(missing / lengthOf(fill))), 0, missing) : '';
}

function splitPart(text: string, separator: string, position: number): string {
  if (position === 0) fail('SPLIT_PART counts from 1, or from -1 at the end');
  if (separator === '') return Math.abs(position) === 1 ? text : '';
  if (position < 0) return text.split(separator).at(position) ?? '';
  let from = 0;
  for (let skipped = 1; skipped < position; skipped++) {
    const found = text.indexOf(separator, from);
    if (found < 0) return '';
    from = found + separator.length;
  }
  const to = text.indexOf(separator, from);
  return text.slice(from, to < 0 ? undefined : to);
}

function joined(parts: readonly (string | null)[], separator: string): string {
  const present = parts.filter((part) => part !== null);
  checkLength(present.reduce((sum, part) => sum + part.length + separator.length, 0));
  return present.join(separator);
}

export const TEXT_FUNCTIONS = {
  length: lengthOf,
  octet_length: (text: string) => Buffer.byteLength(text),
  lower: (text: string) => text.toLowerCase(),
  upper: (text: string) => text.toUpperCase(),
  initcap: (text: string) => text.toLowerCase().replace(/(?<![\p{L}\p{N}])\p{L}/gu, (letter) => letter.toUpperCase()),
  reverse: (text: string) => [...text].reverse().join(''),
  md5: (text: string) => createHash('md5').update(text).digest('hex'),
  ascii: (text: string) => text.codePointAt(0) ?? 0,
  chr: (code: number) =>
    code > 0 && code <= 0x10ffff && code >> 11 !== 0x1b
      ? String.fromCodePoint(code)
      : fail(`${code} is not a character`),
  btrim: (text: string, characters = ' ') => trim(text, characters, true, true),
  ltrim: (text: string, characters = ' ') => trim(text, characters, true, false),
  rtrim: (text: string, characters = ' ') => trim(text, characters, false, true),
  lpad: (text: string, length: number, fill = ' ') => padding(text, length, fill) + slice(text, 0, Math.max(0, length)),
  rpad: (text: string, length: number, fill = ' ') => slice(text, 0, Math.max(0, length)) + padding(text, length, fill),
  left: (text: string, length: number) => slice(text, 0, length),
  right: (text: string, length: number) => (length === 0 ? '' : slice(text, -length)),
  repeat: (text: string, times: number) => {
    checkLength(text.length * times);
    return text.repeat(Math.max(0, times));
  },
  append: (a: string, b: string) => {
    checkLength(a.length + b.length);
    return a + b;
  },
  replace: (text: string, from: string, to: string) => (from === '' ? text : joined(text.split(from), to)),
  translate: (text: string, from: string, to: string) => {
    const [sources, targets] = [[...from], [...to]];
    return [...text]
      .map((point) => (sources.includes(point) ? (targets[sources.indexOf(point)] ?? '') : point))
      .join('');
  },
  strpos: (text: string, part: string) => {
    const found = text.indexOf(part);
    return found < 0 ? 0 : lengthOf(text.slice(0, found)) + 1;
  },
  starts_with: (text: string, prefix: string) => Number(text.startsWith(prefix)),
  split_part: splitPart,
  substring: (text: string, from: number, length?: number) => {
    if (length !== undefined && length < 0) fail('the length of a SUBSTRING cannot be negative');
    return slice(text, Math.max(0, from - 1), length === undefined ? undefined : Math.max(0, from - 1 + length));
  },
  string_to_array: (text: string, separator: string) =>
    JSON.stringify(text === '' ? [] : separator === '' ? [text] : text.split(separator)),
};

/** These are given NULLs too. */
export const NULL_AWARE_TEXT_FUNCTIONS = {
  concat: (...parts: (string | null)[]) => joined(parts, ''),
  concat_ws: (separator: string | null, ...parts: (string | null)[]) =>
    separator === null ? null : joined(parts, separator),
};
