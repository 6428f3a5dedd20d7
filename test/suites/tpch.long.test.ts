import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PGlite } from '@electric-sql/pglite';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { TPCH, TPCH_TABLES, tpchFiles, tpchRows } from '../bench/tpch.js';
import { openEngine } from '../support/engine.js';
import { answerOf, comparable, loadTable } from '../support/postgres.js';
import { seededRandom } from '../support/random.js';
import { missingTool, temporaryDirectory } from '../support/tools.js';

const END = 1000;
const INSTANTS = [END / 2, END];

function generated() {
  try {
    return tpchFiles(0.01);
  } catch (error) {
    return missingTool('TPC-H', `they need Python and pip, to install tpchgen-cli. ${error.message}`);
  }
}

/** Each row is written at a random time. One in five first has another row's values, and one in twenty is deleted later. */
function changesOf(rows, key, random) {
  return rows.flatMap((row) => {
    const ts = rows.length <= 100 ? random(END / 2) : Math.min(random(END), random(END));
    const draft = {
      ...rows[random(rows.length)],
      ...Object.fromEntries(key.map((name) => [name, row[name]])),
      ts: random(ts + 1),
    };
    const deleted = rows.length > 100 && random(20) === 0;
    return [
      ...(random(5) === 0 ? [draft] : []),
      { ...row, ts },
      ...(deleted ? [{ ...row, ts: ts + random(END - ts), gone: true }] : []),
    ];
  });
}

const files = generated();

describe.skipIf(!files)('TPC-H at scale 0.01, over tables that change', () => {
  const expected = new Map();
  let directory = '';
  let engine = null;

  beforeAll(async () => {
    directory = temporaryDirectory();
    engine = await openEngine({ base: directory });
    const random = seededRandom(3);
    const histories = {};
    for (const [name, { key, columns }] of Object.entries(TPCH_TABLES)) {
      histories[name] = changesOf(tpchRows(files, name), key, random);
      writeFileSync(
        join(directory, `${name}.json`),
        histories[name].map((change) => JSON.stringify(change)).join('\n'),
      );
      await engine.execute(
        `CREATE TABLE ${name} (${columns}, ts BIGINT, gone BOOLEAN, PRIMARY KEY (${key})) ORDERED BY ts WITH (path = '${name}.json', delete_when = 'gone')`,
      );
    }
    const database = await PGlite.create();
    for (const instant of INSTANTS) {
      for (const [name, { key, columns }] of Object.entries(TPCH_TABLES)) {
        const latest = new Map(
          histories[name]
            .filter(({ ts }) => ts <= instant)
            .map((row) => [key.map((column) => row[column]).join(), row]),
        );
        await loadTable(
          database,
          name,
          columns,
          [...latest.values()].filter(({ gone }) => !gone),
        );
      }
      await database.exec('CREATE INDEX ON lineitem (l_partkey); CREATE INDEX ON lineitem (l_orderkey); ANALYZE');
      for (const [number, sql] of Object.entries(TPCH))
        expected.set(`${number} ${instant}`, await answerOf(database, sql));
    }
    await database.close();
  }, 300_000);

  afterAll(async () => {
    await engine.close();
    rmSync(directory, { recursive: true });
  });

  test.each(Object.keys(TPCH))("question %s gives PostgreSQL's answer midway and at the end", async (number) => {
    expect(
      expected
        .get(`${number} ${END}`)
        .flat()
        .some((value) => value !== null),
    ).toBe(true);
    for (const at of INSTANTS) {
      const query = await engine.query(TPCH[number], { at });
      expect(query.rows().map((row) => comparable(JSON.parse(row)))).toEqual(expected.get(`${number} ${at}`));
      expect((await query.status()).setAside).toBe(0);
    }
  });
});
