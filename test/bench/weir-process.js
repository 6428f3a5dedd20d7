// Measures one job on a built checkout of Weir, in a process of its own so that its peak memory is its own.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const { root, sql, base, runs, keepsResult, ...settings } = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const load = (path) => import(pathToFileURL(join(root, 'dist/server', path)).href);
/** A build never removes a file, so the present place is tried before that of older commits. */
const loadMoved = (path, older) => load(path).catch(() => load(older));
const [{ Service }, { MemoryStore }, { runStatements }, { QueryRun }, { settingsFrom }] = await Promise.all([
  loadMoved('service/service.js', 'service.js'),
  load('storage/store.js'),
  load('cli/run.js'),
  loadMoved('runs/query-run.js', 'queries/query-run.js'),
  loadMoved('service/options.js', 'statements/options.js'),
]);

// Older commits have none.
const { Adapter } = await load('adaptation/adapter.js').catch(() => ({}));
// Older commits set the flags when their workers start.
const { tuneV8 } = await load('../runtime/workers/v8-flags.js').catch(() => ({}));
tuneV8?.();

const service = await Service.open({
  brokers: [],
  memoryLimit: 2 ** 35,
  store: new MemoryStore(),
  isScript: true,
  // Older commits say it so.
  runsNamedQueries: false,
  ...settings,
});
const { select } = await runStatements(service, { text: sql, base }, settingsFrom());
const measured = [];
let peakAnonymousBytes = 0;
const anonymousBytes = () => 1024 * Number(/RssAnon:\s*(\d+)/.exec(readFileSync('/proc/self/status', 'utf8'))[1]);
if (keepsResult) setInterval(() => (peakAnonymousBytes = Math.max(peakAnonymousBytes, anonymousBytes())), 20).unref();
for (let run = 0; run < runs; run++) {
  const [began, cpuBefore] = [performance.now(), process.cpuUsage()];
  // Every column of every change is computed and brought to this thread, and then dropped.
  let result = '';
  const lastGained = ({ columns, size }) =>
    Object.fromEntries(select.plan.columns.map(({ name }, at) => [name, columns[at].get(size - 1)]));
  const rows = (batch) => {
    if (keepsResult) result = JSON.stringify(lastGained(batch));
  };
  const query = new QueryRun(service, select.plan, { bounded: true }, { rows });
  if (Adapter) new Adapter(service, query, select.subject);
  await query.ended;
  if (query.failure) throw new Error(query.failure.message);
  const { user, system } = process.cpuUsage(cpuBefore);
  const seconds = (performance.now() - began) / 1000;
  const stateBytes = (await query.stats())
    .flatMap(({ tasks }) => tasks)
    .reduce((sum, task) => sum + task.stateBytes, 0);
  measured.push({ seconds, cpuSeconds: (user + system) / 1e6, stateBytes, result });
}
await service.close();
console.log(JSON.stringify({ runs: measured, peakAnonymousBytes, peakBytes: 1024 * process.resourceUsage().maxRSS }));
