/**
 * Debezium's values where they come without a schema, so that only the declaration says what they mean. A guess rests
 * on its own event alone, since a replay may start anywhere. Whenever it could be wrong, the query is warned.
 */
import type { FormatOptions, SqlType } from '../../planner/physical/plan.js';
import { fail } from '../values/row-error.js';
import { base64Bytes, type Column, embeddedJson, interval, isWhole, variableDecimal } from './connect-values.js';
import type { Warn } from './findings.js';
import { decimalText, TIME_TYPES } from './logical-types.js';

export const KEEP_SCHEMAS = 'set value.converter.schemas.enable=true in the connector';
const AS_STRINGS = 'set decimal.handling.mode=string in the connector';

const BASE64 = /^"(?=.)(?:[A-Za-z\d+/]{4})*(?:[A-Za-z\d+/]{2}==|[A-Za-z\d+/]{3}=)?"$/;
const [SHORTEST_MIXED, LONGEST_BASE64] = [16, 4096];
/** Padded base64, or first a day from 1997 to 2052, or milliseconds or microseconds from 2001 to 2033. */
const ENCODED_ITEM = /"[A-Za-z\d+/]{2,}==?"|^\[(?:[12]\d{4}|1\d{12}|1\d{15})[,\]]/;
const DIGITS = /^"[+-]?\d+(?:\.\d+)?"$/;
const VARIABLE = /^\{\s*"scale"\s*:\s*-?\d+\s*,\s*"value"\s*:\s*"[\w+/=]*"\s*\}$/;

/** What Debezium writes for the two infinities of a date, in a snapshot and after it, and of a timestamp(3). */
const INFINITIES = new Set([
  '-622191234',
  '-625821272',
  '-2147472692',
  '-2147472691',
  '9223372036825200',
  '-9223372036832400',
]);
const LAST_DAY = 2_932_896;
/** As milliseconds: 1973, 2100, and a little after 9999. */
const [LEAST_USUAL, MOST_USUAL, MOST_MILLIS] = [1e11, 4.1e12, 2.6e14];
/** Applications use the first and last days of the calendar for "always" and "never". */
const CALENDAR_ENDS = /^"(?:0001|9999)-/;

function isBase64(json: string): boolean {
  return json.length > 2 && json.length <= LONGEST_BASE64 && BASE64.test(json);
}

/** How a value shows that its event's decimals are written, if it does. */
export function decimalFormatOf(json: string, { kind }: SqlType): FormatOptions['decimalFormat'] {
  if (kind !== 'decimal') return undefined;
  if (VARIABLE.test(json)) return 'base64';
  if (isBase64(json) === DIGITS.test(json)) return undefined;
  return isBase64(json) ? 'base64' : 'string';
}

export class Guesser {
  constructor(
    private readonly format: FormatOptions,
    private readonly warn: Warn,
  ) {}

  /** JSON for the column. Fails if it cannot hold the value. `shown` asks how the row's other decimals are written. */
  value(json: string, column: Column | undefined, shown: () => FormatOptions['decimalFormat']): string {
    if (json[0] === '{' && VARIABLE.test(json)) return variableDecimal(json);
    if (!column) return json;
    const { name, type } = column;
    if (type.kind === 'timestamp' || type.kind === 'date') return isWhole(json) ? this.time(json, column) : json;
    if (type.kind === 'interval') return isWhole(json) ? interval(BigInt(json)) : json;
    // Avro says itself what is a decimal, and what are bytes.
    if (this.format.format === 'json' && type.kind !== 'boolean') {
      if (type.kind !== 'text' && type.kind !== 'json') return isBase64(json) ? this.number(json, column, shown) : json;
      if (looksEncoded(json, type))
        this.warn(
          `${name} encoded`,
          `${name} is kept as it came, like ${json.slice(0, 40)}, which may be Debezium's code for bytes, a decimal or a time; if it is, ${KEEP_SCHEMAS}`,
        );
    }
    return type.kind === 'json' ? embeddedJson(json) : json;
  }

