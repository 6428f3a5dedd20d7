/** TPC-H: its tables, from the tpchgen-cli package on PyPI, and its 22 questions. */
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { cacheDirectory, runProgram } from '../support/tools.js';

const MONEY = 'DECIMAL(15,2)';
const prefixed = (prefix, key, columns) => ({
  key: key.split(', ').map((name) => `${prefix}_${name}`),
  columns: columns.split('; ').map((column) => `${prefix}_${column}`),
});

export const TPCH_TABLES = {
  region: prefixed('r', 'regionkey', 'regionkey INT; name TEXT; comment TEXT'),
  nation: prefixed('n', 'nationkey', 'nationkey INT; name TEXT; regionkey INT; comment TEXT'),
  supplier: prefixed(
    's',
    'suppkey',
    `suppkey INT; name TEXT; address TEXT; nationkey INT; phone TEXT; acctbal ${MONEY}; comment TEXT`,
  ),
  customer: prefixed(
    'c',
    'custkey',
    `custkey INT; name TEXT; address TEXT; nationkey INT; phone TEXT; acctbal ${MONEY}; mktsegment TEXT; comment TEXT`,
  ),
  part: prefixed(
    'p',
    'partkey',
    `partkey INT; name TEXT; mfgr TEXT; brand TEXT; type TEXT; size INT; container TEXT; retailprice ${MONEY}; comment TEXT`,
  ),
  partsupp: prefixed(
    'ps',
    'partkey, suppkey',
    `partkey INT; suppkey INT; availqty INT; supplycost ${MONEY}; comment TEXT`,
  ),
  orders: prefixed(
    'o',
    'orderkey',
    `orderkey INT; custkey INT; orderstatus TEXT; totalprice ${MONEY}; orderdate DATE; orderpriority TEXT; clerk TEXT; shippriority INT; comment TEXT`,
  ),
  lineitem: prefixed(
    'l',
    'orderkey, linenumber',
    `orderkey INT; partkey INT; suppkey INT; linenumber INT; quantity ${MONEY}; extendedprice ${MONEY}; discount ${MONEY}; tax ${MONEY}; returnflag TEXT; linestatus TEXT; shipdate DATE; commitdate DATE; receiptdate DATE; shipinstruct TEXT; shipmode TEXT; comment TEXT`,
  ),
};

/** Gives the directory with a `.tbl` file for each table, generating it once. */
export function tpchFiles(scale) {
  const cache = cacheDirectory('tpch');
  const [tool, directory] = [join(cache, 'tool'), join(cache, `scale-${scale}`)];
  if (existsSync(directory)) return directory;
  if (!existsSync(join(tool, 'bin')))
    runProgram('python3', [
      '-m',
      'pip',
      'install',
      '--quiet',
      '--only-binary',
      ':all:',
      '--target',
      tool,
      'tpchgen-cli==2.*',
    ]);
  runProgram(join(tool, 'bin', 'tpchgen-cli'), ['-s', String(scale), '--output-dir', `${directory}.partial`]);
  renameSync(`${directory}.partial`, directory);
  return directory;
}

/** Gives a reader of the table's lines. */
export function tpchRow(table) {
  const columns = TPCH_TABLES[table].columns.map((column) => column.split(' '));
  const typed = (field, index) => [columns[index][0], /^(INT|DECIMAL)/.test(columns[index][1]) ? Number(field) : field];
  return (line) => Object.fromEntries(line.split('|', columns.length).map(typed));
}

export function tpchRows(directory, table) {
  return readFileSync(join(directory, `${table}.tbl`), 'latin1')
    .trim()
    .split('\n')
    .map(tpchRow(table));
}

const NET = 'l_extendedprice * (1 - l_discount)';
const within = (column, day, length) => `${column} >= DATE '${day}' AND ${column} < DATE '${day}' + INTERVAL ${length}`;
const IN_EUROPE =
  "s_suppkey = ps_suppkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey AND r_name = 'EUROPE'";
const GERMAN_STOCK =
  "FROM partsupp, supplier, nation WHERE ps_suppkey = s_suppkey AND s_nationkey = n_nationkey AND n_name = 'GERMANY'";
const URGENT = "o_orderpriority IN ('1-URGENT', '2-HIGH')";
const COUNTRY = 'SUBSTRING(c_phone FROM 1 FOR 2)';
const IN_COUNTRIES = `${COUNTRY} IN ('13', '31', '23', '29', '30', '18', '17')`;
const shipment = (
  brand,
  containers,
  quantity,
  size,
) => `(p_partkey = l_partkey AND p_brand LIKE 'Brand#${brand}_' AND p_container IN (${containers})
  AND l_quantity BETWEEN ${quantity} AND ${quantity + 10} AND p_size BETWEEN 1 AND ${size} AND l_shipmode IN ('AIR', 'REG AIR') AND l_shipinstruct = 'DELIVER IN PERSON')`;

