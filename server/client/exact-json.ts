/** JSON in which no number loses a digit. */
import type { Column } from './types.js';

const LONG_NUMBER = /[\d.]{16}/;
const STRING_OR_LONG_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]{15,}/g;
/** Marks a string that stands for a number. Data cannot know it. */
const MARK = `number-${Math.random().toString(36).slice(2)}:`;

function fitsNumber(token: string): boolean {
  if (/^-?\d+$/.test(token)) return Number.isSafeInteger(Number(token));
  const trimmed = token.replace(/\.?0+$/, '');
  return /e/i.test(token) || String(Number(token)) === trimmed || trimmed.replace(/^[-0.]+|\./g, '').length <= 15;
}

export function parseExact(text: string): unknown {
  if (!LONG_NUMBER.test(text)) return JSON.parse(text);
  const marked = text.replace(STRING_OR_LONG_NUMBER, (token) =>
    token[0] === '"' || fitsNumber(token) ? token : `"${MARK}${token}"`,
  );
  if (marked.length === text.length) return JSON.parse(text);
  return JSON.parse(marked, (_, value) => {
    if (typeof value !== 'string' || !value.startsWith(MARK)) return value;
    const digits = value.slice(MARK.length);
    return digits.includes('.') ? digits : BigInt(digits);
  });
}

/** A large DOUBLE is written without a point, but is a number all the same. */
export function restoreDoubles(rows: readonly unknown[], columns: readonly Column[]): void {
  for (const { name } of columns.filter(({ type }) => type === 'DOUBLE'))
    for (const row of rows as Record<string, unknown>[])
      if (typeof row[name] === 'bigint') row[name] = Number(row[name]);
}

export function stringifyExact(value: unknown): string {
  try {
    return JSON.stringify(value);
  } catch {
    const marked = JSON.stringify(value, (_, each) => (typeof each === 'bigint' ? MARK + each : each));
    return marked.replace(new RegExp(`"${MARK}(-?\\d+)"`, 'g'), '$1');
  }
}
