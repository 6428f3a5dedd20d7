/**
 * PostgreSQL's common types. For each: its type there, its type in Weir, and values as SQL. `shown` is how PostgreSQL
 * is asked for what Weir should have, where that is not just the column.
 */
const millis = (name) => `to_char(${name}, 'YYYY-MM-DD"T"HH24:MI:SS.MS"Z"')`;
const asText = (name) => `${name}::text`;

export const COLUMNS = {
  small: ['smallint', 'INT', ['7', '-32768', '32767']],
  whole: ['int', 'INT', ['19000', '-2147483648', '2147483647']],
  big: ['bigint', 'BIGINT', ['1700000000000', '-9223372036854775808', '9223372036854775807']],
  single: ['real', 'DOUBLE', ['0.1', '-3.4e38', '1e-30']],
  twice: ['double precision', 'DOUBLE', ['0.1', '-1.7976931348623157e308', '5e-324']],
  price: ['numeric(12,2)', 'DECIMAL(12,2)', ['19.99', '-9999999999.99', '0']],
  // Its first value is "1234" in base64.
  lookalike: ['numeric(12,2)', 'DECIMAL(12,2)', ['-26588.24', '1.28', '-0.01']],
  amount: ['numeric', 'DECIMAL(38,10)', ['1.5', '-12345678901234567890.0123456789', '1000']],
  cash: ['money', 'DECIMAL(19,2)', ['12.34', '-1000000.01', '0'], (name) => `${name}::numeric`],
  flag: ['boolean', 'BOOLEAN', ['true', 'false', 'true']],
  words: ['text', 'TEXT', ["'plain'", "''", `E'é "😀" \\\\ \\n'`]],
  short: ['varchar(10)', 'TEXT', ["'AAEC'", "' a '", "'null'"]],
  padded: ['char(4)', 'TEXT', ["'ab'", "''", "'abcd'"]],
  token: ['uuid', 'TEXT', ["'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11'", "'00000000-0000-0000-0000-000000000000'"]],
  day: ['date', 'DATE', ["'2022-01-08'", "'1969-12-31'", "'9999-12-31'", "'0001-01-01'"]],
  clock: ['time', 'TEXT', ["'12:34:56.789012'", "'00:00:00'", "'24:00:00'"]],
  clock3: ['time(3)', 'TEXT', ["'12:34:56.78'", "'00:00:01'"]],
  zoned: [
    'timetz',
    'TEXT',
    ["'12:34:56.5+02'", "'00:00:00+00'"],
    (name) => `(${name} AT TIME ZONE 'UTC')::time || 'Z'`,
  ],
  at3: [
    'timestamp(3)',
    'TIMESTAMP',
    ["'2023-11-14 22:13:20.123'", "'1969-12-31 23:59:59.999'", "'9999-12-31'"],
    millis,
  ],
  at6: [
    'timestamp',
    'TIMESTAMP',
    ["'2023-11-14 22:13:20.123456'", "'1975-06-01'", "'1900-01-01 00:00:00.000999'", "'9999-12-31'"],
    millis,
  ],
  instant: [
    'timestamptz',
    'TIMESTAMP',
    ["'2023-11-14 22:13:20.123456+05:30'", "'1969-12-31 23:59:59.9999Z'", "'1600-01-01Z'"],
    millis,
  ],
  span: [
    'interval',
    'BIGINT',
    ["'1 day 02:03:04.5'", "'-3 hours'", "'0'"],
    (name) => `(extract(epoch FROM ${name}) * 1e6)::bigint`,
  ],
  doc: ['json', 'JSON', [`'{"a": [1, 2],\n "b": "é"}'`, `'"text"'`, "'12'"]],
  docb: ['jsonb', 'JSON', [`'{"a": {"b": null}}'`, "'[]'", "'true'"]],
  bytes: ['bytea', 'TEXT', ["'\\x00ff1020'", "''", "'abc'"], asText],
  numbers: ['int[]', 'JSON', ["'{1,NULL,3}'", "'{}'"]],
  labels: ['text[]', 'JSON', [`'{a,"b c",NULL}'`, "'{}'"]],
  prices: ['numeric(6,2)[]', 'JSON', ["'{1.25,-3}'", "'{}'"]],
  days: ['date[]', 'JSON', ["'{2022-01-08}'"]],
  tokens: ['uuid[]', 'JSON', ["'{a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11}'"]],
  pairs: ['hstore', 'JSON', ["'a=>1, b=>NULL'", "''"]],
  feeling: ['mood', 'TEXT', ["'glad'", "'sad'"]],
  address: ['inet', 'TEXT', ["'192.0.2.1'", "'2001:db8::/32'"]],
  one: ['bit(1)', 'BOOLEAN', ["'1'", "'0'"], (name) => `${name} = '1'`],
  bits: ['bit(10)', 'TEXT', ["'1000000011'", "'0000000000'", "'0000000101'"]],
};
