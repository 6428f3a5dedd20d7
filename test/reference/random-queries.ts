/**
 * Random nested queries, each with its meaning. A query or FROM item is `{ sql, isEvents, timeline }`, where `timeline`
 * asks the reference evaluator. Every one has the columns k, v and s, so any can stand inside any other.
 */
import * as reference from './evaluator.js';
import { expressions, forPostgres, forWeir } from './random-expressions.js';
import { streamQueries } from './random-stream-queries.js';

export function randomQuery(choose, data) {
  const { query, used, views, features } = queryMakers(choose, data);
  return { ...query(choose.between(0, 2)), used, views, features };
}

/**
 * With `named`, the query may read named queries. Its `stream(source)`, `events()` and `result()` each give one that can
 * stand in that place, or nothing, and `firstInputs()` gives the time of the first input row of each that was given.
 */
export function queryMakers(choose, data, named = undefined) {
  const { between, oneIn, pick } = choose;
  const e = expressions(choose);
  const used = new Set();
  const features = new Set();
  const views = [];
  const among = (makers) => {
    const name = pick(Object.keys(makers));
    features.add(name);
    return makers[name]();
  };
  const arrivals = (name) => reference.arrivals(data[name].rows, data[name].lateness);
  const firstInput = () =>
    Math.min(
      ...(named?.firstInputs() ?? []),
      ...[...used]
        .filter((name) => name !== 't')
        .flatMap((name) => reference.eventsOf(arrivals(name)).map(({ t }) => t)),
    );
  const derived = (item, sql, isEvents, derive) => ({
    sql,
    isEvents,
    timeless: item.timeless,
    timeline: async () => derive(await item.timeline()),
  });

  function source(name, isEvents = true, derive = (timeline) => timeline) {
    const view = isEvents && named?.stream(name);
    if (view) return view;
    used.add(name);
    const timeline = async () => (name === 't' ? reference.INSTANTS.map(() => data.t.rows) : derive(arrivals(name)));
    return {
      sql: isEvents || name === 't' ? name : `(SELECT k, v, s FROM ${name})`,
      isEvents,
      timeless: name === 't',
      timeline,
    };
  }

  /** Ordinary SQL over items, which `sql` calls $0, $1, … */
  function relational(sql, items, isEvents, { onlyPostgres = () => '', columns = 'k, v, s' } = {}) {
    const fill = (text, write) => text.replace(/\$(\d)/g, (_, index) => write(Number(index)));
    return {
      sql: fill(forWeir(sql), (index) => items[index].sql),
      isEvents,
      timeless: items.every(({ timeless }) => timeless),
      timeline: async () => {
        const timelines = [];
        for (const { timeline } of items) timelines.push(await timeline());
        return reference.askAtEachInstant(
          fill(forPostgres(sql), (index) => reference.atInstant(index, columns)) + onlyPostgres(),
          timelines,
        );
      },
    };
  }

  const streams = streamQueries({ choose, e, among, source, derived, relational, firstInput, query, groupBy, named });

  function windowed(events) {
    const [size, slide] = [between(1, 9), oneIn(2) ? 1 : between(2, 5)];
    const rows = between(1, 4);
    const step = slide > 1 ? ` SLIDE ${slide}` : '';
    const as = (extent, derive, isEvents = false) =>
      derived(events, `${events.sql} ${oneIn(5) ? `[${extent}]` : `WINDOW(${extent})`}`, isEvents, derive);
    const window = among({
      NOW: () => as('NOW', (timeline) => timeline, true),
      RANGE: () => as(`RANGE ${size}`, (timeline) => reference.rangeWindow(timeline, size)),
      'RANGE SLIDE': () => as(`RANGE ${size}${step}`, (timeline) => reference.rangeWindow(timeline, size, slide)),
      UNBOUNDED: () => as(`RANGE UNBOUNDED${step}`, (timeline) => reference.rangeWindow(timeline, Infinity, slide)),
      ROWS: () => as(`ROWS ${rows}${step}`, (timeline) => reference.rowsWindow(timeline, rows, slide, () => 0)),
      'PARTITION BY': () =>
        as(`PARTITION BY k ROWS ${rows}${step}`, (timeline) =>
          reference.rowsWindow(timeline, rows, slide, ({ k }) => k),
        ),
    });
    if (!oneIn(10)) return window;
    features.add('GRANULARITY');
    const every = between(2, 4);
    return derived(window, `${window.sql} GRANULARITY(${every})`, false, (timeline) =>
      reference.granular(timeline, every),
    );
  }

  /** Events always have a window here, so that what is around them means just what it does in SQL. */
  function item(depth) {
    const view = named?.result();
    if (view) return { ...view, sql: view.isEvents ? `${view.sql} WINDOW(NOW)` : view.sql };
    if (depth > 0 && oneIn(2)) {
      const inner = query(depth - 1);
      const events = inner.isEvents ? ' WINDOW(NOW)' : '';
      return { ...inner, sql: `(${inner.sql})${events}` };
    }
    if (!oneIn(4)) return windowed(streams.events(depth));
    return among({
      'constant table': () => source('t', false),
      'changing table': () => source('u', false, reference.keyedTable),
      'VALID UNTIL': () => source('l', false, reference.validUntil),
    });
  }

  const where = (tables) => (oneIn(4) ? ` WHERE ${e.condition(tables)}` : '');

  function groupBy(input) {
    const { isEvents } = input;
    if (oneIn(3)) {
      const sql = `SELECT ${e.numberAggregate(['x'])} AS k, ${e.numberAggregate(['x'])} AS v, ${e.textAggregate(['x'])} AS s FROM $0 x${where(['x'])}`;
      // From when there is a row even for no input.
      const from = () => (isEvents ? Infinity : input.timeless ? 0 : firstInput());
      return relational(sql, [input], isEvents, {
        onlyPostgres: () => ` HAVING COUNT(*) > 0 OR now.t >= ${Math.min(from(), 1e6)}`,
      });
    }
    const key = pick(['x.k', 'x.k', 'x.v % 3', 'LENGTH(x.s)']);
    const [text, keys] = oneIn(3) ? ['x.s', `${pick([key, '1'])}, x.s`] : [e.textAggregate(['x']), pick([key, '1'])];
    const having = oneIn(3) ? ` HAVING ${e.numberAggregate(['x'])} ${e.comparison()} ${between(0, 3)}` : '';
    return relational(
      `SELECT ${key} AS k, ${e.numberAggregate(['x'])} AS v, ${text} AS s FROM $0 x${where(['x'])} GROUP BY ${keys}${having}`,
      [input],
      isEvents,
    );
  }

  function join(depth) {
    const [left, right] = [item(depth), item(depth)];
    const type = pick(['INNER', 'INNER', 'LEFT', 'RIGHT', 'FULL']);
    features.add(`${type} JOIN`);
    const isEvents = {
      INNER: left.isEvents || right.isEvents,
      LEFT: left.isEvents,
      RIGHT: right.isEvents,
      FULL: left.isEvents && right.isEvents,
    }[type];
    if (oneIn(5)) {
      const joined = pick([`${type} JOIN $1 y USING (k)`, `NATURAL ${type} JOIN (SELECT k, v AS w FROM $1 z) y`]);
      // Inside the subquery, the right side's window is no longer this SELECT's.
      if (!joined.startsWith('NATURAL') || !right.isEvents)
        return relational(`SELECT k, x.v AS v, x.s AS s FROM $0 x ${joined}`, [left, right], isEvents);
    }
    // PostgreSQL can run a FULL JOIN only on an equality.
    const on = type === 'FULL' ? `x.k = y.k AND ${pick(['TRUE', 'x.v <= y.v', 'y.s IS NOT NULL'])}` : e.link('x', 'y');
    return relational(
      `SELECT ${e.row(['x', 'y'])} FROM $0 x ${type} JOIN $1 y ON ${on}${where(['x', 'y'])}`,
      [left, right],
      isEvents,
    );
  }

  function threeWayJoin(depth) {
    const items = [item(depth), item(0), item(0)];
    const from = pick(['$0 x, $1 y, $2 z', '$0 x CROSS JOIN $1 y, $2 z']);
    return relational(
      `SELECT ${e.row(['x', 'y', 'z'])} FROM ${from} WHERE (${e.link('x', 'z')}) AND y.k = ${pick(['z.k', 'x.v'])}`,
      items,
      items.some(({ isEvents }) => isEvents),
    );
  }

  function subquery(depth) {
    const items = [item(depth), item(depth)];
    const third = () => {
      items[2] ??= item(0);
      return '$2';
    };
    const correlated = () => (oneIn(4) ? e.condition(['y']) : e.link('y', 'x'));
    const rows = (columns) =>
      pick([
        () => `SELECT ${columns} FROM $1 y WHERE ${correlated()}`,
        () => `SELECT ${columns} FROM $1 y WHERE ${correlated()}`,
        () => `SELECT DISTINCT ${columns} FROM $1 y WHERE ${correlated()}`,
        () => `SELECT ${columns} FROM $1 y WHERE ${correlated()} GROUP BY y.k, y.v HAVING COUNT(*) <= COALESCE(x.k, 2)`,
        () => `SELECT ${columns} FROM $1 y WHERE ${correlated()} ORDER BY ${e.totalOrder('y')} LIMIT 2`,
        () =>
          `SELECT ${columns} FROM $1 y WHERE ${correlated()} ${pick(['UNION ALL', 'EXCEPT'])} SELECT ${columns} FROM ${third()} y WHERE ${correlated()}`,
        () =>
          `SELECT ${columns} FROM $1 y ${pick(['JOIN', 'LEFT JOIN'])} ${third()} z ON y.k = z.k AND z.v <> x.v WHERE z.s IS NULL OR y.v > x.k`,
        () =>
          `SELECT ${columns} FROM $1 y WHERE ${pick(['', 'NOT '])}EXISTS (SELECT 1 FROM ${third()} z WHERE z.k = y.k AND z.v >= x.v)`,
      ])();
    const aggregate = () =>
      pick(['CAST(COUNT(*) AS INT)', 'MAX(y.v)', 'CAST(SUM(y.v + x.k) AS INT) % 97', 'CAST(COUNT(y.v) AS INT) + x.k']);
    const scalar = () =>
      pick([
        () => `(SELECT ${aggregate()} FROM $1 y WHERE ${correlated()})`,
        () => `(SELECT ${aggregate()} FROM $1 y WHERE ${correlated()} HAVING COUNT(*) <> 2)`,
        () => `(SELECT y.v FROM $1 y WHERE ${correlated()} ORDER BY ${e.totalOrder('y')} LIMIT 1)`,
      ])();
    const test = among({
      EXISTS: () => `${pick(['', 'NOT '])}EXISTS (${rows('y.v')})`,
      IN: () => `${e.number(['x'])} ${pick(['', 'NOT '])}IN (${rows(pick(['y.k', 'y.v']))})`,
      'row IN': () => `(x.k, x.v) ${pick(['', 'NOT '])}IN (${rows('y.k, y.v')})`,
      'ANY and ALL': () => `x.v ${e.comparison()} ${pick(['ANY', 'ALL'])} (${rows('y.v')})`,
      'scalar subquery': () => `x.v ${e.comparison()} ${scalar()}`,
    });
    const sql = among({
      'subquery in WHERE': () =>
        `SELECT x.k, x.v, x.s FROM $0 x WHERE ${test}${pick(['', '', ` AND ${e.condition(['x'])}`, ' OR x.k = 1'])}`,
      'subquery in SELECT': () =>
        `SELECT CAST((${test}) AS INT) AS k, ${oneIn(2) ? scalar() : 'x.v'} AS v, x.s FROM $0 x`,
      'subquery in HAVING': () => `SELECT x.k, x.v, MAX(x.s) AS s FROM $0 x GROUP BY x.k, x.v, x.s HAVING ${test}`,
      LATERAL: () =>
        `SELECT x.k, w.v, x.s FROM $0 x LEFT JOIN LATERAL (${rows('y.v')}) w ON ${pick(['TRUE', 'w.v <> x.k'])}`,
    });
    const usedItems = items.filter((_, index) => sql.includes(`$${index}`));
    const result = relational(sql, items, items[0].isEvents);
    // An item that was made must be written, since it counts as an input. Under LATERAL, events would mean history.
    return usedItems.length === items.length &&
      !(sql.includes('LATERAL') && items.slice(1).some(({ isEvents }) => isEvents))
      ? result
      : unionOf(items);
  }

  function unionOf(items) {
    const selects = items.map((_, index) => `SELECT k, v, s FROM $${index} x`);
    return relational(
      selects.join(' UNION ALL '),
      items,
      items.every(({ isEvents }) => isEvents),
    );
  }

  function setOperation(depth) {
    const items = [item(depth), item(depth)];
    const operator = `${pick(['UNION', 'INTERSECT', 'EXCEPT'])}${pick(['', ' ALL'])}`;
    features.add(operator);
    const columns = pick(['k, v, s', "k, v % 2 AS v, 'a' AS s"]);
    return relational(
      `SELECT ${columns} FROM $0 x${where(['x'])} ${operator} SELECT ${columns} FROM $1 x`,
      items,
      items.every(({ isEvents }) => isEvents),
    );
  }

  function ranking(input) {
    const partition = pick(['', 'PARTITION BY x.k ']);
    const rank = pick([
      `ROW_NUMBER() OVER (${partition}ORDER BY ${e.totalOrder('x')})`,
      `${pick(['RANK', 'DENSE_RANK'])}() OVER (${partition}ORDER BY x.v${pick(['', ' DESC'])})`,
    ]);
    const kept = pick(['n <= 2', 'n = 1', 'n < 4 AND v > 0', '2 = n', 'n > 1', 'n <= 3 AND k <> 1']);
    return relational(
      `SELECT k, ${pick(['v', 'CAST(n AS INT) AS v'])}, s FROM (SELECT x.*, ${rank} AS n FROM $0 x) r WHERE ${kept}`,
      [input],
      input.isEvents,
    );
  }

  function framed(input) {
    const partition = pick(['', 'PARTITION BY x.k ']);
    const edges = pick([
      '2 PRECEDING AND CURRENT ROW',
      'UNBOUNDED PRECEDING AND CURRENT ROW',
      '1 PRECEDING AND 2 FOLLOWING',
      '3 PRECEDING AND 1 PRECEDING',
      '1 FOLLOWING AND UNBOUNDED FOLLOWING',
    ]);
    const byRows = `${partition}ORDER BY ${e.totalOrder('x')}`;
    const byValue = `${partition}ORDER BY x.v${pick(['', ' DESC', ' NULLS FIRST'])}`;
    const value = pick([
      () =>
        e.numberAggregate(
          ['x'],
          ` OVER (${pick([`${byRows} ROWS BETWEEN ${edges}`, `${byValue} RANGE BETWEEN ${edges}`, byValue, partition])})`,
        ),
      () => `${pick(['LAG', 'LEAD'])}(x.v${pick(['', ', 2', ', 1, 9'])}) OVER (${byRows})`,
      () => `${pick(['FIRST_VALUE', 'LAST_VALUE'])}(x.v) OVER (${byRows} ROWS BETWEEN ${edges})`,
    ])();
    return relational(`SELECT x.k, ${value} AS v, x.s FROM $0 x${where(['x'])}`, [input], input.isEvents);
  }

  function query(depth) {
    const over = (sql) => {
      const input = item(depth);
      return relational(sql, [input], input.isEvents);
    };
    return among({
      select: () => over(`SELECT ${e.row(['x'])} FROM $0 x${where(['x'])}`),
      DISTINCT: () => over(`SELECT DISTINCT x.k, ${e.number(['x'])} % 2 AS v, x.s FROM $0 x`),
      'DISTINCT ON': () => over(`SELECT DISTINCT ON (x.k) x.k, x.v, x.s FROM $0 x ORDER BY x.k, ${e.totalOrder('x')}`),
      WITH: () => over(`WITH w AS (SELECT * FROM $0 x${where(['x'])}) SELECT * FROM w UNION ALL SELECT v, k, s FROM w`),
      LIMIT: () =>
        over(
          `SELECT x.k, x.v, ${pick(['x.s', "'a' AS s"])} FROM $0 x ORDER BY ${e.totalOrder('x')} LIMIT ${between(0, 3)}${pick(['', '', ' OFFSET 1'])}`,
        ),
      UNNEST: () =>
        over(
          `SELECT x.k, CAST(e.part ->> 'n' AS INT) + CAST(e.place AS INT) AS v, x.s FROM $0 x,
          «UNNEST¦JSON_ARRAY_ELEMENTS»(CAST('[{"n":1},{"n":' || x.v || '}]' AS JSON)) WITH ORDINALITY e (part, place)`,
        ),
      'derived stream': () => {
        const inner = query(Math.max(0, depth - 1));
        if (named) return inner;
        const name = `derived${views.length}`;
        views.push([name, inner.sql]);
        return { ...inner, sql: `SELECT * FROM ${name}` };
      },
      'GROUP BY': () => groupBy(item(depth)),
      'GROUP BY again': () => groupBy(item(depth)),
      join: () => join(depth),
      'join again': () => join(depth),
      'three-way join': () => threeWayJoin(depth),
      subquery: () => subquery(depth),
      'subquery again': () => subquery(depth),
      'set operation': () => setOperation(depth),
      ranking: () => ranking(item(depth)),
      OVER: () => framed(item(depth)),
      'without a window': () => streams.query(depth),
      'without a window again': () => streams.query(depth),
      'events as the result': () => {
        const events = streams.events(depth + 1);
        return { ...events, sql: `SELECT k, v, s FROM ${events.sql} x` };
      },
    });
  }

  return { query, streams, source, derived, relational, groupBy, join, firstInput, used, views, features };
}
