/**
 * Finds the rows of a keyed table whose record's key does not spell their primary key. Only of those must a query
 * remember the key, to know what a tombstone deletes. The usual spellings are compared where they lie.
 */
import type { Source } from '../../../planner/physical/plan.js';
import { type Column, NumberColumn, TextColumn, type Value } from '../../batch/column.js';
import type { Records } from '../../formats/records.js';
import { Ints } from '../../state/vectors.js';

const [SPACE, QUOTE, COMMA, MINUS, ZERO, BACKSLASH, BRACE] = Buffer.from(' ",-0\\{');
const STRUCT = Buffer.from('Struct{');
const NO_MATCH = -1;

/** The bytes before each value of a primary key, and after the last. */
type Spelling = readonly Buffer[];

/** The primary key that a row's record key spells, by the complete rules. It has a value for each declared column. */
type ReadKey = (key: Buffer, row: number) => readonly Value[] | undefined;

export class UnspelledKeys {
  private readonly spellings: readonly Spelling[];
  /** Whether a key that is a bare value can be judged by its bytes. */
  private readonly isPlain: boolean;
  private bytes = Buffer.alloc(0);
  private used = 0;
  private count = 0;
  private readonly starts = new Ints();
  private readonly lengths = new Ints();
  private readonly tombstones = new Ints();

  constructor(private readonly source: Source) {
    const { primaryKey, columns, format } = source;
    const own = primaryKey.map((index) => columns[index]);
    this.isPlain =
      (format.keyFormat ?? (format.format === 'avro' ? 'avro' : 'text')) === 'text' &&
      own.every(({ type, metadata }) => !metadata && ['text', 'int', 'bigint'].includes(type.kind));
    const quotes = own.map(({ type }) => (type.kind === 'text' ? '"' : ''));
    const object = (gap: string): string =>
      `{${own.map(({ name }, at) => `${JSON.stringify(name)}:${gap}${quotes[at]}\0${quotes[at]}`).join(`,${gap}`)}}`;
    const all = [object(''), object(' '), `Struct{${own.map(({ name }) => `${name}=\0`)}}`];
    if (own.length === 1) all.push('"\0"');
    this.spellings = this.isPlain ? all.map((text) => text.split('\0').map((part) => Buffer.from(part))) : [];
  }

  /** For each row in turn. A negative length is no key. */
  add(from: Buffer, at: number, length: number, isTombstone: boolean): void {
    const { used } = this;
    if (used + length > this.bytes.length) this.bytes = Buffer.concat([this.bytes], 2 * (used + length));
    const { bytes } = this;
    for (let index = 0; index < length; index++) bytes[used + index] = from[at + index];
    this.used += Math.max(0, length);
    this.starts.set(this.count, used);
    this.lengths.set(this.count, length);
    this.tombstones.set(this.count++, Number(isTombstone));
  }

  clear(): void {
    this.used = 0;
    this.count = 0;
  }

  /** The key of each tombstone and of each row that it does not spell, with a character for each byte. */
  column({ size, decoded, columns, deleted }: Records, readKey: ReadKey): TextColumn | undefined {
    const { primaryKey, deleteWhen } = this.source;
    const own = primaryKey.map((column) => columns[decoded.indexOf(column)]);
    const flags = deleteWhen === undefined ? undefined : columns[decoded.indexOf(deleteWhen)];
    if (own.some((column) => column === undefined)) return undefined;
    let keys: TextColumn | undefined;
    let free = 0;
    for (let row = 0; row < size; row++) {
      const from = this.starts.values[row];
      const to = from + this.lengths.values[row];
      if (to < from) continue;
      const deletes = deleted?.[row] === 1 || flags?.get(row) === 1;
      if (this.tombstones.values[row] === 0 && (deletes || this.spells(from, to, own, row, readKey))) continue;
      keys ??= new TextColumn(Buffer.allocUnsafe(2 * this.used), new Int32Array(size), new Int32Array(size).fill(-1));
      keys.starts[row] = free;
      free = writeAsText(this.bytes, from, to, keys.bytes, free);
      keys.lengths[row] = free - keys.starts[row];
    }
    return keys;
  }

  private spells(from: number, to: number, own: readonly Column[], row: number, readKey: ReadKey): boolean {
    const { bytes, spellings } = this;
    if (this.isPlain && isBare(bytes, from, to) && !isWide(own[0], row))
      return own.length === 1 && afterValue(bytes, from, to, own[0], row, true) === to;
    for (const spelling of spellings) {
      let at = afterBytes(bytes, from, to, spelling[0]);
      for (let index = 0; index < own.length && at !== NO_MATCH; index++)
        at = afterBytes(bytes, afterValue(bytes, at, to, own[index], row, false), to, spelling[index + 1]);
      if (at === to) return true;
    }
    const values = readKey(bytes.subarray(from, to), row);
    return this.source.primaryKey.every((column, index) => values?.[column] === own[index].get(row));
  }
}

/** A text column must hold UTF-8, and a key may be any bytes. Gives where the text ends. */
function writeAsText(bytes: Buffer, from: number, to: number, text: Buffer, start: number): number {
  let end = start;
  for (let at = from; at < to; at++) {
    const byte = bytes[at];
    if (byte >= 0x80) text[end++] = 0xc0 | (byte >> 6);
    text[end++] = byte >= 0x80 ? byte & 0xbf : byte;
  }
  return end;
}

function isWide(column: Column, row: number): boolean {
  return column instanceof NumberColumn && !Number.isSafeInteger(column.values[row]);
}

function isBare(bytes: Buffer, from: number, to: number): boolean {
  const first = bytes[from];
  return from < to && first > SPACE && first !== BRACE && first !== QUOTE && afterBytes(bytes, from, to, STRUCT) < 0;
}

function afterBytes(bytes: Buffer, at: number, to: number, wanted: Buffer): number {
  if (at === NO_MATCH || at + wanted.length > to) return NO_MATCH;
  for (let index = 0; index < wanted.length; index++) if (bytes[at + index] !== wanted[index]) return NO_MATCH;
  return at + wanted.length;
}

/** Unless it is the whole key, text that could be escaped or end early is left to the complete rules. */
function afterValue(bytes: Buffer, at: number, to: number, column: Column, row: number, isWhole: boolean): number {
  if (column instanceof TextColumn) {
    const [start, length] = [column.starts[row], column.lengths[row]];
    if (at + length > to) return NO_MATCH;
    for (let index = 0; index < length; index++) {
      const byte = bytes[at + index];
      if (byte !== column.bytes[start + index]) return NO_MATCH;
      if (!isWhole && (byte < SPACE || byte === QUOTE || byte === BACKSLASH || byte === COMMA)) return NO_MATCH;
    }
    return at + length;
  }
  const first = bytes[at] === MINUS ? at + 1 : at;
  let end = first;
  let value = 0;
  for (; end < to && bytes[end] >= ZERO && bytes[end] <= ZERO + 9; end++) value = 10 * value + (bytes[end] - ZERO);
  const isNumber =
    end > first && Number.isSafeInteger(value) && (isWhole || bytes[first] !== ZERO || end === first + 1);
  return isNumber && (first > at ? -value : value) === (column as NumberColumn).values[row] ? end : NO_MATCH;
}
