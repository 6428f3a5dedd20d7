/** Measures the cost model's unit costs, from the time that tasks are busy in queries that do little else. */
import { NANOS } from '../../planner/cost/unit-costs.js';
import { openEngine } from '../support/engine.js';
import { total } from '../support/joins.js';
import { cacheDirectory } from '../support/tools.js';
import { uniform, writeStreams } from './join-data.js';
import { median, printHeader, printRow } from './report.js';

const ROWS = 500_000;
const stream = { rows: ROWS, over: ROWS / 10, k: uniform(1e9), g: uniform(10_000), few: uniform(3) };

export async function measureUnitCosts({ runs }) {
  const base = cacheDirectory('unit-costs');
  const engine = await openEngine({ base, workers: 1 });
  await engine.execute(writeStreams(base, { a: stream, b: stream }));

  /** The nanoseconds that one component is busy for each of what `per` counts. With no `pick`, those of the whole run. */
  async function nanos(sql, pick, per = 'rowsIn') {
    const plan = await engine.plan(sql, { parallelism: 2 });
    const each = [];
    for (let run = 0; run <= runs; run++) {
      const began = performance.now();
      const { components } = (await engine.measure(plan)).plan;
      const { tasks } = components.find(pick ?? Boolean);
      const millis = pick ? total(tasks, ({ busyMillis }) => busyMillis) : performance.now() - began;
      each.push((1e6 * millis) / total(tasks, (task) => task[per]));
    }
    return median(each.slice(1));
  }
  const running =
    (word) =>
    ({ operators }) =>
      operators.some((line) => line.includes(word));
  const joined = (left, range, on, per) =>
    nanos(
      `SELECT /*+ ${on.includes('<') ? 'broadcast' : 'hash'} */ a.ts FROM a ${left} JOIN b WINDOW(RANGE ${range}) ON ${on}`,
      running('join'),
      per,
    );

  const calculate = await nanos('SELECT k FROM a WHERE g + few < 0', running('read'));
  const [window, overlap] = ['WINDOW(RANGE 2000)', 'a.k <= b.k + b.few AND b.k <= a.k + a.few'];
  // Against an empty side, rows are only stored.
  const sparse = '(SELECT * FROM b WHERE few = 3)';
  const measured = { read: (await nanos('SELECT k FROM a WHERE g + few < 0')) - calculate, calculate };
  measured.send = await nanos('SELECT g, SUM(k * 1e0) FROM a GROUP BY g', running('read'));
  for (const [store, probe, on] of [
    ['store', 'probe', 'a.k = b.k'],
    ['storeOrdered', 'probeOrdered', overlap],
  ]) {
    const both = await joined(window, 2000, on);
    const hint = on === overlap ? 'broadcast' : 'hash';
    measured[store] = await nanos(
      `SELECT /*+ ${hint} */ a.ts FROM a ${window} JOIN ${sparse} b ${window} ON ${on}`,
      running('join'),
    );
    measured[probe] = both - measured[store];
  }
  measured.test = await joined('WINDOW(RANGE 3)', 3, 'a.k % 1000 * b.g < 0', 'pairsTested');
  // The last condition seldom holds, so the time goes into looking partial results up.
  const paths = (hint, last) =>
    `SELECT /*+ hash_hypercube, ordered, ${hint} */ COUNT(*) FROM a WINDOW(RANGE 200), b WINDOW(RANGE 200), a c WINDOW(RANGE 200) WHERE a.g % 100 = b.g % 100 AND ${last}`;
  measured.step = await nanos(paths('no_views', 'b.k = c.k + 1'), running('join'), 'pairsTested');
  measured.view = await nanos(paths('views', 'b.k % 100 = c.k % 100'), running('views'), 'pairsTested');
  measured.emit = await joined('WINDOW(RANGE 2)', 2, 'a.few = b.few', 'rowsOut');
  measured.net = await nanos('SELECT k FROM a', running('net'));
  measured.expire = (await nanos(`SELECT k FROM a ${window}`, running('net'))) - 2 * measured.net;
  measured.aggregate = await nanos('SELECT g, COUNT(*) FROM a GROUP BY g', ({ operators }) =>
    operators[0].startsWith('aggregate'),
  );
  measured.combine = await nanos('SELECT few, COUNT(*) FROM a GROUP BY few', running('read'));

  printHeader('Unit costs, in nanoseconds.', 'Step', 'In the model', 'Measured');
  for (const [name, assumed] of Object.entries(NANOS)) printRow(name, assumed, measured[name].toFixed(0));
  await engine.close();
}
