/** Made `format-5-layers.json.gz`, given a build of fde7930: npx vite-node test/server/stored/write-layers.ts CHECKOUT */
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { gzipSync } from 'node:zlib';
import { until } from '../../support/engine.js';
import { startWeir } from '../../support/server.js';
import { temporaryDirectory } from '../../support/tools.js';
import { CHECKPOINT, DECLARED, DECLARED_AFTER_CHECKPOINT, KILL, sendRows } from './layers.js';

const directory = temporaryDirectory();
const flags = ['--data-dir', join(directory, 'data'), '--allow-writes', directory, '--checkpoint-interval', '12 hours'];

async function run(sql, from, to, signal) {
  const server = await startWeir(['serve', ...flags], { bin: resolve(process.argv[2], 'bin/weir.js') });
  await server.sql(sql);
  await sendRows(server, from, to);
  const isThere = ({ watermark, sink }) => watermark >= to && sink?.written !== 0;
  await until(async () => (await server.get('/v1/queries')).every(isThere), 'every query');
  await server.stop(signal);
}

// The first stop takes a checkpoint, and none follows the rows of the second run.
await run(DECLARED, 0, CHECKPOINT, 'SIGTERM');
await run(DECLARED_AFTER_CHECKPOINT, CHECKPOINT, KILL, 'SIGKILL');

const names = readdirSync(directory, { recursive: true }).filter(
  (name) => statSync(join(directory, name)).isFile() && !/(-lock|\.pid)$/.test(name),
);
const files = Object.fromEntries(names.map((name) => [name, readFileSync(join(directory, name), 'latin1')]));
writeFileSync(join(import.meta.dirname, 'format-5-layers.json.gz'), gzipSync(JSON.stringify(files)));
rmSync(directory, { recursive: true });
