/** Finds where statements end without parsing them, for the shell and the console. */
import { SqlError } from './sql-error.js';
import { tokenize } from './tokens.js';

export const QUERY_STARTS = ['SELECT', 'WITH', 'VALUES', 'ISTREAM', 'DSTREAM', 'RSTREAM', '('];

const KINDS = new Map<string, Span['kind']>([
  ['SET', 'set'],
  ['BEGIN', 'begin'],
  ['START', 'begin'],
  ['COMMIT', 'end'],
  ['ROLLBACK', 'end'],
]);

export interface Span {
  readonly kind: 'query' | 'set' | 'begin' | 'end' | 'other';
  readonly at: number;
  readonly end: number;
  /** Whether a semicolon follows. */
  readonly isEnded: boolean;
}

/** Throws a SqlError at a token that cannot be read. */
export function splitScript(text: string): Span[] {
  const tokens = tokenize(text);
  const spans: Span[] = [];
  let first = 0;
  for (const [index, token] of tokens.entries()) {
    if (token.key !== ';' && token.kind !== 'end') continue;
    const { key, at } = tokens[first];
    const kind = QUERY_STARTS.includes(key) ? 'query' : (KINDS.get(key) ?? 'other');
    if (index > first) spans.push({ kind, at, end: tokens[index - 1].end, isEnded: token.key === ';' });
    first = index + 1;
  }
  return spans;
}

/** Whether more lines are needed. Text with any other fault is complete, so that the fault gets reported. */
export function isUnfinished(text: string): boolean {
  try {
    const spans = splitScript(text);
    return (
      spans.at(-1)?.isEnded === false ||
      spans.findLast(({ kind }) => kind === 'begin' || kind === 'end')?.kind === 'begin'
    );
  } catch (error) {
    return error instanceof SqlError && error.message.endsWith('never ends.');
  }
}

/** Only these statements, each at its own line and column, so that errors still point into the whole text. */
export function keepOnly(text: string, spans: readonly Span[]): string {
  const blank = (from: number, to: number): string => text.slice(from, to).replace(/[^\r\n]/gu, ' ');
  return spans
    .map(({ at, end }, index) => {
      const before = index === 0 ? blank(0, at) : blank(spans[index - 1].end, at).replace(' ', ';');
      return before + text.slice(at, end);
    })
    .join('');
}

/** Each statement by itself, but all from a BEGIN to its end together. */
export function asRequests(spans: readonly Span[]): Span[][] {
  const groups: Span[][] = [];
  let isOpen = false;
  for (const span of spans) {
    if (isOpen) groups[groups.length - 1].push(span);
    else groups.push([span]);
    isOpen = span.kind === 'begin' || (isOpen && span.kind !== 'end');
  }
  return groups;
}
