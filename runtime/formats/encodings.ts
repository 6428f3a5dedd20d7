/** Turns any input into UTF-8. An encoding is detected only where the bytes mark it; a code page must be named. */
import iconv from 'iconv-lite';
import { FormatError } from './records.js';

const MARKS = [
  ['utf-32le', [0xff, 0xfe, 0, 0]],
  ['utf-32be', [0, 0, 0xfe, 0xff]],
  ['utf-8', [0xef, 0xbb, 0xbf]],
  ['utf-16le', [0xff, 0xfe]],
  ['utf-16be', [0xfe, 0xff]],
] as const;

const NOT_TEXT = [
  ['compressed with gzip; unpack it first', [0x1f, 0x8b]],
  ['a zip archive or a spreadsheet; save it as CSV', [0x50, 0x4b, 3, 4]],
  ["an Avro file; set format = 'avro'", [0x4f, 0x62, 0x6a, 1]],
  ['a Parquet file; export it as CSV or JSON', [0x50, 0x41, 0x52, 0x31, 0x15]],
] as const;

export function isKnownEncoding(name: string): boolean {
  return iconv.encodingExists(name);
}

function startsWith(bytes: Buffer, prefix: readonly number[]): boolean {
  return prefix.every((byte, index) => bytes[index] === byte);
}

/** `head` is the start of the input. */
export function detectEncoding(head: Buffer, declared = 'utf-8'): { name: string; markLength: number } {
  const binary = NOT_TEXT.find(([, prefix]) => startsWith(head, prefix));
  if (binary) throw new FormatError(`it is ${binary[0]}`);
  const marked = MARKS.find(([, mark]) => startsWith(head, mark));
  if (marked) return { name: marked[0], markLength: marked[1].length };
  // Text that starts in ASCII has zeros in every other byte only as UTF-16.
  if (head.length >= 4 && head[1] === 0 && head[3] === 0 && head[2] !== 0) return { name: 'utf-16le', markLength: 0 };
  if (head.length >= 4 && head[0] === 0 && head[2] === 0 && head[1] !== 0) return { name: 'utf-16be', markLength: 0 };
  return { name: /^utf-?8$/i.test(declared) ? 'utf-8' : declared, markLength: 0 };
}

export async function* asUtf8(
  chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  declared: string | undefined,
): AsyncGenerator<Buffer> {
  let decoder: ReturnType<typeof iconv.getDecoder> | undefined;
  let isFirst = true;
  for await (let chunk of chunks) {
    if (isFirst) {
      const { name, markLength } = detectEncoding(chunk, declared);
      if (!iconv.encodingExists(name)) throw new FormatError(`"${name}" is not an encoding`);
      if (name !== 'utf-8') decoder = iconv.getDecoder(name);
      chunk = chunk.subarray(markLength);
      isFirst = false;
    }
    yield decoder ? Buffer.from(decoder.write(chunk)) : chunk;
  }
  const rest = decoder?.end();
  if (rest) yield Buffer.from(rest);
}
