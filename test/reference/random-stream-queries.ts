/** The random queries whose meaning is not SQL's at each instant: those that make events, and those without a window. */
import * as reference from './evaluator.js';
import { forPostgres, forWeir } from './random-expressions.js';

export function streamQueries({ choose, e, among, source, derived, relational, firstInput, query, groupBy, named }) {
  const { between, oneIn, pick } = choose;
  const anyStream = () => source(pick(['a', 'b', 'p']));
  const plain = (timeline) => timeline.map((rows) => rows.map(reference.valuesOf));

  /** `postgres` gives each result row with its instant, from all the events of the inputs. */
  function overEvents(sql, postgres, inputs, isEvents = true) {
    const timeline = async () =>
      reference.ask(forPostgres(postgres), await Promise.all(inputs.map((input) => input.timeline())));
    return { sql: forWeir(sql), isEvents, timeline };
  }

  function spelled(stream, name, keys, lengths) {
    return oneIn(3)
      ? `TABLE(${name}(TABLE ${stream.sql}${keys}, DESCRIPTOR(ts), ${lengths}))`
      : `${name}(${stream.sql}${keys}, ts, ${lengths})`;
  }

  /** A call of TUMBLE, HOP or CUMULATE, and the bounds of its windows. */
  function fixedWindows(stream) {
    const [slide, size, steps] = [between(1, 5), between(1, 7), between(1, 3)];
    const offset = oneIn(3) ? between(-4, 9) : 0;
    const call = (name, ...lengths) => spelled(stream, name, '', offset === 0 ? lengths : [...lengths, offset]);
    return among({
      TUMBLE: () => [call('TUMBLE', size), reference.hopWindows(size, size, offset)],
      HOP: () => [call('HOP', slide, size), reference.hopWindows(slide, size, offset)],
      CUMULATE: () => [call('CUMULATE', slide, slide * steps), reference.cumulateWindows(slide, slide * steps, offset)],
    });
  }

  function updated() {
    const stream = anyStream();
    const [[from, windows], keep] = [fixedWindows(stream), between(0, 9)];
    const rows = derived(stream, from, false, (timeline) => reference.openWindows(timeline, windows, keep));
    const keys = pick(from.includes('CUMULATE') ? ['window_end'] : ['window_start', 'window_end']);
    const sql = pick([
      `SELECT x.k, ${e.numberAggregate(['x'])} AS v, ${e.textAggregate(['x'])} AS s FROM $0 x GROUP BY x.k, ${keys}`,
      `SELECT CAST(${keys} AS INT) AS k, ${e.numberAggregate(['x'])} AS v, MIN(x.s) AS s FROM $0 x WHERE ${e.condition(['x'])} GROUP BY ${keys} HAVING COUNT(*) < 4`,
      `SELECT x.k, CAST(${keys} AS INT) AS v, x.s FROM $0 x GROUP BY x.k, x.s, ${keys}`,
    ]);
    return relational(`${sql}« EMIT UPDATES KEEP ${keep}¦»`, [rows], false, {
      columns: 'k, v, s, window_start, window_end',
    });
  }

  function bucketed() {
    const stream = anyStream();
    const closed = () => {
      const [from, windows] = fixedWindows(stream);
      return derived(stream, from, true, (timeline) => reference.closedWindows(timeline, windows));
    };
    const sessions = (gap) =>
      derived(stream, spelled(stream, 'SESSION', ' PARTITION BY k', gap), true, (timeline) =>
        reference.sessions(timeline, gap),
      );
    const rows = oneIn(3) ? among({ SESSION: () => sessions(between(1, 7)) }) : closed();
    const bounds = 'CAST(x.window_start * 3 + x.window_end AS INT)';
    const sql = pick([
      `SELECT x.k, ${e.numberAggregate(['x'])} AS v, ${e.textAggregate(['x'])} AS s FROM $0 x GROUP BY x.k, window_start, window_end`,
      `SELECT CAST(COUNT(*) AS INT) AS k, MAX(x.v) + ${bounds} AS v, MIN(x.s) AS s FROM $0 x GROUP BY window_start, window_end`,
      `SELECT k, v, s FROM (SELECT x.*, ROW_NUMBER() OVER (PARTITION BY window_end ORDER BY ${e.totalOrder('x')}) AS n FROM $0 x) r WHERE n <= 2`,
      `SELECT x.k, y.v, x.s FROM $0 x ${pick(['JOIN', 'LEFT JOIN', 'FULL JOIN'])} $0 y ON x.window_end = y.window_end AND x.k = y.v`,
    ]);
    return relational(sql, [rows], true, { columns: 'k, v, s, window_start, window_end' });
  }

  function repeated() {
    const stream = anyStream();
    const [size, slide] = [between(1, 8), between(2, 5)];
    const relation = groupBy(
      derived(stream, `${stream.sql} WINDOW(RANGE ${size} SLIDE ${slide})`, false, (timeline) =>
        reference.rangeWindow(timeline, size, slide),
      ),
    );
    return derived(relation, `RSTREAM(${relation.sql})`, true, (timeline) =>
      plain(timeline).map((rows, t) => ((t + 1) % slide === 0 && t >= firstInput() ? rows : [])),
    );
  }

  /** Something that a window can follow. */
  function events(depth) {
    const view = named?.events();
    if (view) return view;
    if (depth === 0 || oneIn(2)) {
      const stream = anyStream();
      if (!oneIn(5)) return { ...stream, sql: `(SELECT k, v, s FROM ${stream.sql})` };
      const condition = e.condition(['x']);
      return overEvents(
        `(SELECT k, v, s FROM ${stream.sql} x WHERE ${condition})`,
        `SELECT * FROM in0 x WHERE ${condition}`,
        [stream],
      );
    }
    const changes = (name, derive) => {
      const relation = query(depth - 1);
      return derived(relation, `${name}(${relation.sql})`, true, derive);
    };
    // What has been through ISTREAM no longer has an order of arrival, so a ROWS window breaks its ties by value.
    const byValue = (inner) => derived(inner, `ISTREAM(${inner.sql})`, true, reference.inserted);
    return among({
      ISTREAM: () => changes('ISTREAM', reference.inserted),
      DSTREAM: () => changes('DSTREAM', reference.deleted),
      RSTREAM: repeated,
      buckets: () => byValue(bucketed()),
    });
  }

  function intervalJoin() {
    const inputs = [source('p'), source('q')];
    const [p, q] = inputs.map(({ sql }) => sql);
    const [before, after] = [between(0, 3), between(0, 5)];
    const match = (time) => `(${link}) AND y.${time} BETWEEN x.${time} - ${before} AND x.${time} + ${after}`;
    const link = e.link('x', 'y');
    const columns = 'COALESCE(x.k, y.v) AS k, y.v AS v, x.s AS s';
    const pairs = `SELECT GREATEST(x.t, y.t) AS t, ${columns} FROM in0 x JOIN in1 y ON ${match('t')}`;
    const alone = (own, other, deadline) =>
      `SELECT ${own}.t + ${deadline + 1} AS t, ${columns} FROM in0 x ${own === 'x' ? 'LEFT' : 'RIGHT'} JOIN in1 y ON ${match('t')} WHERE ${other}.t IS NULL`;
    const joined = (type, ...parts) =>
      overEvents(
        `SELECT ${columns} FROM ${p} x ${type} JOIN ${q} y ON ${match('ts')}`,
        parts.join(' UNION ALL '),
        inputs,
      );
    const matching = `FROM in1 y WHERE ${match('t')}`;
    const tested = (not, postgres) =>
      overEvents(
        `SELECT k, v, s FROM ${p} x WHERE ${not} EXISTS (SELECT 1 FROM ${q} y WHERE ${match('ts')})`,
        postgres,
        inputs,
      );
    return among({
      'interval join': () => overEvents(`SELECT ${columns} FROM ${p} x, ${q} y WHERE ${match('ts')}`, pairs, inputs),
      'chain of interval joins': () => {
        const [type, anchor, width] = [pick(['JOIN', 'LEFT JOIN']), pick(['x', 'y']), between(0, 4)];
        const third = (time) => `z.k = y.k AND ABS(z.${time} - ${anchor}.${time}) <= ${width}`;
        const all = `FROM in0 x JOIN in1 y ON ${match('t')} JOIN in0 z ON ${third('t')}`;
        // The WHERE leaves only matches, so the outer join's bound must lose none of them.
        const sql = `SELECT x.k, y.v, z.s FROM ${p} x JOIN ${q} y ON ${match('ts')} ${type} ${p} z ON ${third('ts')} WHERE z.ts IS NOT NULL`;
        return overEvents(sql, `SELECT GREATEST(x.t, y.t, z.t) AS t, x.k, y.v, z.s ${all}`, inputs);
      },
      'left interval join': () => joined('LEFT', pairs, alone('x', 'y', after)),
      'right interval join': () => joined('RIGHT', pairs, alone('y', 'x', before)),
      'full interval join': () => joined('FULL', pairs, alone('x', 'y', after), alone('y', 'x', before)),
      'anti interval join': () =>
        tested('NOT', `SELECT x.t + ${after + 1} AS t, k, v, s FROM in0 x WHERE NOT EXISTS (SELECT 1 ${matching})`),
      'semi interval join': () =>
        tested('', `SELECT (SELECT MIN(GREATEST(x.t, y.t)) ${matching}) AS t, k, v, s FROM in0 x`),
    });
  }

  function running() {
    const stream = source('p');
    const partition = pick(['', 'PARTITION BY x.k ']);
    const byRows = `${partition}ORDER BY «x.ts¦x.t, x.seq»`;
    const edges = pick([
      '2 PRECEDING AND CURRENT ROW',
      'UNBOUNDED PRECEDING AND CURRENT ROW',
      '3 PRECEDING AND 1 PRECEDING',
    ]);
    const range = `${partition}ORDER BY «x.ts¦x.t»${pick(['', ' RANGE BETWEEN 3 PRECEDING AND CURRENT ROW'])}`;
    const value = pick([
      () => e.numberAggregate(['x'], ` OVER (${pick([`${byRows} ROWS BETWEEN ${edges}`, range])})`),
      () => `LAG(x.v${pick(['', ', 2', ', 1, 9'])}) OVER (${byRows})`,
      () => `${pick(['FIRST_VALUE', 'LAST_VALUE'])}(x.v) OVER (${byRows} ROWS BETWEEN 3 PRECEDING AND 1 PRECEDING)`,
    ])();
    return overEvents(
      `SELECT x.k, ${value} AS v, x.s FROM ${stream.sql} x`,
      `SELECT x.t, x.k, ${value} AS v, x.s FROM in0 x`,
      [stream],
    );
  }

  function withoutWindow(depth) {
    const history = () => {
      const stream = events(depth);
      return derived(stream, stream.sql, false, (timeline) => reference.rangeWindow(timeline, Infinity));
    };
    return among({
      'aggregate over history': () => groupBy(history()),
      'DISTINCT over history': () => relational('SELECT DISTINCT k, v % 2 AS v, s FROM $0 x', [history()], false),
      'LIMIT over history': () =>
        relational(`SELECT k, v, s FROM $0 x ORDER BY ${e.totalOrder('x')} LIMIT 3`, [history()], false),
      'RANK over history': () =>
        relational(
          `SELECT k, v, s FROM (SELECT x.*, ${pick(['RANK', 'DENSE_RANK'])}() OVER (PARTITION BY k ORDER BY v) AS n FROM $0 x) r WHERE n <= 2`,
          [history()],
          false,
        ),
      'EXCEPT over history': () =>
        relational('SELECT k, 0 AS v, s FROM $0 x EXCEPT SELECT k, 0, s FROM $1 x', [history(), history()], false),
      'outer join over history': () =>
        relational(
          `SELECT ${e.row(['x', 'y'])} FROM $0 x LEFT JOIN $1 y ON ${e.link('x', 'y')}`,
          [history(), history()],
          false,
        ),
      'NOT IN over history': () =>
        relational(
          `SELECT k, v, s FROM $0 x WHERE x.v NOT IN (SELECT y.v FROM $1 y${pick(['', ' WHERE y.k = x.k'])})`,
          [history(), history()],
          false,
        ),
      'subquery over history': () =>
        relational(
          `SELECT k, (SELECT CAST(COUNT(*) AS INT) FROM $1 y WHERE ${e.link('x', 'y')}) AS v, s FROM $0 x`,
          [events(depth), history()],
          true,
        ),
      'join over history': () => {
        const tail = `${e.row(['x', 'y'])} FROM $0 x, $1 y, $2 z WHERE (${e.link('x', 'z')}) AND y.k = z.k`;
        const inputs = [events(depth), events(0), events(0)];
        return overEvents(
          `SELECT ${tail.replace(/\$(\d)/g, (_, index) => inputs[index].sql)}`,
          `SELECT GREATEST(x.t, y.t, z.t) AS t, ${tail.replace(/\$(?=\d)/g, 'in')}`,
          inputs,
        );
      },
      'join to a changing table': () =>
        relational(
          `SELECT ${e.row(['x', 'y'])} FROM $0 x ${pick(['JOIN', 'LEFT JOIN'])} $1 y ON x.k = y.k`,
          [events(depth), source('u', false, reference.keyedTable)],
          true,
        ),
      'time bounds': intervalJoin,
      'time bounds again': intervalJoin,
      'running OVER': running,
      buckets: bucketed,
      'EMIT UPDATES': updated,
    });
  }

  return { events, bucketed, repeated, intervalJoin, running, query: withoutWindow };
}
