import { FormatError, MAX_RECORD_BYTES } from './records.js';

export const NEWLINE = 10;
const RETURN = 13;

/** Cuts chunks at line ends. If the input has only carriage returns, they become line feeds. */
export async function* wholeLines(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let rest: Buffer = Buffer.alloc(0);
  let usesReturns: boolean | undefined;
  for await (const chunk of chunks) {
    let bytes = rest.length > 0 ? Buffer.concat([rest, chunk]) : chunk;
    if (bytes.includes(NEWLINE)) usesReturns ??= false;
    else if (bytes.subarray(0, -1).includes(RETURN)) usesReturns ??= true;
    if (usesReturns) bytes = Buffer.from(bytes.map((byte) => (byte === RETURN ? NEWLINE : byte)));
    const end = bytes.lastIndexOf(NEWLINE) + 1;
    rest = bytes.subarray(end);
    if (end > 0) yield bytes.subarray(0, end);
    if (rest.length > 4 * MAX_RECORD_BYTES) throw new FormatError('it has a line longer than 64 MB');
  }
  if (rest.length > 0) yield rest;
}
