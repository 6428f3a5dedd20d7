/** Results as text, for `weir run` and for files. */
import { isNumeric, isText } from '../../planner/logical/types.js';
import type { ResultColumn } from '../../planner/physical/plan.js';
import type { Batch } from '../../runtime/batch/batch.js';
import { formatterFor } from '../../runtime/values/conversions.js';
import { formatTimestamp, MAX_TIME } from '../../runtime/values/timestamps.js';
import type { Rows } from '../client/types.js';
import { RowEncoder } from './row-encoder.js';

export const FORMATS = ['table', 'ndjson', 'csv'] as const;
export type Format = (typeof FORMATS)[number];

export interface Printer {
  /** Text for changes or, if the printer was made for a result, for rows. It includes the header the first time. */
  print(batch: Batch): string;
}

type Cell = string | null;

export function createPrinter(
  format: Format,
  columns: readonly ResultColumn[],
  printsChanges: boolean,
  hasHeader = true,
): Printer {
  if (format === 'ndjson') {
    const encoder = new RowEncoder(columns);
    return { print: (batch) => lines(printsChanges ? encoder.changes(batch) : [...encoder.rows(batch)].flat()) };
  }
  const lead = printsChanges ? ['time', 'diff'] : [];
  const names = [...lead, ...columns.map(({ name }) => name)];
  const formatters = columns.map(({ type }) => formatterFor(type));
  const cellsOf = (batch: Batch, writeTime: (time: number) => string, writeDiff: (diff: number) => string): Cell[][] =>
    Array.from({ length: batch.size }, (_, row) => {
      const cells = formatters.map((write, index) =>
        batch.columns[index].isNull(row) ? null : write(batch.columns[index].get(row)),
      );
      return printsChanges
        ? [[writeTime(batch.start[row]), writeDiff(batch.weight[row]), ...cells]]
        : Array<Cell[]>(batch.weight[row]).fill(cells);
    }).flat();

  if (format === 'csv') {
    const holdsText = [...lead.map(() => false), ...columns.map(({ type }) => isText(type))];
    const header = hasHeader ? [names.map((name) => csvField(name, true)).join(',')] : [];
    return {
      print: (batch) =>
        lines([
          ...header.splice(0),
          ...cellsOf(batch, String, String).map((cells) =>
            cells.map((cell, index) => csvField(cell, holdsText[index])).join(','),
          ),
        ]),
    };
  }
  const table = new Table(names, [
    ...lead.map((name) => name === 'diff'),
    ...columns.map(({ type }) => isNumeric(type)),
  ]);
  // Small times are more likely counts than dates in January 1970.
  const readable = (time: number): string =>
    Math.abs(time) < 1e9 || Math.abs(time) > MAX_TIME ? String(time) : formatTimestamp(time);
  return { print: (batch) => table.print(cellsOf(batch, readable, (diff) => (diff > 0 ? `+${diff}` : String(diff)))) };
}

/** Data must not be able to move a terminal's cursor or change its colours. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (control) =>
    JSON.stringify(control)
      .slice(1, -1)
      .replace(/\p{Cc}/u, '\ufffd'),
  );
}

function lines(texts: readonly string[]): string {
  return texts.length > 0 ? `${texts.join('\n')}\n` : '';
}

/** A spreadsheet would run text that starts like a formula, so that gets an apostrophe in front. */
function csvField(cell: Cell, isText: boolean): string {
  if (cell === null) return '';
  const safe = isText && /^[=+\-@\t\r]/.test(cell) ? `'${cell}` : cell;
  return safe === '' || /[",\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

/** Rows come as they are made, so a column is as wide as the widest value so far. */
export class Table {
  private readonly widths: number[];
  private hasHeader = false;

  constructor(
    private readonly names: readonly string[],
    private readonly alignsRight: readonly boolean[] = [],
  ) {
    this.widths = names.map((name) => printable(name).length);
  }

  print(rows: readonly (readonly Cell[])[], withHeader = !this.hasHeader): string {
    const texts = rows.map((cells) => cells.map((cell) => (cell === null ? 'NULL' : printable(cell))));
    for (const cells of texts)
      for (const [index, cell] of cells.entries())
        this.widths[index] = Math.max(this.widths[index], Math.min(cell.length, 80));
    const header = withHeader ? [this.names.map(printable), this.widths.map((width) => '-'.repeat(width))] : [];
    this.hasHeader = true;
    const padded = (cell: string, index: number): string =>
      this.alignsRight[index] ? cell.padStart(this.widths[index]) : cell.padEnd(this.widths[index]);
    return lines([...header, ...texts].map((cells) => cells.map(padded).join('  ').trimEnd()));
  }
}

export function formatListing(
  listing: Rows<Readonly<Record<string, string>>> & { readonly text?: string },
  format: Format,
): string {
  if (format === 'ndjson') return listing.rows.map((row) => `${JSON.stringify(row)}\n`).join('');
  if (listing.text !== undefined) return `${listing.text.split('\n').map(printable).join('\n')}\n`;
  const names = listing.columns.map(({ name }) => name);
  return new Table(names).print(listing.rows.map((row) => names.map((name) => row[name])));
}
