/**
 * The reference evaluator. It is naive on purpose, and shares no code with Weir: for each instant it works out what
 * each window contains, and asks PostgreSQL for the answer.
 *
 * A *timeline* is a list with the bag of rows at each instant from 0 to HORIZON. An event's row may also have its own
 * time, `own`, if it was late, and its place in its stream, `seq`.
 */
import { PGlite } from '@electric-sql/pglite';

export const HORIZON = 56;
export const INSTANTS = Array.from({ length: HORIZON + 1 }, (_, instant) => instant);

let database: Promise<PGlite> | undefined;

export function postgres() {
  database ??= PGlite.create().then(async (created) => {
    await created.exec(`SET timezone = 'UTC';
      CREATE FUNCTION count_char(text, text) RETURNS int RETURN length($1) - length(replace($1, $2, ''))`);
    return created;
  });
  return database;
}

/** The rows of a timeline, each with its instant `t`. */
export function eventsOf(timeline) {
  return timeline.flatMap((rows, t) => rows.map((row) => ({ own: t, ...row, t })));
}

export function timelineOf(events) {
  return INSTANTS.map((instant) => events.filter(({ t }) => t === instant));
}

/** `sql` gives rows with their instant `t`, from the tables in0, in1, … which are the timelines given. */
export async function ask(sql, timelines) {
  const columns = 't int, own int, seq int, k int, v int, s text, window_start int, window_end int';
  const tables = timelines.map(
    (_, index) =>
      `in${index} AS MATERIALIZED (SELECT * FROM json_to_recordset($${index + 1}::text::json) AS r(${columns}))`,
  );
  const parameters = timelines.map((timeline) => JSON.stringify(eventsOf(timeline)));
  const { rows } = await (await postgres()).query(`WITH ${tables.join(', ')} ${sql}`, parameters).catch((error) => {
    throw new Error(`PostgreSQL refused ${sql}: ${error.message}`);
  });
  return timelineOf(rows);
}

/** Runs ordinary SQL once for each instant. It reads a timeline's rows at that instant as `atInstant(index)`. */
export function askAtEachInstant(sql, timelines) {
  return ask(`SELECT now.t, answer.* FROM generate_series(0, ${HORIZON}) now(t), LATERAL (${sql}) answer`, timelines);
}

export function atInstant(index, columns = 'k, v, s') {
  return `(SELECT ${columns} FROM in${index} WHERE t = now.t)`;
}

/** A row takes effect at its own time or at the watermark, whichever is later. */
export function arrivals(rows, lateness) {
  return timelineOf(
    rows.map((row, seq) => ({
      ...row,
      own: row.ts,
      seq,
      t: Math.max(row.ts, ...rows.slice(0, seq).map(({ ts }) => ts - lateness)),
    })),
  );
}

/** Between steps, which are at slide − 1, 2 × slide − 1, …, the window shows what it did at the last one. */
export function rangeWindow(timeline, size, slide = 1) {
  const events = eventsOf(timeline);
  return INSTANTS.map((instant) => {
    const step = Math.floor((instant + 1) / slide) * slide - 1;
    return events.filter(({ t, own }) => t <= step && own > step - size);
  });
}

const nullsLast = (a, b) => (a === b ? 0 : a === null ? 1 : b === null ? -1 : a < b ? -1 : 1);

export function rowsWindow(timeline, size, slide, keyOf) {
  const events = eventsOf(timeline).sort(
    (a, b) => a.t - b.t || a.seq - b.seq || nullsLast(a.k, b.k) || nullsLast(a.v, b.v) || nullsLast(a.s, b.s),
  );
  return INSTANTS.map((instant) =>
    [...new Set(events.map(keyOf))].flatMap((key) => {
      const arrived = events.filter((event) => event.t <= instant && keyOf(event) === key);
      return arrived.slice(0, Math.floor(arrived.length / slide) * slide).slice(-size);
    }),
  );
}

export function granular(timeline, every) {
  return INSTANTS.map((instant) => timeline[Math.floor(instant / every) * every]);
}

export function validUntil(timeline) {
  return INSTANTS.map((instant) =>
    eventsOf(timeline).filter(({ t, until }) => t <= instant && (until === null || instant < until)),
  );
}

/** A version that comes after a newer one of its key has no effect. */
export function keyedTable(timeline) {
  const events = eventsOf(timeline);
  const isStale = ({ k, seq, own }) => events.some((other) => other.k === k && other.seq < seq && other.own > own);
  return rowsWindow(timelineOf(events.filter((event) => !isStale(event))), 1, 1, ({ k }) => k).map((rows) =>
    rows.filter(({ gone }) => !gone),
  );
}

export const valuesOf = ({ k, v, s }) => ({ k, v, s });

function without(rows, others) {
  const left = others.map((row) => JSON.stringify(valuesOf(row)));
  return rows.map(valuesOf).filter((row) => {
    const match = left.indexOf(JSON.stringify(row));
    if (match >= 0) left.splice(match, 1);
    return match < 0;
  });
}

export const inserted = (timeline) => timeline.map((rows, t) => without(rows, timeline[t - 1] ?? []));
export const deleted = (timeline) => timeline.map((rows, t) => without(timeline[t - 1] ?? [], rows));

const startsOf = (slide, offset) =>
  Array.from({ length: 2 * HORIZON }, (_, index) => (index - HORIZON) * slide + offset);

export function hopWindows(slide, size, offset = 0) {
  return startsOf(slide, offset).map((start) => [start, start + size]);
}

export function cumulateWindows(step, size, offset = 0) {
  return startsOf(size, offset).flatMap((start) =>
    Array.from({ length: size / step }, (_, steps) => [start, start + (steps + 1) * step]),
  );
}

/** Each event with each of the windows that hold its own time. */
function inWindows(timeline, windows) {
  return eventsOf(timeline).flatMap((event) =>
    windows
      .filter(([start, end]) => start <= event.own && event.own < end)
      .map(([start, end]) => ({ ...valuesOf(event), window_start: start, window_end: end, t: event.t })),
  );
}

/** A row is in a window if it took effect before the window closed. */
export function closedWindows(timeline, windows) {
  const rows = inWindows(timeline, windows).filter(({ t, window_end: end }) => t < end);
  return timelineOf(rows.map((row) => ({ ...row, t: row.window_end - 1 })));
}

/** With EMIT UPDATES, it is there from when it takes effect until `keep` after the window's end. */
export function openWindows(timeline, windows, keep) {
  const rows = inWindows(timeline, windows);
  return INSTANTS.map((instant) => rows.filter(({ t, window_end: end }) => t <= instant && instant < end + keep));
}

export function sessions(timeline, gap) {
  const found = [];
  for (const event of eventsOf(timeline).filter(({ t, own }) => t < own + gap)) {
    const open = found.find(({ k, rows }) => k === event.k && rows.some(({ own }) => event.t < own + gap));
    if (open) open.rows.push(event);
    else found.push({ k: event.k, rows: [event] });
  }
  return timelineOf(
    found.flatMap(({ rows }) => {
      const times = rows.map(({ own }) => own);
      const end = Math.max(...times) + gap;
      return rows.map((row) => ({ ...valuesOf(row), window_start: Math.min(...times), window_end: end, t: end - 1 }));
    }),
  );
}
