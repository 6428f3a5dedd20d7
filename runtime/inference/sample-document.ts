/** Samples a file or a pipe. */
import { isUtf8 } from 'node:buffer';
import { parse } from 'csv-parse/sync';
import type { Source } from '../../planner/physical/plan.js';
import { fieldReader } from '../formats/csv-fields.js';
import { DELIMITERS, MOST_TITLE_LINES } from '../formats/csv-header.js';
import { openDocument } from '../formats/documents.js';
import { asUtf8 } from '../formats/encodings.js';
import { wholeLines } from '../formats/lines.js';
import { FormatError } from '../formats/records.js';
import { JsonSampler, SAMPLE_BYTES, SAMPLE_RECORDS, type Sample } from './sample.js';

const ROWS_COMPARED = 200;

type Chunks = AsyncIterable<Buffer> | Iterable<Buffer>;

export async function sampleDocument(chunks: Chunks, source: Source): Promise<Sample> {
  if (source.format.format === 'csv') return sampleCsv(await firstLines(chunks, source), source);
  const sampler = new JsonSampler(source);
  let seen = 0;
  for await (const records of openDocument(chunks, source.format, source, [], sampler.decoder).records) {
    sampler.note(records);
    seen += records.size + records.rejects.length;
    if (seen >= SAMPLE_RECORDS) break;
  }
  return sampler.sample;
}

async function firstLines(chunks: Chunks, { format }: Source): Promise<Buffer> {
  let head = Buffer.alloc(0);
  for await (const lines of wholeLines(asUtf8(chunks, format.encoding))) {
    head = Buffer.concat([head, lines]);
    if (head.length >= SAMPLE_BYTES) break;
  }
  if (isUtf8(head)) return head;
  throw new FormatError("it is not UTF-8 text; name the encoding, as in encoding = 'windows-1252'");
}

function rowsOf(bytes: Buffer, delimiter: string, most: number): string[][] {
  const rows: string[][] = parse(bytes, {
    delimiter,
    record_delimiter: ['\r\n', '\n'],
    relax_column_count: true,
    relax_quotes: true,
    ltrim: true,
    // The sample may end inside a quoted field.
    skip_records_with_error: true,
    skip_records_with_empty_values: true,
    to: most,
  });
  return rows.map((row) => row.map((field) => field.trim()));
}

const filledIn = (row: readonly string[]): number => row.findLastIndex((field) => field !== '') + 1;

/** The rows end in a run of one width, which the header begins. The best separator is the one with the longest run. */
function layoutOf(
  bytes: Buffer,
  delimiter: string,
): { delimiter: string; header: number; agreeing: number; width: number } {
  const rows = rowsOf(bytes, delimiter, ROWS_COMPARED);
  const counts = new Map<number, number>();
  for (const { length } of rows) counts.set(length, (counts.get(length) ?? 0) + 1);
  const [[width, agreeing] = [0, 0]] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0]);
  const candidates = rows.slice(0, MOST_TITLE_LINES).map((row) => (row.length === width ? filledIn(row) : 0));
  return { delimiter, header: candidates.indexOf(Math.max(...candidates)), agreeing: width > 1 ? agreeing : 0, width };
}

function sampleCsv(bytes: Buffer, { format }: Source): Sample {
  const [{ delimiter, header }] = (format.delimiter ? [format.delimiter] : DELIMITERS)
    .map((each) => layoutOf(bytes, each))
    .sort((a, b) => b.agreeing - a.agreeing || (a.agreeing > 0 ? b.width - a.width : a.width - b.width));
  const [names = [], ...rows] = rowsOf(bytes, delimiter, header + 1 + SAMPLE_RECORDS).slice(Math.max(0, header));
  const number = names.find((name) => /^[+-]?\d[\d.,:/T Z-]*$/.test(name));
  if (number !== undefined)
    throw new FormatError(`its first full line has the value ${number.slice(0, 40)}, so it seems to have no header`);
  const textOf = fieldReader(format, delimiter, bytes);
  const whole = rows.filter((row) => row.length >= filledIn(names) && filledIn(row) <= names.length);
  const fields = names.map((name, index) => ({
    // `Dep Delay` becomes a name that needs no quotes, and still binds to its field.
    name: name.replace(/(?<=[\p{L}\p{N}])[\s.-]+(?=[\p{L}\p{N}])/gu, '_'),
    values: whole.map((row) => row[index] ?? '').filter((value) => value !== ''),
    textOf,
    isJson: false,
  }));
  return { records: whole.length, fields: fields.filter(({ name }) => name !== '') };
}
