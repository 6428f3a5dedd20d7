/** A join and an aggregate whose state is many times the memory limit. Flink does the same with RocksDB. Then the merge join. */
import { once } from 'node:events';
import { createWriteStream, existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { finished } from 'node:stream/promises';
import { cacheDirectory } from '../support/tools.js';
import { runFlink } from './flink.js';
import { uniform, writeStreams } from './join-data.js';
import { megabytes, printHeader, printRow } from './report.js';
import { timeWeir } from './weir.js';

const LIMIT = 256 * 2 ** 20;
const ROWS_PER_EVENT = 6.2;
/** On all the rows, Flink would take too long. Less state can only help it. */
const FLINKS_SHARE = 0.1;

const WHOLE = 'WINDOW(RANGE UNBOUNDED)';
const half = (parity) => `(SELECT k / 2 AS pair, v, w FROM big ${WHOLE} WHERE MOD(k, 2) = ${parity})`;
const QUERIES = {
  join: `SELECT COUNT(*) AS n, SUM(a.v * b.w + a.w * b.v) AS total FROM ${half(0)} a JOIN ${half(1)} b ON a.pair = b.pair`,
  aggregate: `SELECT COUNT(*) AS n, SUM(c * s + most) AS total
    FROM (SELECT k, COUNT(*) AS c, SUM(v) AS s, MAX(w) AS most FROM big ${WHOLE} GROUP BY k) g`,
};

/** Keys come in a scattered order, and a tenth of them come again long after. Each query's answer is worked out beside. */
async function inputOf(rows) {
  const directory = cacheDirectory(`spilling-${rows}`);
  const [file, answers] = ['big.json', 'answers.json'].map((name) => join(directory, name));
  if (!existsSync(file)) {
    mkdirSync(directory, { recursive: true });
    const keys = 2 * Math.round(0.45 * rows);
    const [counts, vs, ws, most] = Array.from({ length: 4 }, () => new Int32Array(keys));
    const output = createWriteStream(`${file}.partial`);
    for (let from = 0; from < rows; from += 1000) {
      const time = new Date(from / 100).toISOString().replace('T', ' ').slice(0, -1);
      let lines = '';
      for (let row = from; row < Math.min(rows, from + 1000); row++) {
        const [k, v, w] = [(row * 15_485_863) % keys, row % 97, row % 89];
        [counts[k], vs[k], ws[k], most[k]] = [counts[k] + 1, vs[k] + v, ws[k] + w, Math.max(most[k], w)];
        lines += `{"dateTime":"${time}","k":${k},"v":${v},"w":${w}}\n`;
      }
      if (!output.write(lines)) await once(output, 'drain');
    }
    await finished(output.end());
    const right = { join: { n: 0, total: 0 }, aggregate: { n: 0, total: 0 } };
    for (let k = 0; k < keys; k++) {
      right.aggregate.n += Math.sign(counts[k]);
      right.aggregate.total += counts[k] * vs[k] + most[k];
      right.join.n += k % 2 ? counts[k] * counts[k - 1] : 0;
      right.join.total += k % 2 ? vs[k] * ws[k - 1] + ws[k] * vs[k - 1] : 0;
    }
    writeFileSync(answers, JSON.stringify(right));
    renameSync(`${file}.partial`, file);
  }
  const streams = { big: 'dateTime TIMESTAMP, k BIGINT, v BIGINT, w BIGINT' };
  return { directory, streams, answers: JSON.parse(readFileSync(answers, 'utf8')) };
}

export async function measureSpilling({ events, cores: workers, only, rival }) {
  const rows = Math.round(ROWS_PER_EVENT * events);
  const input = await inputOf(rows);
  printHeader(
    `Whole histories of ${rows.toLocaleString('en-US')} rows, under a limit of ${megabytes(LIMIT)} MB and without.`,
    ...[
      'Query',
      'State, MB',
      'In memory, thousand rows/s',
      'Spilling',
      'Share of the speed',
      'Most anonymous memory, MB',
      'Flink, thousand rows/s',
    ],
  );
  for (const [name, sql] of Object.entries(QUERIES)) {
    if (only && !only.includes(name)) continue;
    const spill = { directory: input.directory, limit: 2 ** 40 };
    const [free, limited] = [{}, { memoryLimit: LIMIT, spill }].map((settings) =>
      timeWeir(sql, input, { workers, runs: 1, keepsResult: true, ...settings }),
    );
    const [[inMemory], [spilling]] = [free.runs, limited.runs];
    for (const { result } of [inMemory, spilling])
      if (result !== JSON.stringify(input.answers[name])) throw new Error(`The ${name} gave ${result}.`);
    const query = { sql: sql.replaceAll(WHOLE, ''), updating: true };
    const [flink] = rival?.isFlink
      ? await runFlink([[query, await inputOf(Math.round(FLINKS_SHARE * rows))]], workers, 1, LIMIT)
      : [];
    printRow(
      name,
      megabytes(spilling.stateBytes),
      ...[inMemory, spilling].map(({ seconds }) => (rows / seconds / 1000).toFixed(0)),
      (inMemory.seconds / spilling.seconds).toFixed(2),
      megabytes(limited.peakAnonymousBytes),
      flink ? ((FLINKS_SHARE * rows) / flink.runs[0].seconds / 1000).toFixed(0) : '',
    );
  }
}

/** Each condition has about one match for every four rows. */
const SORTABLE = {
  band: 'ABS(a.x - b.x) <= 2',
  interval: 'a.x <= b.x + b.length AND b.x <= a.x + a.length',
};

export async function measureMerging({ events: rows, cores: workers }) {
  const directory = cacheDirectory('merging');
  mkdirSync(directory, { recursive: true });
  const stream = { rows, x: uniform(10 * rows), length: uniform(5) };
  const declarations = writeStreams(directory, { a: stream, b: stream });
  const limited = { memoryLimit: LIMIT / 4, spill: { directory, limit: 2 ** 40 } };
  printHeader(
    `Two streams of ${rows.toLocaleString('en-US')} rows, under a limit of ${megabytes(limited.memoryLimit)} MB.`,
    ...['Condition', 'Local join', 'State, MB', 'Thousand rows/s'],
  );
  for (const [name, condition] of Object.entries(SORTABLE)) {
    const window = `WINDOW(RANGE ${0.75 * rows})`;
    const select = `SELECT COUNT(*) AS n FROM a ${window} JOIN b ${window} ON ${condition}`;
    for (const local of ['index', 'merge']) {
      const sql = `${declarations} SET local_join = '${local}'; ${select}`;
      const [{ seconds, stateBytes }] = timeWeir(
        sql,
        { directory, streams: {} },
        { workers, runs: 1, ...limited },
      ).runs;
      printRow(name, local, megabytes(stateBytes), ((2 * rows) / seconds / 1000).toFixed(0));
    }
  }
}
