/** Decodes JSON objects: by the fast path where a record is written the usual way, and else by the complete one. */
import { isUtf8 } from 'node:buffer';
import type { Source } from '../../planner/physical/plan.js';
import type { Value } from '../batch/column.js';
import { checkJson, jsonToText, jsonType, partsOfJson } from '../values/json.js';
import { fail, reasonOf } from '../values/row-error.js';
import { FastPath } from './json-fast-path.js';
import { NEWLINE } from './lines.js';
import {
  MAX_RECORD_BYTES,
  type PackedRecords,
  packRecords,
  type Records,
  type Reject,
  RowReader,
  sample,
  unpackRecords,
} from './records.js';

export const LOOKS_LIKE_AVRO =
  "the record starts with a zero byte, as those from a schema registry do; try format = 'avro'";

const UNDECLARED = -1;

/** Gives a JSON object with the columns that the record's key has, if it has a key. */
export type KeyOf = () => string | undefined;

type Fields = (column: number) => string | null;

/** From `open` to `close` or `pack`, no other decoder may run. */
export class JsonDecoder {
  private readonly fastPath: FastPath;
  private readonly rows: RowReader;
  private readonly columns: ReadonlyMap<string, number>;
  private readonly seen = new Set<number>();
  private bytes: Buffer = Buffer.alloc(0);
  private size = 0;
  private offsets = new Float64Array(0);
  private lineNumbers = new Float64Array(0);
  private deleted?: Float64Array;
  private rejects: Reject[] = [];
  /** Rows from the complete path, which are stored last. */
  private deferred: [row: number, values: readonly Value[]][] = [];

  /** With `sampler`, which is for a source without columns, each object's keys and values are given to that in turn. */
  constructor(
    readonly source: Source,
    private readonly decoded: readonly number[],
    private readonly sampler?: (parts: readonly string[]) => void,
  ) {
    this.fastPath = new FastPath(source, decoded);
    this.rows = new RowReader(source);
    this.columns = new Map(source.columns.map(({ name }, index) => [name.toLowerCase(), index]));
  }

  /** The declared columns that no record has had a field for. */
  get unseenColumns(): string[] {
    return this.source.columns.filter((_, index) => !this.seen.has(index)).map(({ name }) => name);
  }

  /** Since `open`. */
  get rowCount(): number {
    return this.size;
  }

  /**
   * Starts on a buffer that holds whole records: at most `mostRecords`, or else one on each line. Gives the
   * bytes as they can be read until `close`.
   */
  open(bytes: Buffer, mostRecords?: number): Buffer {
    const capacity = this.fastPath.open(bytes, mostRecords);
    if (capacity > this.offsets.length) {
      this.offsets = new Float64Array(capacity);
      this.lineNumbers = new Float64Array(capacity);
    }
    this.bytes = this.fastPath.bytes;
    this.size = 0;
    this.deleted = undefined;
    this.rejects = [];
    return this.bytes;
  }

  /** Gives whether it could be read. `keyOf` is asked for any of the primary key that it lacks. */
  record(from: number, to: number, offset: number, line: number, keyOf?: KeyOf): boolean {
    if (to - from > MAX_RECORD_BYTES || !this.fastPath.record(from, to, this.size))
      return this.complete(from, to, offset, line, keyOf);
    this.commit(offset, line);
    return true;
  }

  /** Reads the whole buffer as one record on each line, and gives how many records and lines it had. */
  lines(firstOffset: number, firstLine: number): { records: number; lines: number } {
    const { fastPath, bytes } = this;
    let offset = firstOffset;
    let line = firstLine;
    for (let at = 0; at < bytes.length; line++) {
      at = fastPath.lines(at, this.size);
      for (let count = fastPath.linesRead; count > 0; count--) this.commit(offset++, line++);
      if (at === bytes.length) break;
      const end = bytes.indexOf(NEWLINE, at) < 0 ? bytes.length : bytes.indexOf(NEWLINE, at);
      if (!isBlank(bytes, at, end)) this.record(at, end, offset++, line);
      at = end + 1;
    }
    return { records: offset - firstOffset, lines: line - firstLine };
  }

  /** A row that deletes a key. `key` is a JSON object with the key's columns. */
  deletion(key: string, time: number, offset: number, keyOf?: KeyOf): void {
    try {
      this.addDeletion(this.rows.readKey(this.withKey(this.fieldsOf(key), keyOf), time), offset);
    } catch (error) {
      this.reject(`the key of a deletion cannot be read: ${reasonOf(error)}`, offset);
    }
  }

