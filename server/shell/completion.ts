import { FUNCTIONS, KEYWORDS, TYPES } from '../client/keywords.js';
import type { StreamInfo } from '../client/types.js';

const BEFORE_NAME = /\b(?:FROM|JOIN|INTO|DESCRIBE|DROP\s+\w+)\s+$/i;

/** As readline wants it: the ways to go on, and the word that they go on from. `text` is the statement so far. */
export function complete(text: string, streams: readonly StreamInfo[]): [string[], string] {
  const word = /[\p{L}\p{N}_]*$/u.exec(text)?.[0] ?? '';
  const before = text.slice(0, text.length - word.length);
  const names = streams.map(({ name }) => name);
  const mentioned = streams.filter(({ name }) => before.toLowerCase().includes(name.toLowerCase()));
  const columns = (mentioned.length > 0 ? mentioned : streams).flatMap((stream) =>
    stream.columns.map(({ name }) => name),
  );
  const words = [...KEYWORDS, ...FUNCTIONS, ...TYPES].map((each) => (/[a-z]/.test(word) ? each.toLowerCase() : each));
  const choices = BEFORE_NAME.test(before) ? names : before.endsWith('.') ? columns : [...columns, ...names, ...words];
  const matching = choices.filter(
    (choice) => /^[\p{L}\p{N}_]+$/u.test(choice) && choice.toLowerCase().startsWith(word.toLowerCase()),
  );
  return [[...new Set(matching.map((choice) => word + choice.slice(word.length)))].sort(), word];
}
