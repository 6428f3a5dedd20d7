/** The values in Debezium's rows, which Kafka Connect writes as numbers and base64, spelled as their database would. */
import type { Source, SqlType } from '../../planner/physical/plan.js';
import { compactJson, jsonMember, jsonToText, partsOfJson } from '../values/json.js';
import { fail } from '../values/row-error.js';
import { CONNECT_DECIMAL, CONNECT_JSON, decimalText, TIME_TYPES, VARIABLE_DECIMAL } from './logical-types.js';

export type Column = Source['columns'][number];

export interface ConnectSchema {
  readonly field?: string;
  readonly type?: string;
  readonly name?: string;
  readonly parameters?: { readonly scale?: string; readonly length?: string };
  readonly fields?: readonly ConnectSchema[];
  readonly items?: ConnectSchema;
}

const BITS = 'io.debezium.data.Bits';
/** Debezium gives a greater length than this where the type has none. */
const MOST_BITS = 65_536;
const MICROS_PER_DAY = 86_400_000_000n;

/** Times of day, and their nanoseconds per unit. */
const CLOCKS = new Map([
  ['org.apache.kafka.connect.data.Time', 1_000_000n],
  ['io.debezium.time.Time', 1_000_000n],
  ['io.debezium.time.MicroTime', 1000n],
  ['io.debezium.time.NanoTime', 1n],
]);

export const isWhole = (json: string): boolean => /^-?\d{1,20}$/.test(json);

export const isSpelled = ({ kind }: SqlType): boolean => kind === 'text' || kind === 'json';

export function base64Bytes(json: string | null): Buffer {
  return Buffer.from(jsonToText(json ?? 'null') ?? '', 'base64');
}

export function variableDecimal(json: string): string {
  return decimalText(base64Bytes(jsonMember(json, 'value')), Number(jsonMember(json, 'scale')));
}

/** The document that a JSON string holds, or else that string. */
export function embeddedJson(json: string): string {
  if (json[0] !== '"') return json;
  const text = jsonToText(json) as string;
  try {
    JSON.parse(text);
  } catch {
    return json;
  }
  return compactJson(text);
}

/** JSON for a column of this type, which is absent while it is being inferred. Fails if no column can hold the value. */
export function describedValue(json: string, schema: ConnectSchema, type: SqlType | undefined): string {
  const { name = '', items, parameters } = schema;
  const asText = !type || isSpelled(type);
  if (json === 'null') return json;
  if (items && json[0] === '[') return `[${partsOfJson(json).map((item) => describedValue(item, items, undefined))}]`;
  if (name === VARIABLE_DECIMAL) return variableDecimal(json);
  if (json[0] === '"') {
    if (name === CONNECT_DECIMAL) return decimalText(base64Bytes(json), Number(parameters?.scale));
    if (name === CONNECT_JSON) return type?.kind === 'text' ? json : embeddedJson(json);
    if (name === BITS) return bits(base64Bytes(json), Number(parameters?.length), asText);
    return schema.type === 'bytes' ? `"\\\\x${base64Bytes(json).toString('hex')}"` : json;
  }
  if (!isWhole(json)) return json;
  const time = (asText || type.kind === 'timestamp' || type.kind === 'date') && TIME_TYPES.get(name);
  if (time) return time(BigInt(json));
  const nanos = CLOCKS.get(name);
  if (nanos && asText) return `"${clock((BigInt(json) * nanos) / 1000n)}"`;
  if (nanos && type?.kind === 'interval') return interval((BigInt(json) * nanos) / 1000n);
  const isDuration = name === 'io.debezium.time.MicroDuration' && (asText || type.kind === 'interval');
  return isDuration ? interval(BigInt(json)) : json;
}

/** Debezium has a placeholder for an array of these. Any other that an update left out comes as null. */
export function hasPlaceholder({ items }: ConnectSchema): boolean {
  return !items || ['string', 'int32', 'int64'].includes(items.type ?? '');
}

export function interval(micros: bigint): string {
  const [sign, size] = micros < 0n ? ['-', -micros] : ['', micros];
  const [days, rest] = [size / MICROS_PER_DAY, size % MICROS_PER_DAY];
  const parts = [
    days > 0n && `${sign}${days} day${days === 1n && !sign ? '' : 's'}`,
    (rest > 0n || days === 0n) && sign + clock(rest),
  ];
  return `"${parts.filter(Boolean).join(' ')}"`;
}

function clock(micros: bigint): string {
  if (micros < 0n) return `-${clock(-micros)}`;
  const seconds = micros / 1_000_000n;
  const whole = [seconds / 3600n, (seconds / 60n) % 60n, seconds % 60n].map((part) => String(part).padStart(2, '0'));
  return whole.join(':') + `.${String(micros % 1_000_000n).padStart(6, '0')}`.replace(/\.?0*$/, '');
}

/** The bytes start with the lowest, and leave out leading zeros. */
function bits(bytes: Buffer, length: number, asText: boolean): string {
  const value = BigInt(`0x0${bytes.reverse().toString('hex')}`);
  if (!asText) return String(value);
  if (!(length <= MOST_BITS)) fail('its number of bits is unknown or too large; declare the column BIGINT');
  return `"${value.toString(2).padStart(length, '0')}"`;
}
