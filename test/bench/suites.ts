/**
 * What is run on both engines. A query has Weir's `sql`, and `flink` where Flink has a better way to ask the same, or
 * null if it has none. `updating` gives Flink mini-batches. `check` is what Weir runs to compare the two.
 */
import { graphInput, nexmarkInput, readingsInput, tpchInput } from './inputs.js';
import { NEXMARK } from './nexmark-queries.js';
import { TPCH } from './tpch.js';

const NEXMARK_ON_FLINK = {
  q4: { updating: true },
  q6: { flink: null },
  q7: {
    flink: `SELECT b.auction, b.price, b.bidder, b.dateTime, b.extra FROM bid b
      JOIN (SELECT MAX(price) AS best, window_time AS closed FROM TABLE(TUMBLE(TABLE bid, DESCRIPTOR(dateTime), INTERVAL '10' SECOND))
        GROUP BY window_start, window_end, window_time) m ON b.price = m.best
      WHERE b.dateTime BETWEEN m.closed - INTERVAL '9.999' SECOND AND m.closed`,
  },
  // Without mini-batches, its changes leave earlier winning bids in the result.
  q9: { updating: true },
  q13: { flink: 'SELECT auction, bidder, price, dateTime, side_label(MOD(auction, 10000)) AS label FROM bid' },
  q15: { updating: true },
  q16: { updating: true },
  q17: { updating: true },
  q18: { updating: true },
};
export const nexmark = (names) =>
  names.map((name) => ({ name, sql: NEXMARK[name], input: nexmarkInput, ...NEXMARK_ON_FLINK[name] }));

export const sliding = (range) =>
  `SELECT sensor, COUNT(*) AS n, SUM(reading) AS total, MAX(reading) AS peak FROM readings WINDOW(RANGE ${range}) GROUP BY sensor`;
const ofKind = (kind, more = '') => `(SELECT sensor, reading, dateTime${more} FROM readings WHERE kind = ${kind})`;
const near = (a, b) =>
  `${b}.dateTime BETWEEN ${a}.dateTime - INTERVAL '1' MINUTE AND ${a}.dateTime + INTERVAL '1' MINUTE`;
const bucket = (offset) => `(reading + ${5 + offset}) / 11`;

const salesInput = tpchInput(['region', 'nation', 'supplier', 'customer', 'orders', 'lineitem']);

const OWN = [
  {
    name: 'sliding hour',
    input: readingsInput,
    sql: sliding('1 HOUR'),
    // Flink gives the aggregate only as of each event, and not as rows leave.
    flink: `SELECT sensor, dateTime, COUNT(*) OVER w AS n, SUM(reading) OVER w AS total, MAX(reading) OVER w AS peak FROM readings
      WINDOW w AS (PARTITION BY sensor ORDER BY dateTime RANGE BETWEEN INTERVAL '59:59.999' MINUTE TO SECOND PRECEDING AND CURRENT ROW)`,
    check: `SELECT r.sensor, r.dateTime, n, total, peak FROM readings r JOIN (${sliding('1 HOUR')}) w ON r.sensor = w.sensor`,
  },
  {
    name: 'band join',
    input: readingsInput,
    sql: `SELECT a.sensor, b.sensor AS other FROM ${ofKind(0)} a JOIN ${ofKind(1)} b ON ABS(a.reading - b.reading) <= 5 AND ${near('a', 'b')}`,
    // Flink needs an equality, so one side is put in each of the buckets that its band touches.
    flink: `SELECT a.sensor, b.sensor AS other FROM ${ofKind(0, `, ${bucket(0)} AS slot`)} a
      JOIN (${ofKind(1, `, ${bucket(-5)} AS slot`)} UNION ALL ${ofKind(`1 AND ${bucket(5)} <> ${bucket(-5)}`, `, ${bucket(5)} AS slot`)}) b
      ON a.slot = b.slot AND ABS(a.reading - b.reading) <= 5 AND ${near('a', 'b')}`,
  },
  {
    name: 'three-way join',
    input: readingsInput,
    sql: `SELECT a.sensor, a.reading, b.reading AS reading_b, c.reading AS reading_c FROM ${ofKind(0)} a
      JOIN ${ofKind(1)} b ON a.sensor = b.sensor AND ${near('a', 'b')} JOIN ${ofKind(2)} c ON a.sensor = c.sensor AND ${near('a', 'c')}`,
  },
  { name: 'TPC-H Q3', input: salesInput, sql: TPCH[3], updating: true },
  {
    name: 'TPC-H Q5',
    input: salesInput,
    // Flink joins in the written order, and cannot sort an unlimited result.
    sql: TPCH[5]
      .replace(
        'customer, orders, lineitem, supplier, nation, region',
        'region, nation, customer, orders, lineitem, supplier',
      )
      .replace('s_nationkey = n_nationkey', 'c_nationkey = n_nationkey')
      .replace(' ORDER BY revenue DESC', ''),
    updating: true,
  },
  {
    name: 'TPC-H Q9',
    input: tpchInput(['nation', 'supplier', 'part', 'partsupp', 'orders', 'lineitem']),
    sql: TPCH[9]
      .replace(
        'part, supplier, lineitem, partsupp, orders, nation',
        'part, partsupp, supplier, nation, lineitem, orders',
      )
      .replace('s_suppkey = l_suppkey', 's_suppkey = ps_suppkey')
      .replace('p_partkey = l_partkey', 'p_partkey = ps_partkey')
      .replace(/GROUP BY .*/, 'GROUP BY n_name, EXTRACT(YEAR FROM o_orderdate)'),
    updating: true,
  },
];

const PATHS = 'edges a JOIN edges b ON a.dst = b.src JOIN edges c ON b.dst = c.src';
/** `without` is the hint that keeps Weir to what other engines do. */
export const MULTI_WAY = [
  {
    name: 'triangles',
    input: graphInput(50, 60),
    sql: `SELECT a.src AS x, b.src AS y, c.src AS z FROM ${PATHS} AND c.dst = a.src`,
    without: 'binary',
  },
  {
    name: 'count of paths',
    input: graphInput(200, 50),
    sql: `SELECT COUNT(*) AS paths FROM ${PATHS}`,
    without: 'no_views',
    updating: true,
  },
];

export const SUITES = {
  nexmark: { title: 'Nexmark from files', queries: nexmark(Object.keys(NEXMARK)) },
  windows: { title: 'Sliding windows and joins, from files', queries: OWN },
  multiway: { title: 'Joins of many inputs, from files', queries: MULTI_WAY },
  kafka: { title: 'Nexmark from Kafka', queries: nexmark(['q1', 'q3', 'q5', 'q7', 'q8']), fromKafka: true },
};