  private time(json: string, { name, type }: Column): string {
    const count = BigInt(json);
    const size = Math.abs(Number(json));
    const { timestampFormat } = this.format;
    if (INFINITIES.has(json) || size > 9.2233720368e18) fail('it stands for infinity');
    const as = (unit: string): string => (TIME_TYPES.get(unit) as (count: bigint) => string)(count);
    const isDate = type.kind === 'date';
    if (timestampFormat !== undefined && !(isDate && size <= LAST_DAY && timestampFormat.startsWith('epoch_')))
      return json;
    if (size === 0 || (isDate && size <= LAST_DAY)) return as('date');
    if (size <= LAST_DAY) return this.doubted(name, json, 'days', as('date'));
    const isUsual = (perMillisecond: number): boolean =>
      size >= LEAST_USUAL * perMillisecond && size <= MOST_USUAL * perMillisecond;
    if (size <= MOST_USUAL || (size < MOST_MILLIS && CALENDAR_ENDS.test(as('timestamp-millis'))))
      return isUsual(1) ? as('timestamp-millis') : this.doubted(name, json, 'milliseconds', as('timestamp-millis'));
    if (size < 1000 * MOST_MILLIS) {
      const time = as('timestamp-micros');
      return size >= MOST_MILLIS && isUsual(1000) ? time : this.doubted(name, json, 'microseconds', time);
    }
    return isUsual(1e6) ? as('timestamp-nanos') : this.doubted(name, json, 'nanoseconds', as('timestamp-nanos'));
  }

  private doubted(name: string, json: string, unit: string, time: string): string {
    this.warn(
      `${name} unit`,
      `${name} has ${json} and no schema, so that was taken for ${unit}, which gives ${time}; name the unit, as in timestamp_format = 'epoch_micros', declare a date as DATE, or ${KEEP_SCHEMAS}`,
    );
    return time;
  }

  private number(json: string, { name, type }: Column, shown: () => FormatOptions['decimalFormat']): string {
    const { decimalFormat } = this.format;
    // A column without a scale has its decimals as digits, or else with their scale beside them.
    const scale = type.kind === 'decimal' && type.precision !== undefined ? type.scale : undefined;
    const mayBeDigits = /^"[+-]?\d+(?:e[+-]?\d+)?"$/i.test(json);
    if (decimalFormat === 'string' || (mayBeDigits && scale === undefined)) return json;
    if (scale === undefined)
      return fail(
        `it looks like a decimal in base64, which does not say its scale; declare the column DECIMAL(p,s) as in its database, or ${AS_STRINGS}`,
      );
    const decimal = decimalText(base64Bytes(json), scale);
    if (decimalFormat) return decimal;
    if (mayBeDigits) {
      const fits = decimal.replace(/\D/g, '').length <= (type.kind === 'decimal' ? (type.precision ?? 0) : 0);
      const others = fits ? shown() : 'string';
      if (others === 'string') return json;
      const doubt = `it may be digits, or ${decimal} in base64; say which with decimal_format = 'string' or 'base64'`;
      // Written as digits, every whole number from 1000 to 9999 looks like this. In base64, few do.
      if (!others) this.warn(`${name} digits`, `${name} has ${json}, which was taken as it stands, though ${doubt}`);
      if (!others) return json;
    }
    this.warn(
      `${name} scale`,
      `${name} comes in base64 without its scale, and is right only if its database also gives it ${scale} decimal places; confirm that with decimal_format = 'base64', or ${AS_STRINGS}`,
    );
    return decimal;
  }
}

/**
 * Base64 is told from a word by its padding or its mix of characters, and an array's days or times from other numbers by
 * their size. Debezium writes no number for a column that is text in its database.
 */
function looksEncoded(json: string, { kind }: SqlType): boolean {
  if (json[0] === '[') return ENCODED_ITEM.test(json.slice(0, LONGEST_BASE64));
  if (json[0] !== '"') return kind === 'text' && isWhole(json);
  if (json.length % 4 !== 2 || !/^"[A-Za-z\d+/]+={0,2}"$/.test(json)) return false;
  return json.endsWith('="') || (json.length > SHORTEST_MIXED && /[a-z][A-Z]/.test(json) && /\d[A-Za-z]/.test(json));
}
