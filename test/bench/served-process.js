// Measures one query as the service runs it, with its result and a data directory, with and without checkpoints in turn.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { tuneV8 } from '../../dist/runtime/workers/v8-flags.js';
import { runStatements } from '../../dist/server/cli/run.js';
import { FAULTS_ONLY } from '../../dist/server/log.js';
import { settingsFrom } from '../../dist/server/service/options.js';
import { Service } from '../../dist/server/service/service.js';
import { DiskStore } from '../../dist/server/storage/disk-store.js';

tuneV8();

const { sql, query, base, runs, intervals, ...settings } = JSON.parse(readFileSync(process.argv[2], 'utf8'));

async function measure(checkpointInterval) {
  const directory = mkdtempSync(join(tmpdir(), 'weir-'));
  const sizes = [];
  const log = { ...FAULTS_ONLY, debug: ({ bytes }) => sizes.push(bytes) };
  const store = await DiskStore.open(directory);
  const service = await Service.open({
    ...settings,
    memoryLimit: 2 ** 35,
    store,
    isScript: false,
    checkpointInterval,
    log,
  });
  await runStatements(service, { text: `${sql} CREATE STREAM measured AS ${query}`, base }, settingsFrom());
  const began = performance.now();
  const { member } = service.catalog.get('measured');
  while (!member.isOver) await sleep(5);
  if (member.failure) throw new Error(member.failure.message);
  const measured = {
    seconds: (performance.now() - began) / 1000,
    checkpoints: sizes.length,
    bytes: Math.max(0, ...sizes),
  };
  await service.close();
  rmSync(directory, { recursive: true });
  return measured;
}

const results = intervals.map(() => ({ runs: [] }));
for (let run = 0; run < runs; run++)
  for (const [index, interval] of intervals.entries()) results[index].runs.push(await measure(interval));
console.log(JSON.stringify(results));
