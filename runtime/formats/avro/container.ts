/** Avro's own files: a header with the schema, and then blocks of records, each followed by the header's marker. */
import { inflateRawSync } from 'node:zlib';
import type { Source } from '../../../planner/physical/plan.js';
import { fail, reasonOf } from '../../values/row-error.js';
import { unsnappy, unzstd } from '../codecs.js';
import type { JsonDecoder } from '../json-decoder.js';
import { FormatError, type Records } from '../records.js';
import { decodeTexts, type TextRecord } from '../text-records.js';
import { AvroInput, CUT_SHORT } from './input.js';
import { type AvroToJson, compileAvro } from './schema.js';

const MAGIC = Buffer.from('Obj\x01', 'latin1');
const MARKER_BYTES = 16;
const LARGEST_BLOCK = 256 * 1024 * 1024;
const MOST_RECORDS_IN_BLOCK = 10_000_000;

const CODECS = new Map<string, (bytes: Buffer) => Buffer>([
  ['null', (bytes) => bytes],
  ['deflate', (bytes) => inflateRawSync(bytes, { maxOutputLength: LARGEST_BLOCK })],
  // A checksum follows each block.
  ['snappy', (bytes) => unsnappy(bytes.subarray(0, -4))],
  ['zstandard', unzstd],
]);

interface Header {
  readonly read: AvroToJson;
  readonly unpack: (bytes: Buffer) => Buffer;
  readonly marker: Buffer;
}

export async function* decodeContainer(
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  source: Source,
  decoder: JsonDecoder,
): AsyncGenerator<Records> {
  let rest: Buffer = Buffer.alloc(0);
  let header: Header | undefined;
  let offset = 0;
  /** Gives nothing, and takes nothing, if more bytes are needed. */
  const take = <Result>(read: (input: AvroInput) => Result): Result | undefined => {
    const input = new AvroInput(rest);
    try {
      const result = read(input);
      rest = rest.subarray(input.at);
      return result;
    } catch (error) {
      if ((error as Error).message === CUT_SHORT && rest.length <= LARGEST_BLOCK) return undefined;
      throw new FormatError(
        header ? `it is damaged after record ${offset} (${(error as Error).message})` : reasonOf(error),
      );
    }
  };
  const nextBlock = (): TextRecord[] | undefined => take((input) => header && readBlock(input, header, offset));
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    header ??= take((input) => readHeader(input, source));
    for (let block = nextBlock(); block; block = nextBlock()) {
      offset += block.length;
      yield decodeTexts(decoder, block);
    }
  }
  if (!header || rest.length > 0) throw new FormatError(`it is cut short after record ${offset}`);
}

function readHeader(input: AvroInput, source: Source): Header {
  if (!input.take(MAGIC.length).equals(MAGIC)) fail('it is not an Avro file');
  const meta = new Map<string, string>();
  input.blocks(() => meta.set(input.string(), input.counted().toString()));
  const marker = input.take(MARKER_BYTES);
  const codec = meta.get('avro.codec') ?? 'null';
  const unpack =
    CODECS.get(codec) ?? fail(`it is compressed with ${codec.slice(0, 50)}; use deflate, snappy or zstandard`);
  return { read: compileAvro([meta.get('avro.schema') ?? ''], source), unpack, marker };
}

function recordOf(json: string, input: AvroInput, offset: number): TextRecord {
  try {
    input.checkFit();
    return { offset, json };
  } catch (error) {
    return { offset, problem: reasonOf(error), sample: json };
  }
}

/** Records have no marks between them, so one that cannot be read spoils those after it, and stops the file. */
function readBlock(input: AvroInput, { read, unpack, marker }: Header, first: number): TextRecord[] {
  const [count, packed] = [Number(input.long()), input.counted()];
  if (!input.take(MARKER_BYTES).equals(marker) || count < 0 || count > MOST_RECORDS_IN_BLOCK)
    fail('a block has the wrong length');
  const block = new AvroInput(unpack(packed));
  try {
    const records = Array.from({ length: count }, (_, index) => recordOf(read(block), block, first + index));
    return block.isAtEnd ? records : fail('it has bytes left over');
  } catch (error) {
    return fail(`in its next block, ${reasonOf(error)}`);
  }
}
