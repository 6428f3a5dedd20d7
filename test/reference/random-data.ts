/** Small random inputs, thick with ties, NULLs, gaps and late rows. */

export function chooser(random) {
  return {
    below: random,
    between: (low, high) => low + random(high - low + 1),
    oneIn: (odds) => random(odds) === odds - 1,
    pick: (items) => items[random(items.length)],
  };
}

const COLUMNS = 'k INT, v INT, s TEXT';

/** a and b have late rows; p and q are in order; t is constant; u changes; l has intervals of its own. */
export function randomData({ below, between, oneIn, pick }) {
  const values = () => ({
    k: oneIn(7) ? null : below(4),
    v: oneIn(7) ? null : between(-3, 8),
    s: oneIn(7) ? null : pick(['a', 'b', 'ab', 'c', '']),
  });
  const timed = (mayBeLate, extra = () => ({})) => {
    let latest = below(6);
    return Array.from({ length: oneIn(12) ? 0 : between(3, 14) }, () => {
      latest += pick([0, 0, 1, 1, 1, 2, 3, 7]);
      const ts = mayBeLate && oneIn(4) ? Math.max(0, latest - between(1, 6)) : latest;
      return { ts, ...values(), ...extra(ts) };
    });
  };
  const stream = (rows, lateness = 0, columns = COLUMNS, until = '') => ({
    rows,
    lateness,
    declaration: `STREAM $ (ts BIGINT, ${columns}) ORDERED BY ts ${until} WITH (lateness = '${lateness}', idle_timeout = '1 hour')`,
  });
  return {
    a: stream(timed(true), pick([0, 0, 2])),
    b: stream(timed(true), pick([0, 3])),
    p: stream(timed(false)),
    q: stream(timed(false)),
    l: stream(
      timed(true, (ts) => ({ until: oneIn(6) ? null : ts + below(12) })),
      0,
      `${COLUMNS}, until BIGINT`,
      'VALID UNTIL until',
    ),
    t: { rows: Array.from({ length: below(6) }, values), declaration: `TABLE $ (${COLUMNS})` },
    u: {
      rows: timed(true, () => ({ k: below(4), gone: oneIn(4) })),
      lateness: 0,
      declaration: `TABLE $ (ts BIGINT, ${COLUMNS}, gone BOOLEAN, PRIMARY KEY (k)) ORDERED BY ts WITH (delete_when = 'gone', lateness = '0', idle_timeout = '1 hour')`,
    },
  };
}

export function insertStatement(name, rows) {
  const written = (value) => (typeof value === 'string' ? `'${value}'` : String(value));
  return `INSERT INTO ${name} VALUES ${rows.map((row) => `(${Object.values(row).map(written).join(', ')})`).join(', ')};`;
}

/** Claims about the sources, true or not, that lead the optimizer to every kind of plan. */
export function randomStatistics({ pick, oneIn }, names) {
  const size = () => pick([1, 100, 10_000, 1_000_000]);
  const ofColumn = () =>
    pick([
      `distinct = ${size()}`,
      'frequent = (1 0.6, 2 0.2)',
      'frequent = (NULL 0.5)',
      'histogram = (-2, 1, 1, 3, 9)',
    ]);
  return names.flatMap((name) => [
    `ALTER STREAM ${name} SET STATISTICS (${name === 't' ? 'rows' : 'rate'} = ${size()});`,
    ...['k', 'v'].flatMap((column) =>
      oneIn(4) ? [] : `ALTER STREAM ${name} ALTER COLUMN ${column} SET STATISTICS (${ofColumn()});`,
    ),
  ]);
}
