import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FUNCTIONS, openEngine, ROOT } from '../support/engine.js';
import { weir } from '../support/server.js';
import { temporaryDirectory } from '../support/tools.js';

const blocksOf = (page) =>
  [...readFileSync(join(ROOT, page), 'utf8').matchAll(/```sql\n([^`]*)```(?:\n\n```text\n([^`]*)```)?/g)].map(
    ([, sql, output]) => [sql, output],
  );
const [[setup], ...examples] = blocksOf('docs/sql.md');

test.each(examples)('docs/sql.md: %s', async (sql, output) => {
  expect(await weir(['run', '-', '--functions', FUNCTIONS], { input: setup + sql })).toEqual({
    code: 0,
    stdout: output,
    stderr: '',
  });
});

test.each(['README.md', 'docs/sources.md', 'docs/sinks.md', 'docs/joins.md', 'docs/reads.md', 'docs/online.md'])(
  'the statements in %s are accepted',
  async (page) => {
    // Declaring a topic reads nothing, so no broker is asked.
    const base = temporaryDirectory();
    cpSync(join(ROOT, 'examples/data'), base, { recursive: true });
    const engine = await openEngine({ base, brokers: ['127.0.0.1:1'], schemaRegistry: 'http://127.0.0.1:1' });
    const results = await engine.execute(
      blocksOf(page)
        .map(([sql]) => sql)
        .join('\n'),
    );
    await engine.close();
    rmSync(base, { recursive: true });
    expect(results.length).toBeGreaterThan(1);
  },
);
