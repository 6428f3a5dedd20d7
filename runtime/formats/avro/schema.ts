/**
 * Turns an Avro schema into a function that gives each datum as JSON, which then binds to columns by name like any
 * other. Avro libraries give objects instead, round longs to doubles, and trust the counts in the data.
 */
import { isUtf8 } from 'node:buffer';
import type { Source } from '../../../planner/physical/plan.js';
import { fail, reasonOf } from '../../values/row-error.js';
import { type Column, embeddedJson } from '../connect-values.js';
import {
  bytesAsText,
  CONNECT_DECIMAL,
  CONNECT_JSON,
  decimalText,
  TIME_TYPES,
  VARIABLE_DECIMAL,
} from '../logical-types.js';
import { isTime, MAX_RECORD_BYTES } from '../records.js';
import { type AvroInput, CUT_SHORT } from './input.js';

const MOST_VALUES = 4_000_000;
const DEEPEST = 200;

export type AvroToJson = (input: AvroInput) => string;

type Schema = string | readonly Schema[] | Described;

interface Described {
  readonly type: Schema;
  readonly name: string;
  readonly namespace?: string;
  readonly aliases?: readonly string[];
  readonly fields: readonly Described[];
  readonly symbols: readonly string[];
  readonly items: Schema;
  readonly values: Schema;
  readonly size: number;
  readonly scale?: number;
  readonly logicalType?: string;
  readonly 'connect.name'?: string;
  readonly 'connect.parameters'?: { readonly scale?: string };
}

/** JSON has no NaN or infinity, so those are given as text, which a numeric column refuses by name. */
const floating = (value: number): string => (Number.isFinite(value) ? String(value) : `"${value}"`);

/** The fewest digits that give the same 32-bit float, so that 0.1 stays 0.1. */
function shortest(value: number): number {
  const rounded = [6, 7, 8].map((digits) => Number(value.toPrecision(digits)));
  return rounded.find((each) => Math.fround(each) === value) ?? Number(value.toPrecision(9));
}

const text = (bytes: Buffer): string =>
  isUtf8(bytes) ? JSON.stringify(bytes.toString()) : fail('an Avro string is not UTF-8');

/** A value that cannot be held spoils neither the data after it nor, unless its field is declared, its record. */
function held<Raw extends Buffer | number | bigint>(input: AvroInput, raw: Raw, toJson: (raw: Raw) => string): string {
  try {
    return toJson(raw);
  } catch (error) {
    const [{ column }, reason] = [input, reasonOf(error)];
    const value = Buffer.isBuffer(raw) ? `\\x${raw.toString('hex', 0, 16)}${raw.length > 16 ? '…' : ''}` : String(raw);
    if (column !== undefined) input.unfit.push({ column, value, reason });
    return 'null';
  }
}

const PRIMITIVES = new Map<string, AvroToJson>([
  ['null', () => 'null'],
  ['boolean', (input) => ['false', 'true'][input.take(1)[0]] ?? fail(CUT_SHORT)],
  ['int', (input) => String(input.long())],
  ['long', (input) => String(input.long())],
  ['float', (input) => floating(shortest(input.take(4).readFloatLE()))],
  ['double', (input) => floating(input.take(8).readDoubleLE())],
  ['string', (input) => held(input, input.counted(), text)],
]);

/** The data is of the last schema, and those before it define the names that it uses. */
export function compileAvro(schemas: readonly string[], source: Source): AvroToJson {
  const compiler = new Compiler(source);
  let read: AvroToJson;
  try {
    read = schemas.map((text) => compiler.compile(JSON.parse(text), ''))[schemas.length - 1];
  } catch (error) {
    return fail(`it is not a valid Avro schema (${(error as Error).message.slice(0, 120)})`);
  }
  return (input) => {
    [input.values, input.depth, input.unfit] = [0, 0, []];
    return read(input);
  };
}

class Compiler {
  private readonly named = new Map<string, AvroToJson>();
  private readonly columns: ReadonlyMap<string, Column>;
  /** How deep a row's own fields lie. */
  private readonly rowDepth: number;

  constructor(private readonly source: Source) {
    this.rowDepth = source.format.envelope ? 1 : 0;
    this.columns = new Map(source.columns.map((column) => [column.name.toLowerCase(), column]));
  }

