/** What the optimizer gains by joining many inputs at once, and by views, against the best plan that does without. */
import { total } from '../support/joins.js';
import { fastestOf, forcedPlans, strategiesOf } from './forced-plans.js';
import { megabytes, printHeader, printRow } from './report.js';
import { MULTI_WAY } from './suites.js';
import { engineFor } from './weir.js';

export async function measureGains({ events, runs, cores }) {
  printHeader(
    `Joins of many inputs, median of ${runs}.`,
    'Query',
    'Plan',
    'Milliseconds',
    'State, MB',
    'Against auto: time',
    'State',
  );
  for (const { name, input, sql, without } of MULTI_WAY) {
    const engine = await engineFor(await input(events), { workers: cores, memoryLimit: 2 ** 35 });
    const hinted = sql.replace('SELECT', `SELECT /*+ ${without} */`);
    const forced = await forcedPlans(engine, hinted, cores);
    const chosen = { plan: await engine.plan(hinted) };
    let own = null;
    for (const [label, plans] of [
      ['auto', [{ plan: await engine.plan(sql) }]],
      [`auto with ${without}`, [chosen]],
      [`the best of ${forced.length + 1} with ${without}`, [chosen, ...forced]],
    ]) {
      const [{ plan, millis }] = await fastestOf(engine, plans, runs);
      const { components } = (await engine.measure(plan)).plan;
      const bytes = total(components, ({ tasks }) => total(tasks, ({ stateBytes }) => stateBytes));
      own ??= { millis, bytes };
      const ratios = [millis / own.millis, bytes / own.bytes].map((ratio) => ratio.toFixed(1));
      printRow(name, `${label}: ${strategiesOf(plan)}`, millis.toFixed(0), megabytes(bytes), ...ratios);
    }
    await engine.close();
  }
}
