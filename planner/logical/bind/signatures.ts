/** The scalar functions with fixed argument types. The runtime has one implementation under each name. */
import { BIGINT, BOOLEAN, DATE, DOUBLE, INT, INTERVAL, JSON_TYPE, type SqlType, TEXT, TIMESTAMP } from '../types.js';

export interface Signature {
  readonly fn: string;
  readonly parameters: readonly SqlType[];
  readonly required: number;
  readonly returns: SqlType;
}

const TYPES: Readonly<Record<string, SqlType>> = {
  text: TEXT,
  int: INT,
  bigint: BIGINT,
  double: DOUBLE,
  boolean: BOOLEAN,
  date: DATE,
  timestamp: TIMESTAMP,
  interval: INTERVAL,
  json: JSON_TYPE,
};

/** `implementation alias…(parameter, optional?) result`. An implementation that starts with `_` has only its aliases. */
const DECLARATIONS = `
  length char_length character_length(text) int
  octet_length(text) int
  lower(text) text
  upper(text) text
  initcap(text) text
  reverse(text) text
  md5(text) text
  ascii(text) int
  chr(int) text
  btrim trim(text, text?) text
  ltrim(text, text?) text
  rtrim(text, text?) text
  lpad(text, int, text?) text
  rpad(text, int, text?) text
  left(text, int) text
  right(text, int) text
  repeat(text, int) text
  replace(text, text, text) text
  translate(text, text, text) text
  strpos(text, text) int
  starts_with(text, text) boolean
  split_part(text, text, int) text
  _regexp_first substring(text, text) text
  substring substr(text, int, int?) text
  regexp_like(text, text, text?) boolean
  regexp_replace(text, text, text, text?) text
  regexp_extract(text, text, int?) text
  regexp_substr(text, text) text
  regexp_count(text, text) int
  sqrt(double) double
  cbrt(double) double
  exp(double) double
  ln(double) double
  log10 log(double) double
  _log_base log(double, double) double
  power pow(double, double) double
  pi() double
  degrees(double) double
  radians(double) double
  sin(double) double
  cos(double) double
  tan(double) double
  asin(double) double
  acos(double) double
  atan(double) double
  atan2(double, double) double
  width_bucket(double, double, double, int) int
  date_trunc(text, timestamp, text?) timestamp
  date_bin(interval, timestamp, timestamp?) timestamp
  date_part(text, timestamp) double
  _interval_part date_part(text, interval) double
  timezone(text, timestamp) timestamp
  to_utc(timestamp, text) timestamp
  to_char(timestamp, text) text
  _parse_timestamp to_timestamp(text, text) timestamp
  to_timestamp(double) timestamp
  to_date(text, text) date
  make_date(int, int, int) date
  make_timestamp(int, int, int, int, int, double) timestamp
  epoch_ms(timestamp) bigint
  json_typeof jsonb_typeof(json) text
  json_array_length jsonb_array_length(json) int
  json_text json_value(json) text
  string_to_array(text, text) json
`;

export const SIGNATURES: ReadonlyMap<string, readonly Signature[]> = (() => {
  const byName = new Map<string, Signature[]>();
  for (const line of DECLARATIONS.trim().split('\n')) {
    const [names, list, result] = line.trim().split(/[()]/);
    const [fn, ...aliases] = names.split(' ');
    const written = list === '' ? [] : list.split(', ');
    const signature: Signature = {
      fn: fn.replace(/^_/, ''),
      parameters: written.map((each) => TYPES[each.replace('?', '')]),
      required: written.filter((each) => !each.endsWith('?')).length,
      returns: TYPES[result.trim()],
    };
    for (const name of fn.startsWith('_') ? aliases : [fn, ...aliases])
      byName.set(name, [...(byName.get(name) ?? []), signature]);
  }
  return byName;
})();
