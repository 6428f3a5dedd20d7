/**
 * The host's side of the fast JSON path, whose source is in `wasm/`. A thread has one instance, which its decoders
 * use in turn, each from `open` to `columns` without a pause. Its memory holds, in order:
 *
 *     input     then zeros, which stop every scan
 *     columns   for each, 32-bit: kind, address of its values, their stride, scale, precision
 *     required  the addresses of the NOT NULL columns
 *     keys      for each, 32-bit: the key that followed it last, its column, its length; then its spelling
 *     values    8 bytes for each row of each column that is kept. The others all write to one place.
 *     text      what `columns` gathers
 */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { Source } from '../../planner/physical/plan.js';
import { type Column, NumberColumn, storageOf, TextColumn } from '../batch/column.js';
import { isTime } from './records.js';

interface Exports {
  readonly memory: { readonly buffer: ArrayBuffer; grow(pages: number): number };
  readonly linesRead: { readonly value: number };
  freeMemory(): number;
  useTables(keys: number, required: number): void;
  readLines(at: number, row: number): number;
  readRecord(at: number, row: number): number;
  countLineEnds(from: number, to: number): number;
  gatherText(values: number, rows: number, starts: number, lengths: number, text: number): number;
}

interface Key {
  /** From the opening quote through the colon. */
  readonly spelling: Buffer;
  readonly column: number;
}

/** Node's types leave WebAssembly to those of the browser. */
declare const WebAssembly: {
  Module: new (bytes: Buffer) => object;
  Instance: new (module: object, imports: object) => { exports: Exports };
};

const KINDS = ['undeclared', 'text', 'json', 'int', 'bigint', 'decimal', 'double', 'boolean', 'timestamp', 'date'];
const COLUMN_BYTES = 32;
const PADDING = 64;
const PAGE_BYTES = 65_536;
/** Its memory cannot shrink, so an instance that one large input has grown past this is replaced. */
const MOST_KEPT_BYTES = 32 * 1024 * 1024;
const MOST_UNDECLARED_KEYS = 512;
/** Room for the keys that are learned from one input. Any more wait for the next. */
const SPARE_KEY_BYTES = 4096;
/** Stands before the first key of a record. */
const BLANK_KEY: Key = { spelling: Buffer.from([0xff]), column: -1 };

const aligned = (bytes: number): number => 16 * Math.ceil(bytes / 16);

let compiled: object | undefined;
let wasm: Exports;
let memory: Buffer;
let input = 0;

function instantiate(): void {
  compiled ??= new WebAssembly.Module(readFileSync(createRequire(import.meta.url).resolve('#json-records')));
  const parseNumber = (from: number, to: number): number => Number(memory.toString('latin1', from, to));
  wasm = new WebAssembly.Instance(compiled, { numbers: { parseNumber } }).exports;
  memory = Buffer.from(wasm.memory.buffer);
  input = aligned(wasm.freeMemory());
}

function reserveThrough(end: number): void {
  if (end <= memory.length) return;
  if (end > 2 ** 31) throw new RangeError('one piece of JSON input would take more than 2 GB as columns');
  wasm.memory.grow(Math.ceil((end - memory.length) / PAGE_BYTES));
  memory = Buffer.from(wasm.memory.buffer);
}

/** Where the next input goes. It is valid until `open`, and a file may be read straight into it. */
export function inputSpace(bytes: number): Buffer {
  if (compiled === undefined || memory.length > MOST_KEPT_BYTES) instantiate();
  reserveThrough(input + bytes + PADDING);
  return memory.subarray(input, input + bytes);
}

export class FastPath {
  private readonly keys = new Map([['', BLANK_KEY]]);
  /** The address of the values of each declared column that is kept or must not be NULL. */
  private values = new Map<number, number>();
  private from = 0;
  private to = 0;
  private end = 0;
  private columnTable = 0;
  private keyTable = { last: 0, free: 0, end: 0 };

  constructor(
    private readonly source: Source,
    private readonly decoded: readonly number[],
  ) {}

  /** The input, from `open` on. */
  get bytes(): Buffer {
    return memory.subarray(this.from, this.to);
  }

  /** After `lines`: how many it read. */
  get linesRead(): number {
    return wasm.linesRead.value;
  }

  /** `key` is spelled as in the input, with its quotes. Column -1 stands for all that are not declared. */
  learn(key: string, column: number): void {
    if (this.keys.has(key) || this.keys.size > MOST_UNDECLARED_KEYS + this.source.columns.length) return;
    if (key.length > SPARE_KEY_BYTES) return;
    const learned = { spelling: Buffer.from(`${key}:`), column };
    this.keys.set(key, learned);
    this.addKey(learned);
  }

