/** Records that had to be rewritten as JSON before they could be decoded. */
import type { JsonDecoder } from './json-decoder.js';
import { inputSpace } from './json-fast-path.js';
import type { Records } from './records.js';

export type TextRecord = {
  readonly offset: number;
} /** With `deletesAt`, `json` has the key of a row that is deleted at that time. */ & (
  | { readonly json: string; readonly deletesAt?: number }
  | { readonly problem: string; readonly sample?: string }
);

export function decodeTexts(decoder: JsonDecoder, texts: readonly TextRecord[]): Records {
  const rowOf = (text: TextRecord): string => ('json' in text && text.deletesAt === undefined ? text.json : '');
  const lengths = texts.map((text) => Buffer.byteLength(rowOf(text)));
  const space = inputSpace(lengths.reduce((sum, length) => sum + length + 1, 0));
  space.write(`${texts.map(rowOf).join('\n')}\n`);
  decoder.open(space, texts.length);
  let at = 0;
  for (const [index, text] of texts.entries()) {
    if ('problem' in text) decoder.reject(text.problem, text.offset, 0, text.sample);
    else if (text.deletesAt === undefined) decoder.record(at, at + lengths[index], text.offset, 0);
    else decoder.deletion(text.json, text.deletesAt, text.offset);
    at += lengths[index] + 1;
  }
  return decoder.close();
}
