/** Highlighting, completion and marks for Weir's SQL. */
import type { Completion, CompletionContext, CompletionResult } from '@codemirror/autocomplete';
import { SQLDialect } from '@codemirror/lang-sql';
import { HighlightStyle, syntaxHighlighting } from '@codemirror/language';
import type { Diagnostic } from '@codemirror/lint';
import type { Extension, Text } from '@codemirror/state';
import { tags } from '@lezer/highlight';
import type { Problem } from '../../client/error.js';
import { FUNCTIONS, KEYWORDS, TYPES } from '../../client/keywords.js';
import type { StreamInfo } from '../../client/types.js';
import { nameInSql } from './examples.js';

const listed = (words: readonly string[]): string => words.join(' ').toLowerCase();

export const LANGUAGE: Extension = [
  SQLDialect.define({ keywords: listed(KEYWORDS), types: listed(TYPES), builtin: listed(FUNCTIONS) }).language,
  syntaxHighlighting(
    HighlightStyle.define([
      { tag: [tags.keyword, tags.null, tags.bool], class: 'sql-keyword' },
      { tag: [tags.typeName, tags.standard(tags.name)], class: 'sql-function' },
      { tag: tags.string, class: 'sql-string' },
      { tag: tags.number, class: 'sql-number' },
      { tag: tags.comment, class: 'sql-comment' },
    ]),
  ),
];

export function completions(context: CompletionContext, streams: readonly StreamInfo[]): CompletionResult | null {
  const word = context.matchBefore(/\w*/);
  const before = context.state.sliceDoc(0, word?.from);
  const isInText = /--[^\n]*$/.test(before) || before.replace(/--.*/g, '').split("'").length % 2 === 0;
  if (!word || isInText || /^\d/.test(word.text) || (word.text === '' && !context.explicit && !before.endsWith('.')))
    return null;
  const text = context.state.doc.toString().toLowerCase();
  const mentioned = streams.filter(({ name }) => text.includes(name.toLowerCase()));
  const option = (name: string, detail: string, boost: number): Completion => ({
    label: name,
    apply: nameInSql(name),
    detail,
    boost,
  });
  const names = streams.map(({ name, kind }) => option(name, kind, 1));
  const columns = (mentioned.length > 0 ? mentioned : streams).flatMap((stream) =>
    stream.columns.map(({ name, type }) => option(name, type, 2)),
  );
  const words = [...KEYWORDS, ...FUNCTIONS, ...TYPES].map((label) => ({ label }));
  const options = /\b(?:FROM|JOIN|INTO|DESCRIBE)\s+$/i.test(before)
    ? names
    : before.endsWith('.')
      ? columns
      : [...columns, ...names, ...words];
  return { from: word.from, options, validFor: /^\w*$/ };
}

/** Marks the word at the problem's place. */
export function marksFor(problem: Problem | undefined, doc: Text): Diagnostic[] {
  if (!problem?.line || problem.line > doc.lines) return [];
  const line = doc.line(problem.line);
  const offset = [...line.text].slice(0, (problem.column ?? 1) - 1).join('').length;
  const length = /^(?:\w+|'[^']*'?|"[^"]*"?|.?)/u.exec(line.text.slice(offset))?.[0].length ?? 0;
  const from = line.from + offset;
  return [{ from, to: from + length, severity: 'error', message: `${problem.message} ${problem.hint ?? ''}` }];
}
