/** Decodes JSON objects: by the fast path where a record is written the usual way, and else by the complete one. */
import { isUtf8 } from 'node:buffer';
import type { Source } from '../../planner/physical/plan.js';
import { TextColumn, type Value } from '../batch/column.js';
import { checkJson, jsonToText, jsonType, partsOfJson } from '../values/json.js';
import { fail, reasonOf } from '../values/row-error.js';
import { compileFastPath, type FastPath } from './json-fast-path.js';
import { JsonKeys, UNDECLARED } from './json-keys.js';
import { FAILED, JsonScanner } from './json-scanner.js';
import { MAX_RECORD_BYTES, type Records, RecordsBuilder, RowReader, sample } from './records.js';

const NEWLINE = 10;

export class JsonDecoder {
  private readonly scanner = new JsonScanner();
  private readonly keys: JsonKeys;
  private readonly fastPath: FastPath;
  private readonly rows: RowReader;
  private builder: RecordsBuilder;
  private isValidText = true;
  /** Rows from the complete path. They are stored last, because storing text moves a column off the input's bytes. */
  private deferred: [row: number, values: readonly Value[]][] = [];

  constructor(
    private readonly source: Source,
    private readonly decoded: readonly number[],
  ) {
    this.keys = new JsonKeys(source, this.scanner);
    this.fastPath = compileFastPath(source, decoded, this.scanner, this.keys);
    this.rows = new RowReader(source);
    this.builder = new RecordsBuilder(source, decoded);
  }

  get unseenColumns(): string[] {
    return this.keys.unseen;
  }

  /** Starts on a buffer that holds whole records, and that will not be changed. */
  open(bytes: Buffer, expectedRows: number): void {
    this.scanner.open(bytes);
    this.isValidText = isUtf8(bytes);
    this.builder = new RecordsBuilder(this.source, this.decoded, Math.max(1, expectedRows));
    for (const column of this.builder.columns) if (column instanceof TextColumn) column.borrow(bytes);
  }

  /** Gives whether it could be read. */
  record(from: number, to: number, offset: number, line: number): boolean {
    const { builder } = this;
    builder.reserve();
    const isValid = this.isValidText || isUtf8(this.scanner.bytes.subarray(from, to));
    if (!isValid || to - from > MAX_RECORD_BYTES || this.fastPath(from, builder.columns, builder.size) !== to)
      return this.complete(from, to, offset, line, isValid);
    builder.commit(offset, line);
    return true;
  }

  /** Reads the whole buffer as one record on each line, and gives how many records and lines it had. */
  lines(firstOffset: number, firstLine: number): { records: number; lines: number } {
    const { builder, fastPath, isValidText } = this;
    const { bytes } = this.scanner;
    let offset = firstOffset;
    let line = firstLine;
    for (let at = 0; at < bytes.length; line++) {
      builder.reserve();
      let end = isValidText ? fastPath(at, builder.columns, builder.size) : FAILED;
      if (end !== FAILED && bytes[end] === 13) end++;
      if (end !== FAILED && bytes[end] === NEWLINE) {
        builder.commit(offset++, line);
      } else {
        end = bytes.indexOf(NEWLINE, at);
        if (end < 0) end = bytes.length;
        if (!isBlank(bytes, at, end)) this.record(at, end, offset++, line);
      }
      at = end + 1;
    }
    return { records: offset - firstOffset, lines: line - firstLine };
  }

  /** A row that deletes a key. `textOf` gives the fields of the key, and the time. */
  deletion(textOf: (column: number) => string | null, time: number, offset: number): boolean {
    try {
      const values = this.rows.readKey(textOf, time);
      this.builder.markDeleted(this.defer(values, offset, 0));
      return true;
    } catch (error) {
      this.reject(`the key of a tombstone cannot be read: ${reasonOf(error)}`, offset);
      return false;
    }
  }

  reject(message: string, offset: number, line = 0, record?: string): void {
    this.builder.rejects.push({ message, offset, line: line || undefined, record: record && sample(record) });
  }

  close(): Records {
    for (const [row, values] of this.deferred) this.builder.fill(row, values);
    this.deferred = [];
    return this.builder.finish();
  }

  /** The text of each declared column's field in a JSON object. */
  fieldsOf(text: string): (column: number) => string | null {
    checkJson(text);
    if (text[0] !== '{') fail(`a record must be a JSON object, but this is a JSON ${jsonType(text)}`);
    const parts = partsOfJson(text);
    const fields: (string | undefined)[] = [];
    for (let at = 0; at < parts.length; at += 2) {
      const column = this.keys.columnOf(jsonToText(parts[at]) ?? '');
      if (column !== UNDECLARED) fields[column] = parts[at + 1];
    }
    return (column) => {
      const json = fields[column] ?? 'null';
      return this.source.columns[column].type.kind === 'json' && json !== 'null' ? json : jsonToText(json);
    };
  }

  private complete(from: number, to: number, offset: number, line: number, isValid: boolean): boolean {
    const text = this.scanner.bytes.toString('utf8', from, Math.min(to, from + MAX_RECORD_BYTES)).trim();
    try {
      if (to - from > MAX_RECORD_BYTES) fail('the record is larger than 16 MB');
      if (!isValid)
        fail("the record is not UTF-8 text; if it has another encoding, name that, as in encoding = 'windows-1252'");
      this.defer(this.rows.read(this.fieldsOf(text)), offset, line);
      return true;
    } catch (error) {
      this.reject(reasonOf(error), offset, line, text);
      return false;
    }
  }

  private defer(values: readonly Value[], offset: number, line: number): number {
    const { builder } = this;
    builder.reserve();
    for (const column of builder.columns) column.clear(builder.size);
    this.deferred.push([builder.size, values]);
    return builder.commit(offset, line);
  }
}

function isBlank(bytes: Buffer, from: number, to: number): boolean {
  for (let at = from; at < to; at++) if (bytes[at] > 32) return false;
  return true;
}
