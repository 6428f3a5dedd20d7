/** SQLite's sqllogictest files, by D. Richard Hipp and others, read in place from ../shared/data. */

import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { openEngine, SHARED_DATA } from '../support/engine.js';
import { IS_LONG } from '../support/sampling.js';
import { missingTool } from '../support/tools.js';

const STRIDE = IS_LONG ? 1 : 19;
const DIRECTORY = join(SHARED_DATA, 'sqllogictest');
if (!existsSync(DIRECTORY)) missingTool('sqllogictest', `there is no ${DIRECTORY}.`);

function written(value, type) {
  if (value === null) return 'NULL';
  if (type === 'T') return value === '' ? '(empty)' : String(value);
  return type === 'R' ? Number(value).toFixed(3) : String(Math.trunc(Number(value)));
}

function outcome(rows, types, order, isHashed) {
  const lines = rows.map((row) => Object.values(row).map((value, index) => written(value, types[index])));
  if (order === 'rowsort') lines.sort((a, b) => (a.join('\0') < b.join('\0') ? -1 : 1));
  const values = order === 'valuesort' ? lines.flat().sort() : lines.flat();
  if (!isHashed) return values.join('\n');
  return `${values.length} values hashing to ${createHash('md5')
    .update(values.map((value) => `${value}\n`).join(''))
    .digest('hex')}`;
}

describe.skipIf(!existsSync(DIRECTORY))('sqllogictest', () => {
  test.each([
    ['select1.test', 1000],
    ['select2.test', 1000],
    ['select4.test', 2832],
  ])('the queries of %s give their expected answers', { timeout: 600_000 }, async (file, count) => {
    const engine = await openEngine();
    const differing = [];
    let queries = 0;
    for (const record of readFileSync(join(DIRECTORY, file), 'utf8').split(/\n\n+/)) {
      const [head, ...lines] = record.trim().split('\n');
      const [kind, types, order] = head.split(' ');
      const [sql, expected = ''] = lines.join('\n').split(/\n----\n?/);
      if (kind === 'statement' && !sql.startsWith('CREATE INDEX')) await engine.execute(sql);
      if (kind !== 'query' || queries++ % STRIDE > 0) continue;
      const rows = engine.rows(sql, { settings: { parallelism: 1 + (Math.floor(queries / STRIDE) % 2) } });
      const actual = await rows.then((found) => outcome(found, types, order, expected.includes('hashing')), String);
      if (actual !== expected) differing.push({ sql, expected, actual });
    }
    await engine.close();
    expect(queries).toBe(count);
    expect({ count: differing.length, first: differing.slice(0, 3) }).toEqual({ count: 0, first: [] });
  });
});
