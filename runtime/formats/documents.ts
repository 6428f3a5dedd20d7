import type { FormatOptions, Source } from '../../planner/physical/plan.js';
import { decodeContainer } from './avro/container.js';
import { CsvDecoder } from './csv-decoder.js';
import { asUtf8 } from './encodings.js';
import { JsonDecoder } from './json-decoder.js';
import { decodeJson } from './json-documents.js';
import type { Records } from './records.js';

/** A file, or the body of a request, being decoded. */
export interface Document {
  /** Throws a FormatError if the input as a whole cannot be read. */
  readonly records: AsyncGenerator<Records>;
  readonly decoder: { readonly unseenColumns?: readonly string[] };
}

export function openDocument(
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  { format, encoding }: FormatOptions,
  source: Source,
  decoded: readonly number[],
  json?: JsonDecoder,
): Document {
  if (format === 'avro') {
    const decoder = json ?? new JsonDecoder(source, decoded);
    return { records: decodeContainer(chunks, source, decoder), decoder };
  }
  const text = asUtf8(chunks, encoding);
  if (format === 'json') {
    const decoder = json ?? new JsonDecoder(source, decoded);
    return { records: decodeJson(text, decoder), decoder };
  }
  const decoder = new CsvDecoder(source, decoded);
  return { records: decoder.decode(text), decoder };
}

export function unseenNotice(names: readonly string[]): string | undefined {
  return names.length === 0
    ? undefined
    : `no record so far has a field for ${names.join(', ')}, so ${names.length === 1 ? 'that column is' : 'those columns are'} NULL`;
}
