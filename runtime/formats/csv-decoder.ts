import { isUtf8 } from 'node:buffer';
import { finished } from 'node:stream/promises';
import { type Parser, parse } from 'csv-parse';
import type { Source } from '../../planner/physical/plan.js';
import { fail, reasonOf } from '../values/row-error.js';
import { type FieldReader, fieldReader } from './csv-fields.js';
import { findHeader, type Header } from './csv-header.js';
import { wholeLines } from './lines.js';
import { FormatError, MAX_RECORD_BYTES, type Records, RecordsBuilder, RowReader, sample } from './records.js';

export class CsvDecoder {
  unseenColumns: string[] = [];
  private readonly rows: RowReader;
  private builder: RecordsBuilder;
  private offset = 0;
  private lastLine = 0;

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
        bytes = bytes.subarray(header.end);
        parser = this.open(header, fieldReader(this.source.format, header.delimiter, bytes));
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

  private open(header: Header, textOf: FieldReader): Parser {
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
        if (fields.some((field) => field.trim() !== '')) this.record(fields, header, textOf, this.lastLine + 1);
        this.lastLine = header.line + lines;
        return null;
      },
    }).on('error', () => {
      // `decode` reads it from the stream.
    });
  }

  private record(fields: readonly string[], header: Header, textOf: FieldReader, line: number): void {
    const offset = this.offset++;
    try {
      const named = header.names.findLastIndex((name) => name !== '') + 1;
      if (fields.length < named || fields.slice(header.names.length).some((field) => field.trim() !== '')) {
        fail(`it has ${fields.length} field${fields.length === 1 ? '' : 's'}, and the header has ${named}`);
      }
      this.builder.add(
        this.rows.read((column) =>
          textOf(fields[header.fields[column]]?.trim() ?? '', this.source.columns[column].type.kind),
        ),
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
