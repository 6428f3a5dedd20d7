/** The benchmark's queries on Weir. */
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { FUNCTIONS, openEngine, ROOT } from '../support/engine.js';
import { cacheDirectory, runProgram } from '../support/tools.js';

export function streamsOf({ streams, kafka }) {
  const declared = Object.entries(streams).map(([name, columns]) => {
    const connector = kafka ? `topic = '${kafka.prefix}${name}'` : `path = '${name}.json'`;
    return `CREATE STREAM ${name} (${columns}) ORDERED BY dateTime WITH (${connector}, lateness = '4 seconds');`;
  });
  return declared.join('\n');
}

function sourcesOf(input) {
  const side = "CREATE TABLE side (slot BIGINT, label TEXT) WITH (path = 'side.json');";
  return streamsOf(input) + (existsSync(join(input.directory, 'side.json')) ? side : '');
}

const settingsFor = ({ directory, kafka }) => ({
  base: directory,
  brokers: kafka ? [kafka.brokers] : [],
  functionsPath: FUNCTIONS,
});

export function timeWeir(sql, input, { root = ROOT, ...options }) {
  const job = join(input.directory, 'weir-job.json');
  writeFileSync(job, JSON.stringify({ root, sql: sourcesOf(input) + sql, ...settingsFor(input), ...options }));
  return JSON.parse(runProgram(process.execPath, [join(import.meta.dirname, 'weir-process.js'), job]));
}

/** Gives a result for each checkpoint interval. */
export function timeServed(query, input, options) {
  const job = join(input.directory, 'weir-job.json');
  writeFileSync(job, JSON.stringify({ query, sql: sourcesOf(input), ...settingsFor(input), ...options }));
  return JSON.parse(runProgram(process.execPath, [join(import.meta.dirname, 'served-process.js'), job]));
}

export async function engineFor(input, options) {
  const engine = await openEngine({ ...settingsFor(input), ...options });
  await engine.execute(sourcesOf(input));
  return engine;
}

/** Every event, or the rows that a relation ends with. */
export async function finalRowsOfWeir(sql, input) {
  const engine = await engineFor(input);
  const rows = (await engine.query(sql)).rows().map((row) => JSON.parse(row));
  await engine.close();
  return rows;
}

/** Builds another commit beside this one, with this one's packages. */
export function checkoutOf(commit) {
  const hash = runProgram('git', ['rev-parse', commit], { cwd: ROOT }).trim();
  const root = join(cacheDirectory('commits'), hash);
  if (!existsSync(root)) {
    mkdirSync(root);
    runProgram('git', ['archive', '-o', join(root, 'tree.tar'), hash], { cwd: ROOT });
    runProgram('tar', ['-xf', 'tree.tar'], { cwd: root });
    symlinkSync(join(ROOT, 'node_modules'), join(root, 'node_modules'));
  }
  runProgram('npm', ['run', 'build'], { cwd: root });
  return root;
}
