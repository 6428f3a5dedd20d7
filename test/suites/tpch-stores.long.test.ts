/** The published store sizes of the micro-batch join and of MultiStream, on TPC-H at scale 0.1. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { tpchFiles } from '../bench/tpch.js';
import { engineWith } from '../support/generated-streams.js';
import { measureJoins, total } from '../support/joins.js';
import { missingTool } from '../support/tools.js';

/** For each table, the places of its keys among its fields. */
const KEYS = {
  customer: { c_custkey: 0 },
  orders: { o_orderkey: 0, o_custkey: 1 },
  lineitem: { l_orderkey: 0, l_suppkey: 2 },
  supplier: { s_suppkey: 0, s_nationkey: 3 },
  region: { r_regionkey: 0 },
  nation: { n_nationkey: 0, n_regionkey: 2 },
  part: { p_partkey: 0 },
  partsupp: { ps_partkey: 0, ps_suppkey: 1 },
};
const Q3 =
  'SELECT /*+ ordered */ l_suppkey FROM customer JOIN orders ON c_custkey = o_custkey JOIN lineitem ON o_orderkey = l_orderkey';
const Q5 = `${Q3} JOIN supplier ON l_suppkey = s_suppkey`;

function generated() {
  try {
    return tpchFiles(0.1);
  } catch (error) {
    return missingTool('TPC-H', `they need Python and pip, to install tpchgen-cli. ${error.message}`);
  }
}

const files = generated();

async function engineWithTables() {
  const engine = await engineWith({});
  for (const [table, keys] of Object.entries(KEYS)) {
    const lines = readFileSync(join(files, `${table}.tbl`), 'latin1')
      .trimEnd()
      .split('\n');
    const records = lines.map((line) => {
      const fields = line.split('|', 4);
      return `{${Object.entries(keys).map(([name, place]) => `"${name}":${fields[place]}`)}}\n`;
    });
    writeFileSync(join(engine.base, `${table}.json`), records.join(''));
    await engine.execute(
      `CREATE TABLE ${table} (${Object.keys(keys).map((name) => `${name} BIGINT`)}) WITH (path = '${table}.json')`,
    );
  }
  return engine;
}

const storedIn = (joins) => total(joins, ({ tasks }) => total(tasks, ({ rowsStored }) => rowsStored));

test.skipIf(!files)(
  "on Q2's joins a flat plan stores just its inputs, and a left-deep one 1.8 times as much",
  async () => {
    const engine = await engineWithTables();
    const sql = (hint) => `SELECT /*+ ${hint} */ p_partkey FROM region JOIN nation ON r_regionkey = n_regionkey
    JOIN supplier ON n_nationkey = s_nationkey JOIN partsupp ON s_suppkey = ps_suppkey JOIN part ON ps_partkey = p_partkey`;
    const inputs = 5 + 25 + 1000 + 80_000 + 20_000;
    for (const parallelism of [1, 3, 8])
      expect(storedIn(await measureJoins(engine, sql('multistream, flat'), { parallelism }))).toBe(inputs);
    expect(
      storedIn(await measureJoins(engine, sql('multistream, binary, ordered'), { parallelism: 3 })) / inputs,
    ).toBeCloseTo(1.8, 1);
  },
);

test.skipIf(!files)(
  'micro-batches store each row and intermediate once at any batch size, and deliver it tasks + 1 times',
  async () => {
    const engine = await engineWithTables();
    for (const [sql, base, intermediates] of [
      [Q3, 765_572, 150_000],
      [Q5, 766_572, 750_572],
    ]) {
      for (const [parallelism, batch_size] of [
        [2, 500],
        [4, 16_384],
      ]) {
        const joins = await measureJoins(engine, sql, { join_strategy: 'micro_batch', parallelism, batch_size });
        expect(joins.at(-1).rowsOut).toBe(600_572);
        expect(storedIn(joins)).toBe(base + intermediates);
        expect(total(joins, ({ rowsIn }) => rowsIn)).toBe((base + intermediates) * (parallelism + 1));
      }
    }
  },
);
