/** What people write who come from Flink SQL, ksqlDB or a warehouse, and what to write here instead. */
import { bySpelling } from './spellings.js';
import { SqlError } from './sql-error.js';
import type { Token } from './tokens.js';

const NESTED = 'Declare the column as JSON, and read its parts like doc.field or with UNNEST(doc.list).';
const TO_TOPIC = "Name the query first, and then write CREATE SINK out FROM name WITH (topic = '…').";

/** Each begins with tokens: their keys, or their kinds in lower case. */
const PHRASES: readonly (readonly [tokens: string, what: string, instead: string])[] = [
  [
    'QUALIFY',
    'QUALIFY',
    'Filter in an outer query: SELECT * FROM (SELECT …, ROW_NUMBER() OVER (…) AS n …) WHERE n = 1.',
  ],
  ['TOP number', 'TOP', 'End the query with ORDER BY … LIMIT n.'],
  ['WATERMARK FOR', 'WATERMARK FOR', "After the columns, write ORDERED BY ts WITH (lateness = '5 seconds')."],
  ['AS PROCTIME', 'computed columns', 'Leave out ORDERED BY, and each row has the time of its arrival, as rowtime.'],
  [
    'WITHIN number',
    'WITHIN on a join',
    "Bound the times in its condition: AND b.ts BETWEEN a.ts AND a.ts + INTERVAL '1' HOUR.",
  ],
  ['FOR SYSTEM_TIME', 'FOR SYSTEM_TIME', 'Leave it out: a stream without a window joins a table as of each event.'],
  [
    'EMIT FINAL',
    'EMIT FINAL',
    'Leave it out: a query that groups by the window_start of a TUMBLE gives only final rows.',
  ],
  ['EMIT UPDATE', 'EMIT UPDATE', 'Write EMIT UPDATES.'],
  ['MATCH_RECOGNIZE', 'MATCH_RECOGNIZE', 'Join the stream with itself within a time bound, or use LAG.'],
  ['UPDATE word SET', 'UPDATE', 'INSERT the whole row. It replaces the one with its PRIMARY KEY.'],
  ['GROUP BY ALL', 'GROUP BY ALL', 'List the columns, or their positions.'],
  ['FROM string', 'files in FROM', "Declare it first: CREATE TABLE name WITH (path = '…')."],
  ['= =', '==', 'Write one = sign.'],
  ['ARRAY <', 'ARRAY type', NESTED],
  ['STRUCT <', 'STRUCT type', NESTED],
  ['MAP <', 'MAP type', NESTED],
  ['ROW <', 'ROW type', NESTED],
  ['word KEY ,', 'KEY columns', "Write METADATA FROM 'key' instead."],
  ['word KEY )', 'KEY columns', "Write METADATA FROM 'key' instead."],
  ['string ) AS SELECT', 'options on a named query', TO_TOPIC],
  ['PRINT string', 'PRINT', "Write CREATE STREAM name WITH (topic = '…'), and SELECT * FROM name."],
  ['SHOW TOPICS', 'SHOW TOPICS', "Kafka's own tools list them. SHOW STREAMS lists what has been declared here."],
  ['LIST word', 'LIST', 'Write SHOW.'],
];

const FUNCTIONS = bySpelling(
  Object.entries({
    latest_by_offset: 'Write ARG_MAX(x, rowtime), or take the last row of each key by WINDOW(PARTITION BY k ROWS 1).',
    earliest_by_offset: 'Write ARG_MIN(x, rowtime).',
    'approx_count_distinct count_distinct': 'Write COUNT(DISTINCT x), which is exact.',
    'array_agg collect collect_list collect_set group_concat': "Write STRING_AGG(x, ',').",
    'mode topk': 'Group by the value, and end with ORDER BY COUNT(*) DESC LIMIT n.',
    'corr covar_pop covar_samp':
      'The covariance is AVG(x * y) - AVG(x) * AVG(y). Divided by both STDDEV_POPs, it is the correlation.',
    'if iif': 'Write CASE WHEN … THEN … ELSE … END.',
    'date_format format_timestamp strftime': "Write TO_CHAR(ts, 'YYYY-MM-DD').",
    'age datediff date_diff timestampdiff': 'Subtract the two times. EXTRACT(EPOCH FROM b - a) gives the seconds.',
    'dateadd date_add timestampadd': "Add an interval: ts + INTERVAL '1' HOUR.",
  }),
);

const OPTIONS = bySpelling(
  Object.entries({
    kafka_topic: 'Write topic.',
    'value_format value.format': 'Write format.',
    timestamp: 'Name the time column before WITH: ORDERED BY ts.',
    'scan.startup.mode auto.offset.reset': "Write start = 'earliest' or 'latest'.",
    'partitions replicas properties.group.id': 'Leave it out.',
  }),
);

export function insteadOfFunction(name: string): string | undefined {
  return FUNCTIONS.get(name);
}

export function insteadOfOption(name: string): string | undefined {
  return OPTIONS.get(name.toLowerCase());
}

/** A better error, if the parser stopped in such a phrase. It may have taken one of a single word for an alias, and stopped just after. */
export function asOtherDialect(error: SqlError, tokens: readonly Token[]): SqlError | undefined {
  const stop = tokens.findIndex(({ at }) => at >= error.at);
  for (const [written, what, instead] of PHRASES) {
    const parts = written.split(' ');
    for (let from = stop; from >= Math.max(0, stop - Math.max(1, parts.length - 1)); from--)
      if (parts.every((part, at) => [tokens[from + at]?.key, tokens[from + at]?.kind].includes(part)))
        return new SqlError(
          'syntax_error',
          `Weir has no ${what}.`,
          parts.length === 1 ? tokens[from].at : error.at,
          instead,
        );
  }
  return undefined;
}
