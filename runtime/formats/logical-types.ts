/** Values that Avro and Kafka Connect write as plain numbers or bytes, with a name that says what they mean. */
import { isUtf8 } from 'node:buffer';
import { formatDecimal, narrowed } from '../values/exact.js';
import { fail } from '../values/row-error.js';
import { DAY, formatDate, formatTimestamp, MAX_TIME } from '../values/timestamps.js';

const LONGEST_DECIMAL_BYTES = 64;
const LARGEST_SCALE = 150;

function held(time: number): number {
  return Math.abs(time) <= MAX_TIME ? time : fail('it is infinite, or out of range for a time');
}

function timestampIn(perMillisecond: bigint): (count: number | bigint) => string {
  return (count) => {
    const exact = BigInt(count);
    const millis = exact / perMillisecond - (exact % perMillisecond < 0n ? 1n : 0n);
    return `"${formatTimestamp(held(Number(millis)))}"`;
  };
}

const date = (days: number | bigint): string => `"${formatDate(held(Number(days) * DAY))}"`;
const [millis, micros, nanos] = [1n, 1000n, 1_000_000n].map(timestampIn);

/** Each gives JSON. */
export const TIME_TYPES: ReadonlyMap<string, (count: number | bigint) => string> = new Map([
  ['date', date],
  ['timestamp-millis', millis],
  ['timestamp-micros', micros],
  ['timestamp-nanos', nanos],
  ['local-timestamp-millis', millis],
  ['local-timestamp-micros', micros],
  ['local-timestamp-nanos', nanos],
  ['org.apache.kafka.connect.data.Date', date],
  ['org.apache.kafka.connect.data.Timestamp', millis],
  ['io.debezium.time.Date', date],
  ['io.debezium.time.Timestamp', millis],
  ['io.debezium.time.MicroTimestamp', micros],
  ['io.debezium.time.NanoTimestamp', nanos],
]);

export const CONNECT_DECIMAL = 'org.apache.kafka.connect.data.Decimal';
export const CONNECT_JSON = 'io.debezium.data.Json';
export const VARIABLE_DECIMAL = 'io.debezium.data.VariableScaleDecimal';

/** `bytes` are the digits, as a big-endian integer in two's complement. */
export function decimalText(bytes: Buffer, scale: number): string {
  if (bytes.length > LONGEST_DECIMAL_BYTES || !Number.isInteger(scale) || Math.abs(scale) > LARGEST_SCALE)
    fail('a decimal has too many digits');
  const digits = BigInt.asIntN(8 * bytes.length, BigInt(`0x0${bytes.toString('hex')}`));
  return formatDecimal(narrowed(digits * 10n ** BigInt(Math.max(0, -scale))), Math.max(0, scale));
}

/** Bytes that are not UTF-8 are spelled as PostgreSQL spells them: \x and then hexadecimal. */
export function bytesAsText(bytes: Buffer): string {
  return isUtf8(bytes) ? bytes.toString() : `\\x${bytes.toString('hex')}`;
}
