import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { SqlError } from '../../planner/sql/sql-error.js';
import { parseScript } from '../../planner/sql/statements.js';
import { openEngine } from '../support/engine.js';
import { caseCount, SEED } from '../support/sampling.js';

/** PostgreSQL's operators, from the loosest to the tightest. `_` stands for an operand. */
const LEVELS = [
  ['_ OR _'],
  ['_ AND _'],
  ['NOT _'],
  ['_ IS NULL', '_ IS NOT DISTINCT FROM _'],
  ['_ = _', '_ < _'],
  ['_ BETWEEN _ AND _', '_ NOT LIKE _', '_ IN (1, 2)'],
  ['_ || _', '_ ->> _'],
  ['_ + _', '_ - _'],
  ['_ * _', '_ % _'],
  ['_ ^ _'],
  ['- _'],
  ['_ :: INT'],
];
const FORMS = LEVELS.flatMap((forms, level) => forms.map((form) => ({ form, level })));

const { tree } = fc.letrec((self) => ({
  tree: fc.oneof(
    { maxDepth: 4 },
    fc.constantFrom('a', 'b', "'it''s'", 't.c'),
    fc.tuple(fc.constantFrom(...FORMS), self('tree'), self('tree'), self('tree')),
  ),
}));

function print(node, isMinimal, least = 0) {
  if (typeof node === 'string') return node;
  const [{ form, level }, ...operands] = node;
  // Chains of AND or OR are read as one list, so those keep their parentheses.
  const text = form.replace(/_/g, (_, at) =>
    print(operands.shift(), isMinimal, at === 0 && level > 6 ? level : level + 1),
  );
  return isMinimal && level >= least ? text : `(${text})`;
}

const parsed = (sql) => JSON.stringify(parseScript(sql)[0].query, (key, value) => (key === 'at' ? undefined : value));

test('an expression means the same with the fewest parentheses as with all of them, in every clause', () => {
  const inClauses = (text) =>
    `SELECT ${text}, 1 FROM t JOIN u ON ${text}, v WHERE ${text} GROUP BY ${text} HAVING ${text} ORDER BY ${text}`;
  fc.assert(
    fc.property(tree, (node) => {
      expect(parsed(inClauses(print(node, true)))).toBe(parsed(inClauses(print(node, false))));
    }),
    { seed: 1, numRuns: 1000 },
  );
});

test.each([
  ['SELECT * FROM a, b RIGHT JOIN c ON x', 'SELECT * FROM a CROSS JOIN (b RIGHT OUTER JOIN c ON x)'],
  ['SELECT * FROM a JOIN b ON x, c', 'SELECT * FROM (a INNER JOIN b ON x) CROSS JOIN c'],
  ['SELECT ALL AVG(ALL x) y FROM s z [RANGE 2 hours]', 'SELECT AVG(x) AS y FROM s WINDOW(RANGE 120 MINUTES) AS z'],
  ["SELECT /* ; /* ' */ */ ';' -- ;\n FROM s LIMIT 1", "SELECT ';' FROM s FETCH FIRST ROW ONLY"],
])('%s is %s', (written, meant) => {
  expect(parsed(written)).toBe(parsed(meant));
});

const engine = await openEngine();
await engine.execute(
  'CREATE STREAM s (ts TIMESTAMP, k INT, s TEXT, j JSON) ORDERED BY ts; CREATE TABLE t (k INT PRIMARY KEY, d DECIMAL(5,2))',
);
afterAll(() => engine.close());

