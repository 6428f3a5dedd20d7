/** What decoders give: columns for the records that could be read, and a reason for each that could not. */

import type { Source } from '../../planner/physical/plan.js';
import { Batch } from '../batch/batch.js';
import { type Column, isNull, newColumn, nullOf, storageOf, type TextColumn, type Value } from '../batch/column.js';
import { packForTransfer, unpackBatch } from '../batch/packing.js';
import { grownFloats } from '../memory/arrays.js';
import { parserFor } from '../values/conversions.js';
import { patternReader } from '../values/pattern-reader.js';
import { fail, reasonOf } from '../values/row-error.js';
import { checkTime, DAY, floorTo } from '../values/timestamps.js';
import type { Findings } from './findings.js';
import { kafkaOffsetOf } from './generations.js';

export const MAX_RECORD_BYTES = 16 * 1024 * 1024;
const LONGEST_SAMPLE = 500;
const ISO_TIME = /^[+-]?\d{4,6}-\d\d-\d\d(?:T.*Z)?$/;

export interface Reject {
  readonly message: string;
  /** Kafka's offset, or else the record's number from 0. */
  readonly offset?: number;
  readonly partition?: number;
  readonly line?: number;
  /** The start of the record. */
  readonly record?: string;
  /** For now, `record` has only the columns that its query reads. */
  readonly isPartial?: boolean;
}

export interface Records {
  readonly size: number;
  /** The declared columns that `columns` holds. */
  readonly decoded: readonly number[];
  readonly columns: readonly Column[];
  readonly offsets: Float64Array;
  /** Zero where the input has no lines. */
  readonly lines: Float64Array;
  readonly deleted?: Float64Array;
  readonly rejects: readonly Reject[];
  /** For a keyed table's topic: the record key of each tombstone, and of each row whose primary key it does not spell. */
  readonly keys?: TextColumn;
  readonly findings?: Findings;
}

/** Records in a buffer of their own, which can be transferred. */
export interface PackedRecords extends Pick<Records, 'decoded' | 'rejects' | 'findings'> {
  readonly buffer: ArrayBuffer;
}

/** They travel as a batch that has their offsets, lines and deletions in place of its times and weights, and any keys last. */
export function packRecords(records: Records): PackedRecords {
  const { size, decoded, columns, offsets, lines, deleted, rejects, keys, findings } = records;
  const batch = new Batch(size, offsets, lines, deleted ?? 'once', keys ? [...columns, keys] : columns);
  return { buffer: packForTransfer(batch), decoded, rejects, findings };
}

export function unpackRecords({ buffer, decoded, rejects, findings }: PackedRecords): Records {
  const { size, start: offsets, end: lines, weights, columns: all } = unpackBatch(buffer);
  const [columns, keys] = [all.slice(0, decoded.length), all[decoded.length] as TextColumn | undefined];
  const deleted = weights === 'once' ? undefined : weights;
  return { size, decoded, columns, offsets, lines, deleted, rejects, keys, findings };
}

/** The input as a whole cannot be read. */
export class FormatError extends Error {}

export function rejectAt({ offsets, lines }: Records, row: number, message: string): Reject {
  return { message, offset: offsets[row], line: lines[row] || undefined };
}

export function describeReject({ message, offset, partition, line, record }: Reject): string {
  const place = line
    ? `line ${line}`
    : partition === undefined
      ? `record ${offset}`
      : `partition ${partition}, offset ${kafkaOffsetOf(offset ?? 0)}`;
  return offset === undefined ? `${message}${record ? `, in ${record}` : ''}` : `${place}: ${message}`;
}

export function sample(text: string): string {
  return text.length > LONGEST_SAMPLE ? `${text.slice(0, LONGEST_SAMPLE)}…` : text;
}

export function isTime({ type }: Source['columns'][number]): boolean {
  return type.kind === 'timestamp' || type.kind === 'date';
}

/** Every declared column is checked, kept or not, so that which rows a stream has does not depend on the query. */
export class RowReader {
  private readonly parsers: readonly ((text: string) => Value)[];

