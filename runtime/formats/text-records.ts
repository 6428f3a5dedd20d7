/** Records that had to be rewritten as JSON before they could be decoded. */
import type { TextColumn } from '../batch/column.js';
import type { JsonDecoder, KeyOf } from './json-decoder.js';
import { inputSpace } from './json-fast-path.js';
import type { Records } from './records.js';
import { type Unchanged, withMarks } from './unchanged.js';

interface Row {
  readonly json: string;
  /** With this, `json` has the key of a row that is deleted at that time. */
  readonly deletesAt?: number;
  /** When the change was made in its database, or else when its record was written. */
  readonly madeAt?: number;
  /** The deletion is a record without a value. */
  readonly isTombstone?: boolean;
  readonly keyOf?: KeyOf;
  readonly unchanged?: readonly Unchanged[];
}

export type TextRecord = { readonly offset: number } & (Row | { readonly problem: string; readonly sample?: string });

export function decodeTexts(decoder: JsonDecoder, texts: readonly TextRecord[]): Records {
  const rowOf = (text: TextRecord): string => ('json' in text && text.deletesAt === undefined ? text.json : '');
  const lengths = texts.map((text) => Buffer.byteLength(rowOf(text)));
  const space = inputSpace(lengths.reduce((sum, length) => sum + length + 1, 0));
  space.write(`${texts.map(rowOf).join('\n')}\n`);
  decoder.open(space, texts.length);
  const marks = new Map<number, [row: number, mayBeNull: boolean][]>();
  let at = 0;
  for (const [index, text] of texts.entries()) {
    if ('problem' in text) decoder.reject(text.problem, text.offset, 0, text.sample);
    else if (text.isTombstone) decoder.tombstone(text.json, text.deletesAt as number, text.offset);
    else if (text.deletesAt !== undefined) decoder.deletion(text.json, text.deletesAt, text.offset, text.keyOf);
    else if (decoder.record(at, at + lengths[index], text.offset, 0, text.keyOf)) {
      for (const { column, mayBeNull } of text.unchanged ?? []) {
        if (!marks.has(column)) marks.set(column, []);
        marks.get(column)?.push([decoder.rowCount - 1, mayBeNull]);
      }
    }
    at += lengths[index] + 1;
  }
  const records = decoder.close();
  const { name, columns: declared } = decoder.source;
  const columns = records.decoded.map((column, index) => {
    const [values, own] = [records.columns[index], marks.get(column)];
    return own ? withMarks(values as TextColumn, `${name}: ${declared[column].name}`, own) : values;
  });
  return { ...records, columns };
}
