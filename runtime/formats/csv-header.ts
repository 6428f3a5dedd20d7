/** Finds a CSV file's header and separator by looking for the line that names the declared columns. */
import { parse } from 'csv-parse/sync';
import type { Source } from '../../planner/physical/plan.js';
import { FormatError } from './records.js';

export const DELIMITERS = [',', ';', '\t', '|'];
export const MOST_TITLE_LINES = 50;

export interface Header {
  readonly delimiter: string;
  /** Counted from 1. */
  readonly line: number;
  /** The offset of the first byte after it. */
  readonly end: number;
  readonly names: readonly string[];
  /** For each declared column, its field, or -1. */
  readonly fields: readonly number[];
}

export function findHeader(bytes: Buffer, source: Source): Header {
  const delimiters = source.format.delimiter ? [source.format.delimiter] : DELIMITERS;
  const matched = ({ fields }: Header): number => fields.filter((field) => field >= 0).length;
  let best: Header | undefined;
  for (let line = 1, start = 0; line <= MOST_TITLE_LINES && start < bytes.length; line++) {
    const end = bytes.indexOf(10, start) + 1 || bytes.length;
    const text = bytes.toString('utf8', start, end).replace(/\r?\n$/, '');
    for (const delimiter of delimiters) {
      const names = namesIn(text, delimiter);
      const header = { delimiter, line, end, names, fields: source.columns.map(({ name }) => fieldNamed(names, name)) };
      if (matched(header) > (best ? matched(best) : 0)) best = header;
    }
    if (best && matched(best) === source.columns.length) break;
    start = end;
  }
  if (best) return checked(best, source);
  const wanted = source.columns.map(({ name }) => name).join(', ');
  throw new FormatError(`none of its first ${MOST_TITLE_LINES} lines is a header that names a column (${wanted})`);
}

function namesIn(line: string, delimiter: string): string[] {
  try {
    return parse(line, { delimiter, relax_quotes: true, trim: true })[0] ?? [];
  } catch {
    // A title may have any quotes in it.
    return [];
  }
}

/** `Dep Delay` serves for `dep_delay`, unless some field is spelled more like it. */
function fieldNamed(names: readonly string[], column: string): number {
  const plain = (name: string): string => name.normalize().trim().toLowerCase();
  const squeezed = (name: string): string => plain(name).replace(/[\s_.-]/g, '');
  for (const form of [(name: string) => name, plain, squeezed]) {
    const field = names.findIndex((name) => form(name) === form(column));
    if (field >= 0) return field;
  }
  return -1;
}

function checked(header: Header, { columns }: Source): Header {
  const { names, fields, line } = header;
  const twice = fields.find((field) => field >= 0 && names.lastIndexOf(names[field]) !== field);
  if (twice !== undefined)
    throw new FormatError(`its header, on line ${line}, has two fields called "${names[twice]}"`);
  const missing = columns.find(({ notNull }, index) => notNull && fields[index] < 0);
  if (missing)
    throw new FormatError(
      `its header, on line ${line}, has no field for ${missing.name}; it has ${names.slice(0, 30).join(', ')}`,
    );
  return header;
}
