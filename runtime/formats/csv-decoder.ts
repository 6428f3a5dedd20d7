import { isUtf8 } from 'node:buffer';
import { finished } from 'node:stream/promises';
import { type Parser, parse } from 'csv-parse';
import type { Source, SqlType } from '../../planner/physical/plan.js';
import { fail, quoted, reasonOf } from '../values/row-error.js';
import { findHeader, type Header } from './csv-header.js';
import { wholeLines } from './lines.js';
import { FormatError, MAX_RECORD_BYTES, type Records, RecordsBuilder, RowReader, sample } from './records.js';

const NO_VALUE = /^(?:null|na|n\/a|#n\/a|nan|none|\\N)$/i;
const DECIMAL_COMMA = /(?:^|[;\t|])"?-?[\d.]+,(?:\d\d?|\d{4,})"?(?:[;\t|]|$)/m;
/** The one form in which a mark may stand before the fraction or between thousands. */
const THREE_PLACES = /^[+-]?[1-9]\d{0,2}([.,])\d{3}$/;
const NUMERIC: readonly SqlType['kind'][] = ['int', 'bigint', 'double', 'decimal'];

export class CsvDecoder {
  unseenColumns: string[] = [];
  private readonly rows: RowReader;
  private builder: RecordsBuilder;
  private offset = 0;
  private lastLine = 0;
  /** Whether its first rows have numbers that can only be read with a decimal comma. */
  private showsDecimalComma = false;

  constructor(
    private readonly source: Source,
    private readonly decoded: readonly number[],
  ) {
    this.rows = new RowReader(source);
    this.builder = new RecordsBuilder(source, decoded);
  }

  async *decode(chunks: AsyncIterable<Buffer>): AsyncGenerator<Records> {
    let parser: Parser | undefined;
    for await (let bytes of wholeLines(chunks)) {
      if (!isUtf8(bytes)) throw this.notUtf8(bytes);
      if (!parser) {
        if (bytes.every((byte) => byte <= 32)) continue;
        const header = findHeader(bytes, this.source);
        parser = this.open(header);
        bytes = bytes.subarray(header.end);
        this.showsDecimalComma = header.delimiter !== ',' && DECIMAL_COMMA.test(bytes.toString('latin1'));
      }
      const writing = parser;
      await new Promise((resolve) => writing.write(bytes, resolve));
      if (parser.errored) break;
      yield this.flush();
    }
    if (!parser) return;
    await finished(parser.end().resume()).catch((error: Error) => {
      throw new FormatError(
        `the record after line ${this.lastLine} has a quote that is never closed (${error.message.split(':')[0]})`,
      );
    });
    yield this.flush();
  }

  private open(header: Header): Parser {
    this.unseenColumns = this.source.columns.filter((_, index) => header.fields[index] < 0).map(({ name }) => name);
    this.lastLine = header.line;
    return parse({
      delimiter: header.delimiter,
      record_delimiter: ['\r\n', '\n'],
      relax_column_count: true,
      relax_quotes: true,
      ltrim: true,
      max_record_size: MAX_RECORD_BYTES,
      on_record: (fields: string[], { lines }) => {
        if (fields.some((field) => field.trim() !== '')) this.record(fields, header, this.lastLine + 1);
        this.lastLine = header.line + lines;
        return null;
      },
    }).on('error', () => {
      // `decode` reads it from the stream.
    });
  }

  private record(fields: readonly string[], header: Header, line: number): void {
    const offset = this.offset++;
    try {
      const named = header.names.findLastIndex((name) => name !== '') + 1;
      if (fields.length < named || fields.slice(header.names.length).some((field) => field.trim() !== '')) {
        fail(`it has ${fields.length} field${fields.length === 1 ? '' : 's'}, and the header has ${named}`);
      }
      this.builder.add(
        this.rows.read((column) => this.textOf(fields[header.fields[column]]?.trim() ?? '', column, header)),
        offset,
        line,
      );
    } catch (error) {
      this.builder.rejects.push({
        message: reasonOf(error),
        offset,
        line,
        record: sample(fields.join(header.delimiter)),
      });
    }
  }

  private textOf(field: string, column: number, { delimiter }: Header): string | null {
    const { kind } = this.source.columns[column].type;
    if (field === '' || (kind !== 'text' && NO_VALUE.test(field))) return null;
    if (!NUMERIC.includes(kind)) return field;
    const shown = this.showsDecimalComma && THREE_PLACES.test(field) ? ',' : undefined;
    return plainNumber(
      field,
      this.source.format.decimalSeparator ?? shown,
      delimiter,
      kind === 'int' || kind === 'bigint',
    );
  }

  private flush(): Records {
    const records = this.builder.finish();
    this.builder = new RecordsBuilder(this.source, this.decoded);
    return records;
  }

  private notUtf8(bytes: Buffer): FormatError {
    const line = this.lastLine + bytes.toString().split('\ufffd')[0].split('\n').length;
    return new FormatError(`line ${line} is not UTF-8 text; name the encoding, as in encoding = 'windows-1252'`);
  }
}

const GROUPED = { '.': /^[+-]?\d{1,3}(?:[,\s'’]\d{3})+(?:\.\d+)?$/, ',': /^[+-]?\d{1,3}(?:[.\s'’]\d{3})+(?:,\d+)?$/ };

/** Removes the marks between thousands, and makes a decimal comma a point. */
function plainNumber(written: string, declared: '.' | ',' | undefined, delimiter: string, isWhole: boolean): string {
  const field = written.replace('−', '-');
  const separator = declared ?? guessSeparator(field, delimiter, isWhole);
  const ungrouped = GROUPED[separator].test(field)
    ? field.replace(separator === '.' ? /[,\s'’]/g : /[.\s'’]/g, '')
    : field;
  return separator === ',' ? ungrouped.replace(',', '.') : ungrouped;
}

function guessSeparator(field: string, delimiter: string, isWhole: boolean): '.' | ',' {
  const mark = THREE_PLACES.exec(field)?.[1];
  // Files separated by semicolons come from places that write a decimal comma, so there 1.234 may be a thousand.
  if (mark === (delimiter === ';' ? '.' : ',') && isWhole) return mark === '.' ? ',' : '.';
  if (mark === ',' && delimiter !== ';')
    fail(`${quoted(field)} could be about one or about a thousand; set decimal_separator to ',' or '.'`);
  if (/,.*,/.test(field)) return '.';
  return /\..*\./.test(field) || field.lastIndexOf(',') > field.lastIndexOf('.') ? ',' : '.';
}
