/** Each expression is computed by Weir, from columns so that it is not folded, and by PostgreSQL. */
import { PGlite } from '@electric-sql/pglite';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { openEngine } from '../support/engine.js';
import { answerOf, comparable } from '../support/postgres.js';

const SETUP = `CREATE TABLE t (id INT, i INT, b BIGINT, x FLOAT, d DECIMAL(12,3), s TEXT, ts TIMESTAMP, day DATE, j JSON);
  INSERT INTO t VALUES
    (1, 7, 5000000000, 2.5, 12.345, 'Hello, wörld', '2024-01-31 23:59:58.25', '2024-02-29', '{"a":{"b":[1,"two",null]},"n":5}'),
    (2, -7, -3, -0.125, -0.5, '  a😀b%_c  ', '2023-11-05 06:30:00', '2021-01-03', '[10,{"a":1}]'),
    (3, 0, 12, 1234.5678, 2.5, '', '1969-12-31 00:00:01', '1999-12-31', '"text"'),
    (4, 2, 1, 3.5, 100, 'x/y/z', '2024-03-10 02:30:00', '2024-12-30', 'null'),
    (5, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL)`;

const EXPRESSIONS = String.raw`
  i / 2; i % 3; -i * 2 + 1; 2 - 3 - i; 2 ^ i; b * 1000 / 7; b % 7; MOD(b, 5); d * d; d + i; d / 7; d % 2; x / 4; x + d; ABS(i); ABS(d); SIGN(x)
  ROUND(d); ROUND(d, 2); ROUND(d, -1); ROUND(x); TRUNC(d, 1); TRUNC(x); FLOOR(d); CEIL(d); FLOOR(x); CEILING(x); ROUND(x::numeric, 2); ROUND(d, i)
  SQRT(ABS(x)); CBRT(x); EXP(i); LN(ABS(x)); LOG(ABS(x)); LOG(2, ABS(d)); POWER(x, 2); SIN(x) + COS(x) + TAN(x); ATAN2(x, 2); ASIN(x / 2000); DEGREES(PI() * i); RADIANS(x)
  WIDTH_BUCKET(x, 0, 4, 8); GREATEST(i, d, NULL); LEAST(s, 'x'); COALESCE(i, d, 0); NULLIF(i, 7); CASE i WHEN 7 THEN 'a' WHEN 0 THEN s END
  i > 0 AND x > 3; i > 0 OR NULL; NOT i = 7; i = 7 OR i = 0 AND x < 0; i IN (7, NULL); i NOT IN (7, id); i BETWEEN SYMMETRIC 8 AND 1; (i > 0) IS NOT FALSE
  i IS DISTINCT FROM 7; (i, id) < (2, 5); (i, s) = (0, ''); (i, id) IN ((7, 1), (2, 2)); d = '12.345'; d < '2.5004'; s < 'a'; s || 'z' >= 'x'
  CAST(d AS INT); CAST(x AS INT); CAST(x AS DECIMAL(8,2)); CAST(d AS FLOAT); CAST(d AS TEXT); CAST(i AS BOOLEAN); (i > 0)::TEXT; ts::TEXT; ts::DATE; day::TIMESTAMP
  (' ' || i)::INT; s::VARCHAR(3); (j -> 'n')::TEXT; 'yes'::BOOLEAN AND i > 0
  LENGTH(s); OCTET_LENGTH(s); UPPER(LEFT(s, 5)); LOWER(s); INITCAP(LEFT(s, 7)); REVERSE(s); MD5(s); ASCII(s); CHR(100 + i); TRIM(s); LTRIM(s, ' Ha'); TRIM(TRAILING 'z/' FROM s)
  LPAD(s, 14, 'ab'); RPAD(s, 4); LEFT(s, i); RIGHT(s, i); REPEAT(s, i); REPLACE(s, 'l', '$&'); TRANSLATE(s, 'lo😀', '01'); POSITION('b' IN s); STRPOS(s, ''); STARTS_WITH(s, 'x/')
  SPLIT_PART(s, '/', 1); SPLIT_PART(s, '/', 2); SPLIT_PART(s, '/', 9); SPLIT_PART(s, 'a', 3); SPLIT_PART(s, 'é', 2); SPLIT_PART(s, NULL, 1); SPLIT_PART(s, '/', -1); SUBSTRING(s FROM 4 FOR 2); SUBSTRING(s, i); SUBSTR(s, -1, 4); SUBSTRING(s FROM '[a-z](.)'); CONCAT(s, i, NULL, d); CONCAT_WS('-', s, NULL, i); s || i
  s LIKE '%a_b%'; s LIKE '%\%\_%'; s LIKE '%!%%' ESCAPE '!'; s NOT LIKE 'x/_/_'; s ILIKE 'hello%'; s LIKE ''; s LIKE '%l%l%d'; s ~ '^[A-Z]'; s ~* 'HELLO'; s !~ 'l+'
  REGEXP_REPLACE(s, '([a-z])(.)', '\2\1', 'g'); REGEXP_REPLACE(s, 'L', '[\&]', 'i'); REGEXP_COUNT(s, 'l|/'); REGEXP_SUBSTR(s, '[a-z]+'); REGEXP_LIKE(s, 'X', 'i')
  ts + INTERVAL '1' MONTH; ts - INTERVAL '1 year'; ts + INTERVAL '1 day 02:30:00'; ts - i * INTERVAL '90 seconds'; day + i; day - DATE '2000-01-01'; day + INTERVAL '1' YEAR; ts < day; ts > '2024-01-01'
  ts - TIMESTAMP '2023-11-04 06:00:00'; EXTRACT(EPOCH FROM ts - day); EXTRACT(DAY FROM ts - day); EXTRACT(HOUR FROM ts - day); INTERVAL '1 hour' / NULLIF(id, 5) * 2
  EXTRACT(YEAR FROM ts); EXTRACT(QUARTER FROM ts); EXTRACT(MONTH FROM day); EXTRACT(DAY FROM ts); EXTRACT(HOUR FROM ts) / 2; EXTRACT(MINUTE FROM ts); EXTRACT(SECOND FROM ts); EXTRACT(MILLISECONDS FROM ts)
  EXTRACT(EPOCH FROM ts); EXTRACT(DOW FROM day); EXTRACT(ISODOW FROM day); EXTRACT(DOY FROM day); EXTRACT(WEEK FROM day); EXTRACT(ISOYEAR FROM day); DATE_PART('hour', ts)
  DATE_TRUNC('minute', ts); DATE_TRUNC('day', ts); DATE_TRUNC('week', ts); DATE_TRUNC('month', ts); DATE_TRUNC('quarter', ts); DATE_TRUNC('year', ts); DATE_BIN('15 minutes', ts, '2001-01-01 00:05')
  TO_CHAR(ts, 'YYYY-MM-DD HH24:MI:SS.MS'); TO_CHAR(ts, 'Dy, FMDD FMMonth YY "at" HH12 am'); TO_CHAR(ts, 'DAY MON DDD Q'); TO_TIMESTAMP(b / 4.0)::TIMESTAMP; MAKE_DATE(2024, 2, 20 + id); MAKE_TIMESTAMP(2024, id, 1, 2, 3, 4.5)
  TO_CHAR(day, 'IYYY-IW-ID IYY IY I IDDD'); TO_CHAR(ts, 'YYY Y CC WW W D J RM FMrm'); TO_CHAR(ts, 'FMDDth DDDTH Wth HH24th'); TO_CHAR(ts, 'SSSS SSS FF1 FF2 FF3 FF5 US A.M. p.m.'); TO_CHAR(ts::TIMESTAMPTZ, 'TZ tz TZH:TZM OF')
  TO_DATE(id || '/02/2024', 'DD/MM/YYYY'); TO_TIMESTAMP('Mar 0' || id || ' 2024 01:05 PM', 'Mon DD YYYY HH12:MI AM')::TIMESTAMP
  ts::TIMESTAMPTZ AT TIME ZONE 'America/New_York'; ts::TIMESTAMPTZ AT TIME ZONE 'Asia/Kolkata'; DATE_TRUNC('day', ts::TIMESTAMPTZ, 'America/Chicago')::TIMESTAMP
  j -> 'a' -> 'b' ->> 1; j -> 'a' -> 'b' ->> 2; j ->> 'n'; j ->> 0; j -> -1 ->> 'a'; JSON_TYPEOF(j); JSON_ARRAY_LENGTH(j -> 'a' -> 'b'); (j ->> 'n')::INT + 1; TO_JSON(s)::TEXT`;

const database = await PGlite.create();
const engine = await openEngine();
beforeAll(() => Promise.all([engine.execute(SETUP), database.exec(`SET timezone = 'UTC'; ${SETUP}`)]));
afterAll(() => engine.close());

test.each(EXPRESSIONS.trim().split(/; |\n\s*/))('%s', async (expression) => {
  const sql = `SELECT ${expression} AS value FROM t ORDER BY id`;
  expect((await engine.rows(sql)).map(comparable)).toEqual(await answerOf(database, sql));
});

test('a local time becomes UTC as in PostgreSQL, also where a clock change skips or repeats it', async () => {
  const times =
    "(VALUES (TIMESTAMP '2024-03-10 02:30'), (TIMESTAMP '2023-11-05 01:30'), (TIMESTAMP '2024-07-01 12:00')) v (ts)";
  const actual = await engine.rows(`SELECT TO_UTC(ts, 'America/New_York') FROM ${times} ORDER BY ts`);
  expect(actual.map(comparable)).toEqual(
    await answerOf(database, `SELECT (ts AT TIME ZONE 'America/New_York')::TIMESTAMP FROM ${times} ORDER BY ts`),
  );
});
