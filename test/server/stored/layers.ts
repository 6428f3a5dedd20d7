/** What `format-5-layers.json.gz` holds: views, their readers and their sinks, killed some rows after a checkpoint. */
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { editDefinitions } from '../../support/pipelines.js';
import { seededRandom } from '../../support/random.js';

export const sinkOn = (view, name = `${view}_out`) =>
  `CREATE SINK ${name} FROM ${view} WITH (path = '${name}.ndjson');`;

export const DECLARED = `
  CREATE STREAM s (ts BIGINT, k TEXT, v INT) ORDERED BY ts WITH (idle_timeout = '10000 weeks');
  CREATE VIEW totals AS SELECT k, SUM(v) AS total FROM s GROUP BY k;
  CREATE VIEW large AS SELECT * FROM s WHERE v > 4;
  CREATE VIEW overall AS SELECT SUM(total) AS total FROM totals;
  CREATE VIEW even AS SELECT k, total FROM totals WHERE total % 2 = 0;
  CREATE VIEW recent AS SELECT k, COUNT(*) AS n FROM large WINDOW(RANGE 25) GROUP BY k;
  CREATE VIEW busiest AS SELECT k, n FROM recent ORDER BY n DESC, k LIMIT 2;
  ${['totals', 'large', 'recent'].map((view) => sinkOn(view)).join('\n')}`;

export const DECLARED_AFTER_CHECKPOINT = `CREATE VIEW most AS SELECT MAX(total) AS most FROM totals; ${sinkOn('even')}`;

export const [CHECKPOINT, KILL, END] = [40, 60, 100];

export async function sendRows(server, from, to) {
  const random = seededRandom(from + 1);
  const row = (_, index) => ({ ts: from + (index >> 1), k: `k${random(5)}`, v: 1 + random(9) });
  await server.post('/v1/streams/s/events', Array.from({ length: 2 * (to - from) }, row));
  await server.post('/v1/streams/s/watermark', { time: to });
}

/** For a `restartableServer`, whose directory the sinks then write to. */
export async function unpackInto({ directory, data }) {
  const files = JSON.parse(gunzipSync(readFileSync(join(import.meta.dirname, 'format-5-layers.json.gz'))));
  for (const [name, bytes] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), bytes, 'latin1');
  }
  await editDefinitions(data, (definition) =>
    definition.path ? { ...definition, path: join(directory, basename(definition.path)) } : definition,
  );
}