export const TPCH = {
  1: `SELECT l_returnflag, l_linestatus, SUM(l_quantity) AS quantity, SUM(l_extendedprice) AS base, SUM(${NET}) AS discounted,
    SUM(${NET} * (1 + l_tax)) AS charged, AVG(l_quantity) AS mean_quantity, AVG(l_extendedprice) AS mean_price, AVG(l_discount) AS mean_discount, COUNT(*) AS items
    FROM lineitem WHERE l_shipdate <= DATE '1998-12-01' - INTERVAL '90' DAY GROUP BY 1, 2 ORDER BY 1, 2`,
  2: `SELECT s_acctbal, s_name, n_name, p_partkey, p_mfgr, s_address, s_phone, s_comment FROM part, supplier, partsupp, nation, region
    WHERE p_partkey = ps_partkey AND p_size = 15 AND p_type LIKE '%BRASS' AND ${IN_EUROPE}
    AND ps_supplycost = (SELECT MIN(ps_supplycost) FROM partsupp, supplier, nation, region WHERE p_partkey = ps_partkey AND ${IN_EUROPE})
    ORDER BY s_acctbal DESC, n_name, s_name, p_partkey LIMIT 100`,
  3: `SELECT l_orderkey, SUM(${NET}) AS revenue, o_orderdate, o_shippriority FROM customer, orders, lineitem
    WHERE c_mktsegment = 'BUILDING' AND c_custkey = o_custkey AND l_orderkey = o_orderkey AND o_orderdate < DATE '1995-03-15' AND l_shipdate > DATE '1995-03-15'
    GROUP BY l_orderkey, o_orderdate, o_shippriority ORDER BY revenue DESC, o_orderdate LIMIT 10`,
  4: `SELECT o_orderpriority, COUNT(*) AS n FROM orders WHERE ${within('o_orderdate', '1993-07-01', "'3' MONTH")}
    AND EXISTS (SELECT * FROM lineitem WHERE l_orderkey = o_orderkey AND l_commitdate < l_receiptdate) GROUP BY 1 ORDER BY 1`,
  5: `SELECT n_name, SUM(${NET}) AS revenue FROM customer, orders, lineitem, supplier, nation, region
    WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey
    AND n_regionkey = r_regionkey AND r_name = 'ASIA' AND ${within('o_orderdate', '1994-01-01', "'1' YEAR")} GROUP BY n_name ORDER BY revenue DESC`,
  6: `SELECT SUM(l_extendedprice * l_discount) AS revenue FROM lineitem
    WHERE ${within('l_shipdate', '1994-01-01', "'1' YEAR")} AND l_discount BETWEEN .06 - 0.01 AND .06 + 0.01 AND l_quantity < 24`,
  7: `SELECT seller, buyer, shipped, SUM(volume) AS revenue FROM (
      SELECT n1.n_name AS seller, n2.n_name AS buyer, EXTRACT(YEAR FROM l_shipdate) AS shipped, ${NET} AS volume
      FROM supplier, lineitem, orders, customer, nation n1, nation n2
      WHERE s_suppkey = l_suppkey AND o_orderkey = l_orderkey AND c_custkey = o_custkey AND s_nationkey = n1.n_nationkey AND c_nationkey = n2.n_nationkey
      AND (n1.n_name = 'FRANCE' AND n2.n_name = 'GERMANY' OR n1.n_name = 'GERMANY' AND n2.n_name = 'FRANCE')
      AND l_shipdate BETWEEN DATE '1995-01-01' AND DATE '1996-12-31') shipping GROUP BY 1, 2, 3 ORDER BY 1, 2, 3`,
  8: `SELECT ordered, SUM(CASE WHEN seller = 'BRAZIL' THEN volume ELSE 0 END) / SUM(volume) AS market_share FROM (
      SELECT EXTRACT(YEAR FROM o_orderdate) AS ordered, ${NET} AS volume, n2.n_name AS seller
      FROM part, supplier, lineitem, orders, customer, nation n1, nation n2, region
      WHERE p_partkey = l_partkey AND s_suppkey = l_suppkey AND l_orderkey = o_orderkey AND o_custkey = c_custkey AND c_nationkey = n1.n_nationkey
      AND n1.n_regionkey = r_regionkey AND r_name = 'AMERICA' AND s_nationkey = n2.n_nationkey
      AND o_orderdate BETWEEN DATE '1995-01-01' AND DATE '1996-12-31' AND p_type = 'ECONOMY ANODIZED STEEL') sales GROUP BY 1 ORDER BY 1`,
  9: `SELECT n_name, EXTRACT(YEAR FROM o_orderdate) AS ordered, SUM(${NET} - ps_supplycost * l_quantity) AS profit
    FROM part, supplier, lineitem, partsupp, orders, nation
    WHERE s_suppkey = l_suppkey AND ps_suppkey = l_suppkey AND ps_partkey = l_partkey AND p_partkey = l_partkey AND o_orderkey = l_orderkey
    AND s_nationkey = n_nationkey AND p_name LIKE '%green%' GROUP BY n_name, ordered ORDER BY n_name, ordered DESC`,
  10: `SELECT c_custkey, c_name, SUM(${NET}) AS revenue, c_acctbal, n_name, c_address, c_phone, c_comment FROM customer, orders, lineitem, nation
    WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND ${within('o_orderdate', '1993-10-01', "'3' MONTH")} AND l_returnflag = 'R' AND c_nationkey = n_nationkey
    GROUP BY c_custkey, c_name, c_acctbal, c_phone, n_name, c_address, c_comment ORDER BY revenue DESC LIMIT 20`,
  11: `SELECT ps_partkey, SUM(ps_supplycost * ps_availqty) AS worth ${GERMAN_STOCK} GROUP BY ps_partkey
    HAVING SUM(ps_supplycost * ps_availqty) > (SELECT SUM(ps_supplycost * ps_availqty) * 0.0001 ${GERMAN_STOCK}) ORDER BY worth DESC`,
  12: `SELECT l_shipmode, SUM(CASE WHEN ${URGENT} THEN 1 ELSE 0 END) AS high, SUM(CASE WHEN NOT ${URGENT} THEN 1 ELSE 0 END) AS low FROM orders, lineitem
    WHERE o_orderkey = l_orderkey AND l_shipmode IN ('MAIL', 'SHIP') AND l_commitdate < l_receiptdate AND l_shipdate < l_commitdate
    AND ${within('l_receiptdate', '1994-01-01', "'1' YEAR")} GROUP BY 1 ORDER BY 1`,
  13: `SELECT placed, COUNT(*) AS customers FROM (
      SELECT c_custkey, COUNT(o_orderkey) FROM customer LEFT OUTER JOIN orders ON c_custkey = o_custkey AND o_comment NOT LIKE '%special%requests%'
      GROUP BY c_custkey) AS counts (c_custkey, placed) GROUP BY placed ORDER BY customers DESC, placed DESC`,
  14: `SELECT 100.00 * SUM(CASE WHEN p_type LIKE 'PROMO%' THEN ${NET} ELSE 0 END) / SUM(${NET}) AS promoted FROM lineitem, part
    WHERE l_partkey = p_partkey AND ${within('l_shipdate', '1995-09-01', "'1' MONTH")}`,
  15: `WITH earned (seller, revenue) AS (SELECT l_suppkey, SUM(${NET}) FROM lineitem WHERE ${within('l_shipdate', '1996-01-01', "'3' MONTH")} GROUP BY 1)
    SELECT s_suppkey, s_name, s_address, s_phone, revenue FROM supplier, earned WHERE s_suppkey = seller AND revenue = (SELECT MAX(revenue) FROM earned) ORDER BY 1`,
  16: `SELECT p_brand, p_type, p_size, COUNT(DISTINCT ps_suppkey) AS suppliers FROM partsupp, part
    WHERE p_partkey = ps_partkey AND p_brand <> 'Brand#45' AND p_type NOT LIKE 'MEDIUM POLISHED%' AND p_size IN (49, 14, 23, 45, 19, 3, 36, 9)
    AND ps_suppkey NOT IN (SELECT s_suppkey FROM supplier WHERE s_comment LIKE '%Customer%Complaints%') GROUP BY 1, 2, 3 ORDER BY 4 DESC, 1, 2, 3`,
  // Questions 17 to 20 are widened, since at scale 0.01 their own parameters leave little or nothing.
  17: `SELECT SUM(l_extendedprice) / 7.0 AS yearly FROM lineitem, part WHERE p_partkey = l_partkey AND p_brand = 'Brand#23' AND p_container LIKE 'MED %'
    AND l_quantity < (SELECT 0.2 * AVG(l_quantity) FROM lineitem WHERE l_partkey = p_partkey)`,
  18: `SELECT c_name, c_custkey, o_orderkey, o_orderdate, o_totalprice, SUM(l_quantity) AS quantity FROM customer, orders, lineitem
    WHERE o_orderkey IN (SELECT l_orderkey FROM lineitem GROUP BY l_orderkey HAVING SUM(l_quantity) > 250) AND c_custkey = o_custkey AND o_orderkey = l_orderkey
    GROUP BY 1, 2, 3, 4, 5 ORDER BY o_totalprice DESC, o_orderdate LIMIT 100`,
  19: `SELECT SUM(${NET}) AS revenue FROM lineitem, part WHERE ${shipment(1, "'SM CASE', 'SM BOX', 'SM PACK', 'SM PKG'", 1, 5)}
    OR ${shipment(2, "'MED BAG', 'MED BOX', 'MED PKG', 'MED PACK'", 10, 10)} OR ${shipment(3, "'LG CASE', 'LG BOX', 'LG PACK', 'LG PKG'", 20, 15)}`,
  20: `SELECT s_name, s_address FROM supplier, nation WHERE s_nationkey = n_nationkey AND n_name = 'CANADA' AND s_suppkey IN (
      SELECT ps_suppkey FROM partsupp WHERE ps_partkey IN (SELECT p_partkey FROM part WHERE p_name LIKE 'f%') AND ps_availqty > (
        SELECT 0.5 * SUM(l_quantity) FROM lineitem WHERE l_partkey = ps_partkey AND l_suppkey = ps_suppkey AND ${within('l_shipdate', '1994-01-01', "'1' YEAR")}))
    ORDER BY s_name`,
  21: `SELECT s_name, COUNT(*) AS waits FROM supplier, lineitem l1, orders, nation
    WHERE s_suppkey = l1.l_suppkey AND o_orderkey = l1.l_orderkey AND o_orderstatus = 'F' AND l1.l_receiptdate > l1.l_commitdate
    AND EXISTS (SELECT * FROM lineitem l2 WHERE l2.l_orderkey = l1.l_orderkey AND l2.l_suppkey <> l1.l_suppkey)
    AND NOT EXISTS (SELECT * FROM lineitem l3 WHERE l3.l_orderkey = l1.l_orderkey AND l3.l_suppkey <> l1.l_suppkey AND l3.l_receiptdate > l3.l_commitdate)
    AND s_nationkey = n_nationkey AND n_name = 'SAUDI ARABIA' GROUP BY s_name ORDER BY waits DESC, s_name LIMIT 100`,
  22: `SELECT ${COUNTRY} AS country, COUNT(*) AS customers, SUM(c_acctbal) AS balance FROM customer
    WHERE ${IN_COUNTRIES} AND c_acctbal > (SELECT AVG(c_acctbal) FROM customer WHERE c_acctbal > 0.00 AND ${IN_COUNTRIES})
    AND NOT EXISTS (SELECT * FROM orders WHERE o_custkey = c_custkey) GROUP BY 1 ORDER BY 1`,
};