  constructor(private readonly source: Source) {
    const { timestampFormat, envelope } = source.format;
    this.parsers = source.columns.map((column, index) => {
      const parse = parserFor(column.type);
      if (timestampFormat === undefined || !isTime(column) || column.metadata?.part === 'timestamp') {
        return index === source.timeColumn ? (text) => checkTime(parse(text) as number) : parse;
      }
      const read = patternReader(timestampFormat);
      // One table of Debezium's has times both as numbers and as ISO 8601.
      const isOwn = (text: string): boolean => envelope === undefined || !ISO_TIME.test(text);
      return (text) => (isOwn(text) ? floorTo(read(text.trim()), column.type.kind === 'date' ? DAY : 1) : parse(text));
    });
  }

  /** `textOf` gives a column's field, or null. */
  read(textOf: (column: number) => string | null): Value[] {
    const values = this.parse(textOf);
    const { deleteWhen } = this.source;
    return this.checked(values, deleteWhen !== undefined && values[deleteWhen] === 1);
  }

  /** A row that has only a key, and `time` in its time column. */
  readKey(textOf: (column: number) => string | null, time: number): Value[] {
    const { primaryKey, timeColumn } = this.source;
    const values = this.parse((column) => (primaryKey.includes(column) ? textOf(column) : null));
    if (timeColumn !== undefined && isNull(values[timeColumn])) values[timeColumn] = time;
    return this.checked(values, true);
  }

  /** Like `readKey`, where only the record's key can say which row is meant. */
  unknownKey(time: number): Value[] {
    return this.source.columns.map(({ type }, index) => (index === this.source.timeColumn ? time : nullOf(type)));
  }

  private parse(textOf: (column: number) => string | null): Value[] {
    return this.source.columns.map(({ name, type }, index) => {
      try {
        const text = textOf(index);
        return text === null || (storageOf(type) === 'number' && text.trim() === '')
          ? nullOf(type)
          : this.parsers[index](text);
      } catch (error) {
        return fail(`${name}: ${reasonOf(error)}`);
      }
    });
  }

  /** A row that deletes needs only its key and its time. */
  private checked(values: Value[], deletes: boolean): Value[] {
    const { columns, primaryKey, timeColumn } = this.source;
    const missing = columns.find(
      ({ notNull }, index) =>
        notNull && isNull(values[index]) && (!deletes || index === timeColumn || primaryKey.includes(index)),
    );
    return missing ? fail(`${missing.name} has no value, and must have one`) : values;
  }
}

export class RecordsBuilder {
  size = 0;
  readonly columns: readonly Column[];
  readonly rejects: Reject[] = [];
  private offsets: Float64Array = new Float64Array(0);
  private lines: Float64Array = new Float64Array(0);
  private deleted?: Float64Array;

  constructor(
    source: Source,
    private readonly decoded: readonly number[],
    private readonly expected = 8,
  ) {
    this.columns = decoded.map((column) => newColumn(storageOf(source.columns[column].type), 0));
  }

  add(values: readonly Value[], offset: number, line: number): number {
    const row = this.size++;
    if (row === this.offsets.length) this.reserve(Math.max(this.expected, 2 * row));
    for (const [index, column] of this.columns.entries()) column.set(row, values[this.decoded[index]]);
    this.offsets[row] = offset;
    this.lines[row] = line;
    return row;
  }

  markDeleted(row: number): void {
    this.deleted ??= new Float64Array(this.offsets.length);
    this.deleted[row] = 1;
  }

  finish(): Records {
    const { size, decoded, columns, offsets, lines, deleted, rejects } = this;
    return { size, decoded, columns, offsets, lines, deleted, rejects };
  }

  private reserve(capacity: number): void {
    this.offsets = grownFloats(this.offsets, capacity);
    this.lines = grownFloats(this.lines, capacity);
    this.deleted &&= grownFloats(this.deleted, capacity);
    for (const column of this.columns) column.reserve(capacity);
  }
}