  /** For a `column` of numbers, a time is left as the number that was written. */
  compile(schema: Schema, namespace: string, column?: Column): AvroToJson {
    if (Array.isArray(schema)) {
      const branches = schema.map((branch) => this.compile(branch, namespace, column));
      return (input) => (branches[Number(input.long())] ?? fail(CUT_SHORT))(input);
    }
    const described = (typeof schema === 'string' ? { type: schema } : schema) as Described;
    const { type, logicalType = described['connect.name'] } = described;
    if (typeof type !== 'string') return this.compile(type, namespace, column);
    const isNumeric = column !== undefined && !isTime(column) && !['text', 'json'].includes(column.type.kind);
    const time = !isNumeric && ['int', 'long'].includes(type) && TIME_TYPES.get(logicalType ?? '');
    if (time) return (input) => held(input, input.long(), time);
    // Under an envelope, its reader does this for every format.
    if (
      type === 'string' &&
      logicalType === CONNECT_JSON &&
      column?.type.kind === 'json' &&
      !this.source.format.envelope
    )
      return (input) => embeddedJson(held(input, input.counted(), text));
    if (type === 'bytes') return bytesReader(described, (input) => input.counted());
    if (type === 'array' || type === 'map') return this.collection(described, namespace);
    if (['record', 'error', 'enum', 'fixed'].includes(type)) return this.define(described, namespace);
    const known =
      PRIMITIVES.get(type) ??
      this.named.get(`${namespace}.${type}`) ??
      this.named.get(type) ??
      this.named.get(`.${type}`);
    return known ?? fail(`there is no type "${type}"`);
  }

  private define(schema: Described, outer: string): AvroToJson {
    const { type, name, namespace = outer } = schema;
    const fullName = name.includes('.') ? name : `${namespace}.${name}`;
    // A record may hold itself, so its name is known before its fields are.
    this.named.set(fullName, (input) => read(input));
    const symbols = type === 'enum' ? schema.symbols.map((symbol) => JSON.stringify(String(symbol))) : [];
    const read: AvroToJson =
      type === 'enum'
        ? (input) => symbols[Number(input.long())] ?? fail(CUT_SHORT)
        : type === 'fixed'
          ? bytesReader(schema, (input) => input.take(schema.size))
          : fullName === VARIABLE_DECIMAL
            ? variableDecimal
            : this.record(schema, fullName.slice(0, fullName.lastIndexOf('.')));
    return read;
  }

  /** A field that has been renamed keeps its old name as an alias, and serves a column of either. */
  private record({ fields }: Described, namespace: string): AvroToJson {
    const members = fields.map(({ name, aliases = [], type }, index) => {
      const shown = [name, ...aliases].find((each) => this.columns.has(each.toLowerCase())) ?? name;
      const column = this.columns.get(shown.toLowerCase());
      return {
        key: `${index === 0 ? '' : ','}${JSON.stringify(shown)}:`,
        read: this.compile(type, namespace, column),
        column: column?.name,
      };
    });
    return (input) => {
      let json = '{';
      for (const { key, read, column } of members) {
        if (input.depth <= this.rowDepth) input.column = column;
        json = within(input, json + key, read);
      }
      return `${json}}`;
    };
  }

  private collection({ type, items, values }: Described, namespace: string): AvroToJson {
    const read = this.compile(type === 'map' ? values : items, namespace);
    return (input) => {
      let json = '';
      input.blocks(() => {
        json = within(
          input,
          `${json}${json && ','}${type === 'map' ? `${JSON.stringify(input.string())}:` : ''}`,
          read,
        );
      });
      return type === 'map' ? `{${json}}` : `[${json}]`;
    };
  }
}

/** Adds one value to `json`. A null takes no bytes, so the size of the input alone bounds nothing. */
function within(input: AvroInput, json: string, read: AvroToJson): string {
  if (++input.depth > DEEPEST) fail(`the record is nested more than ${DEEPEST} deep`);
  if (++input.values > MOST_VALUES || json.length > MAX_RECORD_BYTES) fail('the record is larger than 16 MB');
  const longer = json + read(input);
  input.depth--;
  return longer;
}

function bytesReader(schema: Described, take: (input: AvroInput) => Buffer): AvroToJson {
  if (schema.logicalType !== 'decimal' && schema['connect.name'] !== CONNECT_DECIMAL)
    return (input) => JSON.stringify(bytesAsText(take(input)));
  const scale = Number(schema.scale ?? schema['connect.parameters']?.scale ?? 0);
  return (input) => held(input, take(input), (bytes) => decimalText(bytes, scale));
}

function variableDecimal(input: AvroInput): string {
  const scale = Number(input.long());
  return held(input, input.counted(), (bytes) => decimalText(bytes, scale));
}
