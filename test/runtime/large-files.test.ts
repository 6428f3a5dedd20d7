import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { RANGE_BYTES } from '../../runtime/connectors/line-ranges.js';
import { openEngine } from '../support/engine.js';
import { temporaryDirectory } from '../support/tools.js';

const base = temporaryDirectory();
const engine = await openEngine({ base, workers: 3 });

afterAll(async () => {
  await engine.close();
  rmSync(base, { recursive: true });
});

test.each([-1, 0, 1])(
  'a file that the workers share gives each line once and in order, with a line end %i from a cut',
  async (shift) => {
    const line = (n, length) => `{"ts":1,"n":${n},"pad":"`.padEnd(length - 3, 'x').concat('"}\n');
    const lengths = [100, RANGE_BYTES - 100 + shift, 50, 2.5 * RANGE_BYTES, ...Array(20_000).fill(77)];
    const lines = lengths.map((length, n) => line(n, length)).toSpliced(15_000, 0, '\n', 'broken\n');
    writeFileSync(join(base, 's.json'), lines.join('').trimEnd());
    await engine.execute(
      "DROP STREAM IF EXISTS s; CREATE STREAM s (ts BIGINT, n INT, pad TEXT, absent INT) ORDERED BY ts WITH (path = 's.json')",
    );
    const query = await engine.query(
      'SELECT COUNT(*) AS n, COUNT_IF(n = previous + 1) AS ordered, MAX(LENGTH(pad)) AS longest FROM (SELECT *, LAG(n) OVER (ORDER BY ts) AS previous FROM s)',
    );
    expect(query.rows()).toEqual([
      JSON.stringify({ n: lengths.length, ordered: lengths.length - 1, longest: 2.5 * RANGE_BYTES - 24 }),
    ]);
    expect(engine.service.catalog.get('s').rejects.kept).toMatchObject([
      { offset: 15_000, line: 15_002, record: 'broken' },
    ]);
    expect((await query.status()).warnings).toEqual([
      's: no record so far has a field for absent, so that column is NULL.',
    ]);
  },
);
