/** `npm run bench`. docs/performance.md gives the method. */
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { isDeepStrictEqual, parseArgs } from 'node:util';
import { FUNCTIONS, openEngine, ROOT } from '../support/engine.js';
import { comparable, inAnyOrder } from '../support/postgres.js';
import { cacheDirectory, runProgram } from '../support/tools.js';
import { FLINK_VERSION, runFlink, runsOnFlink, splitForFlink } from './flink.js';
import { nexmarkSources, writeNexmark } from './nexmark-data.js';
import { NEXMARK } from './nexmark-queries.js';

const text = { type: 'string' };
const { values: flags } = parseArgs({
  options: { quick: { type: 'boolean' }, against: text, only: text, events: text, runs: text },
});
const events = Number(flags.events ?? (flags.quick ? 1_000_000 : 5_000_000));
const runs = Number(flags.runs ?? (flags.quick ? 1 : 3));
const names = flags.only?.split(',') ?? Object.keys(NEXMARK);
const cores = availableParallelism();

function dataFor(count, eventsPerSecond) {
  const directory = cacheDirectory(`nexmark-${count}-${eventsPerSecond}`);
  if (!existsSync(join(directory, 'side.json'))) writeNexmark(directory, count, eventsPerSecond);
  return directory;
}

function runWeir(root, name, base) {
  const job = join(base, 'weir-job.json');
  writeFileSync(
    job,
    JSON.stringify({
      root,
      base,
      runs,
      sql: nexmarkSources() + NEXMARK[name],
      workers: cores,
      functionsPath: FUNCTIONS,
    }),
  );
  return JSON.parse(runProgram(process.execPath, [join(import.meta.dirname, 'weir-process.js'), job]));
}

/** Builds another commit beside this one, with this one's packages. */
function checkoutOf(commit) {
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

/** The queries whose final rows are the same in both engines, on a small input in which no two events tie. */
async function agreeing(shared) {
  const base = dataFor(20_000, 200);
  await splitForFlink(base, cores);
  const answers = runFlink(shared, base, cores);
  const engine = await openEngine({ base, functionsPath: FUNCTIONS });
  await engine.execute(nexmarkSources());
  const agreed = [];
  for (const [index, name] of shared.entries()) {
    const rows = (await engine.query(NEXMARK[name])).rows().map((row) => JSON.parse(row));
    if (isDeepStrictEqual(...[rows, answers[index]].map((each) => inAnyOrder(each.map(comparable))))) agreed.push(name);
  }
  await engine.close();
  return agreed;
}

async function rival(directory) {
  if (flags.against) {
    const root = checkoutOf(flags.against);
    return { title: flags.against, measure: (name) => runWeir(root, name, directory) };
  }
  if (flags.quick) return undefined;
  const agreed = await agreeing(names.filter(runsOnFlink));
  await splitForFlink(directory, cores);
  const measure = (name) =>
    agreed.includes(name)
      ? runFlink([name], directory, cores, runs)[0]
      : runsOnFlink(name)
        ? 'results differ'
        : 'cannot run it';
  return { title: `Flink ${FLINK_VERSION}`, measure };
}

const median = ({ runs: all }) => all.toSorted((a, b) => a.seconds - b.seconds)[all.length >> 1];
const cells = (result) => [
  (events / median(result).seconds / 1000).toFixed(0),
  median(result).cpuSeconds.toFixed(1),
  (result.peakBytes / 2 ** 20).toFixed(0),
];
const printRow = (row) => console.log(`| ${row.join(' | ')} |`);

const directory = dataFor(events, 100_000);
const other = await rival(directory);
console.log(`Nexmark from files: ${events.toLocaleString('en-US')} events, ${cores} cores, median of ${runs}.\n`);
const header = [
  'Query',
  ...['Weir', ...(other ? [other.title] : [])].flatMap((title) => [`${title}, thousand events/s`, 'CPU s', 'Peak MB']),
  ...(other ? ['Ratio'] : []),
];
printRow(header);
printRow(header.map((_, index) => (index === 0 ? '---' : '--:')));
const ratios = [];
for (const name of names) {
  const [own, theirs] = [runWeir(ROOT, name, directory), other?.measure(name)];
  if (theirs?.runs) ratios.push(median(theirs).seconds / median(own).seconds);
  printRow([
    name,
    ...cells(own),
    ...(theirs?.runs ? [...cells(theirs), ratios.at(-1).toFixed(2)] : theirs ? [theirs, '', '', ''] : []),
  ]);
}
if (ratios.length > 0) {
  const mean = Math.exp(ratios.reduce((sum, ratio) => sum + Math.log(ratio), 0) / ratios.length);
  console.log(`\nGeometric mean of the ratios: ${mean.toFixed(2)}. Least: ${Math.min(...ratios).toFixed(2)}.`);
}
