/** Random expressions over rows of (k, v, s). `«a¦b»` is spelled a for Weir and b for PostgreSQL. */

export const forWeir = (sql) => sql.replace(/«([^¦]*)¦[^»]*»/g, '$1');
export const forPostgres = (sql) => sql.replace(/«[^¦]*¦([^»]*)»/g, '$1');

export function expressions({ between, oneIn, pick }) {
  const column = (tables, names) => `${pick(tables)}.${pick(names)}`;
  const comparison = () => pick(['=', '=', '<>', '<', '<=', '>', '>=']);

  function number(tables, depth = 1) {
    if (depth === 0 || oneIn(2)) return oneIn(6) ? String(between(0, 4)) : column(tables, ['k', 'v']);
    const inner = () => number(tables, depth - 1);
    return pick([
      () => `(${inner()} ${pick(['+', '-'])} ${inner()})`,
      () => `(${inner()} * ${inner()} % 11)`,
      () => `(${inner()} / NULLIF(${inner()}, 0))`,
      () => `COALESCE(${inner()}, ${inner()})`,
      () => `${pick(['GREATEST', 'LEAST'])}(${inner()}, ${inner()})`,
      () => `ABS(${inner()})`,
      () => `CAST(${otherType(inner(), tables)} AS INT)`,
      () => `LENGTH(${text(tables, 0)})`,
      () => `CASE WHEN ${condition(tables, depth - 1)} THEN ${inner()}${oneIn(2) ? ` ELSE ${inner()}` : ''} END`,
    ])();
  }

  /** A small whole number, by way of the other types and their functions. */
  function otherType(value, tables) {
    const time = `(TIMESTAMP '2024-03-09 20:00' + ${value} * INTERVAL '7' HOUR)`;
    return pick([
      `CAST(${value} % 100 AS BIGINT) * 40000000000000001 / 7 % 11`,
      `ROUND(${value} / 3.0, 1) * 10 % 11`,
      `EXTRACT(DAY FROM DATE '2024-02-27' + ${value} + INTERVAL '1' MONTH)`,
      `EXTRACT(HOUR FROM ${time}::TIMESTAMPTZ AT TIME ZONE 'America/New_York')`,
      `TO_CHAR(DATE_TRUNC('week', ${time}), 'DD')`,
      `CAST('{"a":[0,' || ${value} || ']}' AS JSON) -> 'a' ->> 1`,
      `LENGTH(REGEXP_REPLACE(${text(tables, 0)}, 'a|c$', 'xy', 'g'))`,
      `count_char(${text(tables, 0)}, 'a')`,
    ]);
  }

  function text(tables, depth = 1) {
    const plain = column(tables, ['s']);
    if (depth === 0 || !oneIn(3)) return plain;
    return pick([
      `LEFT(${plain} || ${column(tables, ['s'])}, 3)`,
      `COALESCE(${plain}, 'z')`,
      `CAST(ABS(${column(tables, ['k'])}) % 10 AS TEXT)`,
      `NULLIF(${plain}, 'a')`,
    ]);
  }

  function condition(tables, depth = 1) {
    const operand = () => number(tables, Math.min(depth, 1));
    if (depth > 0 && oneIn(3)) {
      const inner = () => condition(tables, depth - 1);
      return pick([
        () => `(${inner()} OR ${inner()} AND ${inner()})`,
        () => `(${inner()} AND ${inner()})`,
        () => `NOT (${inner()})`,
        () => `(${inner()}) IS NOT TRUE`,
      ])();
    }
    return pick([
      () => `${column(tables, ['k', 'v'])} ${comparison()} ${operand()}`,
      () => `${column(tables, ['v'])} ${pick(['<', '>=', '<>'])} ${between(1, 5)}`,
      () => `${text(tables, 0)} ${comparison()} ${pick(["'ab'", text(tables, depth)])}`,
      () => `${column(tables, ['k', 'v', 's'])} IS ${pick(['NOT ', 'NOT ', ''])}NULL`,
      () => `${operand()} ${pick(['', 'NOT '])}IN (1, 2, ${pick(['0', 'NULL', operand()])})`,
      () => `${operand()} ${pick(['', 'NOT '])}BETWEEN 0 AND ${operand()}`,
      () => `${operand()} IS ${pick(['', 'NOT '])}DISTINCT FROM ${operand()}`,
      () => `${text(tables, 0)} ${pick(['', 'NOT '])}LIKE ${pick(["'a%'", "'%b'", "'_'"])}`,
    ])();
  }

  /** Mostly an equality, so that joins have matches and keys. */
  function link(left, right) {
    const main = pick([
      `${left}.k = ${right}.k`,
      `${left}.k = ${right}.k`,
      `${right}.k = ${left}.v`,
      `${left}.s = ${right}.s`,
      `${left}.k + 1 = ${right}.k`,
      `${left}.v < ${right}.v`,
      pick([
        `ABS(${left}.v - ${right}.v) <= ${between(0, 2)}`,
        `${right}.k BETWEEN ${left}.v - ${between(0, 3)} AND ${left}.v + 1`,
        `${left}.k = ${right}.k AND ${left}.v > ${right}.v AND ${left}.v < ${right}.v + 4`,
      ]),
      `${left}.k IS NOT DISTINCT FROM ${right}.k`,
    ]);
    return oneIn(3) ? `${main} ${pick(['AND', 'AND', 'OR'])} ${condition([left, right])}` : main;
  }

  // Doubles are compared as whole hundredths, just clear of the values at which rounding could differ.
  const hundredths = (value) => `CAST(FLOOR(${value} * 100 + 0.00137) AS INT) % 97`;

  /** `over` is an OVER clause, or nothing. */
  function numberAggregate(tables, over = '') {
    const value = number(tables);
    const filter = oneIn(5) ? ` FILTER (WHERE ${condition(tables, 0)})` : '';
    const of = (name, argument = value) =>
      `${name}(${!over && argument !== '*' && oneIn(5) ? 'DISTINCT ' : ''}${argument})${filter}${over}`;
    const everywhere = [
      () => `CAST(${of('COUNT', '*')} AS INT)`,
      () => `CAST(${of('COUNT')} AS INT)`,
      () => `CAST(${of('SUM')} AS INT) % 97`,
      () => `CAST(${of('SUM', `${value} * 0.25`)} * 4 AS INT) % 97`,
      () => `CAST(${of('SUM', `CAST(${value} AS FLOAT) / 8`)} * 8 AS INT) % 97`,
      () => of(pick(['MIN', 'MAX'])),
      () => hundredths(of('AVG')),
      () => hundredths(of(pick(['STDDEV', 'STDDEV_POP', 'VARIANCE', 'VAR_POP']))),
      () => `CAST(${of(pick(['BOOL_AND', 'BOOL_OR']), condition(tables, 0))} AS INT)`,
    ];
    const key = column(tables, ['v']);
    const direction = pick(['MIN', 'MAX']);
    const grouped = [
      () => `CAST(«sum_of_squares(${key})¦SUM(${key} * ${key})»${filter} % 97 AS INT)`,
      () => hundredths(`«MEDIAN(${key})¦PERCENTILE_CONT(0.5) WITHIN GROUP (ORDER BY ${key})»${filter}`),
      () => hundredths(`PERCENTILE_CONT(0.3) WITHIN GROUP (ORDER BY ${key}${pick(['', ' DESC'])})${filter}`),
      () => `PERCENTILE_DISC(${pick([0, 0.25, 0.5, 1])}) WITHIN GROUP (ORDER BY ${key})${filter}`,
      () =>
        `«ARG_${direction}(${tables[0]}.k, ${key})¦(ARRAY_AGG(${tables[0]}.k ORDER BY ${key} ${direction === 'MAX' ? 'DESC' : ''}, ${tables[0]}.k) FILTER (WHERE ${key} IS NOT NULL))[1]»`,
    ];
    return pick(over ? everywhere : [...everywhere, ...everywhere, ...grouped])();
  }

  function textAggregate(tables) {
    const value = column(tables, ['s']);
    return pick([
      `MIN(${value})`,
      `MAX(${value})`,
      `LEFT(STRING_AGG(DISTINCT ${value}, '' ORDER BY ${value}), 6)`,
      `LEFT(STRING_AGG(${value}, '' ORDER BY ${tables[0]}.v DESC, ${value}), 6)`,
    ]);
  }

  /** An order under which only equal rows tie. */
  function totalOrder(table) {
    return pick([
      ['v', 'k', 's'],
      ['s', 'v', 'k'],
      ['k', 's', 'v'],
    ])
      .map((name) => `${table}.${name}${pick(['', ' DESC', ' NULLS FIRST'])}`)
      .join(', ');
  }

  const row = (tables) =>
    `${oneIn(4) ? number(tables) : column(tables, ['k'])} AS k, ${number(tables, 2)} AS v, ${text(tables)} AS s`;

  return { number, text, condition, comparison, link, numberAggregate, textAggregate, totalOrder, row };
}
