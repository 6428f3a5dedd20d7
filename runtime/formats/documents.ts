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

type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>;

/** However the records end, `chunks` is told, so that it can close its file. */
export function openDocument(
  chunks: Chunks,
  { format, encoding }: FormatOptions,
  source: Source,
  decoded: readonly number[],
  json?: JsonDecoder,
): Document {
  const bytes = (async function* () {
    yield* chunks;
  })();
  if (format === 'csv') {
    const decoder = new CsvDecoder(source, decoded);
    return { records: closing(bytes, decoder.decode(asUtf8(bytes, encoding))), decoder };
  }
  const decoder = json ?? new JsonDecoder(source, decoded);
  const records =
    format === 'avro' ? decodeContainer(bytes, source, decoder) : decodeJson(asUtf8(bytes, encoding), decoder);
  return { records: closing(bytes, records), decoder };
}

async function* closing(bytes: AsyncGenerator<Buffer>, records: AsyncGenerator<Records>): AsyncGenerator<Records> {
  try {
    yield* records;
  } finally {
    await bytes.return(undefined);
  }
}

/** Of two decoders that have each had a part of the records. */
export function unseenByBoth(names: readonly string[], others: readonly string[] = names): string[] {
  return names.filter((name) => others.includes(name));
}

export function unseenNotice(names: readonly string[]): string | undefined {
  return names.length === 0
    ? undefined
    : `no record so far has a field for ${names.join(', ')}, so ${names.length === 1 ? 'that column is' : 'those columns are'} NULL`;
}