test('any edit to a query gives a plan, or an error with a place and a hint', async () => {
  const queries = [
    'SELECT k , COUNT ( DISTINCT s ) FILTER ( WHERE k > 1 ) n FROM s WINDOW ( RANGE 1 HOUR SLIDE 5 ) LEFT JOIN t USING ( k ) GROUP BY 1 HAVING n > 1 ORDER BY 2 DESC LIMIT 3',
    "WITH w AS ( SELECT * FROM TUMBLE ( s , ts , INTERVAL '1' MINUTE ) ) SELECT j -> 'a' , LAG ( k ) OVER ( PARTITION BY s ORDER BY ts ) FROM w EXCEPT SELECT NULL , d FROM t",
    "SELECT CASE WHEN k IN ( SELECT k FROM t WHERE d > a . k ) THEN ( SELECT MAX ( d ) FROM t ) END , ts - ts , j . x || 'y' FROM ISTREAM ( s [ ROWS 2 ] ) a , UNNEST ( j ) u",
    'SELECT a . k , ROUND ( SUM ( b . k ) / 2.5 , 1 ) FROM s a FULL JOIN s b ON a . k = b . k AND b . ts BETWEEN a . ts AND a . ts WHERE NOT EXISTS ( SELECT 1 FROM s ) GROUP BY a . k',
  ].map((sql) => sql.split(' '));
  const edits = fc.array(
    fc.tuple(
      fc.nat(60),
      fc.nat(2),
      fc.array(fc.constantFrom(...queries.flat(), "'", '"', '/*', '1e999', '😀'), { maxLength: 1 }),
    ),
    { minLength: 1, maxLength: 2 },
  );
  let planned = 0;
  await fc.assert(
    fc.asyncProperty(fc.constantFrom(...queries), edits, async (words, changes) => {
      const sql = changes
        .reduce((current, [at, removed, added]) => current.toSpliced(at + 1, removed, ...added), words)
        .join(' ');
      const error = await engine.query(sql).then(
        () => undefined,
        (thrown) => thrown,
      );
      if (error === undefined) planned++;
      else
        expect(error, error.stack).toSatisfy(
          (each) => each instanceof SqlError && each.line > 0 && each.column > 0 && each.hint.length > 0,
        );
    }),
    { seed: SEED, numRuns: caseCount('RANDOM_CASES', 2000, 6000) },
  );
  expect(planned).toBeGreaterThan(100);
});

const nest = (times, wrap, start) => Array.from({ length: times }).reduce(wrap, start);

test.each([
  ['parentheses', `SELECT ${'('.repeat(100_000)}1${')'.repeat(100_000)}`],
  ['a chain of sums', `SELECT 1${' + k'.repeat(100_000)} FROM t`],
  ['subqueries', nest(1000, (inner) => `SELECT * FROM (${inner})`, 'SELECT 1')],
  ['BETWEEN inside BETWEEN', `SELECT ${nest(60, (inner) => `(${inner} BETWEEN TRUE AND (k > 1))`, '(k > 0)')} FROM t`],
  [
    'queries that each use the last twice',
    `WITH ${nest(60, (list, _, n) => `${list}, w${n + 1} AS (SELECT a.k FROM w${n} a, w${n} b)`, 'w0 AS (SELECT k FROM t)')} SELECT * FROM w60`,
  ],
  ['full joins', `SELECT 1 FROM t t0 ${nest(40, (joins, _, n) => `${joins} FULL JOIN t t${n + 1} ON TRUE`, '')}`],
  ['text', `SELECT '${'x'.repeat(4_000_000)}'`],
])('too much of %s is refused', async (_, sql) => {
  await expect(engine.plan(sql)).rejects.toMatchObject({ code: 'limit_exceeded', line: 1 });
});

test('long queries of the kinds that programs write are run', async () => {
  const numbers = Array.from({ length: 2000 }, (_, n) => n);
  await engine.execute('INSERT INTO t VALUES (1999, 1)');
  const sql = `SELECT CASE ${numbers.map((n) => `WHEN k = ${n} THEN ${-n}`).join(' ')} END AS c, ${nest(100, (inner) => `(${inner} + 1)`, 'k')} AS n
    FROM t WHERE k IN (${numbers}) AND (${numbers.map((n) => `k = ${n}`).join(' OR ')})`;
  expect(await engine.rows(sql)).toEqual([{ c: -1999, n: 2099 }]);
});