  /** Gives how many rows it has room for: `mostRows`, or else one for each line. */
  open(bytes: Buffer, mostRows?: number): number {
    const isInPlace = compiled !== undefined && bytes.buffer === memory.buffer;
    if (!isInPlace) bytes.copy(inputSpace(bytes.length));
    this.from = isInPlace ? bytes.byteOffset : input;
    this.to = this.from + bytes.length;
    memory.fill(0, this.to, this.to + PADDING);
    const rows = mostRows ?? wasm.countLineEnds(this.from, this.to) + 1;
    this.layOut(aligned(this.to + PADDING), rows + 1);
    return rows;
  }

  /** Reads plain lines from `at` into the rows from `row`, and gives where it stopped. */
  lines(at: number, row: number): number {
    const end = wasm.readLines(this.from + at, row) - this.from;
    this.clear(row + this.linesRead);
    return end;
  }

  /** Gives whether the bytes are one plain object, which is then in `row`. */
  record(from: number, to: number, row: number): boolean {
    if (wasm.readRecord(this.from + from, row) === this.from + to) return true;
    this.clear(row);
    return false;
  }

  /** The decoded columns. They use the instance's memory, so they must be copied before anything else is opened. */
  columns(rows: number): Column[] {
    reserveThrough(this.end + this.decoded.length * (aligned(8 * rows) + 32) + (this.to - this.from) + PADDING);
    const { buffer } = wasm.memory;
    let free = this.end;
    return this.decoded.map((column) => {
      const values = this.values.get(column) as number;
      if (storageOf(this.source.columns[column].type) === 'number')
        return new NumberColumn(new Float64Array(buffer, values, rows));
      const [starts, lengths, text] = [free, free + 4 * rows, free + 8 * rows];
      const bytes = wasm.gatherText(values, rows, starts, lengths, text);
      free = aligned(text + bytes);
      return new TextColumn(
        Buffer.from(buffer, text, bytes),
        new Int32Array(buffer, starts, rows),
        new Int32Array(buffer, lengths, rows),
      );
    });
  }

  private clear(row: number): void {
    for (const values of this.values.values()) memory.fill(0xff, values + 8 * row, values + 8 * row + 8);
  }

  private layOut(columnTable: number, rows: number): void {
    const { columns, format } = this.source;
    const addressOf = (column: number): number => this.addressOf(column);
    this.columnTable = columnTable;
    const required = [...columns.keys()].filter((column) => columns[column].notNull);
    const requiredTable = addressOf(columns.length);
    const keyTable = aligned(requiredTable + 4 * required.length + 4);
    let unused = keyTable + SPARE_KEY_BYTES;
    for (const { spelling } of this.keys.values()) unused += 16 + aligned(spelling.length);
    const kept = [...new Set([...this.decoded, ...required])];
    this.values = new Map(kept.map((column, index) => [column, unused + 8 + 8 * rows * index]));
    this.end = aligned(unused + 8 + 8 * rows * kept.length);
    reserveThrough(this.end);
    memory.fill(0, columnTable, unused).fill(0xff, unused, this.end);

    const words = new Int32Array(memory.buffer);
    words.set([0, unused], addressOf(-1) / 4);
    for (const [index, column] of columns.entries()) {
      const { type } = column;
      const kind = isTime(column) && format.timestampFormat !== undefined ? -1 : KINDS.indexOf(type.kind);
      const values = this.values.get(index);
      const digits = type.kind === 'decimal' ? [type.scale, type.precision ?? 15] : [];
      words.set([kind < 0 ? KINDS.length : kind, values ?? unused, values ? 8 : 0, ...digits], addressOf(index) / 4);
    }
    words.set(required.map(addressOf), requiredTable / 4);
    this.keyTable = { last: keyTable, free: keyTable, end: unused };
    for (const key of this.keys.values()) this.addKey(key);
    wasm.useTables(keyTable, requiredTable);
  }

  private addressOf(column: number): number {
    return this.columnTable + COLUMN_BYTES * (column + 1);
  }

  /** The table ends with an entry of zeros. */
  private addKey({ spelling, column }: Key): void {
    const table = this.keyTable;
    const at = table.free;
    const next = at + 16 + aligned(spelling.length);
    if (next + 16 > table.end) return;
    memory.writeInt32LE(at, table.last);
    memory.writeInt32LE(at, at);
    memory.writeInt32LE(this.addressOf(column), at + 4);
    memory.writeInt32LE(spelling.length, at + 8);
    memory.set(spelling, at + 16);
    table.last = at;
    table.free = next;
  }
}
