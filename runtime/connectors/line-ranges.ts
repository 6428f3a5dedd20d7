/**
 * Decoding one file of JSON lines on every worker. The file is cut into byte ranges, and a line belongs to the range
 * that it starts in.
 */

import { closeSync, openSync, readSync } from 'node:fs';
import type { Source } from '../../planner/physical/plan.js';
import { mix } from '../batch/hash.js';
import { unseenByBoth } from '../formats/documents.js';
import { JsonDecoder } from '../formats/json-decoder.js';
import { inputSpace } from '../formats/json-fast-path.js';
import { NEWLINE } from '../formats/lines.js';
import { FormatError, MAX_RECORD_BYTES, type PackedRecords, type Records, unpackRecords } from '../formats/records.js';
import { RangeDealer } from './range-dealer.js';

export const RANGE_BYTES = 4 * 1024 * 1024;
/** For each worker, how far decoding may run ahead of the range that is wanted next. */
const RANGES_AHEAD = 4;
/** How much more is read at first, to find the end of the last line. */
const OVERHANG = 16 * 1024;

/** Offsets and lines are counted from the start of the range. */
export interface DecodedRange extends PackedRecords {
  readonly records: number;
  readonly lines: number;
  readonly unseenColumns: readonly string[];
  /** If it was thinned, the number that each line which was decoded has among them all. */
  readonly kept?: readonly number[];
}

/** Only the lines whose tickets are `from` this and below `to` that. */
export interface Thinning {
  readonly seed: number;
  readonly from: number;
  readonly to: number;
}

/** From 0 to 1, as if at random. */
export function ticketOf(position: number, seed: number): number {
  return (mix(mix(mix(position | 0) ^ seed) + ((position / 2 ** 32) | 0) + seed) >>> 0) / 2 ** 32;
}

/** They are numbered from 0, which is the one that wants the rows. */
export interface RangeWorkers {
  readonly count: number;
  decode(worker: number, range: number): Promise<DecodedRange>;
}

export class RangeDecoder {
  private readonly decoder: JsonDecoder;

  constructor(
    source: Source,
    private readonly path: string,
    decoded: readonly number[],
  ) {
    this.decoder = new JsonDecoder(source, decoded);
  }

  decode(range: number, thinning?: Thinning): DecodedRange {
    const { decoder } = this;
    const whole = this.linesStartingIn(range);
    const { bytes = whole, ...numbering } = thinning ? thinned(whole, range * RANGE_BYTES, thinning) : {};
    decoder.open(bytes);
    return { ...decoder.lines(0, 1), ...decoder.pack(), unseenColumns: decoder.unseenColumns, ...numbering };
  }

  /** Reading starts one byte early, to see whether the range starts with a line. */
  private linesStartingIn(range: number): Buffer {
    const position = Math.max(0, range * RANGE_BYTES - 1);
    const last = (range + 1) * RANGE_BYTES - 1 - position;
    const file = openSync(this.path, 'r');
    try {
      for (let wanted = RANGE_BYTES + OVERHANG; wanted <= 8 * MAX_RECORD_BYTES; wanted *= 2) {
        const buffer = inputSpace(wanted);
        const bytes = buffer.subarray(0, readSync(file, buffer, 0, wanted, position));
        const from = range === 0 ? 0 : bytes.indexOf(NEWLINE) + 1;
        if (range > 0 && (from === 0 || from > last)) return bytes.subarray(0, 0);
        const to = bytes.indexOf(NEWLINE, last) + 1;
        if (to > 0 || bytes.length < wanted) return bytes.subarray(from, to || bytes.length);
      }
      throw new FormatError('it has a line longer than 64 MB');
    } finally {
      closeSync(file);
    }
  }
}

/** Moves the lines that are wanted to the start. */
function thinned(
  all: Buffer,
  position: number,
  { seed, from, to }: Thinning,
): { bytes?: Buffer; kept?: number[]; lines?: number } {
  const kept: number[] = [];
  let [lines, length] = [0, 0];
  for (let start = 0, end = 0; start < all.length; start = end) {
    end = all.indexOf(NEWLINE, start) + 1 || all.length;
    // No range has as many lines as it has bytes, so no two lines draw by the same number.
    const ticket = ticketOf(position + lines++, seed);
    if (ticket < from || ticket >= to) continue;
    kept.push(lines);
    all.copyWithin(length, start, end);
    length += end - start;
  }
  return { bytes: all.subarray(0, length), kept, lines };
}

/** The file's records in their order. `found` learns which columns no record has had. */
export async function* decodeInRanges(
  size: number,
  workers: RangeWorkers,
  found: { unseenColumns?: readonly string[] },
): AsyncGenerator<Records> {
  const ranges = Math.ceil(size / RANGE_BYTES);
  const asked: Promise<DecodedRange>[] = [];
  const dealer = new RangeDealer(workers.count);
  let [next, answered, taken] = [0, 0, 0];
  const handOut = (): void => {
    while (next < ranges && asked.length < RANGES_AHEAD * workers.count) {
      const worker = dealer.choose(answered <= taken + 1);
      if (worker === undefined) return;
      const answer = workers.decode(worker, next++);
      asked.push(answer);
      void answer.then(() => {
        answered++;
        dealer.returned(worker);
        handOut();
      });
    }
  };
  let [firstOffset, linesBefore] = [0, 0];
  for (handOut(); asked.length > 0; handOut()) {
    const range = await asked[0];
    asked.shift();
    taken++;
    const records = numbered(range, firstOffset, linesBefore);
    found.unseenColumns = unseenByBoth(range.unseenColumns, found.unseenColumns);
    firstOffset += range.records;
    linesBefore += range.lines;
    yield records;
  }
}

/** With offsets and lines that count from the start of the file. */
function numbered(range: DecodedRange, firstOffset: number, linesBefore: number): Records {
  const records = unpackRecords(range);
  const { size, offsets, lines } = records;
  const { kept } = range;
  for (let row = 0; row < size; row++) {
    offsets[row] += firstOffset;
    lines[row] = linesBefore + (kept ? kept[lines[row] - 1] : lines[row]);
  }
  const rejects = range.rejects.map(({ offset = 0, line = 0, ...reject }) => ({
    ...reject,
    offset: firstOffset + offset,
    line: linesBefore + (kept?.[line - 1] ?? line),
  }));
  return { ...records, rejects };
}
