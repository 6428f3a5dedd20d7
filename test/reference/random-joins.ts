/** Joins of every type, over every kind of input, on every kind of condition. */
import { arrivals, askAtEachInstant, atInstant, keyedTable, rangeWindow, rowsWindow } from './evaluator.js';

/** By which schemes can serve them. PostgreSQL reads each as it is written. */
const CONDITIONS = {
  equality: [
    'x.k = y.k',
    'x.s = y.s',
    'x.k = y.k AND x.s = y.s',
    'x.k IS NOT DISTINCT FROM y.k',
    'x.s IS NOT DISTINCT FROM y.s',
    'x.k + 1 = y.v',
    'x.k = y.k AND x.v <> y.v',
    'x.k = y.k AND x.v < y.v',
    'x.s = y.s AND ABS(x.v - y.v) <= 2',
  ],
  order: [
    'ABS(x.v - y.v) <= 1',
    'ABS(y.v - x.v + 1) < 3',
    'ABS(x.v - y.v) <= 1.5',
    'x.v BETWEEN y.v - 2 AND y.v + 1',
    'x.v BETWEEN y.k AND y.v',
    'x.v * 0.5 BETWEEN y.k - 0.5 AND y.k + 1',
    'ABS(CAST(x.v AS DOUBLE PRECISION) * 0.25 - y.k) <= 0.5',
    'x.v < y.v',
    'NOT (x.v <= y.k)',
    'x.v + y.v >= 7',
    'x.v + y.v = 4',
    '-x.v > 2 * y.k - 4',
    'x.k <= y.v AND y.k <= x.v',
    'x.k + x.v >= y.v AND y.k + y.v >= x.v',
    'x.v > y.v AND x.s <> y.s',
  ],
  opaque: ['x.v <> y.v', 'x.k = y.k OR x.v = y.v', 'x.s < y.s', '(x.v + y.v) % 3 = 0', 'x.v * y.v > 6', 'TRUE'],
};

const TYPES = ['INNER', 'INNER', 'INNER', 'LEFT', 'RIGHT', 'FULL', 'EXISTS', 'NOT EXISTS'];

export function serves(strategy, { kind }) {
  if (['hash', 'key_map', 'hash_hypercube'].includes(strategy)) return kind === 'equality';
  return kind !== 'opaque' || !['m_bucket', 'equi_weight', 'contrand'].includes(strategy);
}

function randomInput({ pick, between }, data, stream) {
  const events = arrivals(data[stream].rows, data[stream].lateness);
  const [range, rows] = [between(2, 14), between(1, 6)];
  const window = { name: stream, form: 'window', sql: `WINDOW(RANGE ${range})`, timeline: rangeWindow(events, range) };
  return pick([
    window,
    window,
    { name: stream, form: 'history', sql: 'WINDOW(RANGE UNBOUNDED)', timeline: rangeWindow(events, Infinity) },
    { name: stream, form: 'retracting', sql: `WINDOW(ROWS ${rows})`, timeline: rowsWindow(events, rows, 1, () => 0) },
    { name: stream, form: 'events', sql: 'WINDOW(RANGE 1)', timeline: rangeWindow(events, 1) },
    { name: stream, form: 'events', sql: '', timeline: events },
    { name: 'u', form: 'retracting', sql: '', timeline: keyedTable(arrivals(data.u.rows, 0)) },
  ]);
}

export function randomJoin(choose, data) {
  const { pick, oneIn } = choose;
  const kind = pick(['equality', 'equality', 'order', 'order', 'opaque']);
  const [condition, type] = [pick(CONDITIONS[kind]), pick(TYPES)];
  const x = randomInput(choose, data, 'a');
  const y = oneIn(5) ? x : randomInput(choose, data, 'b');
  // A bare stream means its history, unless it is looked up in something that has a window.
  const isBare = (input) => input.form === 'events' && input.sql === '';
  const isLookedUp = isBare(x) && y.sql !== '' && ['INNER', 'LEFT', 'EXISTS', 'NOT EXISTS'].includes(type);
  if (isBare(y) || (isBare(x) && !isLookedUp)) return randomJoin(choose, data);

  const written = (left, right, on) =>
    type.endsWith('EXISTS')
      ? `SELECT x.k, x.v, x.s FROM ${left} WHERE ${type} (SELECT 1 FROM ${right} WHERE ${on})`
      : `SELECT 10 * x.k + COALESCE(y.k, 9) AS k, COALESCE(x.v, 50) + 100 * y.v AS v, COALESCE(x.s, '-') || y.s AS s FROM ${left} ${type} JOIN ${right} ON ${on}`;
  const [left, right] = [`${atInstant(0)} x`, `${atInstant(1)} y`];
  // PostgreSQL has a FULL JOIN only on equalities.
  const reference =
    type === 'FULL'
      ? `${written(left, right, condition).replace('FULL', 'LEFT')} UNION ALL SELECT NULL::int, 50 + 100 * y.v, '-' || y.s FROM ${right} WHERE NOT EXISTS (SELECT 1 FROM ${left} WHERE ${condition})`
      : written(left, right, condition);
  return {
    sql: written(`${x.name} x ${x.sql}`, `${y.name} y ${y.sql}`, condition),
    used: new Set([x.name, y.name]),
    views: [],
    kind,
    features: [kind, type, x.form, y.form, ...(x === y ? ['self-join'] : [])],
    timeline: () => askAtEachInstant(reference, [x.timeline, y.timeline]),
  };
}

const TIES = ['x.k = y.k', 'x.k = y.k', 'x.s = y.s', 'ABS(x.v - y.v) <= 3', 'x.v < y.v', 'x.k <> y.k'];

/** Trees and cycles, now and then with an input that nothing ties to the others. Bare streams meet over all history. */
export function randomManyWayJoin(choose, data) {
  const { pick, oneIn, between, below } = choose;
  const isHistory = oneIn(3);
  const inputOf = (name) => {
    if (isHistory) return { name, sql: '', timeline: rangeWindow(arrivals(data[name].rows, 0), Infinity) };
    const input = randomInput(choose, data, name);
    return input.form === 'events' ? inputOf(name) : input;
  };
  const inputs = Array.from({ length: between(3, isHistory ? 3 : 5) }, () =>
    inputOf(pick(isHistory ? ['p', 'q'] : ['a', 'b', 'p'])),
  );
  const tie = (first, second) => pick(TIES).replaceAll('x.', `t${first}.`).replaceAll('y.', `t${second}.`);
  const conditions = inputs
    .slice(1)
    .flatMap((_, index) => (index === 0 || !oneIn(12) ? tie(below(index + 1), index + 1) : []));
  if (oneIn(4)) conditions.push(tie(0, inputs.length - 1));
  if (oneIn(6)) conditions.push('t0.k + t1.k >= t2.k');
  const groups = isHistory || !oneIn(3);
  const select = groups ? 't0.k, CAST(COUNT(*) AS INT) AS v, MAX(t1.s) AS s' : 't0.k, t1.v, t2.s';
  const written = (from) =>
    `SELECT ${select} FROM ${from} WHERE ${conditions.join(' AND ')}${groups ? ' GROUP BY t0.k' : ''}`;
  return {
    sql: written(inputs.map(({ name, sql }, index) => `${name} t${index} ${sql}`).join(', ')),
    used: new Set(inputs.map(({ name }) => name)),
    views: [],
    timeline: () =>
      askAtEachInstant(
        written(inputs.map((_, index) => `${atInstant(index)} t${index}`).join(', ')),
        inputs.map(({ timeline }) => timeline),
      ),
  };
}
