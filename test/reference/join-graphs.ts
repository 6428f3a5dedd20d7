/** Joins of three to six inputs, in every shape, on every kind of condition and over both kinds of window. */
import { arrivals, askAtEachInstant, atInstant, keyedTable, rangeWindow, rowsWindow } from './evaluator.js';

/** Whether two inputs, the first before the second, have a condition between them. */
const SHAPES = {
  chain: (first, second) => second === first + 1,
  star: (first) => first === 0,
  cycle: (first, second, size) => second === first + 1 || second - first === size - 1,
  clique: () => true,
};

const CONDITIONS = {
  equality: [
    'x.k = y.k',
    'x.k = y.k',
    'x.s = y.s',
    'x.k % 2 = ABS(y.v) % 2',
    'x.k IS NOT DISTINCT FROM y.k',
    'x.k = y.k AND x.v <= y.v + 4',
  ],
  band: [
    'ABS(x.v - y.v) <= 3',
    'x.v BETWEEN y.k - 3 AND y.k + 4',
    'ABS(x.v * 0.5 - y.k) <= 2.5',
    'x.v < y.v + 3',
    'x.k <= y.v + 2 AND y.k <= x.v + 3',
  ],
  opaque: [
    'x.k <> y.k',
    '(x.v + y.v) % 3 <> 0',
    'x.s <= y.s',
    'x.k = y.k OR x.v > y.v',
    "count_char(x.s || y.s, 'a') < 2",
  ],
};

export const GRAPHS = Object.keys(SHAPES).flatMap((shape) =>
  [3, 4, 5, 6].flatMap((size) =>
    Object.keys(CONDITIONS).flatMap((kind) => ['time', 'count'].map((window) => ({ shape, size, kind, window }))),
  ),
);

/** The best plan pairs its inputs by k or by s, whichever is believed to have more values. */
export const SQUARE = {
  shape: 'cycle',
  size: 4,
  kind: 'equality',
  window: 'time',
  between: (first, second) =>
    second === first + 1 && first % 2 === 0
      ? ['x.k = y.k', 'x.k = y.k AND x.v <= y.v + 6']
      : ['x.s = y.s', 'x.s = y.s AND (x.v + y.v) % 5 <> 0'],
};

const COUNT = 'CAST(COUNT(*) AS INT) AS v';
/** Views can keep up each of these. */
const SUMMARIES = [
  ['t0.k', COUNT, 'MAX(t1.s) AS s', 'GROUP BY t0.k'],
  ['CAST(COUNT(t2.v) AS INT) AS k', 'CAST(SUM(t1.v) AS INT) AS v', 't0.s', 'GROUP BY t0.s, t2.k'],
  [
    't2.k + 1 AS k',
    'CAST(SUM(t0.v * 2) FILTER (WHERE t0.k > 0) AS INT) AS v',
    'MIN(t2.s) FILTER (WHERE t2.v > 0) AS s',
    'GROUP BY t2.k + 1',
  ],
  [
    'CAST(COUNT(*) FILTER (WHERE t0.v > 1 AND t1.k < 3) AS INT) AS k',
    'CAST(SUM(CAST(t0.v AS DECIMAL(9, 0)) * CAST(t2.k AS DECIMAL(9, 0))) AS INT) AS v',
    't1.s',
    'GROUP BY t1.s',
  ],
];

function inputOf({ pick, between, oneIn }, data, { window, size }) {
  const name = pick(['a', 'b', 'p']);
  const events = arrivals(data[name].rows, data[name].lateness);
  // Now and then an input is of the other kind, or of neither.
  const kind = oneIn(6) ? pick(['time', 'count', 'history', 'table']) : window;
  const [range, rows] = [between(6, 30 - 2 * size), between(2, 10 - size)];
  if (kind === 'table') return { name: 'u', sql: '', timeline: keyedTable(arrivals(data.u.rows, 0)) };
  if (kind === 'count') return { name, sql: `WINDOW(ROWS ${rows})`, timeline: rowsWindow(events, rows, 1, () => 0) };
  const length = kind === 'history' ? Infinity : range;
  return {
    name,
    sql: `WINDOW(RANGE ${length === Infinity ? 'UNBOUNDED' : range})`,
    timeline: rangeWindow(events, length),
  };
}

/** `withHint` gives its SQL. If it is `summed`, it is an aggregate that views can keep up. */
export function randomGraphJoin(choose, data, graph, summed) {
  const { pick, oneIn, below } = choose;
  const { shape, size, kind, between = () => CONDITIONS[kind] } = graph;
  const inputs = Array.from({ length: size }, () => inputOf(choose, data, graph));
  const hasEvents = !summed && oneIn(5);
  for (let count = hasEvents ? pick([1, 1, 2]) : 0; count > 0; count--)
    inputs[below(size)] = { name: 'p', sql: '', timeline: arrivals(data.p.rows, 0) };
  const conditions = inputs.flatMap((_, first) =>
    inputs.flatMap((_, second) =>
      second > first && SHAPES[shape](first, second, size)
        ? `(${pick(between(first, second)).replaceAll('x.', `t${first}.`).replaceAll('y.', `t${second}.`)})`
        : [],
    ),
  );
  if (oneIn(6)) conditions.push('t0.k + t1.k >= t2.k');
  const listed = ['t0.k', `t1.v + 10 * t${size - 1}.k AS v`, 't2.s', ''];
  const [k, v, s, grouping] = summed || (!hasEvents && oneIn(4)) ? pick(SUMMARIES) : listed;
  const written = (hint, from) =>
    `SELECT ${hint} ${k}, ${v}, ${s} FROM ${from.join(', ')} WHERE ${conditions.join(' AND ')} ${grouping}`;
  return {
    withHint: (hint) =>
      written(
        hint && `/*+ ${hint} */`,
        inputs.map(({ name, sql }, index) => `${name} t${index} ${sql}`),
      ),
    used: new Set(inputs.map(({ name }) => name)),
    views: [],
    kind: kind === 'band' ? 'order' : kind,
    namesWindow: inputs.some(({ sql }) => sql !== ''),
    timeline: () =>
      askAtEachInstant(
        written(
          '',
          inputs.map((_, index) => `${atInstant(index)} t${index}`),
        ),
        inputs.map(({ timeline }) => timeline),
      ),
  };
}
