/** The micro-batch join's published store sizes, on TPC-H at scale 0.1. */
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
  supplier: { s_suppkey: 0 },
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

test.skipIf(!files)(
  'micro-batches store each row and intermediate once at any batch size, and deliver it tasks + 1 times',
  async () => {
    const engine = await engineWith({});
    for (const [table, keys] of Object.entries(KEYS)) {
      const lines = readFileSync(join(files, `${table}.tbl`), 'latin1')
        .trimEnd()
        .split('\n');
      const records = lines.map((line) => {
        const fields = line.split('|', 3);
        return `{${Object.entries(keys).map(([name, place]) => `"${name}":${fields[place]}`)}}\n`;
      });
      writeFileSync(join(engine.base, `${table}.json`), records.join(''));
      await engine.execute(
        `CREATE TABLE ${table} (${Object.keys(keys).map((name) => `${name} BIGINT`)}) WITH (path = '${table}.json')`,
      );
    }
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
        expect(total(joins, ({ tasks }) => total(tasks, ({ rowsStored }) => rowsStored))).toBe(base + intermediates);
        expect(total(joins, ({ rowsIn }) => rowsIn)).toBe((base + intermediates) * (parallelism + 1));
      }
    }
  },
);
