/** JSON as files and requests hold it: an object on each line, an array of objects, or objects spread over lines. */
import type { JsonDecoder } from './json-decoder.js';
import { NEWLINE, wholeLines } from './lines.js';
import { FormatError, MAX_RECORD_BYTES, type Records } from './records.js';

export const UNCLOSED = 'the JSON ends with a bracket or quote still open';

/** Whether the start of an input shows that its records are not one to a line. */
export function spansLines(head: Buffer): boolean {
  return /^\s*(?:\[|\{[ \t]*[\r\n]|\{[^\r\n]*[^\s}][ \t]*\r?\n\s*")/.test(head.toString('latin1', 0, 4096));
}

export async function* decodeJson(chunks: AsyncGenerator<Buffer>, decoder: JsonDecoder): AsyncGenerator<Records> {
  const { value: head, done } = await chunks.next();
  if (done) return;
  const all = (async function* () {
    yield head;
    yield* chunks;
  })();
  yield* spansLines(head) ? decodeNested(all, decoder) : decodeLines(all, decoder);
}

async function* decodeLines(chunks: AsyncIterable<Buffer>, decoder: JsonDecoder): AsyncGenerator<Records> {
  let [offset, line] = [0, 1];
  for await (const bytes of wholeLines(chunks)) {
    decoder.open(bytes);
    const read = decoder.lines(offset, line);
    offset += read.records;
    line += read.lines;
    yield decoder.close();
  }
}

/** Finds where each record ends by counting brackets outside strings. The brackets of outer arrays are passed over. */
async function* decodeNested(chunks: AsyncIterable<Buffer>, decoder: JsonDecoder): AsyncGenerator<Records> {
  let rest: Buffer = Buffer.alloc(0);
  let [offset, line, inArray] = [0, 1, false];
  for await (const chunk of chunks) {
    const bytes = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
    const found: [from: number, to: number, line: number][] = [];
    let at = 0;
    while (at < bytes.length) {
      const byte = bytes[at];
      if (byte <= 32 || byte === 44 || byte === (inArray ? 93 : 91)) {
        if (byte === NEWLINE) line++;
        if (byte > 44) inArray = !inArray;
        at++;
        continue;
      }
      const { end, lines } = endOfValue(bytes, at);
      if (end < 0) break;
      found.push([at, end, line]);
      line += lines;
      at = end;
    }
    rest = bytes.subarray(at);
    if (rest.length > MAX_RECORD_BYTES)
      throw new FormatError(`the record at line ${line} is larger than 16 MB, or lacks a closing bracket or quote`);
    decoder.open(bytes, found.length);
    for (const [from, to, firstLine] of found) decoder.record(from, to, offset++, firstLine);
    yield decoder.close();
  }
  if (rest.length === 0 && !inArray) return;
  decoder.open(rest, 0);
  decoder.reject(UNCLOSED, offset, line, rest.toString());
  yield decoder.close();
}

/** The end is negative if the value goes on past the bytes. */
function endOfValue(bytes: Buffer, start: number): { end: number; lines: number } {
  let depth = 0;
  let lines = 0;
  for (let at = start; at < bytes.length; at++) {
    const byte = bytes[at];
    if (byte === 34) {
      for (at++; at < bytes.length && bytes[at] !== 34; at++) if (bytes[at] === 92) at++;
    } else if (byte === 123 || byte === 91) depth++;
    else if (depth === 0 && at > start && (byte === 44 || byte === 93 || byte === NEWLINE)) return { end: at, lines };
    else if ((byte === 125 || byte === 93) && --depth <= 0) return { end: at + 1, lines };
    else if (byte === NEWLINE) lines++;
  }
  return { end: -1, lines };
}
