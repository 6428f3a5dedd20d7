import { isAscii } from 'node:buffer';
import type { TextColumn } from './column.js';

const FEWEST_ROWS = 16;
const MOST_BYTES = 16 * 1024 * 1024;

/** Reads a batch's text as strings. Cutting them from one long string costs far less than decoding each. */
export class Strings {
  private whole: string | undefined = undefined;
  private from = 0;
  private reads = 0;

  constructor(
    private readonly column: TextColumn,
    private readonly rows: number,
  ) {}

  get(row: number): string | null {
    const { column } = this;
    if (this.whole === undefined) {
      // A column that is read only for the few rows that pass some filter is not worth it.
      if (++this.reads === FEWEST_ROWS && row < 8 * FEWEST_ROWS) this.decodeAll();
      return column.get(row);
    }
    const start = column.starts[row] - this.from;
    const length = column.lengths[row];
    return length < 0 ? null : length === 0 ? '' : this.whole.substring(start, start + length);
  }

  private decodeAll(): void {
    const { from, length } = this.column.extent(this.rows, 4);
    if (from === undefined || length > MOST_BYTES) return;
    const bytes = this.column.bytes.subarray(from, from + length);
    if (isAscii(bytes)) this.whole = bytes.toString('latin1');
    this.from = from;
  }
}
