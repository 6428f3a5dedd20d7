/** Stores a directory in the present format, once for each format: npx vite-node test/server/stored/write.ts */
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { FORMAT_VERSION } from '../../../server/storage/migrations.js';
import { startWeir } from '../../support/server.js';
import { temporaryDirectory } from '../../support/tools.js';
import { CHANGES, DECLARED, HALF, QUERIES, sendRows } from './scenario.js';

const directory = temporaryDirectory();
const server = await startWeir(['serve', '--data-dir', directory, '--checkpoint-interval', '12 hours']);
await server.sql(DECLARED);
await sendRows(server, 0, HALF);
for (const { id } of await server.get('/v1/queries')) await (await server.subscribe(id)).reach(HALF - 3);
for (const [index, options] of CHANGES.entries())
  await server.request('PATCH', `/v1/queries/q${QUERIES.length - 1 - index}`, { options });
await server.stop();

const names = readdirSync(directory, { recursive: true }).filter(
  (name) => statSync(join(directory, name)).isFile() && !name.endsWith('-lock'),
);
const files = Object.fromEntries(names.map((name) => [name, readFileSync(join(directory, name), 'latin1')]));
writeFileSync(join(import.meta.dirname, `format-${FORMAT_VERSION}.json.gz`), gzipSync(JSON.stringify(files)), {
  flag: 'wx',
});
rmSync(directory, { recursive: true });
