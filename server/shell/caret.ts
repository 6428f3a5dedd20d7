import { printable } from '../results/printers.js';

const CONTEXT_WIDTH = 60;

/** An error's message, and under it the line of SQL with the place marked. */
export function withCaret(
  text: string,
  { line, column, message, hint }: { line: number; column: number; message: string; hint?: string },
): string {
  const characters = [...(text.split(/\r\n|\r|\n/)[line - 1] ?? '').replaceAll('\t', ' ')];
  const from = Math.max(0, column - 1 - CONTEXT_WIDTH);
  const context = printable(characters.slice(from, column + CONTEXT_WIDTH).join(''));
  return `line ${line}, column ${column}: ${printable(`${message}${hint ? ` ${hint}` : ''}`)}\n  ${context}\n  ${' '.repeat(column - 1 - from)}^`;
}
