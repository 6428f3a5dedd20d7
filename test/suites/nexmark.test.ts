import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { NEXMARK_COLUMNS, nexmarkSources, writeNexmark } from '../bench/nexmark-data.js';
import { NEXMARK } from '../bench/nexmark-queries.js';
import { FUNCTIONS, openEngine } from '../support/engine.js';
import { answerOf, comparable, inAnyOrder, loadTable } from '../support/postgres.js';
import { temporaryDirectory } from '../support/tools.js';

const directory = temporaryDirectory();
const database = await PGlite.create();
const engine = await openEngine({ base: directory, functionsPath: FUNCTIONS });

beforeAll(async () => {
  // Slow enough that windows and sessions close many times, and that no two events tie.
  writeNexmark(directory, 20_000, 200);
  await engine.execute(nexmarkSources());
  for (const [name, columns] of Object.entries({ ...NEXMARK_COLUMNS, side: 'slot BIGINT, label TEXT' })) {
    const lines = readFileSync(join(directory, `${name}.json`), 'utf8')
      .trim()
      .split('\n');
    await loadTable(
      database,
      name,
      columns,
      lines.map((line) => JSON.parse(line)),
    );
  }
  await database.exec(`CREATE FUNCTION count_char(text, text) RETURNS bigint RETURN length($1) - length(replace($1, $2, ''));
    CREATE FUNCTION regexp_extract(text, text, int) RETURNS text RETURN (regexp_match($1, $2))[$3]; ANALYZE`);
});

afterAll(async () => {
  await engine.close();
  rmSync(directory, { recursive: true });
});

function forPostgres(sql) {
  const ten = "INTERVAL '10' SECOND";
  const hops = (stream, slide) => `(SELECT *, window_start + ${ten} AS window_end FROM ${stream},
    generate_series(date_bin('${slide} seconds', dateTime, '1970-01-01'), dateTime - INTERVAL '9.999 seconds', '-${slide} seconds') AS window_start)`;
  const sessions = `(SELECT *, MIN(dateTime) OVER visit AS window_start, MAX(dateTime) OVER visit + ${ten} AS window_end FROM (
      SELECT *, COUNT(*) FILTER (WHERE dateTime >= previous + ${ten}) OVER (PARTITION BY bidder ORDER BY dateTime) AS gaps FROM (
        SELECT *, LAG(dateTime) OVER (PARTITION BY bidder ORDER BY dateTime) AS previous FROM bid) a) b WINDOW visit AS (PARTITION BY bidder, gaps))`;
  return sql
    .replace(/TABLE\((\w+)\(TABLE (\w+).*?SECOND\)\)/g, (_, kind, stream) =>
      kind === 'SESSION' ? sessions : hops(stream, kind === 'HOP' ? 2 : 10),
    )
    .replaceAll('AS DOUBLE', 'AS FLOAT');
}

test.each(Object.keys(NEXMARK))("Nexmark %s gives PostgreSQL's answer", async (name) => {
  const expected = await answerOf(database, forPostgres(NEXMARK[name]));
  const query = await engine.query(NEXMARK[name]);
  expect(expected.length).toBeGreaterThan(0);
  expect(inAnyOrder(query.rows().map((row) => comparable(JSON.parse(row))))).toEqual(inAnyOrder(expected));
});
