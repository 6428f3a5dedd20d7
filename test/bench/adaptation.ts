/** What a query gains by changing its plan while it runs, and what it costs to keep watch. */
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { FLIPPING, flippingStreams } from '../support/drift.js';
import { openEngine } from '../support/engine.js';
import { cacheDirectory } from '../support/tools.js';
import { writeStreams } from './join-data.js';
import { median, printHeader, printRow } from './report.js';

async function engineOver(name, streams, workers) {
  const base = join(cacheDirectory('adaptation'), name);
  mkdirSync(base, { recursive: true });
  const engine = await openEngine({ base, workers, memoryLimit: 2 ** 35 });
  await engine.execute(writeStreams(base, streams));
  return engine;
}

/** `gap` is the longest time between two batches of changes. */
async function timed(engine, plan, sql, settings) {
  const [began, cpu] = [performance.now(), process.cpuUsage()];
  let [last, gap] = [undefined, 0];
  const onRows = () => {
    const now = performance.now();
    [last, gap] = [now, Math.max(gap, now - (last ?? now))];
  };
  const { adaptations } = await engine.measure(plan, undefined, { sql, settings, onRows });
  const { user, system } = process.cpuUsage(cpu);
  return { millis: performance.now() - began, cpu: (user + system) / 1000, gap, adaptations };
}

/** The runs take turns, so that none has the machine's better moments. */
async function medians(runs, jobs) {
  const results = jobs.map(() => []);
  for (let round = 0; round < runs; round++)
    for (const [index, job] of jobs.entries()) results[index].push(await job());
  return results.map((own) => ({
    millis: median(own.map(({ millis }) => millis)),
    cpu: median(own.map(({ cpu }) => cpu)),
    gap: Math.max(...own.map(({ gap }) => gap)),
    migrations: Math.max(...own.map(({ adaptations }) => adaptations.length)),
    pause: Math.max(0, ...own.flatMap(({ adaptations }) => adaptations.map(({ pauseMillis }) => pauseMillis))),
  }));
}

export async function measureAdaptation({ events, runs, cores }) {
  const half = Math.round(events / 4);
  const [whole, first, second] = [
    await engineOver('whole', flippingStreams(2 * half, half), cores),
    await engineOver('first', flippingStreams(half, half), cores),
    await engineOver('second', flippingStreams(half, 0), cores),
  ];
  const [on, off] = ['on', 'off'].map((adaptation) => ({ adaptation }));
  const [plan, other] = [await first.plan(FLIPPING), await second.plan(FLIPPING)];
  // The whole run starts with the plan that is best for its first half.
  const fixed = { ...plan, sources: plan.sources.map(({ name }) => whole.service.catalog.get(name).source) };
  const [steady, rest, adaptive] = await medians(2 * runs - 1, [
    () => timed(first, plan, FLIPPING, off),
    () => timed(second, other, FLIPPING, off),
    () => timed(whole, fixed, FLIPPING, on),
  ]);
  const [stuck] = await medians(1, [() => timed(whole, fixed, FLIPPING, off)]);
  const best = { ...steady, millis: steady.millis + rest.millis, gap: Math.max(steady.gap, rest.gap) };

  const columns = ['Milliseconds', 'Ratio', 'Migrations', 'Longest pause, ms', 'Longest gap in output, ms'];
  printHeader(`A join of four whose selectivities flip halfway through ${8 * half} events.`, 'Run', ...columns);
  for (const [name, { millis, migrations, pause, gap }, against] of [
    ['The best plan for each half', best, best],
    ['Adaptive', adaptive, best],
    ['The first plan throughout', stuck, best],
  ])
    printRow(name, millis.toFixed(0), (millis / against.millis).toFixed(2), migrations, pause, gap.toFixed(0));
  const [without, withIt] = await medians(5 * runs, [
    () => timed(first, plan, FLIPPING, off),
    () => timed(first, plan, FLIPPING, on),
  ]);
  printHeader(
    `Keeping watch over steady input, by the median of ${5 * runs} runs.`,
    'Adaptation',
    'Milliseconds',
    'CPU, ms',
    'Migrations',
  );
  for (const [name, { millis, cpu, migrations }] of Object.entries({ off: without, on: withIt }))
    printRow(name, millis.toFixed(0), cpu.toFixed(0), migrations);
  for (const engine of [whole, first, second]) await engine.close();
}