const TIES = {
  'lineitem orders': 'l_orderkey = o_orderkey',
  'customer orders': 'c_custkey = o_custkey',
  'lineitem supplier': 'l_suppkey = s_suppkey',
  'lineitem part': 'l_partkey = p_partkey',
  'lineitem partsupp': 'l_partkey = ps_partkey AND l_suppkey = ps_suppkey',
  'part partsupp': 'p_partkey = ps_partkey',
  'partsupp supplier': 'ps_suppkey = s_suppkey',
  'nation supplier': 'n_nationkey = s_nationkey',
  'nation region': 'n_regionkey = r_regionkey',
};

/** Ten joins of three or four tables along their keys, over all history, each summed by one column. */
export const OVERLAPPING_JOINS = [
  ['customer orders lineitem', 'c_mktsegment', 'l_extendedprice'],
  ['orders lineitem supplier', 'o_orderpriority', 's_acctbal'],
  ['orders lineitem part', 'p_size', 'o_totalprice'],
  ['orders lineitem partsupp', 'o_orderpriority', 'ps_supplycost'],
  ['lineitem supplier nation', 'n_name', 'l_extendedprice'],
  ['lineitem part partsupp', 'p_size', 'ps_supplycost'],
  ['customer orders lineitem part', 'c_mktsegment', 'p_retailprice'],
  ['customer orders lineitem supplier', 's_nationkey', 'l_quantity'],
  ['lineitem supplier nation region', 'r_name', 'l_quantity'],
  ['part partsupp supplier nation', 'n_name', 'ps_availqty'],
].map(([names, key, summed]) => {
  const tables = names.split(' ');
  const ties = Object.entries(TIES).flatMap(([pair, tie]) =>
    pair.split(' ').every((each) => tables.includes(each)) ? tie : [],
  );
  const from = tables.map((table) => `${table} WINDOW(RANGE UNBOUNDED)`).join(', ');
  return `SELECT ${key}, SUM(${summed}) AS total FROM ${from} WHERE ${ties.join(' AND ')} GROUP BY ${key}`;
});