  /** Like `deletion`, but if `key` is not a primary key, that is left NULL for whoever knows what came under it. */
  tombstone(key: string, time: number, offset: number): void {
    this.addDeletion(this.keyValues(key, time) ?? this.rows.unknownKey(time), offset);
  }

  /** A row with just the primary key that this JSON object has, if it has one. It may be called at any time. */
  keyValues(key: string, time: number): Value[] | undefined {
    try {
      return this.rows.readKey(this.fieldsOf(key, false), time);
    } catch (error) {
      reasonOf(error);
      return undefined;
    }
  }

  reject(message: string, offset: number, line = 0, record?: string): void {
    this.rejects.push({ message, offset, line: line || undefined, record: record && sample(record) });
  }

  pack(): PackedRecords {
    const { size, decoded, offsets, lineNumbers: lines, deleted, rejects } = this;
    const columns = this.fastPath.columns(size);
    for (const [row, values] of this.deferred.splice(0))
      for (const [index, column] of columns.entries()) column.set(row, values[decoded[index]]);
    return packRecords({ size, decoded, columns, offsets, lines, deleted, rejects });
  }

  close(): Records {
    return unpackRecords(this.pack());
  }

  private addDeletion(values: readonly Value[], offset: number): void {
    this.deferred.push([this.size, values]);
    this.deleted ??= new Float64Array(this.offsets.length);
    this.deleted[this.size] = 1;
    this.commit(offset, 0);
  }

  private withKey(fields: Fields, keyOf?: KeyOf): Fields {
    const lacking = keyOf ? this.source.primaryKey.filter((column) => fields(column) === null) : [];
    const key = lacking.length > 0 ? keyOf?.() : undefined;
    if (key === undefined) return fields;
    const ofKey = this.fieldsOf(key, false);
    for (const column of lacking) if (ofKey(column) !== null) this.seen.add(column);
    return (column) => (lacking.includes(column) ? ofKey : fields)(column);
  }

  /** The text of each declared column's field in a JSON object. Only a record's value says which fields to expect. */
  private fieldsOf(text: string, isValue = true): Fields {
    checkJson(text);
    if (text[0] !== '{') fail(`a record must be a JSON object, but this is a JSON ${jsonType(text)}`);
    const parts = partsOfJson(text);
    const fields: (string | undefined)[] = [];
    this.sampler?.(parts);
    // The fast path must not learn these keys, or it would take the next records for itself.
    for (let at = 0; at < parts.length && !this.sampler; at += 2) {
      const column = this.columnOf(parts[at], isValue);
      if (column !== UNDECLARED) fields[column] = parts[at + 1];
    }
    return (column) => {
      const json = fields[column] ?? 'null';
      return this.source.columns[column].type.kind === 'json' && json !== 'null' ? json : jsonToText(json);
    };
  }

  private columnOf(key: string, isValue: boolean): number {
    const name = (jsonToText(key) ?? '').toLowerCase();
    const column = this.columns.get(name) ?? this.columns.get(name.trim()) ?? UNDECLARED;
    if (!isValue) return column;
    this.seen.add(column);
    this.fastPath.learn(key, column);
    return column;
  }

  private commit(offset: number, line: number): void {
    this.offsets[this.size] = offset;
    this.lineNumbers[this.size++] = line;
  }

  private complete(from: number, to: number, offset: number, line: number, keyOf?: KeyOf): boolean {
    const text = this.bytes.toString('utf8', from, Math.min(to, from + MAX_RECORD_BYTES)).trim();
    try {
      if (to - from > MAX_RECORD_BYTES) fail('the record is larger than 16 MB');
      if (this.bytes[from] === 0 && to > from && this.source.connector.kind === 'kafka') fail(LOOKS_LIKE_AVRO);
      if (!isUtf8(this.bytes.subarray(from, to)))
        fail("the record is not UTF-8 text; if it has another encoding, name that, as in encoding = 'windows-1252'");
      this.deferred.push([this.size, this.rows.read(this.withKey(this.fieldsOf(text), keyOf))]);
    } catch (error) {
      this.reject(reasonOf(error), offset, line, text);
      return false;
    }
    this.commit(offset, line);
    return true;
  }
}

function isBlank(bytes: Buffer, from: number, to: number): boolean {
  for (let at = from; at < to; at++) if (bytes[at] > 32) return false;
  return true;
}
