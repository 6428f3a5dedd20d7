/** How soon SELECT ONLINE knows the revenue of TPC-H's orders and their items, against the time for the exact answer. */
import { QueryRun } from '../../server/runs/query-run.js';
import { openEngine } from '../support/engine.js';
import { TPCH_ROWS_AT_SCALE_1, tpchInput } from './inputs.js';
import { median, printHeader, printRow } from './report.js';

/** The default number of events stands for scale 1. */
const ROWS_PER_EVENT = TPCH_ROWS_AT_SCALE_1 / 5_000_000;
const REVENUE =
  'SUM(l_extendedprice * (1 - l_discount)) AS revenue FROM orders JOIN lineitem ON l_orderkey = o_orderkey';

/** When each of its results came, with the values. */
async function resultsOf(engine, sql, settings) {
  const began = performance.now();
  const plan = await engine.plan(sql, settings);
  const results = [];
  const rows = ({ size, columns, weight }) => {
    for (let row = 0; row < size; row++)
      if (weight[row] > 0)
        results.push([(performance.now() - began) / 1000, ...columns.map((each) => each.approximate(row))]);
  };
  const run = new QueryRun(engine.service, plan, {}, { rows });
  await run.ended;
  if (run.failure) throw new Error(run.failure.message);
  return results;
}

export async function measureOnline({ events, runs, cores: workers }) {
  const { directory, streams, events: rows } = await tpchInput(['orders', 'lineitem'])(ROWS_PER_EVENT * events);
  const engine = await openEngine({ base: directory, workers, memoryLimit: 2 ** 35 });
  for (const [name, columns] of Object.entries(streams))
    await engine.execute(`CREATE TABLE ${name} (${columns}) WITH (path = '${name}.json')`);
  const [exact, online] = [[], []];
  for (let seed = 1; seed <= runs; seed++) {
    exact.push((await resultsOf(engine, `SELECT ${REVENUE}`))[0]);
    online.push(await resultsOf(engine, `SELECT ONLINE ${REVENUE}`, { seed }));
    if (online.at(-1).at(-1)[1] !== exact[0][1]) throw new Error('The last answer is not the exact one.');
  }
  await engine.close();
  const seconds = median(exact.map(([time]) => time));
  printHeader(
    `The revenue of ${rows.toLocaleString('en-US')} orders and items. Without ONLINE it takes ${seconds.toFixed(1)} s.`,
    ...['Progress', 'Time, s', 'Share of that', 'Interval, ±%', 'Largest error, %'],
  );
  for (const [step, [, , , , progress]] of online[0].entries()) {
    const own = online.map((results) => results[step]);
    const time = median(own.map(([each]) => each));
    const width = median(own.map(([, revenue, low, high]) => (50 * (high - low)) / revenue));
    const error = Math.max(...own.map(([, revenue]) => 100 * Math.abs(revenue / exact[0][1] - 1)));
    printRow(progress, time.toFixed(1), (time / seconds).toFixed(2), width.toFixed(2), error.toFixed(2));
  }
}
