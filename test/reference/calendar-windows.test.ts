/** Windows by zone and by month, against PostgreSQL's own calendar, around the days on which clocks change. */
import { afterAll, expect, test } from 'vitest';
import { openEngine } from '../support/engine.js';
import { seededRandom } from '../support/random.js';
import { SEED } from '../support/sampling.js';
import { postgres } from './evaluator.js';
import { chooser } from './random-data.js';

const HOUR = 3_600_000;
/** Each with a day on which its clocks went forward, and one on which they went back. São Paulo's did so at midnight. */
const ZONES = {
  'Europe/Paris': ['2024-03-31', '2024-10-27'],
  'America/New_York': ['2024-03-10', '2024-11-03'],
  'America/Sao_Paulo': ['2017-10-15', '2018-02-18'],
  'Australia/Adelaide': ['2024-10-06', '2024-04-07'],
  'Asia/Kathmandu': ['2024-02-29', '2023-12-31'],
};

const engine = await openEngine();
afterAll(() => engine.close());

/** The windows as PostgreSQL lists them, from the start of 2017 or 2023 on. */
function windowsOf(zone, year, slide, size, cumulates) {
  const utc = (local) => `((${local}) AT TIME ZONE '${zone}')`;
  const starts = (every) =>
    `generate_series(timestamp '${year}-01-01', timestamp '${year + 2}-01-01', interval '${every}') local`;
  if (!cumulates) return `SELECT ${utc('local')} AS a, ${utc(`local + interval '${size}'`)} AS b FROM ${starts(slide)}`;
  const [from, to] = [utc('local'), utc(`local + interval '${size}'`)];
  return slide === '1 hour'
    ? `SELECT ${from} AS a, b FROM ${starts(size)}, generate_series(${from} + interval '1 hour', ${to}, interval '1 hour') b`
    : `SELECT ${from} AS a, ${utc('step')} AS b FROM ${starts(size)}, generate_series(local + interval '${slide}', local + interval '${size}', interval '${slide}') step`;
}

test.each(Object.entries(ZONES))('in %s', async (zone, days) => {
  const { between } = chooser(seededRandom(SEED));
  const name = zone.split('/')[1];
  const times = days
    .flatMap((day) =>
      Array.from({ length: 60 }, () => Date.parse(day) + between(-120, 160) * (HOUR / 4) - between(0, 1)),
    )
    .sort((a, b) => a - b);
  await engine.execute(
    `CREATE STREAM ${name} (ts BIGINT) ORDERED BY ts; INSERT INTO ${name} VALUES (${times.join('), (')})`,
  );
  const year = zone.includes('Sao') ? 2017 : 2023;
  for (const [kind, ...lengths] of [
    ['TUMBLE', '1 day'],
    ['TUMBLE', '6 hours'],
    ['TUMBLE', '1 month'],
    ['HOP', '1 day', '7 days'],
    ['HOP', '1 month', '3 months'],
    ['HOP', '1 day', '1 month'],
    ['CUMULATE', '1 hour', '1 day'],
    ['CUMULATE', '6 hours', '1 day'],
    ['CUMULATE', '1 day', '1 month'],
    ['CUMULATE', '3 months', '1 year'],
  ]) {
    const { rows: expected } = await (await postgres()).query(
      `SELECT a::float8, b::float8, COUNT(*)::int AS n FROM (SELECT 1000 * extract(epoch FROM a) AS a, 1000 * extract(epoch FROM b) AS b
         FROM (${windowsOf(zone, year, lengths[0], lengths.at(-1), kind === 'CUMULATE')}) w) w
       JOIN unnest(ARRAY[${times}]) ts ON ts >= a AND ts < b GROUP BY a, b ORDER BY b, a`,
    );
    const from = `${kind}(${name}, ts, ${lengths.map((length) => `INTERVAL '${length}'`)}, '${zone}')`;
    const counts = (count) => `SELECT window_start AS a, window_end AS b, ${count} AS n FROM ${from} GROUP BY 1, 2`;
    // A plain count is made in panes, and the other from a copy of each row for each window.
    for (const count of ['COUNT(*)', 'COUNT(*) + 0 * COUNT(DISTINCT ts)'])
      expect(await engine.rows(counts(count)), `${from} ${count}`).toEqual(expected);
  }
});
